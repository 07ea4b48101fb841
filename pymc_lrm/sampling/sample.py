"""``lrm.sample``."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, Seed, generator, listing, warn, whole_number
from pymc_lrm._compat import PYMC_6, Result, loaded, make_result
from pymc_lrm._threads import CORES
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.sampling.arguments import needing_pymc, starting_values
from pymc_lrm.sampling.chains import Schedule, draw_block
from pymc_lrm.sampling.draws import flat_draws
from pymc_lrm.sampling.labelling import Labeller
from pymc_lrm.sampling.pointwise import compute_log_likelihood, take_log_likelihood_request
from pymc_lrm.sampling.posterior_checks import PROBED_DRAWS, posterior_findings
from pymc_lrm.sampling.results import add_term_data, annotate, data_groups, term_attributes
from pymc_lrm.symbolic.reader import ModelReader


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    **kwargs: Any,
) -> Result:
    """Sample a model, from the closed form wherever there is one.

    Gaussian and truncated posteriors are drawn exactly, and an all-Gibbs model runs in a compiled loop;
    neither compiles a PyTensor graph. Any other model goes to ``pm.sample``, with a Gibbs step for each
    conjugate block. `explain` shows which applies.

    Parameters
    ----------
    draws, chains : int
    tune : int, optional
        Discarded draws: none for a closed form, 300 for the compiled loop, and otherwise PyMC's default.
    cores : int, optional
        The default is all, up to 4.
    model : Model, optional
    random_seed : int or Generator, optional
    progressbar : bool
        Closed forms are too quick to show one.
    var_names : sequence of str, optional
        The variables to keep. The default is all, Deterministics included.
    **kwargs
        As for ``pm.sample``. ``initvals`` start every Gibbs chain; closed forms have no start. Settings
        of NUTS and of compilation are checked, and matter only if PyMC's samplers run.

    Returns
    -------
    InferenceData or DataTree
        As ``pm.sample`` returns, with each term's data in ``observed_data``, and its β and settings in the
        attributes of the result and of its posterior.
    """
    started = time.perf_counter()
    model = pm.modelcontext(model)
    draws = whole_number(draws, "draws", 1)
    tune = None if tune is None else whole_number(tune, "tune", 0)
    chains = whole_number(4 if chains is None else chains, "chains", 1)
    cores = CORES if cores is None else whole_number(cores, "cores", 1)
    analysis = Analysis(model)
    pointwise = take_log_likelihood_request(kwargs, model)
    asked = needing_pymc(kwargs)
    starts = starting_values(model, kwargs.get("initvals"), chains)

    if analysis.is_self_contained and not asked and starts is not None:
        schedule = Schedule(draws, tune, starts, cores, bool(progressbar) and not kwargs.get("quiet"))
        result = _sample_blocks(analysis, generator(random_seed), schedule, _wanted(model, var_names))
        if kwargs.get("compute_convergence_checks"):
            log_warnings(run_convergence_checks(result, model))
    else:
        settings = {"chains": chains, "cores": cores, "progressbar": progressbar, "var_names": var_names}
        if tune is not None:
            settings["tune"] = tune
        if PYMC_6 and _calls_an_optimiser(model):
            kwargs.setdefault("nuts_sampler", "pymc")
        result = pm.sample(draws, model=model, random_seed=random_seed, **settings, **kwargs)
        if not kwargs.get("return_inferencedata", True):
            return result
        add_term_data(result, analysis.reader, analysis.terms)

    routes = ", ".join(f"{name}: {route}" for name, route in analysis.plan().routes.items())
    attributes: dict[str, Any] = {"routes": routes, "method": "lrm"}
    for term in analysis.terms:
        attributes |= term_attributes(term, _checked_diagnostics(result, term, analysis.reader))
    annotate(result, attributes | {"sampling_time": time.perf_counter() - started})
    return compute_log_likelihood(result, model) if pointwise else result


def _calls_an_optimiser(model: pm.Model) -> bool:
    """PyTensor's root finders and minimisers share their storage, so nutpie's threads crash on them."""
    kinds = loaded("pytensor.tensor.optimize", "ScipyWrapperOp")
    variables = ancestors([*model.basic_RVs, *model.potentials]) if kinds else ()
    return any(variable.owner and isinstance(variable.owner.op, kinds) for variable in variables)


def _wanted(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    known = {variable.name: variable for variable in (*model.free_RVs, *model.deterministics)}
    if unknown := set(var_names or ()) - known.keys():
        raise ValueError(f"var_names has {listing(sorted(unknown))}, but the model has {listing(known)}.")
    return [variable for name, variable in known.items() if var_names is None or name in var_names]


def _sample_blocks(
    analysis: Analysis, rng: np.random.Generator, schedule: Schedule, wanted: list[Variable]
) -> Result:
    reader = analysis.reader
    values: dict[Variable, Array] = {}
    for block in analysis.blocks:
        values |= draw_block(block, rng, schedule)
    if derived := [variable for variable in wanted if variable not in values]:
        values |= zip(derived, reader.over_draws(derived, values, schedule.size), strict=True)
    labeller = Labeller(reader.model)
    posterior = {
        v.name: values[v].reshape(schedule.chains, schedule.draws, *values[v].shape[1:]) for v in wanted
    }
    return make_result(
        {"posterior": labeller.dataset(posterior), **data_groups(reader, analysis.terms, labeller)}
    )


def _checked_diagnostics(result: Result, term: Term, reader: ModelReader) -> dict[str, Any]:
    """Warn about where a term's posterior lies, and return its diagnostics with those warnings added."""
    record = term.record
    diagnostics = record.loss.diagnostics
    sources = reader.sources(term.eta)
    draws = flat_draws(result, sources, reader.model)
    if not record.loss.is_quadratic or len(draws.values) < len(sources):
        return diagnostics
    picked = np.arange(0, draws.size, max(1, draws.size // PROBED_DRAWS))
    (etas,) = reader.over_draws([term.eta], {v: x[picked] for v, x in draws.values.items()}, len(picked))
    found = posterior_findings(record.family, record.data, record.loss.strays, etas)
    for finding in found:
        warn(finding)
    return diagnostics | {"warnings": diagnostics["warnings"] + found}

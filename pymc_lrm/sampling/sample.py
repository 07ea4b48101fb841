"""``lrm.sample``."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pytensor.graph import ancestors
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, Seed, generator, listing, whole_number
from pymc_lrm._compat import PYMC_6, Result, extend_group, group, loaded, make_result, set_group
from pymc_lrm._threads import CORES
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.sampling.arguments import needing_pymc, starting_values
from pymc_lrm.sampling.chains import run_chains
from pymc_lrm.sampling.pointwise import compute_log_likelihood, take_log_likelihood_request
from pymc_lrm.sampling.posterior_checks import check_posterior
from pymc_lrm.sampling.results import Labeller, constant_arrays, flat_draws, observed_arrays, term_attributes
from pymc_lrm.symbolic.reader import Graphs

_GIBBS_TUNE = 300
_PROBED_DRAWS = 200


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
    started, model = time.perf_counter(), pm.modelcontext(model)
    draws, chains = (
        whole_number(draws, "draws", 1),
        whole_number(4 if chains is None else chains, "chains", 1),
    )
    tune = None if tune is None else whole_number(tune, "tune", 0)
    cores = CORES if cores is None else whole_number(cores, "cores", 1)
    analysis, pointwise = Analysis(model), take_log_likelihood_request(kwargs, model)
    asked = needing_pymc(kwargs)
    starts = starting_values(model, kwargs.get("initvals"), chains)
    self_contained = len(analysis.variables) == len(model.free_RVs) > 0
    if self_contained and not asked and starts is not None:
        shown = bool(progressbar) and not kwargs.get("quiet")
        result = _sample_blocks(
            analysis, generator(random_seed), starts, draws, tune, cores, shown, var_names
        )
        if kwargs.get("compute_convergence_checks"):
            log_warnings(run_convergence_checks(result, model))
    else:
        if PYMC_6 and _calls_an_optimiser(model):
            kwargs.setdefault("nuts_sampler", "pymc")
        settings = {"chains": chains, "cores": cores, "progressbar": progressbar, "var_names": var_names}
        result = pm.sample(
            draws,
            model=model,
            random_seed=random_seed,
            **settings,
            **({} if tune is None else {"tune": tune}),
            **kwargs,
        )
        if not kwargs.get("return_inferencedata", True):
            return result
        add_term_data(result, analysis.graphs, analysis.terms)
    routes = ", ".join(f"{name}: {route}" for name, route in analysis.plan().routes.items())
    attributes = term_attributes(analysis.terms) | _check_draws(result, analysis)
    annotate(
        result,
        attributes | {"routes": routes, "method": "lrm", "sampling_time": time.perf_counter() - started},
    )
    return compute_log_likelihood(result, model) if pointwise else result


def _calls_an_optimiser(model: pm.Model) -> bool:
    """PyTensor's root finders and minimisers share their storage, so nutpie's threads crash on them."""
    kinds = loaded("pytensor.tensor.optimize", "ScipyWrapperOp")
    variables = ancestors([*model.basic_RVs, *model.potentials]) if kinds else ()
    return any(variable.owner and isinstance(variable.owner.op, kinds) for variable in variables)


def _sample_blocks(
    analysis: Analysis,
    rng: np.random.Generator,
    starts: list[dict[Variable, Array]],
    draws: int,
    tune: int | None,
    cores: int,
    progressbar: bool,
    var_names: Sequence[str] | None,
) -> Result:
    graphs, model, chains = analysis.graphs, analysis.graphs.model, len(starts)
    wanted = {variable.name: variable for variable in (*model.free_RVs, *model.deterministics)}
    if var_names is not None:
        if unknown := set(var_names) - wanted.keys():
            raise ValueError(
                f"var_names has {listing(sorted(unknown))}, but the model has {listing(wanted)}."
            )
        wanted = {name: variable for name, variable in wanted.items() if name in var_names}
    values: dict[Variable, Array] = {}
    for block in analysis.blocks:
        if block.route == "gibbs":
            values |= run_chains(
                block,
                rng.spawn(chains),
                starts,
                draws,
                _GIBBS_TUNE if tune is None else tune,
                cores,
                progressbar,
            )
        elif block.posterior.is_independent:
            values |= block.draw(rng, chains * draws)
        else:  # separate Markov chains, so that R-hat means something
            runs = [block.draw(stream, draws) for stream in rng.spawn(chains)]
            values |= {variable: np.concatenate([run[variable] for run in runs]) for variable in runs[0]}
    if derived := [variable for variable in wanted.values() if variable not in values]:
        values |= zip(derived, graphs.over_draws(derived, values, chains * draws), strict=True)
    labeller = Labeller(model)
    posterior = {name: values[v].reshape(chains, draws, *values[v].shape[1:]) for name, v in wanted.items()}
    groups = {"posterior": labeller.dataset(posterior)}
    for name, arrays in _data_groups(graphs, analysis.terms).items():
        groups[name] = labeller.dataset(arrays, sampled=False)
    return make_result(groups)


def _data_groups(graphs: Graphs, terms: Sequence[Term]) -> dict[str, dict[str, Array]]:
    groups = {
        "observed_data": observed_arrays(graphs, terms),
        "constant_data": constant_arrays(graphs, terms),
    }
    return {name: arrays for name, arrays in groups.items() if arrays}


def add_term_data(result: Result, graphs: Graphs, terms: Sequence[Term]) -> None:
    """Complete a result of ``pm.sample`` with the terms' data and labels."""
    labeller, posterior = Labeller(graphs.model), group(result, "posterior")
    labels = {dim: x for dim, x in labeller.labels.items() if posterior.sizes.get(dim) == len(x)}
    set_group(result, "posterior", posterior.assign_coords(labels))
    for name, arrays in _data_groups(graphs, terms).items():
        extend_group(result, name, labeller.dataset(arrays, sampled=False))


def annotate(result: Result, attributes: Mapping[str, Any]) -> None:
    result.attrs.update(attributes)
    result["posterior"].attrs.update(attributes)


def _check_draws(result: Result, analysis: Analysis) -> dict[str, str]:
    """Warn about where each term's posterior lies, and return its warnings with those added."""
    graphs, attributes = analysis.graphs, {}
    for term in analysis.terms:
        sources, record = graphs.sources(term.eta), term.record
        draws, (chains, length) = flat_draws(result, list(sources), graphs.model)
        if record.energy is None and len(draws) == len(sources):
            picked = np.arange(0, chains * length, max(1, chains * length // _PROBED_DRAWS))
            (etas,) = graphs.over_draws(
                [term.eta], {v: values[picked] for v, values in draws.items()}, len(picked)
            )
            if found := check_posterior(record.family, record.data, record.loss, etas):
                attributes[f"{term.name}_warnings"] = " ".join(record.loss.diagnostics["warnings"] + found)
    return attributes

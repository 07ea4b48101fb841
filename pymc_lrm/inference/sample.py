"""``lrm.sample``."""

import time
from collections.abc import Sequence
from typing import Any, Literal

import pymc as pm

from pymc_lrm._common import Seed, whole_number
from pymc_lrm._compat import Result
from pymc_lrm._threads import CORES
from pymc_lrm.inference.arguments import exactness, needing_pymc, starting_values, target_accept
from pymc_lrm.inference.decision import draw_posterior
from pymc_lrm.inference.exact.substitution import Outcome
from pymc_lrm.inference.fields.field_jobs import OwnFieldJob, PyMCFieldJob
from pymc_lrm.inference.jobs import Job, OwnJob, PyMCJob
from pymc_lrm.inference.results.groups import annotate, term_attributes
from pymc_lrm.inference.results.pointwise import compute_log_likelihood, take_log_likelihood_request
from pymc_lrm.mcmc.chains import Schedule
from pymc_lrm.rewriter.plan import Analysis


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
    exact: bool | Literal["auto"] = "auto",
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
        Discarded draws: none for a closed form, 300 for the compiled loop, 500 for a `LatentField` that
        needs nothing from PyMC, and otherwise PyMC's default. Exact chains that need nothing from PyMC take
        at least 200 if they are Hamiltonian, and none if their proposals are independent.
    cores : int, optional
        The default is all, up to 4.
    model : Model, optional
    random_seed : int or Generator, optional
    progressbar : bool
        Closed forms are too quick to show one.
    var_names : sequence of str, optional
        The variables to keep. The default is all, Deterministics included, but for a `LatentField` and what
        depends on it where the draws of one would pass 200 MB.
    exact : bool or "auto"
        True gives the standard Bayes posterior, or an error that says why not: the closed form then only
        proposes, and the terms' loss options do not matter. False gives the posterior of the terms as they
        stand. ``"auto"`` is False unless a term with default options has a quadratic form that is found
        inadequate and a likelihood that can be summed.
    **kwargs
        As for ``pm.sample``. ``initvals`` start every Gibbs chain; closed forms have no start.
        ``target_accept`` also tunes the exact chains, and ``compute_convergence_checks=False`` silences the
        warnings about them. The other settings of NUTS and of compilation are checked, and matter only if
        PyMC's samplers run.

    Returns
    -------
    InferenceData or DataTree
        As ``pm.sample`` returns, with each term's data in ``observed_data``, and its β and settings in the
        attributes of the result and of its posterior. There ``method`` is ``"exact"`` or ``"lrm"``, and
        ``exact_reason`` says why a correction was made. Exact chains have ``sample_stats``.

    References
    ----------
    Laplante, Altamirano, Knoblauch, Duncan and Briol. arXiv 2511.23275.

    Examples
    --------
    >>> counts = lrm.CMP().simulate(2000, log_rate=1.4, dispersion=0.75, random_seed=1)
    >>> with pm.Model() as model:
    ...     log_rate, dispersion = pm.Normal("log_rate", 0, 3), pm.HalfNormal("dispersion", 2)
    ...     y = pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=dispersion, observed=counts)
    >>> lrm.sample(model=model).attrs["method"]
    'lrm'
    >>> lrm.sample(model=model, exact=True).attrs["method"]
    'exact'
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
    exact = exactness(exact, asked)
    shown = bool(progressbar) and not kwargs.get("quiet")

    job: Job
    if (analysis.is_self_contained or analysis.is_one_field) and not asked and starts is not None:
        schedule = Schedule(draws, tune, starts, cores, shown, target_accept(kwargs))
        own = OwnFieldJob if analysis.fields else OwnJob
        job = own(analysis, var_names, schedule, kwargs.get("compute_convergence_checks"))
    else:
        settings = {"draws": draws, "chains": chains, "cores": cores, "progressbar": progressbar}
        settings |= ({} if tune is None else {"tune": tune}) | kwargs
        job = (PyMCFieldJob if analysis.fields else PyMCJob)(analysis, var_names, settings)
        if not kwargs.get("return_inferencedata", True):
            return job.as_it_stands(random_seed)

    outcome = draw_posterior(job, exact, random_seed, shown)
    outcome.sampled.check_convergence()
    result = outcome.sampled.result
    annotate(result, _attributes(analysis, outcome) | {"sampling_time": time.perf_counter() - started})
    return compute_log_likelihood(result, model, random_seed=random_seed) if pointwise else result


def _attributes(analysis: Analysis, outcome: Outcome) -> dict[str, Any]:
    diagnostics = outcome.diagnostics
    corrected = [record for record in diagnostics.values() if "likelihood" in record]
    is_exact = bool(outcome.reason or analysis.fields) and len(corrected) == len(diagnostics)
    attributes: dict[str, Any] = {
        "routes": ", ".join(f"{name}: {route}" for name, route in analysis.plan().routes.items()),
        "method": "exact" if is_exact else "lrm",
    }
    if outcome.reason:
        attributes["exact_reason"] = outcome.reason
    if outcome.fallback:
        attributes["fallback"] = outcome.fallback
    for key, worst in (("acceptance", min), ("monte_carlo_error", max)):
        if figures := [record[key] for record in diagnostics.values() if key in record]:
            attributes[key] = worst(figures)
    for term, record in diagnostics.items():
        attributes |= term_attributes(term, record)
    return attributes

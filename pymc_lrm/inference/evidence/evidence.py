"""``lrm.evidence``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_lrm._common import Seed, generator, logger, warn
from pymc_lrm._compat import Result, group, has_group
from pymc_lrm._densities import Estimated
from pymc_lrm._threads import CORES
from pymc_lrm.data.fingerprints import Fingerprint
from pymc_lrm.inference.evidence.constants import fixed_log_likelihood, missing_constant
from pymc_lrm.inference.evidence.integrals import Parts
from pymc_lrm.inference.evidence.modelled_data import fingerprint_of, require_same_data
from pymc_lrm.inference.evidence.refusals import require_evidence
from pymc_lrm.inference.evidence.vague_priors import VaguePriors
from pymc_lrm.inference.exact.recall import recall
from pymc_lrm.inference.exact.substitution import ExactLoss, OwnLikelihood, sample_exactly
from pymc_lrm.inference.jobs import FinishedJob, Job, OwnJob, PyMCJob
from pymc_lrm.inference.results.draws import FlatDraws, TermDraws, flat_draws
from pymc_lrm.likelihood.path import Rise
from pymc_lrm.mcmc.chains import Schedule
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.rewriter.terms import Term, TermLoss


class _Settings(NamedTuple):
    chains: int = 4
    draws: int = 1000  # of each
    least_draws: int = 100  # in each chain of a result that is reused
    most_draws: int = 2000  # that are used of each
    tolerated_error: float = 0.5  # which is a factor of 1.6 in a Bayes factor


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class Evidence:
    """A marginal likelihood, as `evidence` returns it.

    Attributes
    ----------
    log : float
        Its natural logarithm.
    error : float
        The Monte Carlo standard error of that, from the bridge and from any simulation.
    """

    log: float
    error: float
    _data: Fingerprint = field(repr=False)
    _priors: VaguePriors = field(repr=False)

    def __repr__(self) -> str:
        return f"Evidence(log={self.log:.3f}, error={self.error:.3f})"


def evidence(
    model: pm.Model | None = None,
    *,
    idata: Result | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Evidence:
    """The marginal likelihood of a model under standard Bayes, with every constant.

    It is bridged from the closed form to exact draws. Where a likelihood is simulated, its normaliser is
    carried along a path from a model of independent sites. The ratios and β of a term do not matter. Unlike a
    posterior, it depends on how wide the priors are, however many the data.

    Parameters
    ----------
    model : Model, optional
        Every prior must be proper. It may have ordinary PyMC likelihoods, beside its terms or in their place.
    idata : InferenceData or DataTree, optional
        This model's exact posterior, to save sampling again. A closed form's draws cannot serve, and new ones
        are then made. More draws give a smaller error.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Evidence
        With ``log`` and its Monte Carlo ``error``. Pass several to `compare_evidence`.

    Raises
    ------
    ValueError
        For an improper prior, a bare ``pm.Potential``, robust or fractional weights, or a `LatentField`.

    References
    ----------
    Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity. Statistica Sinica
    6, 831–860.

    Gelman and Meng (1998). Simulating normalizing constants. Statistical Science 13, 163–185.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     log_rate = pm.Normal("log_rate", 1, 1)
    ...     y = pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=1, observed=[2, 3, 4, 1] * 50)
    >>> round(lrm.evidence(model, random_seed=1).log)
    -328
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}. Pass a result as idata=.")
    analysis = Analysis(pm.modelcontext(model))
    require_evidence(analysis)
    parts = Parts.of(analysis)
    rng = generator(random_seed)
    reader = analysis.reader
    fixed = [term for term in analysis.terms if _is_fixed(term, analysis)]
    varying = [term for term in analysis.terms if term not in fixed]

    losses, draws = _exact_draws(analysis, varying, idata, rng, progressbar)
    bridges = list(parts.integrals(losses, draws, rng))
    rises = {x: fixed_log_likelihood(x, reader.constant(x.eta), rng, progressbar) for x in fixed}
    for term, loss in losses.items():
        if isinstance(loss, ExactLoss) and loss.is_simulated:
            etas = TermDraws.of(term, reader, draws).etas
            rises[term] = missing_constant(term, loss.likelihood, etas, rng, progressbar)

    bridged = Estimated.total([each.integral for each in bridges])
    total = Estimated.total([bridged, *(rise.value for rise in rises.values())])
    if not all(each.is_consistent for each in bridges):
        warn(
            "The draws do not seem to come from this model's posterior, so its evidence may be wrong. Check "
            "that idata is of the same priors and covariates, and that its chains have mixed."
        )
    _warn_about_errors(total, bridged, rises)
    return Evidence(total.value, total.error, fingerprint_of(analysis), VaguePriors(reader, draws.values))


def _is_fixed(term: Term, analysis: Analysis) -> bool:
    return not analysis.reader.all_sources(term.parameters) and not term.record.loss.knows_its_likelihood


def _exact_draws(
    analysis: Analysis, terms: Sequence[Term], idata: Result | None, rng: np.random.Generator, shown: bool
) -> tuple[Mapping[Term, TermLoss], FlatDraws]:
    """With the likelihoods under which they were made."""
    model = analysis.reader.model
    if not model.free_RVs:
        return {term: OwnLikelihood(term.record.loss, {}) for term in terms}, FlatDraws({}, 1, 0)
    job: Job
    if idata is not None and _can_serve(idata, analysis, terms):
        if losses := recall(idata, terms, model):
            return losses, _thinned(idata, model)
        job = FinishedJob(analysis, idata)
    elif analysis.is_self_contained:
        job = OwnJob(
            analysis, None, Schedule(_SETTINGS.draws, None, [{}] * _SETTINGS.chains, CORES, shown), None
        )
    else:
        settings = {
            "draws": _SETTINGS.draws,
            "chains": _SETTINGS.chains,
            "cores": CORES,
            "progressbar": shown,
        }
        job = PyMCJob(analysis, None, settings)
    outcome = sample_exactly(job, terms, "for the evidence", rng, shown)
    outcome.sampled.check_convergence()
    return outcome.losses, _thinned(outcome.sampled.result, model)


def _thinned(result: Result, model: pm.Model) -> FlatDraws:
    stride = -(-group(result, "posterior").sizes["draw"] // _SETTINGS.most_draws)
    return flat_draws(result, model.free_RVs, model, slice(None, None, stride))


def _can_serve(idata: Result, analysis: Analysis, terms: Sequence[Term]) -> bool:
    if not (hasattr(idata, "groups") and has_group(idata, "posterior")):
        raise TypeError(f"idata must be a result with a posterior, not {type(idata).__name__}.")
    require_same_data(idata, analysis)
    posterior = group(idata, "posterior")
    for variable in analysis.reader.model.free_RVs:
        if variable.name in posterior and posterior[variable.name].shape[2:] != analysis.reader.shape(
            variable
        ):
            raise ValueError(f"idata is of another model: its {variable.name} has another shape.")
    is_exact = not terms or posterior.attrs.get("method") == "exact"
    is_whole = all(variable.name in posterior for variable in analysis.reader.free)
    if is_exact and is_whole and posterior.sizes["draw"] >= _SETTINGS.least_draws:
        return True
    logger.info("The evidence needs enough exact draws of every free variable, so new ones are made.")
    return False


def _warn_about_errors(total: Estimated, bridged: Estimated, rises: Mapping[Term, Rise]) -> None:
    for term, rise in rises.items():
        if rise.meets_transition:
            warn(
                f"The path from independent sites to the fit of {term.name} meets a phase transition. The "
                "simulator may linger in either phase there, so the log evidence may be off by more than "
                "its error."
            )
    if total.error <= _SETTINGS.tolerated_error:
        return
    if bridged.error**2 > total.error**2 / 2:
        cause = "The posterior is far from Gaussian in many directions. Pass an idata with more draws."
    else:
        cause = "Most is from simulating the normaliser, after all the work that is allowed. Try other seeds."
    warn(f"The log evidence has a Monte Carlo error of {total.error:.2g}. {cause}")

"""From data to the calibrated loss, with a record of every choice made on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array, Seed, generator, warn
from pymc_lrm._threads import threads_for
from pymc_lrm.families.base import Data, Family
from pymc_lrm.families.counts.series.family import CMPINGARCH, stable_feedback
from pymc_lrm.loss.calibration.bootstrap import Bootstrap, coverage, resample
from pymc_lrm.loss.calibration.sandwich import Sandwich, sandwich
from pymc_lrm.loss.choice import Choice, Estimate, choose, in_memory
from pymc_lrm.loss.counted.estimators import Laplace
from pymc_lrm.loss.counted.loss import SPARSE, CountedLoss
from pymc_lrm.loss.counted.matching import Matching
from pymc_lrm.loss.direct.loss import DirectLoss
from pymc_lrm.loss.findings import findings
from pymc_lrm.loss.options import Options, Ratios, require_family
from pymc_lrm.loss.quadratic import Prior, QuadraticLoss
from pymc_lrm.loss.weights import Weights

_MOST_ROUNDS = 20
_MOST_FOLLOWED = 500  # parameters


@dataclass(frozen=True)
class CalibratedLoss:
    """The log-density shiftᵀη − ½ηᵀ·precision·η. For one β these are 2βnν and 2βnΛ."""

    precision: Array
    shift: Array
    beta: float
    diagnostics: dict[str, Any]
    strays: Callable[[Array], bool] | None = None  # whether an expansion is far off at some η


def read(family: Family, observed: Any, frequencies: Any, feedback: Any = None) -> Data:
    require_family(family)
    data = family._read(observed, frequencies)
    if feedback is None:
        return data
    if not isinstance(family, CMPINGARCH):
        raise TypeError(f"feedback is a parameter of CMPINGARCH, not of {type(family).__name__}.")
    return replace(data, feedback=stable_feedback(feedback))


def quadratic_loss(
    family: Family,
    observed: Any,
    *,
    ratios: Ratios = "auto",
    matching: Matching = None,
    weights: Weights | None = None,
    frequencies: Any = None,
    feedback: float | None = None,
) -> QuadraticLoss:
    """The log-ratio matching loss ηᵀΛη − 2ηᵀν of a data set, before any calibration.

    Parameters
    ----------
    family : Family
    observed : array_like
    ratios : "auto", Laplace, GoodTuring, NPMLE, Direct, or an object with a ``smooth`` method
        How the data's log-ratios are estimated. ``"auto"`` takes `Laplace` where the counts are dense
        enough for its bias to be negligible, and `Direct` otherwise.
    matching : Offsets or callable, optional
        The states with which counted ratios compare each observation. The default is the family's.
    weights : PoissonWeights, InverseMultiquadric or callable, optional
        A weight for each observation as a function of its value, for robustness to outliers.
    frequencies : array_like, optional
        How often each row of ``observed`` occurs.
    feedback : float, optional
        A fixed φ, for `CMPINGARCH`.
    """
    options, data = Options(ratios, matching, weights), read(family, observed, frequencies, feedback)
    layout = family._layout(data)
    with threads_for(layout.size):
        estimate = choose(family, data, options, Prior()).estimate
        for finding in findings(estimate, layout, options):
            warn(finding)
        return estimate.loss


def calibrate(family: Family, data: Data, options: Options, prior: Prior, seed: Seed) -> CalibratedLoss:
    """A β given as a number scales the loss exactly as `quadratic_loss` returns it; the prior has no say."""
    with threads_for(family._layout(data).size):
        choice = choose(family, data, options, prior if options.calibrates else Prior())
        return calibrate_choice(choice, family, data, options, seed)


def calibrate_choice(
    choice: Choice, family: Family, data: Data, options: Options, seed: Seed
) -> CalibratedLoss:
    estimate = choice.estimate
    faults = list(findings(estimate, family._layout(data), options))
    calibrated = _scaled(estimate, options, seed)
    if isinstance(estimate, DirectLoss):
        estimate, calibrated = _following_the_posterior(estimate, calibrated, options, seed)
        calibrated = replace(calibrated, strays=replace(estimate, prior=Prior()).strays)
    record: dict[str, Any] = (
        _record(choice, family, options) | {"beta": calibrated.beta} | calibrated.diagnostics
    )
    record["warnings"] = faults + record.pop("warnings", [])
    for fault in record["warnings"]:
        warn(fault)
    return replace(calibrated, diagnostics=record)


def _following_the_posterior(
    estimate: DirectLoss, calibrated: CalibratedLoss, options: Options, seed: Seed
) -> tuple[DirectLoss, CalibratedLoss]:
    """Where a prior holds back many parameters, expand again about the posterior until it stops moving."""
    pilot, settled = estimate.prior.pilot, 0
    if pilot is None or not 0.1 * estimate.n < len(estimate.centre) ** 2 <= _MOST_FOLLOWED**2:
        return estimate, calibrated
    for _ in range(_MOST_ROUNDS):
        if settled == 2 or (draws := pilot(calibrated.precision, calibrated.shift)) is None:
            break
        # A coefficient that is always switched off has no spread, so its standard error stands in.
        spread = draws.std(axis=0) + np.maximum(calibrated.precision.diagonal(), 1e-300) ** -0.5 / 3
        settled += bool(np.all(np.abs(draws.mean(axis=0) - estimate.centre) <= spread))
        estimate = estimate.about(draws)
        calibrated = _scaled(estimate, options, seed)
    return estimate, calibrated


def _record(choice: Choice, family: Family, options: Options) -> dict[str, Any]:
    estimate = choice.estimate
    record = {
        "family": repr(family),
        "n": round(estimate.n),
        "ratios": "Direct()",
        "ratios_reason": choice.reason,
    }
    if isinstance(estimate, CountedLoss):
        matching = options.matching_for(family)
        record["ratios"], record["unseen_share"] = _describe(estimate.estimator), float(estimate.unseen_share)
        record["matching"] = "every other state" if matching is None else _describe(matching)
    return record if options.weights is None else record | {"weights": _describe(options.weights)}


def _describe(option: Any) -> str:
    text = repr(option)
    return getattr(option, "__name__", type(option).__name__) if text.startswith("<") else text


def _valid_calibration(estimate: Estimate) -> tuple[Bootstrap | Sandwich, str]:
    if isinstance(estimate, CountedLoss):
        if not isinstance(estimate.estimator, Laplace):
            return Bootstrap(), "the sandwich needs the estimator's derivative"
        if estimate.unseen_share > SPARSE or estimate.n < 10 * len(estimate.centre):
            return Bootstrap(), "the sandwich is not valid on sparse counts"
    if estimate.patterns.neighbour_products is not None:
        return Sandwich(), "it accounts for the dependence between neighbouring sites"
    return Sandwich(), "it matches the estimate's variance in every direction"


def _scaled(estimate: Estimate, options: Options, seed: Seed) -> CalibratedLoss:
    method, reason = _valid_calibration(estimate) if options.beta == "auto" else (options.beta, "as asked")
    record: dict[str, Any] = {"calibration": repr(method), "calibration_reason": reason}
    if isinstance(method, Sandwich):
        return CalibratedLoss(*sandwich(estimate.curvature(), estimate.prior), record)
    loss = estimate.loss
    if isinstance(method, Bootstrap):
        counts = resample(
            in_memory(estimate.patterns, "the bootstrap").counts, len(loss.vector), method, generator(seed)
        )
        found = coverage(loss, estimate.theta, *estimate.replicates(counts), estimate.prior, method.level)
        record |= {
            "coverage": float(found.reached),
            "level": method.level,
            "level_reached": found.fault is None,
        }
        record |= {
            "coverage_curve": np.stack([found.betas, found.curve]),
            "warnings": [found.fault] * bool(found.fault),
        }
        beta = float(found.beta)
    else:
        beta, record["calibration"] = float(method), "fixed"
    return CalibratedLoss(2 * beta * loss.n * loss.matrix, 2 * beta * loss.n * loss.vector, beta, record)

"""Scale a loss by the β that was given, or by the calibration that is valid for it."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_lrm._common import Seed, generator
from pymc_lrm._densities import Quadratic
from pymc_lrm.loss.calibration.bootstrap import Bootstrap, coverage
from pymc_lrm.loss.calibration.sandwich import Sandwich, sandwich
from pymc_lrm.loss.estimate import Estimate

Beta: TypeAlias = float | Bootstrap | Sandwich | str


class Scaled(NamedTuple):
    quadratic: Quadratic
    beta: float
    settings: dict[str, Any]
    faults: tuple[str, ...] = ()


def scale(estimate: Estimate, beta: Beta, seed: Seed) -> Scaled:
    method, reason = _valid_calibration(estimate) if beta == "auto" else (beta, "as asked")
    settings = {"calibration": repr(method), "calibration_reason": reason}
    if isinstance(method, Sandwich):
        return Scaled(*sandwich(estimate.curvature(), estimate.prior), settings)
    if isinstance(method, Bootstrap):
        return _by_bootstrap(estimate, method, settings, seed)
    return Scaled(_times(estimate, float(method)), float(method), settings | {"calibration": "fixed"})


def _valid_calibration(estimate: Estimate) -> tuple[Bootstrap | Sandwich, str]:
    if (objection := estimate.against_sandwich()) is not None:
        return Bootstrap(), objection
    if estimate.patterns.dependence.patterns_are_independent:
        return Sandwich(), "it matches the estimate's variance in every direction"
    return Sandwich(), "it accounts for the dependence between neighbouring sites"


def _by_bootstrap(estimate: Estimate, method: Bootstrap, settings: dict[str, Any], seed: Seed) -> Scaled:
    found = coverage(estimate, method, generator(seed))
    settings = settings | {
        "coverage": float(found.reached),
        "level": method.level,
        "level_reached": found.fault is None,
        "coverage_curve": np.stack([found.betas, found.curve]),
    }
    beta = float(found.beta)
    return Scaled(_times(estimate, beta), beta, settings, () if found.fault is None else (found.fault,))


def _times(estimate: Estimate, beta: float) -> Quadratic:
    loss = estimate.loss
    return Quadratic(2 * beta * loss.n * loss.matrix, 2 * beta * loss.n * loss.vector)

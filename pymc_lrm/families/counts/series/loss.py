"""The series' loss when the feedback φ is a random variable.

The loss is not quadratic in φ, but it is in each time's log rate and the dispersion. Keeping those local
forms, with the terms that are constant in η, leaves a loss that is right in φ and conjugate given it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, Seed
from pymc_lrm.families.base import Data
from pymc_lrm.families.counts.series.family import CMPINGARCH, unrolled
from pymc_lrm.loss.choice import choose
from pymc_lrm.loss.counted.loss import CountedLoss
from pymc_lrm.loss.direct import pseudolikelihood
from pymc_lrm.loss.direct.loss import Direct
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.options import Options
from pymc_lrm.loss.pipeline import calibrate_choice
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.loss.weights import weigh
from pymc_lrm.sites.kinds import CountSites
from pymc_lrm.sites.patterns import Patterns

_GRID = np.array([-0.95, -0.6, -0.3, 0.0, 0.3, 0.55, 0.75, 0.9, 0.98])


@dataclass(frozen=True)
class SeriesLoss:
    """The log-density Σₜ shiftsₜᵀθₜ − ½θₜᵀ·precisionsₜ·θₜ, where θₜ = (log λₜ, ν)."""

    precisions: Array
    shifts: Array
    log_past: Array
    initial_log_rate: float
    beta: float
    diagnostics: dict[str, Any]

    def given(self, feedback: float) -> tuple[Array, Array, float]:
        """The precision, shift and constant of the quadratic form in η."""
        if abs(feedback) > 1:  # the log rate explodes
            return np.eye(3), np.zeros(3), -np.inf
        design = unrolled(self.log_past, feedback, self.initial_log_rate)
        precision, shift = np.empty((4, 4)), np.append(self.shifts[:, 0] @ design, self.shifts[:, 1].sum())
        precision[:3, :3] = (design.T * self.precisions[:, 0, 0]) @ design
        precision[:3, 3] = precision[3, :3] = self.precisions[:, 0, 1] @ design
        precision[3, 3] = self.precisions[:, 1, 1].sum()
        eta = [0, 1, 3]  # the third column is the offset, whose coefficient is 1
        return precision[eta][:, eta], shift[eta] - precision[2, eta], shift[2] - 0.5 * precision[2, 2]


def series_loss(
    family: CMPINGARCH, data: Data, options: Options, belief: tuple[float, float], seed: Seed
) -> SeriesLoss:
    """Calibrated by one β, since a correction by direction would have to change with φ.

    ``belief`` is the prior mean and standard deviation of φ, which say where to expand direct ratios.
    """
    automatic = options.ratios == "auto" and options.matching is None
    if automatic or isinstance(options.ratios, Direct):
        if options.weights is not None:
            raise ValueError(
                "weights with a random feedback need counted ratios, such as ratios=lrm.Laplace()."
            )
        options, data = (
            replace(options, ratios=Direct()),
            replace(data, feedback=_best_feedback(family, data, *belief)),
        )
    choice = choose(family, data, options, Prior())
    if automatic:
        choice = replace(choice, reason="counts given one lag cannot see a feedback")
    calibrated = calibrate_choice(choice, family, data, options, seed)
    past, counts = np.asarray(data.values[:-1], dtype=float), np.asarray(data.values[1:], dtype=float)
    ones = np.ones((len(past), 1))
    local = CountSites(np.arange(2), counts, past, ones, ones, np.zeros(len(past)))
    if isinstance(choice.estimate, CountedLoss):
        precisions, shifts = _counted_forms(local, choice.estimate, options, family)
    else:
        eta = choice.estimate.centre
        precisions, shifts = _direct_forms(local, family._log_rates(data, eta), eta[2])
    beta, start = calibrated.beta, family.initial_log_rate
    return SeriesLoss(beta * precisions, beta * shifts, np.log1p(past), start, beta, calibrated.diagnostics)


def _best_feedback(family: CMPINGARCH, data: Data, mean: float, sd: float) -> float:
    def misfit(feedback: float) -> float:
        patterns = family._pointwise(replace(data, feedback=float(feedback)))
        fit = pseudolikelihood.value(locate(patterns, Prior()).eta, patterns)
        return 0.5 * ((feedback - mean) / max(sd, 1e-3)) ** 2 - fit

    best = int(np.argmin([misfit(feedback) for feedback in _GRID]))
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    return float(
        scipy.optimize.minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 0.01}).x
    )


def _direct_forms(local: CountSites, log_rates: Array, dispersion: float) -> tuple[Array, Array]:
    _, scores, roots = replace(local, offset=log_rates).expand(np.array([0.0, dispersion]))
    precisions = roots.swapaxes(1, 2) @ roots
    return precisions, scores + precisions[:, 0] * log_rates[:, None] + precisions[:, 1] * dispersion


def _counted_forms(
    local: CountSites, like: CountedLoss, options: Options, family: CMPINGARCH
) -> tuple[Array, Array]:
    patterns = Patterns([local], np.ones(len(local.values)), 2)
    if options.weights is not None:
        patterns = weigh(patterns, options.weights)[0]
    counted = CountedLoss(patterns, like.estimator, options.matching_for(family), Prior())
    (block,) = counted.comparisons
    differences = block.differences()[0]
    weights, log_ratios = counted.log_ratios(block)
    pulls = 2 * weights[:, None] * differences
    precisions, shifts = np.zeros((len(local.values), 2, 2)), np.zeros((len(local.values), 2))
    np.add.at(precisions, block.patterns, pulls[:, :, None] * differences[:, None, :])
    np.add.at(shifts, block.patterns, pulls * log_ratios[:, None])
    return precisions, shifts

"""A series' loss when the feedback φ is a random variable.

The loss is not quadratic in φ, but it is in each time's log rate and the dispersion. Keeping those local
forms, with the terms that are constant in η, leaves a loss that is right in φ and conjugate given it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._densities import LogLikelihood, Quadratic
from pymc_lrm.data.observations import Data
from pymc_lrm.distributions.cmp import ConwayMaxwellPoisson
from pymc_lrm.families.counts.series.recursion import symbolic_log_rates, unrolled
from pymc_lrm.families.rows import RowFamily
from pymc_lrm.loss.choice import Choice, choose
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.pipeline import calibrate_choice
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.loss.weights import weigh
from pymc_lrm.rewriter.terms import TermLoss
from pymc_lrm.sites import pseudolikelihood
from pymc_lrm.sites.count_likelihood import CountLikelihood
from pymc_lrm.sites.counts import CountSites, plain_counts
from pymc_lrm.sites.dependence import IndependentSites
from pymc_lrm.sites.patterns import Patterns
from pymc_lrm.terms.drafts import Draft, Request, stack_parameters
from pymc_lrm.terms.prior_reading import prior_moments

_GRID = np.array([-0.95, -0.6, -0.3, 0.0, 0.3, 0.55, 0.75, 0.9, 0.98])  # of φ, finer where the fit is sharp
_LEAST_PRIOR_SD = 1e-3  # so that a feedback held in ``pm.Data`` has a finite penalty


@dataclass(frozen=True)
class SeriesLoss(TermLoss):
    """The log-density Σₜ shiftsₜᵀθₜ − ½θₜᵀ·precisionsₜ·θₜ, where θₜ = (log λₜ, ν)."""

    precisions: Array
    shifts: Array
    counts: Array
    initial_log_rate: float
    diagnostics: dict[str, Any]

    @property
    def knows_its_likelihood(self) -> bool:
        return True

    @property
    def _log_past(self) -> Array:
        return np.log1p(self.counts[:-1])

    def quadratic(self, givens: Sequence[Array]) -> Quadratic:
        feedback = float(givens[0])
        if abs(feedback) > 1:  # the log rate explodes
            return Quadratic(np.eye(3), np.zeros(3), -np.inf)
        design = unrolled(self._log_past, feedback, self.initial_log_rate)
        shift = np.append(self.shifts[:, 0] @ design, self.shifts[:, 1].sum())
        precision = np.empty((4, 4))
        precision[:3, :3] = (design.T * self.precisions[:, 0, 0]) @ design
        precision[:3, 3] = precision[3, :3] = self.precisions[:, 0, 1] @ design
        precision[3, 3] = self.precisions[:, 1, 1].sum()
        eta = [0, 1, 3]  # the third column is the offset, whose coefficient is 1
        constant = shift[2] - 0.5 * precision[2, 2]
        return Quadratic(precision[eta][:, eta], shift[eta] - precision[2, eta], constant)

    def density(self, eta: Variable, *givens: Variable) -> Variable:
        (feedback,) = givens
        rate = symbolic_log_rates(eta, feedback, self._log_past, self.initial_log_rate)
        dispersion = eta[2]
        linear = rate * self.shifts[:, 0] + dispersion * self.shifts[:, 1]
        bend = (
            rate**2 * self.precisions[:, 0, 0]
            + 2 * rate * dispersion * self.precisions[:, 0, 1]
            + dispersion**2 * self.precisions[:, 1, 1]
        )
        return _where_stable(feedback, pt.sum(linear - 0.5 * bend))

    def summed_likelihood(self, givens: Sequence[Array]) -> LogLikelihood:
        design = unrolled(self._log_past, float(np.clip(givens[0], -1, 1)), self.initial_log_rate)
        ones = np.ones((len(design), 1))
        sites = CountSites(np.arange(3), self.counts[1:], self.counts[:-1], design[:, :2], ones, design[:, 2])
        return CountLikelihood.of(sites, ones[:, 0])

    def log_likelihood(self, eta: Variable, *givens: Variable) -> Variable:
        (feedback,) = givens
        rates = symbolic_log_rates(eta, feedback, self._log_past, self.initial_log_rate)
        each = pm.logp(ConwayMaxwellPoisson.dist(rates, eta[2]), self.counts[1:].astype(np.int64))
        return _where_stable(feedback, each.sum())


def _where_stable(feedback: Variable, density: Variable) -> Variable:
    return pt.switch(pt.abs(feedback) <= 1, density, -np.inf)


def draft_with_feedback(family: RowFamily, initial_log_rate: float, request: Request) -> Draft:
    """Calibrated by one β, since a correction by direction would have to change with φ."""
    stacked = stack_parameters(family, request)
    data, choice = _choose(family, request)
    options = request.options
    calibrated = calibrate_choice(choice, family, data, options, request.seed)

    counts = np.asarray(data.values, dtype=float)
    *rate_part, dispersion = choice.estimate.centre
    design = unrolled(np.log1p(counts[:-1]), data.givens.get("feedback", 0.0), initial_log_rate)
    log_rates = design @ [*rate_part, 1.0]
    sites = plain_counts(counts[1:], contexts=counts[:-1], offset=log_rates)
    local = Patterns([sites], np.ones(len(log_rates)), 2, IndependentSites())
    if options.weights is not None:
        local = weigh(local, options.weights)[0]
    precisions, shifts = choice.estimate.pattern_forms(local, np.array([0.0, dispersion]))
    shifts += precisions[:, 0] * log_rates[:, None]  # from forms in the log rate less its offset

    beta = calibrated.beta
    loss = SeriesLoss(beta * precisions, beta * shifts, counts, initial_log_rate, calibrated.diagnostics)
    return Draft(stacked, loss)


def _choose(family: RowFamily, request: Request) -> tuple[Data, Choice]:
    """The ratios, and the data at the feedback about which direct ones are expanded."""
    options = request.options
    if options.asks_for_counts:
        return request.data, choose(family, request.data, options, Prior())
    if options.weights is not None:
        raise ValueError("weights with a random feedback need counted ratios, such as ratios=lrm.Laplace().")
    best = _best_feedback(family, request.data, *prior_moments(request.givens["feedback"]))
    data = family.condition(request.data, {"feedback": best})
    choice = choose(family, data, options.with_direct_ratios(), Prior())
    if not options.asks_for_expansion:
        choice = replace(choice, reason="counts given one lag cannot see a feedback")
    return data, choice


def _best_feedback(family: RowFamily, data: Data, prior_mean: float, prior_sd: float) -> float:
    def misfit(feedback: float) -> float:
        patterns = family.row_by_row(family.condition(data, {"feedback": feedback}))
        fit = pseudolikelihood.value(locate(patterns, Prior()).eta, patterns)
        return 0.5 * ((feedback - prior_mean) / max(prior_sd, _LEAST_PRIOR_SD)) ** 2 - fit

    best = int(np.argmin([misfit(feedback) for feedback in _GRID]))
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    found = scipy.optimize.minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 0.01})
    return float(found.x)

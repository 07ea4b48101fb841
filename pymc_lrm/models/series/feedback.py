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
from pymc_lrm._densities import Quadratic, SecondOrder
from pymc_lrm.data.observations import Data
from pymc_lrm.distributions.cmp import ConwayMaxwellPoisson
from pymc_lrm.family import pseudolikelihood
from pymc_lrm.family.count_sites import plain_counts
from pymc_lrm.family.dependence import IndependentSites
from pymc_lrm.family.patterns import Patterns
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.inference.terms.drafts import Draft, Request, stack_parameters
from pymc_lrm.inference.terms.prior_reading import prior_moments
from pymc_lrm.laws.base import count_totals
from pymc_lrm.laws.likelihood import CountLikelihood
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.loss.choice import Choice, choose
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.pipeline import calibrate_choice
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.loss.weights import weigh
from pymc_lrm.models.series.timeline import Timeline, series_sites
from pymc_lrm.rewriter.terms import TermLoss

_GRID = np.array([-0.95, -0.6, -0.3, 0.0, 0.3, 0.55, 0.75, 0.9, 0.98])  # of φ, finer where the fit is sharp
_LEAST_PRIOR_SD = 1e-3  # so that a feedback held in ``pm.Data`` has a finite penalty


@dataclass(frozen=True)
class SeriesLoss(TermLoss):
    """The log-density Σₜ shiftsₜᵀθₜ − ½θₜᵀ·precisionsₜ·θₜ, where θₜ = (log λₜ, ν)."""

    precisions: Array
    shifts: Array
    timeline: Timeline
    diagnostics: dict[str, Any]
    beta: float | None  # where the forms are β times an expansion of the likelihood

    knows_its_likelihood = True

    def quadratic(self, conditioning: Sequence[Array]) -> Quadratic:
        feedback = float(conditioning[0])
        size = self.timeline.recursion.drivers.shape[1] + 1
        if abs(feedback) > 1:  # the log rate explodes
            return Quadratic(np.eye(size), np.zeros(size), -np.inf)
        design = self.timeline.design(feedback)
        shift = np.append(self.shifts[:, 0] @ design, self.shifts[:, 1].sum())
        precision = np.empty((size + 1, size + 1))
        precision[:-1, :-1] = (design.T * self.precisions[:, 0, 0]) @ design
        precision[:-1, -1] = precision[-1, :-1] = self.precisions[:, 0, 1] @ design
        precision[-1, -1] = self.precisions[:, 1, 1].sum()
        eta = [*range(size - 1), size]  # between them lies the offset, whose coefficient is 1
        constant = shift[-2] - 0.5 * precision[-2, -2]
        return Quadratic(precision[eta][:, eta], shift[eta] - precision[-2, eta], constant)

    def _log_rates(self, eta: Variable, feedback: Variable) -> Variable:
        log_rates = self.timeline.recursion.symbolic(eta, feedback)
        is_modelled = self.timeline.is_modelled
        return log_rates if is_modelled.all() else log_rates[np.flatnonzero(is_modelled)]

    def density(self, eta: Variable, *conditioning: Variable) -> Variable:
        (feedback,) = conditioning
        rate = self._log_rates(eta, feedback)
        dispersion = eta[-1]
        linear = rate * self.shifts[:, 0] + dispersion * self.shifts[:, 1]
        bend = (
            rate**2 * self.precisions[:, 0, 0]
            + 2 * rate * dispersion * self.precisions[:, 0, 1]
            + dispersion**2 * self.precisions[:, 1, 1]
        )
        return _where_stable(feedback, pt.sum(linear - 0.5 * bend))

    def summed_likelihood(self, conditioning: Sequence[Array]) -> LogLikelihood:
        counts = self.timeline.counts
        sites = series_sites(counts, counts, self.timeline.design(float(np.clip(conditioning[0], -1, 1))))
        return CountLikelihood(sites.rows(), count_totals(counts))

    def residual(self, conditioning: Sequence[Array], eta: Array) -> SecondOrder | None:
        if self.beta is None:
            return None
        return self.quadratic(conditioning).residual(
            self.summed_likelihood(conditioning).second_order(eta), eta, self.beta
        )

    def log_likelihood(self, eta: Variable, *conditioning: Variable) -> Variable:
        (feedback,) = conditioning
        law = ConwayMaxwellPoisson.dist(self._log_rates(eta, feedback), eta[-1])
        each = pm.logp(law, self.timeline.counts.astype(np.int64))
        return _where_stable(feedback, each.sum())


def _where_stable(feedback: Variable, density: Variable) -> Variable:
    return pt.switch(pt.abs(feedback) <= 1, density, -np.inf)


def draft_with_feedback(family: RowFamily, timeline: Timeline, request: Request) -> Draft:
    """Calibrated by one β, since a correction by direction would have to change with φ."""
    stacked = stack_parameters(family, request)
    data, choice = _choose(family, request)
    options = request.options
    calibrated = calibrate_choice(choice, family, data, options, request.seed)

    *rate_part, dispersion = choice.estimate.centre
    log_rates = timeline.design(data.givens.get("feedback", 0.0)) @ [*rate_part, 1.0]
    sites = plain_counts(timeline.counts, family.row_by_row(data).blocks[0].contexts, offset=log_rates)
    local = Patterns([sites], np.ones(len(log_rates)), 2, IndependentSites())
    if options.weights is not None:
        local = weigh(local, options.weights)[0]
    precisions, shifts = choice.estimate.pattern_forms(local, np.array([0.0, dispersion]))
    shifts += precisions[:, 0] * log_rates[:, None]  # from forms in the log rate less its offset

    beta = calibrated.beta
    loss = SeriesLoss(
        beta * precisions,
        beta * shifts,
        timeline,
        calibrated.diagnostics,
        None if options.asks_for_counts else beta,
    )
    return Draft(stacked, loss)


def _choose(family: RowFamily, request: Request) -> tuple[Data, Choice]:
    """The ratios, and the data at the feedback about which direct ones are expanded."""
    options = request.options
    if options.asks_for_counts:
        return request.data, choose(family, request.data, options, Prior())
    if options.weights is not None:
        raise ValueError("weights with a random feedback need counted ratios, such as ratios=lrm.Laplace().")
    best = _best_feedback(family, request.data, *prior_moments(request.conditioning["feedback"]))
    data = family.condition(request.data, {"feedback": best})
    choice = choose(family, data, options.with_direct_ratios(), Prior())
    if not options.asks_for_expansion:
        choice = replace(choice, reason="counts given their lags cannot see a feedback")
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

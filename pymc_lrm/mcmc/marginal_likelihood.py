"""The integral of a `Target`, by a bridge from its closed form.

The scales and indicators are proposed from a distribution that is fitted to their draws. Given those, the
coefficients come from the guide's Gaussian, whose integral is known. Each bounded one is truncated in turn,
as in the GHK simulator (Genz, 1992), which keeps the density exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.gaussian.conditional import Conditional, Conditionals, conditional_at
from pymc_lrm.gaussian.hierarchy import State, log_prior_of_indicators
from pymc_lrm.gaussian.precision import colour, uncolour
from pymc_lrm.gaussian.univariate import LOG_ROOT_TWO_PI, draw_standard, log_mass
from pymc_lrm.mcmc.bridge import Bridged, bridge
from pymc_lrm.mcmc.fitted_proposal import FittedProposal
from pymc_lrm.mcmc.target import Point, Target, log_density

_MOST_ENTRIES = 2e6  # of the coefficients that are held at once


def integrate_target(
    target: Target, fitted: State, held_out: State, chains: int, rng: np.random.Generator
) -> Bridged:
    """Without the priors' normalising constants. The proposal is made from one set of draws alone."""
    target = target.expanded_over(fitted.slab * fitted.included)
    prior = target.prior
    bounded = np.flatnonzero(np.isfinite(prior.lower) | np.isfinite(prior.upper))
    switched = prior.group >= 0
    upper_level = FittedProposal.of(_upper_level(fitted, switched), int(switched.sum()))
    weights = _Weights(target, Conditionals.of(prior, target.guide, last=bounded), upper_level, switched, rng)
    return bridge(
        weights.at(held_out.for_kernels(), is_drawn=False).reshape(chains, -1), weights.of_proposals
    )


def _upper_level(states: State, switched: Array) -> Array:
    return np.hstack([states.included[:, switched], states.log_scales])


@dataclass(frozen=True)
class _Weights:
    """Logs of the posterior over the proposal."""

    target: Target
    guide: Conditionals
    upper_level: FittedProposal  # of the indicators and the log scales
    switched: Array  # whether each coefficient has an indicator
    rng: np.random.Generator

    def at(self, states: State, is_drawn: bool) -> Array:
        """With ``is_drawn``, the slabs are first drawn in place."""
        logs = _prior_over_guide(self.rng, self.guide, states, is_drawn)
        is_possible = np.isfinite(logs)
        with np.errstate(all="ignore"):
            logs[is_possible] += self.target.values((states.slab * states.included)[is_possible])
        logs -= self.upper_level.log_density(_upper_level(states, self.switched))
        return np.where(np.isnan(logs), -np.inf, logs)

    def of_proposals(self, size: int) -> Array:
        batches = math.ceil(size * len(self.switched) / _MOST_ENTRIES)
        return np.concatenate([self._of_batch(math.ceil(size / batches)) for _ in range(batches)])

    def _of_batch(self, size: int) -> Array:
        indicators, log_scales = np.split(
            self.upper_level.draw(self.rng, size), [self.switched.sum()], axis=1
        )
        included = np.ones((size, len(self.switched)), bool)
        included[:, self.switched] = indicators
        return self.at(State(np.zeros(included.shape), log_scales, included).for_kernels(), is_drawn=True)


@kernel
def _prior_over_guide(rng: np.random.Generator, guide: Conditionals, states: State, is_drawn: bool) -> Array:
    """For each state, the log of the priors that vary, less the guide's log-density of the coefficients."""
    logs = np.full(len(states.slab), -math.inf)
    varies = states.log_scales.size > 0 or (guide.prior.group >= 0).any()
    conditional = conditional_at(guide, states.log_scales[0], states.included[0])
    for k in range(len(logs)):
        included = states.included[k]
        if varies:
            conditional = conditional_at(guide, states.log_scales[k], included)
        if math.isnan(conditional.log_marginal):
            continue
        if is_drawn:
            noise = rng.standard_normal(conditional.root.order.size)
        else:
            noise = uncolour(conditional.root, states.slab[k] * included - conditional.mean)
        proposal = _log_proposal(rng, guide, conditional, noise, is_drawn)
        if is_drawn:
            states.slab[k] = conditional.mean + colour(conditional.root, noise)
        point = Point(states.slab[k] * included, 0.0, np.zeros(included.size))
        logs[k] = log_density(guide, conditional, point)[0] - proposal
        logs[k] += log_prior_of_indicators(guide.prior, included)
    return logs


@kernel
def _log_proposal(
    rng: np.random.Generator, guide: Conditionals, conditional: Conditional, noise: Array, is_drawn: bool
) -> float:
    """With ``is_drawn``, the noise of the bounded coefficients is first drawn in place. They come last."""
    root = conditional.root
    corner = root.corner
    first = root.order.size - len(corner)
    gaps = np.zeros(len(corner))
    total = root.log_determinant
    for i in range(len(corner) - 1, len(corner) - 1 - conditional.included[guide.bounded].sum(), -1):
        j = root.order[first + i]
        pull = 0.0
        for later in range(i + 1, len(corner)):
            pull += corner[later, i] * gaps[later]
        lower = (guide.prior.lower[j] - conditional.mean[j]) * corner[i, i] + pull
        upper = (guide.prior.upper[j] - conditional.mean[j]) * corner[i, i] + pull
        if is_drawn:
            noise[first + i] = draw_standard(rng, lower, upper)
        gaps[i] = (noise[first + i] - pull) / corner[i, i]
        total -= log_mass(lower, upper)
    return total - 0.5 * np.sum(noise**2) - noise.size * LOG_ROOT_TWO_PI

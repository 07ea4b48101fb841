"""One step of a chain on pooled coefficients and their scales.

The chain holds the coefficients as noise about their conditional mean under a quadratic guide. When the
scales move the noise stays, which under the guide is the same as integrating the coefficients out. The noise
then follows an orbit, pushed only by what the likelihood has in excess of the guide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.posterior.hierarchy import Hierarchy, State, log_sds
from pymc_lrm.posterior.pooled.conditional import Conditional, Conditionals
from pymc_lrm.posterior.pooled.orbits import orbit
from pymc_lrm.posterior.pooled.scales import ScaleProposal
from pymc_lrm.posterior.shared_moves import hold

Excess: TypeAlias = Callable[[Array], tuple[float, Array]]  # of a log-density over the guide, with gradient

QUARTER_TURN = math.pi / 2  # after which a Gaussian draw is independent of the last
_MOST_STEPS = 40
_MOST_PROPOSALS = 4  # of the scales, in one step


def no_excess(theta: Array) -> tuple[float, Array]:
    return 0.0, np.zeros(len(theta))


class Position(NamedTuple):
    conditional: Conditional
    noise: Array
    theta: Array
    excess: float
    push: Array  # the gradient of the excess in the noise

    @property
    def state(self) -> State:
        return State(self.theta, self.conditional.log_scales, np.ones(len(self.theta), bool))


class PooledKernel:
    def __init__(self, conditionals: Conditionals, proposal: ScaleProposal, excess: Excess) -> None:
        self._conditionals = conditionals
        self._proposal = proposal
        self._excess = excess
        self._held = np.setdiff1d(np.arange(len(conditionals.prior.scale_priors)), proposal.moved)
        self._proposals = min(len(proposal.moved), _MOST_PROPOSALS)

    def at(self, theta: Array, log_scales: Array) -> Position:
        conditional = self._conditionals.required_at(log_scales)
        excess, gradient = self._excess(theta)
        return Position(
            conditional, conditional.noise(theta), theta, excess, conditional.root.whiten(gradient)
        )

    def step(
        self, rng: np.random.Generator, here: Position, step_size: float, turn: float = QUARTER_TURN
    ) -> tuple[Position, float]:
        """The next position, and the acceptance of its path."""
        if len(self._held):
            log_scales = here.conditional.log_scales.copy()
            _hold_each(rng, self._conditionals.prior, self._held, here.theta, log_scales)
            here = self.at(here.theta, log_scales)
        for _ in range(self._proposals):
            here = self._move_scales(rng, here)
        return self._move_noise(rng, here, step_size, turn)

    def _placed(self, conditional: Conditional, noise: Array) -> Position:
        theta = conditional.point(noise)
        excess, gradient = self._excess(theta)
        return Position(conditional, noise, theta, excess, conditional.root.whiten(gradient))

    def _move_scales(self, rng: np.random.Generator, here: Position) -> Position:
        log_scales, hastings = self._proposal.propose(rng, here.conditional.log_scales)
        conditional = self._conditionals.at(log_scales)
        if conditional is None:
            return here
        there = self._placed(conditional, here.noise)
        gain = conditional.log_marginal - here.conditional.log_marginal + there.excess - here.excess
        is_accepted = gain + hastings + rng.standard_exponential() > 0
        return there if is_accepted and conditional.bounds.hold(there.theta) else here

    def _move_noise(
        self, rng: np.random.Generator, here: Position, step_size: float, turn: float
    ) -> tuple[Position, float]:
        conditional = here.conditional
        steps = min(int(turn / step_size + rng.random()) or 1, _MOST_STEPS)
        time = min(turn / steps, 2 * step_size)
        momentum = rng.standard_normal(len(here.noise))
        before = here.excess - 0.5 * (here.noise @ here.noise + momentum @ momentum)
        there = here
        for step in range(steps):
            momentum += (time if step else time / 2) * there.push
            noise = there.noise.copy()
            if not orbit(noise, momentum, conditional.walls, time):
                return here, 0.0
            there = self._placed(conditional, noise)
            if not math.isfinite(there.excess):
                return here, 0.0
        momentum += time / 2 * there.push
        gain = there.excess - 0.5 * (there.noise @ there.noise + momentum @ momentum) - before
        acceptance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
        is_accepted = rng.random() < acceptance and conditional.bounds.hold(there.theta)
        return there if is_accepted else here, acceptance


@kernel
def _hold_each(
    rng: np.random.Generator, prior: Hierarchy, scales: Array, theta: Array, log_scales: Array
) -> None:
    log_sd = log_sds(prior, log_scales)
    gaps = theta - prior.mean
    on = np.ones(theta.size, np.bool_)
    for scale in scales:
        hold(rng, prior, scale, gaps, log_scales, on, log_sd)

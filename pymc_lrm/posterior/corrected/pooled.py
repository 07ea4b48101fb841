"""Chains on the exact posterior of pooled coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import MOST_DENSE
from pymc_lrm.posterior.corrected.kernel import Target
from pymc_lrm.posterior.corrected.sampler import (
    HARDER,
    PATH_ACCEPTANCE,
    Batches,
    Pace,
    Run,
    Sampler,
    expansion_over,
    is_worth_threads,
    tuning_windows,
)
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.posterior.pooled.conditional import Conditional, Conditionals
from pymc_lrm.posterior.pooled.expansion import expand
from pymc_lrm.posterior.pooled.kernel import QUARTER_TURN, PooledKernel, Position
from pymc_lrm.posterior.pooled.scales import ScaleProposal

_MOST_STARTS = 100
# With many groups a path's error is a sum of small ones, and not a rare large one, so steps can be bolder.
_ACCEPTANCE_OF_MANY = 0.75


@dataclass(frozen=True)
class Guided:
    """A target, with the expansion of its likelihood that guides a chain."""

    target: Target
    guide: Quadratic
    proposal: ScaleProposal

    @classmethod
    def of(cls, target: Target) -> "Guided":
        """Expanded where the target's prior puts the posterior."""
        guide = target.surrogate.minus(target.fixed)
        conditionals = Conditionals(target.prior, target.surrogate)
        rough = cls(target, guide, ScaleProposal.found(conditionals))
        mode = rough.proposal.mode
        start = rough.first_point(np.random.default_rng(0), mode, spread=0.0)
        found = expand(target.likelihood, target.prior, target.fixed, start, mode.log_scales)
        return cls(target, found.quadratic, found.proposal)

    def first_point(self, rng: np.random.Generator, conditional: Conditional, spread: float) -> Array:
        """One at which the likelihood exists."""
        for _ in range(_MOST_STARTS):
            noise = conditional.along_walls(rng.standard_normal(len(conditional.pull)))
            theta = conditional.point(conditional.centre + spread * noise)
            if np.isfinite(self.target.likelihood.values(theta[None])[0]):
                return theta
            spread = rng.uniform(0, 2)
        raise NoDistributionError("The model cannot be normalised anywhere near its closed-form posterior.")

    def excess(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.target.likelihood.value_and_gradient(theta)
        precision, shift, _ = self.guide
        slope = shift - precision @ theta
        return value - 0.5 * (theta @ (shift + slope)), gradient - slope

    def conditionals(self) -> Conditionals:
        return Conditionals(self.target.prior, self.guide.plus(self.target.fixed))

    def kernel(self) -> PooledKernel:
        return PooledKernel(self.conditionals(), self.proposal, self.excess)

    def over(self, states: State) -> "Guided":
        """Expanded anew, over some draws."""
        guided = replace(self, guide=expansion_over(self.target.likelihood, states.slab) or self.guide)
        proposal = ScaleProposal.found(guided.conditionals(), states.log_scales.mean(axis=0))
        return replace(guided, proposal=proposal)


@dataclass(frozen=True)
class PooledPaths:
    guided: Guided
    tune: int
    thin: int = 1
    name = "Hamiltonian paths"

    def chain(
        self, rng: np.random.Generator, start: Callable[[State], State], draws: int, batches: Batches
    ) -> Run:
        guided = self.guided
        mode = guided.proposal.mode
        theta = guided.first_point(rng, mode, spread=1.0)
        state = start(State(theta, mode.log_scales, np.ones(len(theta), bool)))
        if not np.isfinite(guided.excess(state.slab)[0]):
            raise NoDistributionError("The model cannot be normalised at the initial values.")
        pace = Pace()
        *early, last = tuning_windows(self.tune)
        for length in early:
            states = self._run(rng, guided, state, pace, batches(length), True).states
            state = states.last()
            guided = guided.over(State(*(part[length // 4 :] for part in states)))
        state = self._run(rng, guided, state, pace, batches(last), True).states.last()
        return self._run(rng, guided, state, pace, batches(draws), False)

    def _run(
        self,
        rng: np.random.Generator,
        guided: Guided,
        state: State,
        pace: Pace,
        sizes: Iterator[int],
        tune: bool,
    ) -> Run:
        kernel = guided.kernel()
        here = kernel.at(state.slab, state.log_scales)
        states = []
        acceptances = []
        with np.errstate(all="ignore"):
            for size in sizes:
                for _ in range(size):
                    for _ in range(self.thin):
                        here, acceptance = paced_step(rng, kernel, here, pace, tune)
                        acceptances.append(acceptance)
                    states.append(here.state)
        return Run(State.stacked(states), float(np.mean(acceptances)))

    def length(self, draws: int) -> int:
        return sum(tuning_windows(self.tune)) + draws

    def harder(self) -> Sampler | None:
        return replace(self, thin=HARDER) if self.thin == 1 else None

    def gains_from_threads(self) -> bool:
        mode = self.guided.proposal.mode
        return is_worth_threads(self.guided.target.likelihood, mode.point(mode.centre))


def paced_step(
    rng: np.random.Generator, kernel: PooledKernel, here: Position, pace: Pace, tune: bool
) -> tuple[Position, float]:
    here, acceptance = kernel.step(rng, here, pace.step_size)
    if tune:
        wanted = _ACCEPTANCE_OF_MANY if len(here.theta) > MOST_DENSE else PATH_ACCEPTANCE
        pace.adapt(acceptance, QUARTER_TURN, wanted)
    return here, acceptance


class PooledSteps:
    """Used as `CorrectedKernel` is, where the target may change from one step to the next."""

    def __init__(self, proposal: ScaleProposal) -> None:
        self._proposal = proposal

    def step(
        self, rng: np.random.Generator, target: Target, state: State, pace: Pace, tune: bool
    ) -> tuple[State, float]:
        kernel = Guided(target, target.surrogate.minus(target.fixed), self._proposal).kernel()
        with np.errstate(all="ignore"):
            here, acceptance = paced_step(rng, kernel, kernel.at(state.slab, state.log_scales), pace, tune)
        return here.state, acceptance

"""Chains on the exact posterior of a block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_lrm._ascent import settle
from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import lenient_cholesky, solve
from pymc_lrm.posterior.corrected.independence import LEAST_ACCEPTANCE, Independence, Proposal
from pymc_lrm.posterior.corrected.kernel import CorrectedKernel, Target
from pymc_lrm.posterior.corrected.pooled import Guided, PooledPaths
from pymc_lrm.posterior.corrected.sampler import (
    HARDER,
    Batches,
    Pace,
    Run,
    Sampler,
    expansion_over,
    is_worth_threads,
    tuning_windows,
)
from pymc_lrm.posterior.gaussian import Gaussian
from pymc_lrm.posterior.gibbs import Gibbs
from pymc_lrm.posterior.hierarchy import State

_PILOT = 100  # draws from the closed form, for its centre or for a start
_BURN = 30  # proposals of an independence chain


def choose_sampler(rng: np.random.Generator, target: Target, tune: int) -> Sampler:
    """Independent proposals if the prior is fixed and enough of them are accepted, and otherwise paths."""
    if target.is_pooled:
        return PooledPaths(Guided.of(target), tune)
    target, centre = centred(rng, target)
    paths = _Paths(target, centre, tune)
    if not target.prior.is_fixed:
        return paths
    gaussian = _gaussian(target)
    proposal = Proposal(gaussian.location, gaussian.covariance)
    if gaussian.bounds_matter:
        draws = gaussian.draw(rng, _PILOT + 10 * len(gaussian.location))
        proposal = Proposal(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)))

    def density(points: Array) -> Array:
        inside = np.all((points > gaussian.lower) & (points < gaussian.upper), axis=1)
        values = np.full(len(points), -np.inf)
        if inside.any():
            values[inside] = target.likelihood.values(points[inside]) + target.fixed.values(points[inside])
        return values

    sampler = Independence.tuned(rng, density, proposal)
    return _Proposals(sampler, paths) if sampler.acceptance >= LEAST_ACCEPTANCE else paths


def _gaussian(target: Target) -> Gaussian:
    root = lenient_cholesky(target.surrogate.precision)
    return Gaussian(solve(root, target.surrogate.shift), root, target.prior.lower, target.prior.upper)


def _closed_form(rng: np.random.Generator, target: Target) -> State:
    """A few draws, uncorrected."""
    if target.prior.is_fixed:
        return State.of_slabs(_gaussian(target).draw(rng, _PILOT))
    gibbs = Gibbs(target.prior)
    precision, shift, _ = target.surrogate
    states = gibbs.run(rng, precision, shift, target.prior.odds, gibbs.start(rng), 2 * _PILOT, 1)
    return State(*(part[_PILOT:] for part in states))


def _typical(target: Target, states: State) -> State:
    """One of the states at which the closed form is not much too hopeful."""
    thetas = states.slab * states.included
    excess = target.likelihood.values(thetas) + target.fixed.values(thetas) - target.surrogate.values(thetas)
    if not np.isfinite(excess).any():
        raise NoDistributionError("The model cannot be normalised anywhere near its closed-form posterior.")
    place = np.flatnonzero(excess >= np.median(excess[np.isfinite(excess)]))[-1]
    return State(*(part[place] for part in states))


def centred(rng: np.random.Generator, target: Target) -> tuple[Target, Array]:
    """With the likelihood expanded where the prior puts the posterior; and that point."""
    seed = rng.integers(2**63)

    def under(quadratic: Quadratic) -> Target:
        return replace(target, surrogate=quadratic.plus(target.fixed))

    def centre_of(quadratic: Quadratic) -> Array:
        if target.prior.is_fixed and not (gaussian := _gaussian(under(quadratic))).bounds_matter:
            return gaussian.location
        states = _closed_form(np.random.default_rng(seed), under(quadratic))
        return np.mean(states.slab * states.included, axis=0)

    start = _typical(target, _closed_form(rng, target))
    settled = settle(target.likelihood, start.slab * start.included, centre_of)
    return target.expanded(settled.quadratic, settled.point), settled.point


@dataclass(frozen=True)
class _Proposals:
    sampler: Independence
    fallback: Sampler
    name = "independence Metropolis"

    def chain(
        self, rng: np.random.Generator, start: Callable[[State], State], draws: int, batches: Batches
    ) -> Run:
        thin = self.sampler.thinning
        last = self.sampler.start(rng)
        kept: list[Array] = []
        accepted = 0.0
        for size in batches(draws):
            burn = 0 if kept else _BURN
            last, share = self.sampler.run(rng, last, burn + thin * size)
            kept.append(last.points[burn + thin - 1 :: thin])
            accepted += share * size
        return Run(State.of_slabs(np.concatenate(kept)), accepted / draws)

    def length(self, draws: int) -> int:
        return draws

    def harder(self) -> Sampler:
        return self.fallback

    def gains_from_threads(self) -> bool:
        return True


@dataclass(frozen=True)
class _Paths:
    target: Target
    centre: Array
    tune: int
    thin: int = 1
    name = "Hamiltonian paths"

    @cached_property
    def _kernel(self) -> CorrectedKernel:
        return CorrectedKernel(self.target.prior)

    def chain(
        self, rng: np.random.Generator, start: Callable[[State], State], draws: int, batches: Batches
    ) -> Run:
        target = self.target
        state = start(_typical(target, _closed_form(rng, target)))
        if target.excess(state.slab * state.included) == -np.inf:
            raise NoDistributionError("The model cannot be normalised at the initial values.")
        pace = Pace()
        *early, last = tuning_windows(self.tune)
        for length in early:
            states = self._run(rng, target, state, pace, batches(length), True).states
            state = states.last()
            thetas = (states.slab * states.included)[length // 4 :]
            if (expansion := expansion_over(target.likelihood, thetas)) is not None:
                target = target.expanded(expansion, thetas.mean(axis=0))
        state = self._run(rng, target, state, pace, batches(last), True).states.last()
        return self._run(rng, target, state, pace, batches(draws), False)

    def _run(
        self,
        rng: np.random.Generator,
        target: Target,
        state: State,
        pace: Pace,
        sizes: Iterator[int],
        tune: bool,
    ) -> Run:
        states = []
        acceptances = []
        for size in sizes:
            for _ in range(size * self.thin):
                state, acceptance = self._kernel.step(rng, target, state, pace, tune)
                states.append(state)
                acceptances.append(acceptance)
        kept = states[self.thin - 1 :: self.thin]
        return Run(State.stacked(kept), float(np.mean(acceptances)))

    def length(self, draws: int) -> int:
        return sum(tuning_windows(self.tune)) + draws

    def harder(self) -> Sampler | None:
        return replace(self, thin=HARDER) if self.thin == 1 else None

    def gains_from_threads(self) -> bool:
        return is_worth_threads(self.target.likelihood, self.centre)

"""Chains on the exact posterior of a block, from their start to the check that they agree."""

import timeit
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from pymc_lrm._ascent import settle
from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm._densities import Quadratic, SecondOrder
from pymc_lrm._linalg import lenient_cholesky, solve
from pymc_lrm.posterior.corrected.independence import LEAST_ACCEPTANCE, Independence, Proposal
from pymc_lrm.posterior.corrected.kernel import CorrectedKernel, Pace, Target
from pymc_lrm.posterior.gaussian import Gaussian
from pymc_lrm.posterior.gibbs import Gibbs
from pymc_lrm.posterior.hierarchy import State

# Splits a number of draws into batches, and reports each to the progress bar.
Batches: TypeAlias = Callable[[int], Iterator[int]]

_PILOT = 100  # draws from the closed form, for its centre or for a start
_BURN = 30  # proposals of an independence chain
_WINDOWS = (0.2, 0.35, 0.45)  # shares of the tuning; the closed form is expanded anew after all but the last
_HARDER = 5  # steps for each draw, when chains disagree
_WORTH_A_THREAD = 2e-4  # seconds for one gradient
_GRADIENTS = 25  # averaged for each new expansion


class Run(NamedTuple):
    states: State
    acceptance: float


class Sampler(Protocol):
    @property
    def name(self) -> str: ...

    def chain(
        self, rng: np.random.Generator, start: Callable[[State], State], draws: int, batches: Batches
    ) -> Run:
        """``start`` may move the first state."""

    def length(self, draws: int) -> int:
        """What ``batches`` will be asked for in all."""

    def harder(self) -> "Sampler | None":
        """One to try when this one's chains disagree, if any is left."""

    def gains_from_threads(self) -> bool: ...


def choose_sampler(rng: np.random.Generator, target: Target, tune: int) -> Sampler:
    """Independent proposals if the prior is fixed and enough of them are accepted, and otherwise paths."""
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
        for window, length in enumerate(self._windows, 1):
            states = self._run(rng, target, state, pace, batches(length), True).states
            state = states.last()
            if window < len(_WINDOWS):
                target = _expanded_over(target, (states.slab * states.included)[length // 4 :])
        return self._run(rng, target, state, pace, batches(draws), False)

    @property
    def _windows(self) -> list[int]:
        return [round(share * self.tune) for share in _WINDOWS]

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
        return Run(State(*map(np.array, zip(*kept, strict=True))), float(np.mean(acceptances)))

    def length(self, draws: int) -> int:
        return sum(self._windows) + draws

    def harder(self) -> Sampler | None:
        return replace(self, thin=_HARDER) if self.thin == 1 else None

    def gains_from_threads(self) -> bool:
        """Threads that mostly run Python only wait for one another. They never alter the draws."""
        point = self.centre
        with np.errstate(all="ignore"):
            times = timeit.repeat(
                lambda: self.target.likelihood.value_and_gradient(point), number=1, repeat=3
            )
        return min(times) > _WORTH_A_THREAD


def _expanded_over(target: Target, thetas: Array) -> Target:
    """With the likelihood's curvature at the mean of some draws, and its gradient averaged over them."""
    centre = thetas.mean(axis=0)
    information = target.likelihood.second_order(centre).information
    if not np.isfinite(information).all():
        return target
    probes = thetas[:: max(1, len(thetas) // _GRADIENTS)]
    gradient = np.mean([target.likelihood.value_and_gradient(theta)[1] for theta in probes], axis=0)
    expansion = SecondOrder(0.0, gradient, information).about(probes.mean(axis=0))
    return target.expanded(expansion, centre)


def split_r_hat(runs: Sequence[Run]) -> float:
    """The largest over the coefficients, scales and indicators. ArviZ's would outlast the sampling."""
    draws = np.array([np.hstack([x.slab * x.included, x.log_scales, x.included]) for x, _ in runs])
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    moving = np.ptp(halves, axis=(0, 1)) > 0
    with np.errstate(divide="ignore"):
        ratios = between[moving] / within[moving]
    return float(np.sqrt(1 - 1 / half + ratios.max())) if moving.any() else np.inf

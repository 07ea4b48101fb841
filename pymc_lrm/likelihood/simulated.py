"""The likelihood of observed data as the difference of two simulated `LogZ`.

One sums over everything, and the other over what agrees with the observed sites. Where every site is
observed, the second has a single state, and is η·T.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic, SecondOrder
from pymc_lrm._jit import call_density, kernel
from pymc_lrm._linalg import observed_information
from pymc_lrm._progress import Progress
from pymc_lrm._threads import CORES, ChainPool
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.compiled import Addresses, CompiledDensity
from pymc_lrm.likelihood.curved import CurvedLikelihood
from pymc_lrm.likelihood.gaussian import GaussianLikelihood
from pymc_lrm.likelihood.log_z import Cumulants, drift, jackknife_error, probes
from pymc_lrm.likelihood.mbar import MBAR
from pymc_lrm.likelihood.simulator import DegeneracyBoundary, Length, Run, StatisticsChain, simulate
from pymc_lrm.likelihood.states import StatesLikelihood

CHAINS = 4  # whatever the number of cores, which so cannot change a result
MOST_WORK = 2e9  # site updates for one likelihood: about a minute
_LEAST_BURN_IN = 5  # sweeps
_BURN_IN_SHARE = 0.1


class RunPair(NamedTuple):
    free: Run
    seen: Run  # given the observed sites


class SimulatorPool:
    """Runs a simulator on all cores. Each run goes on from the states that the last one left."""

    def __init__(
        self, data_chain: StatisticsChain, observed: Array | None, rng: np.random.Generator, shown: bool
    ) -> None:
        self.data_chain = data_chain
        self.progress = Progress("Simulating the likelihood", shown)
        self.states: list[tuple[Any, Any]] = [
            (data_chain.start, (data_chain.clamped or data_chain).start)
        ] * CHAINS
        self.work = 0.0  # site updates so far
        self._observed = observed
        self._chains = [data_chain] if data_chain.clamped is None else [data_chain, data_chain.clamped]
        self._rngs = rng.spawn(CHAINS)

    def cost(self, runs: int, sweeps: int) -> float:
        """In site updates."""
        return float(runs * (_burn_in(sweeps) + sweeps) * sum(data_chain.cost for data_chain in self._chains))

    def run(
        self, etas: Sequence[Array], sweeps: int, most_kept: int, is_natural: bool = False
    ) -> list[RunPair]:
        """The chains share out the η's, whose number is a multiple of theirs.

        With ``is_natural``, the runs of a curved family hold its natural parameters and their statistics.
        """
        data_chain, observed = self.data_chain, self._observed
        if is_natural and data_chain.natural is not None:
            curve, data_chain, observed = data_chain.natural
            etas = list(map(curve.natural, etas))
        length = Length(_burn_in(sweeps), sweeps, most_kept)
        self.work += self.cost(len(etas), sweeps)
        self.progress.expect(len(etas) * len(self._chains) * (length.burn_in + sweeps))
        self.states = list(self.states)  # a caller may hold the old list, to return to it

        def chain(k: int) -> list[RunPair]:
            return [self._pair(data_chain, observed, k, eta, length) for eta in etas[k::CHAINS]]

        found = ChainPool(CORES).run(chain, range(CHAINS))
        return [found[k % CHAINS][k // CHAINS] for k in range(len(etas))]

    def _pair(
        self, data_chain: StatisticsChain, observed: Array | None, chain: int, eta: Array, length: Length
    ) -> RunPair:
        rng = self._rngs[chain]
        free_state, seen_state = self.states[chain]
        free_state, free = simulate(data_chain, free_state, eta, rng, length, self.progress)
        if data_chain.clamped is not None:
            seen_state, seen = simulate(data_chain.clamped, seen_state, eta, rng, length, self.progress)
        else:
            assert observed is not None
            seen = Run(eta, observed, observed[None])
        self.states[chain] = free_state, seen_state
        return RunPair(free, seen)


def _burn_in(sweeps: int) -> int:
    return _LEAST_BURN_IN + int(_BURN_IN_SHARE * sweeps)


class Reweighting:
    """Runs from all over the posterior, in the natural parameters, pooled by MBAR."""

    def __init__(self, data_chain: StatisticsChain, pairs: Sequence[RunPair]) -> None:
        self._data_chain = data_chain
        self._free = MBAR([pair.free for pair in pairs], has_spare_runs=True, mirror=data_chain.mirror)
        self._seen = MBAR([pair.seen for pair in pairs], has_spare_runs=True)
        runs = self._free.states.run(-data_chain.units).plus(self._seen.states.run(data_chain.seen_units))
        self.likelihood: LogLikelihood = StatesLikelihood(np.zeros(len(pairs[0].free.eta)), runs)
        if data_chain.natural is not None:
            self.likelihood = CurvedLikelihood(self.likelihood, data_chain.natural.curve)

    def error(self, etas: Array) -> float:
        """The largest Monte Carlo error in the mean of these posterior draws, in standard deviations."""
        draws = probes(etas)
        natural = draws if self._data_chain.natural is None else self._data_chain.natural.curve.natural(draws)
        changes = -self._data_chain.units * self._free.jackknife(natural)
        if self._data_chain.clamped is not None:
            changes += self._data_chain.seen_units * self._seen.jackknife(natural)
        return jackknife_error(changes, draws)


class CumulantExpansion:
    """Runs of one length at points that are close, pooled by their cumulants."""

    def __init__(self, data_chain: StatisticsChain, pairs: Sequence[RunPair]) -> None:
        self._data_chain = data_chain
        self.pairs = list(pairs)
        self.free = Cumulants([pair.free for pair in pairs])
        self._seen = Cumulants([pair.seen for pair in pairs])
        self.point = self.free.point

    @cached_property
    def information(self) -> Array:
        data_chain = self._data_chain
        hidden = np.zeros(()) if data_chain.clamped is None else data_chain.seen_units * self._seen.covariance
        return observed_information(data_chain.units * self.free.covariance, hidden)

    @cached_property
    def gradients(self) -> Array:
        """By each run, carried to the common point."""
        gaps = np.array([run.eta for run in self.free.runs]) - self.point
        own = self._data_chain.seen_units * self._seen.means - self._data_chain.units * self.free.means
        return own + gaps @ self.information

    @property
    def gradient(self) -> Array:
        return self.gradients.mean(axis=0)

    def quadratic(self, damping: Array | float = 0.0) -> Quadratic:
        return SecondOrder(0.0, self.gradient, self.information + damping).about(self.point)

    def drifts(self, moves: Array) -> Array:
        """How far the skew moves the gradient, by each run."""
        return self._data_chain.seen_units * self._seen.drifts(
            moves
        ) - self._data_chain.units * self.free.drifts(moves)

    def gaussian(self, gradient_drift: Array) -> LogLikelihood:
        """For one large field."""
        expansion = SecondOrder(0.0, self.gradient + gradient_drift, self.information)
        return GaussianLikelihood(expansion.about(self.point))

    def listed(self, gradient_drift: Array, moves: Array) -> LogLikelihood:
        """For independent rows: a list of simulated ones, with the mean, covariance and drift of all."""
        units = self._data_chain.units
        states = self.free.listed(self.information / units)
        total = self.gradient + gradient_drift + units * drift(states.statistics, moves)
        return StatesLikelihood(total, states.run(-units))


@dataclass(frozen=True)
class Restricted(LogLikelihood):
    """It is −∞ where there is no model. A sample gives a finite sum even where the true one diverges."""

    likelihood: LogLikelihood
    excluded: DegeneracyBoundary | Callable[[Array], Array]  # or a test of each row, which needs the GIL

    def compile(self) -> CompiledDensity:
        if not isinstance(self.excluded, DegeneracyBoundary) or self.excluded.curve is not None:
            return replace(super().compile(), parts=[self.likelihood.compiled])
        inner = self.likelihood.compiled
        arguments = inner.addresses, np.array(self.excluded.normal, dtype=float), float(self.excluded.height)
        return CompiledDensity.of_kernel(_within_boundary, arguments, [inner])

    def is_excluded(self, points: Array) -> Array:
        if isinstance(self.excluded, DegeneracyBoundary):
            return self.excluded.is_beyond(points)
        return self.excluded(points)

    def values(self, points: Array) -> Array:
        return np.where(self.is_excluded(points), -np.inf, self.likelihood.values(points))

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood.value_and_gradient(point)
        return -np.inf if self.is_excluded(point[None])[0] else value, gradient

    def second_order(self, point: Array) -> SecondOrder:
        found = self.likelihood.second_order(point)
        return found._replace(value=-np.inf) if self.is_excluded(point[None])[0] else found


@kernel
def _within_boundary(arguments: tuple[Addresses, Array, float], point: Array, gradient: Array) -> float:
    density, normal, height = arguments
    value = call_density(density, point, gradient)
    return -math.inf if np.sum(normal * point) > height else value

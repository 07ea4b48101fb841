"""How log Z changes along a straight path, by thermodynamic integration.

Half the chains go up the path and half come down. What a slow chain lags then cancels, and at a first-order
phase transition the two halves disagree. The runs are spaced evenly in thermodynamic length, which is the
integral of the slope's standard deviation (Gelman and Meng, 1998).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._densities import Estimated
from pymc_lrm.data.chunks import row_slices
from pymc_lrm.likelihood.log_z import Integration
from pymc_lrm.likelihood.phases import has_two_phases
from pymc_lrm.likelihood.simulated import CHAINS, MOST_WORK, SimulatorPool
from pymc_lrm.likelihood.simulator import Run, Simulated, StatisticsChain


class _Settings(NamedTuple):
    """Errors are in the log-likelihood."""

    easy_work: float = 1e8  # site updates, beyond which an aim loosens with their root ...
    loosest_aim: float = 0.25  # ... as far as this
    most_growth: float = 20.0  # of the work, from one round to the next

    pilot_sweeps: int = 8  # of each run
    least_sweeps: int = 32  # of the runs that count, so that the jackknife's stretches are long enough
    least_runs: int = 12  # along the path
    most_runs: int = 64
    runs_for_each_sd: float = 1.5  # of thermodynamic length
    evenness: float = 0.2  # the share of the spacing that ignores that length

    hidden_jump: float = 3.0  # times the slope's own derivative, by which it rises between two runs
    hysteresis: float = 10.0  # errors by which the ways up and down differ, where noise gives about 2
    harmless: float = 0.5  # either of those, in the log-likelihood


_SETTINGS = _Settings()


class Rise(NamedTuple):
    value: Estimated  # for all the units of the data
    meets_transition: bool


def growth_towards(aim: float, error: float, cost: float, work: float) -> float:
    """How many times the cost that gave this error should be spent next, or 0. ``work`` has been spent."""

    def loosened(spent: float) -> float:
        return min(aim * math.sqrt(max(spent / _SETTINGS.easy_work, 1.0)), max(aim, _SETTINGS.loosest_aim))

    affordable = min((MOST_WORK - work) / cost, _SETTINGS.most_growth)
    if error <= 1.2 * loosened(work) or affordable < 2:
        return 0.0
    options = np.geomspace(2, affordable, 12)
    return next((x for x in options if error / math.sqrt(x) <= loosened(work + x * cost)), affordable)


def with_mirror_moves(data_chain: StatisticsChain) -> StatisticsChain:
    """Its statistics take a Gibbs step to their mirror image, which an ordered field may never reach."""
    mirror = data_chain.mirror
    if mirror is None:
        return data_chain

    def run(state: Any, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
        state, statistics = data_chain.run(state, eta, rng, sweeps)
        flips = rng.random(len(statistics)) < scipy.special.expit(statistics @ (eta * (mirror - 1)))
        return Simulated(state, np.where(flips[:, None], statistics * mirror, statistics))

    return replace(data_chain, run=run)


def rise_along(
    data_chain: StatisticsChain, start: Array, end: Array, rng: np.random.Generator, aim: float, shown: bool
) -> Rise:
    """log Z at the end less log Z at the start, to about the error ``aim`` if that can be afforded."""
    if np.array_equal(start, end):
        return Rise(Estimated(0.0), False)
    slopes = partial(_slopes, with_mirror_moves(data_chain), start, end - start)
    pool = SimulatorPool(StatisticsChain(slopes, data_chain.start, data_chain.cost), np.zeros(1), rng, shown)
    scale = data_chain.units / data_chain.width
    goes_up = np.arange(CHAINS) % 2 == 0
    with pool.progress:
        places = np.linspace(0, 1, _SETTINGS.least_runs)
        done = _Traverse.of(pool, places, goes_up, _SETTINGS.pilot_sweeps, scale)
        work = 0.0
        while True:
            places = done.next_places()
            sweeps = max(round(work / len(places)), _SETTINGS.least_sweeps)
            done = _Traverse.of(pool, places, ~done.goes_up, sweeps, scale)
            growth = growth_towards(
                aim, done.estimate.error, pool.cost(CHAINS * len(places), sweeps), pool.work
            )
            if not growth:
                return Rise(done.estimate, done.meets_transition)
            work = growth * sweeps * len(places)


def _slopes(
    data_chain: StatisticsChain,
    start: Array,
    direction: Array,
    state: Any,
    place: Array,
    rng: np.random.Generator,
    sweeps: int,
) -> Simulated:
    """A chain of one statistic: direction·T, added over the independent rows of a sweep."""
    slopes = []
    for part in row_slices(sweeps, data_chain.width * len(start)):
        state, statistics = data_chain.run(state, start + place[0] * direction, rng, part.stop - part.start)
        slopes.append((statistics @ direction).reshape(-1, data_chain.width).sum(axis=1))
    return Simulated(state, np.concatenate(slopes)[:, None])


@dataclass(frozen=True)
class _Traverse:
    """Every chain's runs along the whole path."""

    places: Array  # from 0 to 1
    slopes: Array  # by chain, place and sweep
    goes_up: Array  # for each chain
    scale: float  # from one simulated data set's log Z to the data's

    @classmethod
    def of(cls, pool: SimulatorPool, places: Array, goes_up: Array, sweeps: int, scale: float) -> "_Traverse":
        by_turn = np.where(goes_up, places[:, None], places[::-1, None])
        runs = pool.run(list(by_turn.reshape(-1, 1)), sweeps, sweeps)
        slopes = np.reshape([pair.free.kept for pair in runs], (len(places), CHAINS, sweeps)).swapaxes(0, 1)
        return cls(places, np.where(goes_up[:, None, None], slopes, slopes[:, ::-1]), goes_up, scale)

    def _integration(self, slopes: Array) -> Integration:
        pooled = slopes.swapaxes(0, 1).reshape(len(self.places), -1, 1)
        runs = [Run(x[None], own.mean(axis=0), own) for x, own in zip(self.places, pooled, strict=True)]
        return Integration(runs)

    @cached_property
    def _by_chain(self) -> Array:
        return np.array([self.scale * self._integration(own[None]).value(np.ones(1)) for own in self.slopes])

    @cached_property
    def _jackknifed(self) -> Estimated:
        pooled = self._integration(self.slopes)
        changes = pooled.jackknife(np.ones((1, 1)))
        return Estimated(pooled.value(np.ones(1)), math.sqrt((len(changes) - 1) * changes.var())).times(
            self.scale
        )

    @cached_property
    def _rises(self) -> Array:
        """Of the mean slope, from each place to the next."""
        return np.maximum(np.diff(self.slopes.mean(axis=(0, 2))), 0.0)

    @cached_property
    def _unresolved(self) -> float:
        """The error from jumps that may lie anywhere between two places."""
        variances = self.slopes.var(axis=(0, 2))
        steps = np.diff(self.places)
        excess = self._rises - _SETTINGS.hidden_jump * steps * np.maximum(variances[1:], variances[:-1])
        return self.scale * float(np.linalg.norm(np.maximum(excess, 0.0) * steps)) / math.sqrt(12)

    @cached_property
    def estimate(self) -> Estimated:
        between = self._by_chain.std(ddof=1) / math.sqrt(CHAINS)
        error = math.hypot(max(self._jackknifed.error, between), self._unresolved)
        return Estimated(self._jackknifed.value, error)

    @property
    def meets_transition(self) -> bool:
        lag = abs(self._by_chain[self.goes_up].mean() - self._by_chain[~self.goes_up].mean())
        if lag > max(_SETTINGS.hysteresis * self._jackknifed.error, _SETTINGS.harmless):
            return True
        is_bimodal = any(has_two_phases(own.ravel()) for own in self.slopes.swapaxes(0, 1))
        return is_bimodal or self._unresolved > _SETTINGS.harmless

    def next_places(self) -> Array:
        steps = np.diff(self.places)
        lengths = np.sqrt(self.scale * self._rises * steps)
        count = np.clip(_SETTINGS.runs_for_each_sd * lengths.sum(), _SETTINGS.least_runs, _SETTINGS.most_runs)
        distances = np.r_[0, np.cumsum(lengths + (_SETTINGS.evenness * lengths.sum() + 1e-9) * steps)]
        return np.interp(np.linspace(0, distances[-1], round(count)), distances, self.places)

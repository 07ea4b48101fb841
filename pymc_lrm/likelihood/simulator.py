"""A family's Markov chain over data sets, and what one run of it says about the statistics T."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._progress import Progress
from pymc_lrm._threads import checkpoint
from pymc_lrm.likelihood.curved import Curve

# Between two chances to interrupt, a run makes at most this many site updates and entries of statistics.
_CHUNK_UPDATES = 1e7
_CHUNK_ENTRIES = 2e6


class Simulated(NamedTuple):
    state: Any  # from which the simulator can go on
    statistics: Array


class DegeneracyBoundary(NamedTuple):
    """Where normal·η passes a height, the data are as good as impossible, though a chain may never notice."""

    normal: Array
    height: float
    culprits: Array  # whether each entry of η can cause that
    explain: Callable[[Array], str]  # why a model that needs such an η cannot be fitted
    curve: Curve | None = None  # to the natural parameters, which the normal is then in

    def excess(self, etas: Array) -> Any:
        """Above the height. It is NaN where there is no model at all."""
        return (etas if self.curve is None else self.curve.natural(etas)) @ self.normal - self.height

    def slope(self, eta: Array) -> Array:
        return self.normal if self.curve is None else self.normal @ self.curve.jacobian(eta)

    def is_beyond(self, etas: Array) -> Any:
        return np.logical_not(self.excess(etas) <= 0)

    def short_of(self, eta: Array, safe: Array) -> Array:
        """η, or a point on the way there from a safe one, which keeps a tenth of its room."""
        room = -0.9 * self.excess(safe)
        climb = self.excess(eta) - self.excess(safe)
        if climb <= room:
            return eta
        if self.curve is None:
            return safe + (eta - safe) * room / climb
        nearer = safe + np.outer(0.8 ** np.arange(1, 30), eta - safe)
        return next(iter(nearer[~self.is_beyond(nearer)]), safe)


class NaturalChain(NamedTuple):
    """A curved family's simulator as a function of its natural parameters, with their statistics."""

    curve: Curve
    chain: "StatisticsChain"
    observed: Array


@dataclass(frozen=True)
class StatisticsChain:
    """A Markov chain that reports T after every sweep, from which a likelihood can be estimated."""

    # From a state, η, a generator and a number of sweeps. The statistics have `width` rows for each sweep.
    run: Callable[[Any, Array, np.random.Generator, int], Simulated]
    start: Any
    cost: int  # of a sweep, in updates of one site of a lattice
    width: int = 1
    units: float = 1.0  # how many of what a row of statistics describes the data hold
    mirror: Array | None = None  # the signs that T takes under a symmetry of the sample space
    clamped: "StatisticsChain | None" = None  # where some sites are unobserved, a chain that moves only those
    boundary: DegeneracyBoundary | None = None
    natural: NaturalChain | None = None  # if the family is curved

    @property
    def seen_units(self) -> float:
        """`units`, of the statistics that agree with the data."""
        return 1.0 if self.clamped is None else self.clamped.units


def in_parameters(natural: NaturalChain, observed: Array) -> StatisticsChain:
    """A curved family's chain. Its statistics differ from the ``observed`` by Jᵀ(T − T(observed))."""

    def of(data_chain: StatisticsChain) -> StatisticsChain:
        def run(state: Any, parameters: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
            state, statistics = data_chain.run(state, natural.curve.natural(parameters), rng, sweeps)
            return Simulated(
                state, observed + (statistics - natural.observed) @ natural.curve.jacobian(parameters)
            )

        return replace(data_chain, run=run, clamped=data_chain.clamped and of(data_chain.clamped))

    return replace(of(natural.chain), natural=natural)


@dataclass(frozen=True)
class Run:
    """The statistics that one chain saw at one η: their mean, and some of them at even spaces."""

    eta: Array
    mean: Array
    kept: Array

    @cached_property
    def variances(self) -> Array:
        return self.kept.var(axis=0)


class Length(NamedTuple):
    burn_in: int
    sweeps: int
    most_kept: int  # rows of statistics


def simulate(
    data_chain: StatisticsChain,
    state: Any,
    eta: Array,
    rng: np.random.Generator,
    length: Length,
    progress: Progress | None = None,
) -> tuple[Any, Run]:
    """Run the chain from a state, and return the state that it reaches as well. Progress is in sweeps."""
    burn_in, sweeps, most_kept = length
    chunk = math.ceil(min(_CHUNK_UPDATES / data_chain.cost, _CHUNK_ENTRIES / (data_chain.width * len(eta))))
    stride = math.ceil(sweeps * data_chain.width / most_kept)
    while math.gcd(stride, data_chain.width) > 1:  # it would always pick the same rows
        stride += 1
    total = np.zeros(len(eta))
    kept = []
    for start in range(-burn_in, sweeps, chunk):
        count = min(chunk, sweeps - start)
        state, statistics = data_chain.run(state, eta, rng, count)
        checkpoint()
        if progress is not None:
            progress.advance(count)
        statistics = statistics[max(-start, 0) * data_chain.width :]
        total += statistics.sum(axis=0)
        kept.append(statistics[-max(start, 0) * data_chain.width % stride :: stride].copy())
    return state, Run(eta.copy(), total / (sweeps * data_chain.width), np.concatenate(kept))

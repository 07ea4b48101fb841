"""What the families of independent rows with several sites have in common."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array, require_memory
from pymc_lrm.data.chunks import add_up, is_lazy, row_slices
from pymc_lrm.data.layout import pair_matrix
from pymc_lrm.data.observations import Data
from pymc_lrm.data.tables import count_table, entry_keys
from pymc_lrm.family.dependence import IndependentRows
from pymc_lrm.family.patterns import Patterns
from pymc_lrm.family.protocols import SummedLikelihood
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.family.sites import StateStatistics
from pymc_lrm.family.support import combinations_of
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.normalised import Normalised, Normaliser
from pymc_lrm.likelihood.simulator import Simulated, StatisticsChain
from pymc_lrm.likelihood.states import ListedStates, Runs, StatesLikelihood

_CHAINS = 256  # rows that a simulator moves at once
MOST_ENUMERATED = 2**22  # states times statistics
MATRICES_HELD = 14  # the most p × p arrays that a fit holds at once
_DASK_PATTERNS = 10**6  # assumed to be left of a Dask array, which is not read just to count them
_NARROW = 20  # columns, up to which the patterns' memory is not counted: such rows compress


class MultivariateFamily(RowFamily):
    """Independent rows, each with a statistic of its own."""

    site_cost = 8  # of simulating one, in updates of a lattice's site

    @abstractmethod
    def row_statistics(self, rows: Array, data: Data) -> StateStatistics: ...

    def site_states(self) -> Array | None:
        """The values that every site takes, if they are finitely many."""
        return None

    def supports(self, data: Data) -> Sequence[Array] | None:
        """The same for each site in turn."""
        states = self.site_states()
        return None if states is None else [states] * len(data.columns)

    def rows(self, data: Data) -> Any:
        return data.values

    def tabulate(self, rows: Array, counts: Array, data: Data) -> Patterns:
        if len(data.columns) == 1:
            return super().tabulate(rows, counts, data)
        constant = np.flatnonzero(np.ptp(rows, axis=0) == 0)
        notes = tuple(f"Column {data.columns[j]} of observed is constant." for j in constant)
        dependence = IndependentRows(partial(self.row_statistics, data=data))
        return Patterns(self.blocks(rows, data), counts, self.layout(data).size, dependence, notes)

    def total_statistics(self, data: Data) -> Array:
        return self._totals(data).statistics

    def _totals(self, data: Data) -> StateStatistics:
        """The statistics and the log base measure, each added over the rows."""
        rows, counts = self._table(data)

        def total(part: slice) -> tuple[Array, Array]:
            statistics, log_base = self.row_statistics(rows[part], data)
            return counts[part] @ statistics, counts[part] @ log_base

        return StateStatistics(*add_up(map(total, row_slices(len(rows), self.layout(data).size))))

    def _table(self, data: Data) -> tuple[Array, Array]:
        rows = self.rows(data)
        if is_lazy(rows) and rows.shape[1] > 1:
            return count_table(rows, data.frequencies)
        return np.asarray(rows, dtype=float), data.counts

    def tracer(self, data: Data) -> StatisticsChain:
        return self.free_tracer(data, _CHAINS)

    def free_tracer(self, data: Data, least_width: int) -> StatisticsChain:
        """Its chains start at evenly spaced rows."""
        width = max(least_width, _CHAINS)
        places = np.arange(width) * len(data.values) // width
        chains = replace(data, values=np.asarray(data.values[places]), frequencies=None, missing=None)
        cost = width * len(data.columns) * self.site_cost
        return StatisticsChain(partial(self._trace, chains), chains.values, cost, width, _count(data))

    def _trace(
        self, data: Data, values: Array, eta: Array, rng: np.random.Generator, sweeps: int
    ) -> Simulated:
        path = []
        for _ in range(sweeps):
            values = self.replicate(replace(data, values=values), eta, rng, 1)
            path.append(values)
        rows = self.rows(replace(data, values=np.concatenate(path)))
        return Simulated(values, self.row_statistics(np.asarray(rows, dtype=float), data).statistics)

    def normaliser(self, data: Data) -> Normaliser | None:
        """None where the rows have too many states."""
        supports = self.supports(data)
        if supports is None or math.prod(map(len, supports)) * self.layout(data).size > MOST_ENUMERATED:
            return None
        return ListedStates(*self.row_statistics(combinations_of(supports), data))

    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        if len(data.columns) == 1:
            return super().summed_likelihood(data)
        normaliser = self.normaliser(data)
        return None if normaliser is None else self.likelihood_under(data, normaliser)

    def likelihood_under(self, data: Data, normaliser: Normaliser) -> SummedLikelihood | None:
        """None if too many values are missing to sum over them."""
        return _SummedRows(self, data, normaliser)


def _count(data: Data) -> float:
    return float(len(data.values) if data.frequencies is None else data.frequencies.sum())


@dataclass(frozen=True)
class _SummedRows:
    family: MultivariateFamily
    data: Data
    normaliser: Normaliser

    @cached_property
    def whole(self) -> LogLikelihood:
        total, log_base = self.family._totals(self.data)
        n = _count(self.data)
        if isinstance(self.normaliser, ListedStates):
            return StatesLikelihood(total, self.normaliser.run(-n), float(log_base))
        return Normalised(StatesLikelihood(total, Runs.none(len(total)), float(log_base)), n, self.normaliser)

    @cached_property
    def _rows(self) -> StateStatistics:
        return self.family.row_statistics(np.asarray(self.family.rows(self.data), dtype=float), self.data)

    def pointwise(self, eta: Array) -> Array:
        return self._rows.statistics @ eta + self._rows.log_base - self.normaliser.log_sums(eta[None])


def require_room_for_pairs(data: Data, levels: int = 2) -> None:
    rows, nodes = data.values.shape
    size = nodes * (nodes + 2 * levels - 1) // 2
    held = min(rows, _DASK_PATTERNS) if is_lazy(data.values) else rows
    floats = MATRICES_HELD * float(size) ** 2 + 1.5 * levels * held * nodes**2 * (
        nodes * levels > 2 * _NARROW
    )
    require_memory(floats, f"A graph of {nodes:,} columns, with about {size:,} parameters,")


def rest_of_row(rows: Array) -> Array:
    """For each entry, a key of the other entries in its row."""
    keys = entry_keys(rows)
    return keys.sum(axis=1, dtype=np.uint64, keepdims=True) - keys


def pair_columns(nodes: int) -> list[Array]:
    """For each node, the positions in η of its own first parameter and of its pairs."""
    pairs = pair_matrix(nodes + np.arange(nodes * (nodes - 1) // 2))
    return [np.r_[node, np.delete(pairs[node], node)] for node in range(nodes)]


def pair_products(rows: Array) -> Array:
    first, second = np.triu_indices(rows.shape[1], 1)
    return rows[:, first] * rows[:, second]

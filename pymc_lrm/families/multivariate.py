"""What the families of independent rows with several sites have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array, require_memory
from pymc_lrm.data import inputs
from pymc_lrm.data.layout import pair_matrix
from pymc_lrm.data.tables import entry_keys
from pymc_lrm.families.base import Data, Normaliser, RowFamily
from pymc_lrm.sites.kinds import FiniteSites
from pymc_lrm.sites.patterns import Patterns

_MOST_ENUMERATED = 2**22  # states times statistics
_MOST_AS_ONE_SITE = 2**12  # states
_MATRICES_HELD = 14  # the most p × p arrays that a fit holds at once


class MultivariateFamily(RowFamily):
    """Independent rows, each with a statistic of its own."""

    @abstractmethod
    def _joint(self, rows: Array) -> tuple[Array, Array]:
        """The statistics and log base measure of each row."""

    def _site_states(self) -> Array | None:
        """The values that one site takes, if they are finitely many."""
        return None

    def _rows(self, data: Data) -> Any:
        return data.values

    def _table(self, rows: Array, counts: Array, data: Data) -> Patterns:
        constant = np.flatnonzero((np.ptp(rows, axis=0) == 0) & (len(data.columns) > 1))
        notes = tuple(f"Column {data.columns[j]} of observed is constant." for j in constant)
        return replace(super()._table(rows, counts, data), joint=self._joint, notes=notes)

    def _statistics(self, data: Data) -> Array:
        statistics = self._joint(np.asarray(self._rows(data), dtype=float))[0]
        return statistics.sum(axis=0) if data.frequencies is None else data.frequencies @ statistics

    def _summaries(self, data: Data) -> dict[str, float]:
        means = self._statistics(data) / len(data.values)
        return {f"statistic of {name}": x for name, x in zip(self._layout(data).names, means, strict=True)}

    def _normaliser(self, data: Data) -> Normaliser | None:
        states, sites = self._site_states(), len(data.columns)
        if states is None or len(states) ** sites * self._layout(data).size > _MOST_ENUMERATED:
            return None
        statistics, log_base = self._joint(all_rows(states, sites))

        def normaliser(eta: Array) -> tuple[float, Array]:
            log_sum, probabilities = normalised(statistics @ eta + log_base)
            return log_sum, probabilities @ statistics

        return normaliser


def as_one_site(patterns: Patterns) -> Patterns | None:
    """Each row as a single site whose states are all possible rows, if these are few."""
    sites = patterns.blocks[0]
    bounded = np.isfinite(sites.limit) and not (isinstance(sites, FiniteSites) and sites.open_ended)
    if patterns.joint is None or len(patterns.blocks) < 2 or not bounded:
        return None
    size, width = int(sites.limit) + 1, len(patterns.blocks)
    if size**width > _MOST_AS_ONE_SITE:
        return None
    states = sites.states if isinstance(sites, FiniteSites) else np.arange(float(size))
    statistics, log_base = patterns.joint(all_rows(states, width))
    values = np.ravel_multi_index([block.values.astype(int) for block in patterns.blocks], (size,) * width)
    table = np.arange(size**width), statistics[None], log_base[None]
    return replace(patterns, blocks=[FiniteSites(np.arange(patterns.size), values, 0 * values, *table)])


def normalised(energy: Array) -> tuple[float, Array]:
    """log Σ exp(energy), and the probabilities."""
    top = energy.max()
    terms = np.exp(energy - top)
    total = terms.sum()
    return top + np.log(total), terms / total


def all_rows(states: Array, sites: int) -> Array:
    return states[np.indices((len(states),) * sites).reshape(sites, -1).T]


def read_rows(values: Any, observed: Any, frequencies: Any) -> Data:
    values = inputs.matrix(values, "observed")
    columns = inputs.column_names(observed) or tuple(map(str, range(values.shape[1])))
    return Data(values, inputs.frequency_vector(frequencies, len(values)), columns)


def require_room_for_pairs(data: Data) -> None:
    rows, nodes = data.values.shape
    size = nodes * (nodes + 3) // 2
    held = min(rows, 10**6) if hasattr(data.values, "chunks") else rows
    floats = _MATRICES_HELD * float(size) ** 2 + 3.0 * held * nodes**2 * (nodes > 20)
    require_memory(floats, f"A graph of {nodes:,} columns, with about {size:,} parameters,")


def rest_of_row(rows: Array) -> Array:
    """For each entry, a key of the other entries in its row."""
    keys = entry_keys(rows)
    return keys.sum(axis=1, dtype=np.uint64, keepdims=True) - keys


def pair_columns(nodes: int) -> list[Array]:
    """For each node, the positions in η of its own first parameter and of its pairs."""
    pairs = pair_matrix(nodes + np.arange(nodes * (nodes - 1) // 2), nodes)
    return [np.r_[node, np.delete(pairs[node], node)] for node in range(nodes)]


def pair_products(rows: Array) -> Array:
    first, second = np.triu_indices(rows.shape[1], 1)
    return rows[:, first] * rows[:, second]

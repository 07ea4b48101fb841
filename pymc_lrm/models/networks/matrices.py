"""Ties as data: an adjacency or incidence matrix, a stack of them, or if those are too large a list."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.models.networks.terms.base import Nodes

MOST_AS_MATRIX = 2_000  # nodes, or as many entries with two modes


@dataclass(frozen=True)
class Matrices:
    rows: Array  # the nodes that have one
    columns: Array
    is_symmetric: bool
    shape: tuple[int, ...]

    @classmethod
    def of(cls, nodes: Nodes, is_list: bool) -> "Matrices":
        """Networks of one shape are a stack. Others share one matrix, with a block for each."""
        has_one_mode = nodes.modes is None
        rows, columns = (np.flatnonzero(nodes.in_mode(None if has_one_mode else mode)) for mode in range(2))
        heights, widths = (np.bincount(nodes.networks[own]) for own in (rows, columns))
        is_stack = is_list and not np.ptp(heights) and not np.ptp(widths)
        shape = (len(heights), int(heights[0]), int(widths[0])) if is_stack else (len(rows), len(columns))
        return cls(rows, columns, has_one_mode and not nodes.is_directed, shape)

    @property
    def are_dense(self) -> bool:
        return self.shape[-2] * self.shape[-1] <= MOST_AS_MATRIX**2

    def _entries(self, ties: Array) -> tuple[Array, Array]:
        both_ways = np.vstack([ties, ties[:, ::-1]]) if self.is_symmetric else ties
        return np.searchsorted(self.rows, both_ways[:, 0]), np.searchsorted(self.columns, both_ways[:, 1])

    def values_of(self, ties: Array) -> Array:
        if not self.are_dense:
            return ties
        rows, columns = self._entries(ties)
        matrix = np.zeros((len(self.rows), self.shape[-1]), np.int8)
        matrix[rows, columns % self.shape[-1]] = 1
        return matrix.reshape(self.shape)

    def ties_of(self, values: Any) -> Array:
        if not self.are_dense:
            return values
        height, width = self.shape[-2:]
        rows, columns = np.nonzero(values.reshape(-1, width))
        ties = np.column_stack([self.rows[rows], self.columns[columns + rows // height * width]])
        return ties[ties[:, 0] < ties[:, 1]] if self.is_symmetric else ties

    def sparse(self, ties: Array) -> Any:
        entries = self._entries(ties)
        return scipy.sparse.csr_array(
            (np.ones(len(entries[0]), np.int8), entries), (len(self.rows), len(self.columns))
        )

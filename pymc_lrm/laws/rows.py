"""The rows of a regression: from η to each row's predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import dense, is_sparse
from pymc_lrm.data.tables import row_keys, sparse_row_keys
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.distributions import RowDistributions

_DENSE = 40_000  # entries, up to which a product is quicker with the zeros written out


@dataclass(frozen=True)
class CountRows:
    links: Links
    design: Any  # dense, or in compressed sparse rows: all rows of the first predictor, then of the next
    offset: Array  # likewise
    has_barrier: bool = False  # for a dispersion with several terms, whose floor no bound on η describes

    @classmethod
    def of(cls, links: Links, designs: Sequence[Any], offsets: Sequence[Any]) -> "CountRows":
        """From a design and an offset for each predictor. Each design has a column for every entry of η."""
        design = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, designs)), format="csr")
        rows = design.shape[0] // links.predictors
        return cls(links, design, np.concatenate([np.broadcast_to(x, rows) for x in offsets], dtype=float))

    def __len__(self) -> int:
        return len(self.offset) // self.links.predictors

    @cached_property
    def _matrix(self) -> Any:
        return dense(self.design) if np.prod(self.design.shape, dtype=float) <= _DENSE else self.design

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T.tocsr() if is_sparse(self._matrix) else self._matrix.T

    def design_of(self, predictor: int) -> Any:
        return self._matrix[predictor * len(self) : (predictor + 1) * len(self)]

    def predictors(self, eta: Array) -> Array:
        return (self._matrix @ eta + self.offset).reshape(self.links.predictors, -1)

    def at(self, eta: Array, repeats: Array | None = None) -> RowDistributions:
        predictors = self.predictors(eta)
        return RowDistributions(
            self.links, predictors if repeats is None else np.repeat(predictors, repeats, axis=1)
        )

    def gram(self, weights: Array) -> Any:
        """A matrix for each row, by pair of predictors, as one on η. It is sparse unless it is small."""
        if not is_sparse(self._matrix):
            stacked = self._matrix.reshape(*weights.shape[1:], -1)
            return self._transposed @ np.einsum("abi,bij->aij", weights, stacked).reshape(self._matrix.shape)
        predictors, _, rows = weights.shape
        columns = np.tile(np.arange(predictors * rows).reshape(predictors, rows).T.ravel(), predictors)
        starts = predictors * np.arange(predictors * rows + 1)
        between = scipy.sparse.csr_array((weights.swapaxes(1, 2).ravel(), columns, starts))
        return self._transposed @ (between @ self.design)

    def take(self, rows: Array) -> "CountRows":
        places = (len(self) * np.arange(self.links.predictors)[:, None] + rows).ravel()
        return replace(self, design=self.design[places], offset=self.offset[places])

    def averaged(self, weights: Array) -> "CountRows":
        """One row, whose predictors are the weighted sums of these rows'."""
        summer = scipy.sparse.block_diag(
            [scipy.sparse.csr_array(weights[None])] * self.links.predictors, "csr"
        )
        return replace(self, design=summer @ self.design, offset=summer @ self.offset)

    def repeated(self, repeats: Array | None) -> "CountRows":
        return self if repeats is None else self.take(np.repeat(np.arange(len(self)), repeats))

    def keys(self) -> Array:
        """Equal for rows that have the same distribution at every η."""
        if not is_sparse(self._matrix):
            return row_keys(np.hstack(np.split(np.c_[self._matrix, self.offset], self.links.predictors)))
        whole = scipy.sparse.hstack([self.design, scipy.sparse.csr_array(self.offset[:, None])], format="csr")
        parts = [whole[k * len(self) : (k + 1) * len(self)] for k in range(self.links.predictors)]
        return sparse_row_keys(scipy.sparse.hstack(parts, format="csr"))

    def slope_to(self, other: "CountRows", distances: Array) -> "CountRows":
        """Rows whose predictors are the change from these to the others, divided by a distance for each."""
        inverses = np.tile(1 / distances, self.links.predictors)
        design = scipy.sparse.diags_array(inverses) @ (other.design - self.design)
        return replace(self, design=design.tocsr(), offset=inverses * (other.offset - self.offset))


def placed(block: Any, start: int, size: int) -> Any:
    """A design whose columns are those of η from ``start`` on, with a column for every entry."""
    block = scipy.sparse.csr_array(block)
    return scipy.sparse.csr_array((block.data, block.indices + start, block.indptr), (block.shape[0], size))


def by_group(firsts: Array, size: int, columns: Array) -> Any:
    """A design in which each row's columns multiply the entries of η from its own first one on."""
    rows, width = columns.shape
    places = (firsts[:, None] + np.arange(width)).ravel()
    return scipy.sparse.csr_array((columns.ravel(), places, width * np.arange(rows + 1)), (rows, size))

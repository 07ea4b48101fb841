"""The exact likelihood of independent counts, in time that is linear in their distinct rows.

A row's predictors are linear in η. The law's kernel turns them into its terms, and is called by address, so
that this one serves every law. `log_probabilities` adds any extra zeros and truncation. `_log_density` does
all that for all rows in one compiled call, with the gradient.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._densities import SecondOrder
from pymc_lrm._jit import call_density, vector_kernel
from pymc_lrm._linalg import MOST_DENSE, Entries, dense
from pymc_lrm.laws.base import TERMS, ZEROS, count_totals
from pymc_lrm.laws.probabilities import log_probabilities
from pymc_lrm.laws.rows import CountRows
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.compiled import Addresses, CompiledDensity

# Where one row stands for more observations than this, or for a larger total, a table's error would add up.
_MOST_OBSERVATIONS = 1e4
_MOST_TOTAL = 1e6
_FULL = 0.2  # the share of rows from which on a column is quicker with its zeros written out
_BLOCK = 1024  # rows, whose working arrays stay in the processor's cache


@dataclass(frozen=True)
class CountLikelihood(LogLikelihood):
    rows: CountRows
    totals: Array  # as `count_totals`, for each row

    @classmethod
    def of(cls, rows: CountRows, counts: Array, weights: Array | None) -> "CountLikelihood":
        """Rows with one distribution are merged, or if their law needs each count, those that share it."""
        weights = np.ones(len(counts)) if weights is None else weights
        seen = np.flatnonzero(weights)
        _, first, merged = np.unique(rows.keys()[seen], return_index=True, return_inverse=True)
        ranks = first  # the data's own order, in which neighbouring rows often share a group
        if not rows.links.law.adds_up:
            values = np.unique(counts[seen], return_inverse=True)[1]
            ranks, first, merged = np.unique(
                first[merged] * len(seen) + values, return_index=True, return_inverse=True
            )
        totals = np.array([np.bincount(merged, (weights * part)[seen]) for part in count_totals(counts)])
        order = np.argsort(ranks)
        return cls(rows.take(seen[first[order]]), totals[:, order])

    @property
    def is_sparse(self) -> bool:
        """Whether its information is."""
        return self.rows.design.shape[1] > MOST_DENSE

    def compile(self) -> CompiledDensity:
        zeros, positives, counts, _ = self.totals
        is_large = np.max(zeros + positives) > _MOST_OBSERVATIONS or counts.max() > _MOST_TOTAL
        links = self.rows.links
        law = CompiledDensity.of_kernel(*links.law.kernel(links, is_precise=bool(is_large)))
        return CompiledDensity.of_kernel(
            _log_density, _in_blocks(self.rows, self.totals, law.addresses), [law]
        )

    def second_order(self, point: Array) -> SecondOrder:
        """With Fisher's information, which unlike the curvature is never negative.

        A barrier adds log ν. Where the likelihood falls exponentially from ν = 0, that has its moments.
        """
        value, gradient = self.value_and_gradient(point)
        distributions = self.rows.at(point)
        dispersions = distributions.predictors[1]
        with np.errstate(all="ignore"):
            weights = distributions.information(*self.totals[:2])
            if self.rows.has_barrier and value > -np.inf:
                shares = self.totals[:2].sum(axis=0) / self.totals[:2].sum()
                value += shares @ np.log(dispersions)
                gradient = gradient + (shares / dispersions) @ self.rows.design_of(1)
                weights[1, 1] += shares / dispersions**2
            information = self.rows.gram(weights)
        stored = scipy.sparse.csr_array if self.is_sparse else dense
        return SecondOrder(value, gradient, stored(information))


@dataclass(frozen=True)
class SummedCounts:
    """A regression's likelihood, whole and row by row."""

    rows: CountRows
    counts: Array
    weights: Array | None

    @cached_property
    def whole(self) -> CountLikelihood:
        return CountLikelihood.of(self.rows, self.counts, self.weights)

    def pointwise(self, eta: Array) -> Array:
        return self.rows.at(eta).log_probability(self.counts)


class _Blocks(NamedTuple):
    """The rows in blocks of one length, which is each array's last axis. Padding has totals of 0."""

    law: Addresses
    adds_zeros: bool
    is_truncated: bool
    offsets: Array  # by block and predictor
    totals: Array
    # The design is some full columns, each of one predictor and one entry of η, and then all else.
    full: Array
    full_predictors: Array
    full_places: Array
    others: Entries  # whose rows count through a block's predictors
    other_starts: Array  # of each block


def _in_blocks(rows: CountRows, totals: Array, law: Addresses) -> _Blocks:
    size = rows.design.shape[1]
    blocks = math.ceil(len(rows) / _BLOCK)
    length = math.ceil(len(rows) / blocks)
    padding = blocks * length - len(rows)
    taken = np.minimum(np.arange(blocks * length), len(rows) - 1)

    def blocked(array: Array) -> Array:
        return np.ascontiguousarray(array.reshape(-1, blocks, length).swapaxes(0, 1), dtype=float)

    padded = rows.take(taken) if padding else rows
    entries = Entries.of(padded.design)
    predictor, row = np.divmod(entries.rows.astype(int), len(padded))
    key = predictor * size + entries.columns
    is_full_key = np.bincount(key, minlength=1) >= _FULL * len(padded)
    is_full = is_full_key[key]
    full = np.zeros((is_full_key.sum(), len(padded)))
    full[np.cumsum(is_full_key)[key[is_full]] - 1, row[is_full]] = entries.values[is_full]

    # Neighbouring rows are taken far apart, or each would wait for the last to add to their group's gradient.
    rest = np.flatnonzero(~is_full)
    block, within = np.divmod(row[rest], length)
    order = np.lexsort([within % 16, block])
    places = (predictor[rest] * length + within).astype(np.uint32)
    others = Entries(places[order], entries.columns[rest[order]], entries.values[rest[order]])
    full_predictors, full_places = np.divmod(np.flatnonzero(is_full_key), size)
    return _Blocks(
        law=law,
        adds_zeros=rows.links.adds_zeros,
        is_truncated=rows.links.is_truncated,
        offsets=blocked(padded.offset),
        totals=blocked(np.hstack([totals, np.zeros((4, padding))])),
        full=blocked(full),
        full_predictors=full_predictors,
        full_places=full_places,
        others=others,
        other_starts=np.searchsorted(block[order], np.arange(blocks + 1)),
    )


@vector_kernel
def _log_density(blocks: _Blocks, eta: Array, gradient: Array) -> float:
    rows, columns, entries = blocks.others
    _, width, length = blocks.offsets.shape
    flat = np.empty(width * length)
    predictors = flat.reshape(width, length)
    inputs = np.empty((TERMS, length))
    terms = np.empty((TERMS, length))
    total = 0.0
    gradient[:] = 0.0

    for block in range(len(blocks.offsets)):
        full = blocks.full[block]
        others = range(np.uint64(blocks.other_starts[block]), np.uint64(blocks.other_starts[block + 1]))
        for own in range(width):
            for i in range(length):
                predictors[own, i] = blocks.offsets[block, own, i]
        for column in range(len(full)):
            own = blocks.full_predictors[column]
            coefficient = eta[blocks.full_places[column]]
            for i in range(length):
                predictors[own, i] += coefficient * full[column, i]
        for k in others:
            flat[rows[k]] += entries[k] * eta[columns[k]]

        totals = blocks.totals[block]
        for own in range(TERMS):
            source = predictors[own] if own < ZEROS else totals[own - ZEROS]
            for i in range(length):
                inputs[own, i] = source[i]
        call_density(blocks.law, inputs.reshape(-1), terms.reshape(-1))
        values = log_probabilities(blocks.adds_zeros, blocks.is_truncated, predictors, terms, totals)
        for i in range(length):
            total += values[i]

        for column in range(len(full)):
            own = blocks.full_predictors[column]
            slope = 0.0
            for i in range(length):
                slope += predictors[own, i] * full[column, i]
            gradient[blocks.full_places[column]] += slope
        for k in others:
            gradient[columns[k]] += entries[k] * flat[rows[k]]
    return total if math.isfinite(total) else -math.inf

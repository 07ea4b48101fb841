"""An Ising model on the items of a binary questionnaire."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import normalised
from pymc_lrm.data import inputs
from pymc_lrm.data.layout import Layout, pair_labels, pair_matrix
from pymc_lrm.data.observations import Data
from pymc_lrm.data.spins import read_spin_columns
from pymc_lrm.families.base import shape_of
from pymc_lrm.families.capabilities import HasEdges
from pymc_lrm.families.multivariate import (
    MultivariateFamily,
    Normaliser,
    pair_columns,
    pair_products,
    read_rows,
    require_room_for_pairs,
    rest_of_row,
)
from pymc_lrm.sites.base import Sites, Table
from pymc_lrm.sites.finite import spin_sites

_MOST_ITEMS_SUMMED = 20
_MOST_ITEMS_DRAWN_EXACTLY = 14


class IsingNetwork(MultivariateFamily, HasEdges):
    """Rows of binary items, p(s) ∝ exp(Σ fieldᵢ·sᵢ + Σ couplingᵢⱼ·sᵢsⱼ), with s = ±1.

    A coupling is a quarter of the conditional log odds ratio. Pairs are in the order of
    ``numpy.triu_indices(d, 1)``. Items may have any two labels, as for `Ising`. Where their labels differ,
    results hold the data as 0/1.
    """

    sweeps = 200

    def read(self, observed: Any, frequencies: Any) -> Data:
        data = read_rows(inputs.labels(observed, "observed"), observed, frequencies)
        if len(data.columns) < 2:
            raise ValueError(f"observed needs at least 2 columns, but has shape {np.shape(observed)}.")
        require_room_for_pairs(data)
        spins = read_spin_columns(data.values, observed)
        return replace(data, values=spins.values, states=spins.states, coding=spins.coding)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        return self.read(rng.choice([-1, 1], shape_of(size, (2,), "(rows, items)")), None)

    def layout(self, data: Data) -> Layout:
        return Layout({"field": data.columns, "coupling": pair_labels(data.columns)})

    def rows(self, data: Data) -> Any:
        return 2 * (data.values == data.states[1]).astype(np.int8) - 1

    def blocks(self, rows: Array) -> list[Sites]:
        contexts = rest_of_row(rows)
        ones = np.ones((len(rows), 1))
        return [
            spin_sites(
                columns, rows[:, item] > 0, contexts[:, item], np.hstack([ones, np.delete(rows, item, 1)])
            )
            for item, columns in enumerate(pair_columns(rows.shape[1]))
        ]

    def row_statistics(self, rows: Array) -> Table:
        return Table(np.hstack([rows, pair_products(rows)]), np.zeros(len(rows)))

    def attractions(self, data: Data, etas: Array) -> Array:
        return etas[..., self.layout(data).place("coupling")]

    def normaliser(self, data: Data) -> Normaliser | None:
        items = len(data.columns)
        return partial(_normaliser, _subsets(items), items) if items <= _MOST_ITEMS_SUMMED else None

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        items = len(data.columns)
        if items <= _MOST_ITEMS_DRAWN_EXACTLY:
            chosen = rng.choice(2**items, len(data.values), p=_enumerate(_subsets(items), items, eta)[1])
            return data.states[1 - (chosen[:, None] >> np.arange(items) & 1)]
        spins = np.array(self.rows(data), dtype=float, order="C")
        _gibbs_sweeps(rng, spins, eta[:items].copy(), pair_matrix(eta[items:]), sweeps)
        return data.states[(spins > 0).astype(int)]

    def summaries(self, data: Data) -> dict[str, float]:
        scores = np.sum(self.rows(data) > 0, axis=1)
        extremes = {"share with no item": scores == 0, "share with every item": scores == len(data.columns)}
        return super().summaries(data) | {name: rows.mean() for name, rows in extremes.items()}


def _subsets(items: int) -> Array:
    """For each entry of η, the bit mask of the spins that its statistic multiplies."""
    first, second = np.triu_indices(items, 1)
    return np.r_[1 << np.arange(items), (1 << first) | (1 << second)]


def _enumerate(subsets: Array, items: int, eta: Array) -> tuple[float, Array]:
    """The statistics are Walsh functions, so one transform gives the energy of every state."""
    energy = np.zeros(2**items)
    energy[subsets] = eta
    return normalised(_walsh_hadamard(energy))


def _normaliser(subsets: Array, items: int, eta: Array) -> tuple[float, Array]:
    log_sum, probabilities = _enumerate(subsets, items, eta)
    return log_sum, _walsh_hadamard(probabilities)[subsets]


@kernel
def _walsh_hadamard(values: Array) -> Array:
    half = 1
    while half < values.size:
        for start in range(0, values.size, 2 * half):
            for i in range(start, start + half):
                values[i], values[i + half] = values[i] + values[i + half], values[i] - values[i + half]
        half *= 2
    return values


@kernel
def _gibbs_sweeps(rng: np.random.Generator, spins: Array, field: Array, coupling: Array, sweeps: int) -> None:
    for row in spins:
        for _ in range(sweeps):
            for item in range(row.size):
                pull = field[item]
                for other in range(row.size):
                    pull += coupling[item, other] * row[other]
                row[item] = 1.0 if rng.random() * (1 + math.exp(-2 * pull)) < 1 else -1.0
            # Flipping every spin costs only the fields, and joins the two modes of a dense network.
            if rng.random() * (1 + math.exp(2 * np.sum(field * row))) < 1:
                row *= -1

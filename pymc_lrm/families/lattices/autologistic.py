"""Binary sites on any graph, with covariates."""

from functools import partial
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.data import inputs
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.data.states import spin_states
from pymc_lrm.data.tables import row_keys
from pymc_lrm.families.base import Family, shape_of
from pymc_lrm.families.capabilities import Simulable
from pymc_lrm.families.lattices.site_graph import SiteGraph
from pymc_lrm.sites.dependence import MarkovField
from pymc_lrm.sites.finite import spin_sites
from pymc_lrm.sites.patterns import Patterns


class Autologistic(Family, Simulable):
    """Spins s = ±1 on a graph, p(s) ∝ exp(Σ sᵢ·Xᵢ·coef + coupling·Σ sᵢsⱼ), with each edge counted once.

    ``observed`` is one value for each site, or a stack of such rows; 0/1 and booleans are mapped to ±1. A
    coefficient is half the conditional log odds ratio.

    Parameters
    ----------
    adjacency : sparse or dense matrix, shape (sites, sites)
        Symmetric and non-negative, with a zero diagonal. Entries other than 0 and 1 weight their edges.
    X : array or DataFrame, shape (sites, k), optional
        Covariates. Include a column of ones for an intercept. The default is that column alone.
    """

    sweeps = 100

    def __init__(self, adjacency: Any, X: Any = None) -> None:
        self._graph = SiteGraph(_read_adjacency(adjacency))
        self._sites = self._graph.adjacency.shape[0]
        design, labels = inputs.covariates(np.ones(self._sites) if X is None else X, "X")
        self._covariates = ("intercept",) if X is None else labels
        self._X = np.asarray(design)
        if len(self._X) != self._sites:
            raise ValueError(f"X has {len(self._X)} rows, but adjacency has {self._sites} sites.")

    def __repr__(self) -> str:
        return f"Autologistic({self._sites} sites, {len(self._graph.edges[0])} edges)"

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to the sites of a graph.")
        values = np.asarray(inputs.numbers(observed, "observed"))
        values = values[:, 0] if values.shape == (self._sites, 1) else values
        if values.ndim > 2 or values.shape[-1] != self._sites:
            raise ValueError(f"observed has shape {values.shape}, but adjacency has {self._sites} sites.")
        return Data(values, states=spin_states(values))

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        shape = shape_of(self._sites if size is None else size, (1, 2), "(sites,) or (copies, sites)")
        return self.read(rng.choice([-1, 1], shape), None)

    def layout(self, data: Data) -> Layout:
        return Layout({"coef": self._covariates, "coupling": None})

    def _spins(self, data: Data) -> Array:
        return np.where(data.values > 0, 1.0, -1.0).reshape(-1, self._sites)

    def patterns(self, data: Data, pool: bool = True) -> Patterns:
        spins = self._spins(data)
        design = np.column_stack([np.tile(self._X, (len(spins), 1)), (spins @ self._graph.adjacency).ravel()])
        keys = row_keys(np.column_stack([design, spins.ravel()]))
        _, first, pattern_of, counts = np.unique(keys, True, True, True)
        size, design = design.shape[1], design[first]
        sites = spin_sites(np.arange(size), spins.ravel()[first] > 0, row_keys(design), design)
        products = partial(_neighbour_products, self._graph.adjacency, pattern_of.reshape(spins.shape))
        notes = () if np.ptp(spins) else ("Every site has the same value.",)
        return Patterns([sites], counts.astype(float), size, MarkovField(products), notes)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        states, pull = np.array(self._spins(data) > 0, np.int32, order="C"), 2 * (self._X @ eta[:-1])
        for row in states:
            self._graph.advance(rng, row, 2, 2 * eta[-1], pull, sweeps)
        return data.states[states].reshape(data.values.shape)

    def total_statistics(self, data: Data) -> Array:
        spins = self._spins(data)
        return np.append(spins.sum(axis=0) @ self._X, np.sum((spins @ self._graph.adjacency) * spins) / 2)

    def summaries(self, data: Data) -> dict[str, float]:
        spins, adjacency = self._spins(data), self._graph.adjacency
        named = zip(self.layout(data).names, self.total_statistics(data) / spins.size, strict=True)
        alone = np.isclose(spins * (spins @ adjacency), -adjacency.sum(axis=0)).mean()
        return {f"statistic of {name}": x for name, x in named} | {
            "share of sites unlike every neighbour": alone
        }


def _neighbour_products(adjacency: "scipy.sparse.csr_array", pattern_of: Array, scores: Array) -> Array:
    linked = adjacency.astype(bool)
    return np.sum([scores[copy].T @ (linked @ scores[copy]) for copy in pattern_of], axis=0)


def _read_adjacency(adjacency: Any) -> "scipy.sparse.csr_array":
    given = (
        adjacency if scipy.sparse.issparse(adjacency) else np.asarray(inputs.numbers(adjacency, "adjacency"))
    )
    if len(given.shape) != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"adjacency must be a square matrix, but has shape {given.shape}.")
    matrix = scipy.sparse.csr_array(given.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries, unequal = matrix.tocoo(), (matrix != matrix.T).tocoo()
    faults = [
        ("must be finite and non-negative", entries, ~(np.isfinite(entries.data) & (entries.data > 0))),
        ("must have a zero diagonal", entries, entries.row == entries.col),
        ("must be symmetric", unequal, unequal.data),
    ]
    for rule, where, bad in faults:
        if bad.any():
            row, column = where.row[bad][0], where.col[bad][0]
            raise ValueError(
                f"adjacency {rule}, but holds {matrix[row, column]} at position [{row}, {column}]."
            )
    return matrix

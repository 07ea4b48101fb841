"""Binary sites on any graph, with covariates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import order_notes, row_labels
from pymc_lrm.data.arguments import Argument
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.data.spins import read_spins
from pymc_lrm.data.tables import row_keys
from pymc_lrm.family.base import Family, shape_of
from pymc_lrm.family.dependence import MarkovField
from pymc_lrm.family.finite_sites import spin_sites
from pymc_lrm.family.patterns import Patterns
from pymc_lrm.family.protocols import HasIndependenceModel, Simulable
from pymc_lrm.likelihood.absolute import Anchor
from pymc_lrm.likelihood.simulator import Simulated, StatisticsChain
from pymc_lrm.models.lattices.adjacency import NO_NEIGHBOURS, read_adjacency
from pymc_lrm.models.lattices.site_graph import SiteGraph, neighbour_products, with_conditionals

_COVARIATES_LIKE_A_SITE = 20  # adding up this many takes as long as updating a site


class Autologistic(Family, HasIndependenceModel, Simulable):
    """Spins s = ±1 on a graph, p(s) ∝ exp(Σ sᵢ·Xᵢ·coef + coupling·Σ sᵢsⱼ), with each edge counted once.

    ``observed`` is one value for each site, or a stack of such rows, with any two labels, as for `Ising`. A
    coefficient is half the conditional log odds ratio. A ``numpy.ma`` mask marks unobserved sites.

    Parameters
    ----------
    adjacency : sparse or dense matrix, DataFrame or networkx graph
        Symmetric and non-negative, with a zero diagonal. Entries other than 0 and 1 weight their edges, as
        does a graph's attribute ``weight``. Its labels are matched with the index of ``X`` and of
        ``observed``. If only one of those two has the labels, the other is taken to be in the same order.
    X : array or DataFrame, shape (sites, k), optional
        Covariates. Include a column of ones for an intercept. The default is that column alone. Only
        unobserved sites may have missing ones, and a simulation gives them each column's mean.

    References
    ----------
    Besag (1974). Spatial interaction and the statistical analysis of lattice systems. Journal of the Royal
    Statistical Society B 36, 192–236.

    Examples
    --------
    >>> family = lrm.Autologistic(np.eye(1000, k=1) + np.eye(1000, k=-1))  # sites in a line
    >>> spins = family.simulate(coef=0.2, coupling=0.4, random_seed=1)
    >>> np.allclose(lrm.fit(family, spins).mean, [0.2, 0.4], atol=0.15)
    True
    """

    sweeps = 100

    def __init__(self, adjacency: Any, X: Any = None) -> None:
        self._adjacency = read_adjacency(adjacency)
        self._graph = SiteGraph(self._adjacency.matrix)
        self._sites = self._adjacency.matrix.shape[0]
        self._X, self._X_gaps = inputs.covariates_with_gaps(np.ones(self._sites) if X is None else X, "X")
        self._covariates = ("intercept",) if X is None else self._X.names
        if len(self._X.matrix) != self._sites:
            raise ValueError(f"X has {len(self._X.matrix)} rows, but adjacency has {self._sites} sites.")
        self._X_placement = self._adjacency.place(self._X.rows, "X")

    def __repr__(self) -> str:
        return f"Autologistic({self._sites} sites, {len(self._graph.edges.weights)} edges)"

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to the sites of a graph.")
        filled, missing = inputs.unmasked(observed)
        values = np.asarray(inputs.labels(filled, inputs.maskable(observed)))
        values = values[:, 0] if values.shape == (self._sites, 1) else values
        if values.ndim > 2 or values.shape[-1] != self._sites:
            raise ValueError(f"observed has shape {values.shape}, but adjacency has {self._sites} sites.")
        labels = row_labels(observed if values.ndim == 1 else getattr(observed, "T", None))
        placement = self._adjacency.place(labels, "observed")
        order = self._X_placement.order if placement.order is None else placement.order
        notes = self._X.notes + self._X_placement.notes + placement.notes
        if placement.order is None or self._X_placement.order is None:
            notes += order_notes(observed=labels, X=self._X.rows)
        if order is None:
            placement = self._adjacency.by_position(placement._replace(notes=()))
            notes += placement.notes
        spins = read_spins(values, observed)
        missing = None if missing is None else np.asarray(missing).reshape(values.shape)
        data = Data(
            values,
            states=spins.states,
            missing=missing,
            order=order,
            coding=spins.coding,
            notes=notes,
            site_labels=placement.labels or self._X_placement.labels,
        )
        self._require_covariates(data)
        return data

    def _require_covariates(self, data: Data) -> None:
        if self._X_gaps is None:
            return
        rows = self._X_rows(data)
        needed = np.empty(self._sites, bool)
        needed[rows] = self._is_seen(data).any(axis=0)
        gaps = np.where(self._X_gaps, np.nan, 0.0)
        remedy = "Fill it, or mark that site as unobserved with a numpy.ma mask."
        Argument("X", self._X.names).reject(
            self._X_gaps & needed[:, None], gaps, "has a missing value", remedy
        )

    def layout(self, data: Data) -> Layout:
        return Layout({"coef": self._covariates, "coupling": None})

    def _in_graph_order(self, data: Data, array: Array) -> Array:
        """A row for each copy."""
        rows = array.reshape(-1, self._sites)
        return rows if data.order is None else rows[:, data.order]

    def _spins(self, data: Data) -> Array:
        return self._in_graph_order(data, np.where(data.values == data.states[1], 1.0, -1.0))

    def _is_seen(self, data: Data) -> Array:
        is_seen = np.ones(data.values.shape, bool) if data.missing is None else ~data.missing
        return self._in_graph_order(data, is_seen)

    def _X_rows(self, data: Data) -> Any:
        order = data.order if self._X_placement.order is None else self._X_placement.order
        return slice(None) if order is None else order

    def _design(self, data: Data) -> Array:
        """X in the graph's order."""
        return np.asarray(self._X.matrix[self._X_rows(data)])

    def _has_conditional(self, data: Data) -> Array:
        return with_conditionals(self._graph.adjacency, self._is_seen(data))

    def patterns(self, data: Data, pool: bool = True) -> Patterns:
        spins = self._spins(data)
        around = spins @ self._graph.adjacency
        design = np.column_stack([np.tile(self._design(data), (len(spins), 1)), around.ravel()])
        used = self._has_conditional(data)
        design = design[used.ravel()]
        _, first, places, counts = np.unique(
            row_keys(np.column_stack([design, spins[used]])), True, True, True
        )
        design = design[first]
        size = design.shape[1]
        sites = spin_sites(np.arange(size), spins[used][first] > 0, row_keys(design), design)
        pattern_of = np.full(spins.shape, -1)
        pattern_of[used] = places
        products = partial(neighbour_products, self._graph.adjacency, pattern_of)
        notes: tuple[str, ...] = (
            () if np.ptp(spins[self._is_seen(data)]) else ("Every site has the same value.",)
        )
        if not self._graph.weight:
            notes += (NO_NEIGHBOURS,)
        return Patterns([sites], counts.astype(float), size, MarkovField(products), notes)

    def total_statistics(self, data: Data) -> Array:
        if data.missing is not None:
            raise ValueError("The statistics of a graph need every site observed.")
        return self._seen_statistics(data)

    def _seen_statistics(self, data: Data) -> Array:
        spins = self._spins(data) * self._is_seen(data)
        agreement = np.sum((spins @ self._graph.adjacency) * spins) / 2
        return np.append(spins.sum(axis=0) @ self._design(data), agreement)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        shape = shape_of(self._sites if size is None else size, (1, 2), "(sites,) or (copies, sites)")
        return self.read(rng.choice([-1, 1], shape), None)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        states = np.array(self._spins(data) > 0, np.int32, order="C")
        pull = 2 * (self._design(data) @ eta[:-1])
        for row in states:
            self._graph.advance(rng, row, 2, 2 * eta[-1], pull, sweeps)
        states = states if data.order is None else states[:, np.argsort(data.order)]
        return data.states[states].reshape(data.values.shape)

    def tracer(self, data: Data) -> StatisticsChain:
        start = np.array(self._spins(data) > 0, np.int32, order="C")
        design = np.array(self._design(data), dtype=float, order="C")
        totals = np.append(design.sum(axis=0), self._graph.weight)

        def run(
            held: list[Array], states: Array, eta: Array, rng: np.random.Generator, sweeps: int
        ) -> Simulated:
            states = states.copy()
            pull = 2 * (design @ eta[:-1])
            traces = [
                self._graph.trace(rng, row, 2, 2 * eta[-1], pull, sweeps, design, own)
                for row, own in zip(states, held, strict=True)
            ]
            each = [2 * np.column_stack([sums, agreements]) - totals for agreements, sums in traces]
            return Simulated(states, np.sum(each, axis=0))

        cost = start.size * (1 + design.shape[1] // _COVARIATES_LIKE_A_SITE)
        mirror = np.append(-np.ones(design.shape[1]), 1.0)
        free = StatisticsChain(partial(run, [np.empty(0, np.int64)] * len(start)), start, cost, mirror=mirror)
        if data.missing is None:
            return free
        return replace(
            free,
            clamped=StatisticsChain(
                partial(run, list(map(np.flatnonzero, self._is_seen(data)))), start, cost
            ),
        )

    def independence_model(self, data: Data, eta: Array, rng: np.random.Generator) -> Anchor:
        logs = -np.logaddexp(0.0, -2 * self._spins(data) * (self._design(data) @ eta[:-1]))
        return Anchor(np.append(eta[:-1], 0.0), float(logs[self._is_seen(data)].sum()))

    def summaries(self, data: Data) -> dict[str, float]:
        spins = self._spins(data)
        adjacency = self._graph.adjacency
        named = zip(self.layout(data).names, self._seen_statistics(data) / spins.size, strict=True)
        alone = np.isclose(spins * (spins @ adjacency), -adjacency.sum(axis=0))
        summaries = {f"statistic of {name}": value for name, value in named}
        return summaries | {
            "share of sites unlike every neighbour": alone[self._has_conditional(data)].mean()
        }

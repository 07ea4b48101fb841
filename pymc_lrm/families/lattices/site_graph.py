"""Markov chains for Potts fields on any graph. An Ising field is the case of two states."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel

NO_SITES = np.empty(0, np.int64)
NO_FIELDS = np.empty(0)


class PottsForm(NamedTuple):
    """The gain in log-density for an agreeing edge, and for a site in each state."""

    coupling: float
    fields: Array = NO_FIELDS


class Edges(NamedTuple):
    """Each edge once."""

    first: Array
    second: Array
    weights: Array


class Trace(NamedTuple):
    """With an entry for each sweep."""

    agreements: Array
    sums: Array  # of the rows of a design, over the sites in state 1; or how many sites are in each state


class _Form(NamedTuple):
    size: int
    coupling: float
    pull: Array
    held: Array
    fields: Array  # where there are any, the pull is 0


class Neighbours(NamedTuple):
    """In compressed sparse rows."""

    starts: Array
    sites: Array
    weights: Array
    most: int  # of any site, if every weight is 1; otherwise 0


@dataclass(frozen=True)
class SiteGraph:
    """A symmetric adjacency matrix with non-negative weights."""

    adjacency: "scipy.sparse.csr_array"

    @cached_property
    def edges(self) -> Edges:
        upper = scipy.sparse.triu(self.adjacency, 1, format="coo")
        return Edges(upper.row.astype(np.uint32), upper.col.astype(np.uint32), upper.data.astype(float))

    @cached_property
    def weight(self) -> float:
        return float(self.edges.weights.sum())

    @cached_property
    def neighbours(self) -> Neighbours:
        matrix = self.adjacency
        most = int(np.diff(matrix.indptr).max()) if np.all(matrix.data == 1) else 0
        return Neighbours(
            matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float), most
        )

    def agreement(self, states: Array) -> float:
        """The weight of the edges whose ends agree."""
        return _agreement(states, *self.edges)

    def advance(
        self, rng: np.random.Generator, states: Array, size: int, coupling: float, pull: Array, sweeps: int
    ) -> None:
        """Run the chain for p ∝ exp(coupling·agreement + Σ pullᵢ·1[stateᵢ = 1]) in place.

        Swendsen-Wang sweeps move whole clusters, which single sites cannot near a phase transition. Gibbs
        sweeps move single sites, which clusters cannot under a strong pull or a negative coupling.
        """
        nothing = np.empty((states.size, 0))
        self.trace(rng, states, size, coupling, pull, sweeps, nothing)

    def trace(
        self,
        rng: np.random.Generator,
        states: Array,
        size: int,
        coupling: float,
        pull: Array,
        sweeps: int,
        design: Array,
        held: Array = NO_SITES,
    ) -> Trace:
        """`advance`, with the sites ``held`` left as they are, and a record of every sweep."""
        form = _Form(size, float(coupling), pull, held, NO_FIELDS)
        return Trace(*_trace(rng, states, form, self.edges, self.neighbours, design, sweeps))

    def trace_classes(
        self,
        rng: np.random.Generator,
        states: Array,
        size: int,
        form: PottsForm,
        sweeps: int,
        present: Array,
        held: Array,
    ) -> Trace:
        """`trace` under one field for each state. If there are any, it counts the present sites in each."""
        coupling, fields = form
        design = present[:, None] if len(fields) else np.empty((states.size, 0))
        if len(fields) == 2:  # for which a pull is quicker
            pull = np.full(states.size, fields[1] - fields[0])
            agreements, seconds = self.trace(rng, states, size, coupling, pull, sweeps, design, held)
            return Trace(agreements, np.hstack([present.sum() - seconds, seconds]))
        whole = _Form(size, float(coupling), np.zeros(states.size), held, fields)
        return Trace(*_trace(rng, states, whole, self.edges, self.neighbours, design, sweeps))


def with_conditionals(adjacency: "scipy.sparse.csr_array", is_seen: Array) -> Array:
    """Whether each site was seen together with all its neighbours. Sites are on the last axis."""
    used = is_seen if is_seen.all() else is_seen & ((~is_seen).astype(float) @ adjacency == 0)
    if not used.any():
        raise ValueError("No site of observed was seen together with all its neighbours.")
    return used


def neighbour_products(adjacency: "scipy.sparse.csr_array", pattern_of: Array, scores: Array) -> Array:
    """For a `MarkovField`. A site with the pattern −1 has no conditional, and so no score."""
    linked = adjacency.astype(bool)
    scores = np.vstack([scores, np.zeros(scores.shape[1])])
    return np.sum([scores[copy].T @ (linked @ scores[copy]) for copy in pattern_of], axis=0)


@kernel
def _trace(
    rng: np.random.Generator,
    states: Array,
    form: _Form,
    edges: Edges,
    neighbours: Neighbours,
    design: Array,
    sweeps: int,
) -> tuple[Array, Array]:
    _, coupling, pull, held, fields = form
    agreements = np.empty(sweeps)
    sums = np.zeros((sweeps, max(design.shape[1], fields.size)))
    against = np.empty((states.size, 2))  # the odds that its pull sets against leaving each of two states
    for site in range(states.size):
        same = site > 0 and pull[site] == pull[site - 1]
        against[site, 0] = against[site - 1, 0] if same else math.exp(min(max(-pull[site], -300.0), 300.0))
        against[site, 1] = 1 / against[site, 0]
    for site in held:
        against[site, 0] = against[site, 1] = math.inf
    for sweep in range(sweeps):
        if coupling > 0:
            _swendsen_wang(rng, states, form, edges)
        _single_sites(rng, states, form, against, neighbours)
        agreements[sweep] = _agreement(states, edges.first, edges.second, edges.weights)
        total = sums[sweep]
        for site in range(states.size if design.size else 0):
            if fields.size:
                total[states[site]] += design[site, 0]
            elif design.shape[1] == 1:  # no branch, which half the sites would mispredict
                total[0] += (states[site] == 1) * design[site, 0]
            elif states[site] == 1:
                for column in range(total.size):
                    total[column] += design[site, column]
    return agreements, sums


@kernel
def _agreement(states: Array, first: Array, second: Array, weights: Array) -> float:
    total = 0.0
    for edge in range(first.size):
        total += weights[edge] * (states[first[edge]] == states[second[edge]])
    return total


@kernel
def _swendsen_wang(rng: np.random.Generator, states: Array, form: _Form, edges: Edges) -> None:
    size, coupling, pull, held, fields = form
    first, second, weights = edges
    parents = np.arange(states.size, dtype=np.uint32)
    bonds = np.empty(first.size, np.uint32)
    weight = math.nan
    broken = 0.0
    count = 0
    for edge in range(first.size):  # listing the bonds first keeps the coin tosses out of the branches
        if weights[edge] != weight:
            weight = weights[edge]
            broken = math.exp(-coupling * weight)
        bonds[count] = edge
        count += (states[first[edge]] == states[second[edge]]) & (rng.random() > broken)
    for edge in bonds[:count]:  # Rem's union with splicing, in which a parent always precedes its child
        one = first[edge]
        other = second[edge]
        while parents[one] != parents[other]:
            if parents[one] < parents[other]:
                one, other = other, one
            above = parents[one]
            parents[one] = parents[other]
            one = above
    total = np.zeros(states.size)
    for site in range(states.size):  # parents come first, so one pass finds every root
        parents[site] = parents[parents[site]]
        if fields.size:
            total[parents[site]] += 1
        elif pull[site]:
            total[parents[site]] += pull[site]
    for site in held:
        total[parents[site]] = math.nan
    chances = np.empty(size)
    lowered = fields - fields.max() if fields.size else fields
    for site in range(states.size):
        if parents[site] != site:
            states[site] = states[parents[site]]
        elif math.isnan(total[site]):
            continue
        elif fields.size:
            whole = 0.0
            for state in range(size):
                whole += math.exp(total[site] * lowered[state])
                chances[state] = whole
            states[site] = np.searchsorted(chances, rng.random() * whole, side="right")
        elif total[site] == 0:
            states[site] = int(rng.random() * size)
        else:
            states[site] = rng.random() * (1 + math.exp(-total[site])) < 1


@kernel
def _single_sites(
    rng: np.random.Generator, states: Array, form: _Form, against: Array, neighbours: Neighbours
) -> None:
    """Each site proposes another state and accepts by Barker's rule: for two states, the Gibbs update."""
    starts, sites, weights, most = neighbours
    by_gain = np.empty(2 * most + 1)
    for gain in range(-most, most + 1):
        by_gain[gain + most] = math.exp(-form.coupling * gain)
    has_fields = form.fields.size > 0
    leanings = np.exp(np.maximum(form.fields - form.fields.max(), -300.0)) if has_fields else form.fields
    for site in range(states.size):
        current = states[site]
        toss = rng.random() * (form.size - 1)
        other = int(toss)
        proposal = other + (other >= current)
        if most:
            gain = most
            for entry in range(starts[site], starts[site + 1]):
                state = states[sites[entry]]
                gain += int(state == proposal) - int(state == current)
            odds = by_gain[np.uint32(gain)]
        else:
            weight = 0.0
            for entry in range(starts[site], starts[site + 1]):
                state = states[sites[entry]]
                weight += weights[entry] * (int(state == proposal) - int(state == current))
            odds = math.exp(-form.coupling * weight)
        if has_fields:
            odds *= leanings[current] / leanings[proposal]
        accepted = (toss - other) * (1 + odds * against[site, np.uint32(current & 1)]) < 1
        states[site] = current + accepted * (proposal - current)

"""Markov chains for Potts fields on any graph. An Ising field is the case of two states."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel


class Edges(NamedTuple):
    """Each edge once."""

    first: Array
    second: Array
    weights: Array


@dataclass(frozen=True)
class SiteGraph:
    """A symmetric adjacency matrix with non-negative weights."""

    adjacency: "scipy.sparse.csr_array"

    @cached_property
    def edges(self) -> Edges:
        upper = scipy.sparse.triu(self.adjacency, 1, format="coo")
        return Edges(upper.row.astype(np.uint32), upper.col.astype(np.uint32), upper.data.astype(float))

    @cached_property
    def _neighbours(self) -> tuple[Array, Array, Array]:
        matrix = self.adjacency
        return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float)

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
        for _ in range(sweeps):
            if coupling > 0:
                _swendsen_wang(rng, states, size, coupling, pull, *self.edges)
            _gibbs(rng, states, size, coupling, pull, *self._neighbours)


@kernel
def _agreement(states: Array, first: Array, second: Array, weights: Array) -> float:
    total = 0.0
    for edge in range(first.size):
        total += weights[edge] * (states[first[edge]] == states[second[edge]])
    return total


@kernel
def _root(parents: Array, site: int) -> int:
    root = parents[parents[site]]
    while parents[root] != root:
        parents[root] = parents[parents[root]]
        root = parents[root]
    parents[site] = root
    return root


@kernel
def _swendsen_wang(
    rng: np.random.Generator,
    states: Array,
    size: int,
    coupling: float,
    pull: Array,
    first: Array,
    second: Array,
    weights: Array,
) -> None:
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
    for edge in bonds[:count]:
        one, other = _root(parents, first[edge]), _root(parents, second[edge])
        parents[max(one, other)] = min(one, other)
    total = np.zeros(states.size)
    for site in range(states.size):  # parents come first, so one pass finds every root
        parents[site] = parents[parents[site]]
        total[parents[site]] += pull[site]
    for site in range(states.size):
        if parents[site] != site:
            states[site] = states[parents[site]]
        elif total[site] == 0:
            states[site] = int(rng.random() * size)
        else:
            states[site] = rng.random() * (1 + math.exp(-total[site])) < 1


@kernel
def _gibbs(
    rng: np.random.Generator,
    states: Array,
    size: int,
    coupling: float,
    pull: Array,
    starts: Array,
    neighbours: Array,
    weights: Array,
) -> None:
    """Each site proposes another state and accepts by Barker's rule: for two states, the Gibbs update."""
    last_gain = 0.0
    chance = 0.5
    for site in range(states.size):
        current = states[site]
        toss = rng.random() * (size - 1)
        proposal = int(toss) + (int(toss) >= current)
        gain = 0.0
        for entry in range(starts[site], starts[site + 1]):
            state = states[neighbours[entry]]
            gain += weights[entry] * (int(state == proposal) - int(state == current))
        gain = coupling * gain + pull[site] * (proposal - current)
        if gain != last_gain:
            last_gain = gain
            chance = 1 / (1 + math.exp(-gain))
        states[site] = proposal if toss - int(toss) < chance else current

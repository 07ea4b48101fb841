"""log Z as a function of the coupling alone, from a table of its slope.

The slope is the mean of the coupling's statistic, and the slope of that is its variance. Both are simulated
at each node, and joined by cubics. The cell that a chain is in is halved until it spans few standard errors.
"""

import math
import struct
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.families.capabilities import HiddenField

_WIDEST = 2.0  # standard errors of the coupling given the labels, across a cell
_FINEST_ROUGH = 0.1  # of the first width, while a chain is only passing through
_MOST_CELLS = 40  # of the first width, on either side of 0; beyond them the field no longer changes
_BATCHES = 16
_WORTH_MORE = 0.07  # the error in a posterior mean at which more effort is made
_lock = Lock()


class _Effort(NamedTuple):
    """A node's run doubles until it meets the aim or has used its allowance."""

    least_work: float  # site updates
    aim: float  # the error of its mean, in standard deviations of the statistic
    most_work: float
    least_sweeps: int


_EFFORTS = _Effort(2e4, 1.0, 0, 16), _Effort(1e6, 0.05, 5e7, 192), _Effort(4e6, 0.025, 1e8, 192)


class _Node(NamedTuple):
    effort: int
    mean: float
    variance: float
    error: float


@dataclass(frozen=True)
class NodeStore:
    """A node's seed is its place, so all chains get the same one, in any order and in any process."""

    hidden: HiddenField
    fields: Array  # the fixed entries of η
    _known: dict[tuple[float, int], _Node] = field(default_factory=dict)

    def node(self, coupling: float, effort: int) -> _Node:
        with _lock:
            if (coupling, effort) not in self._known:
                self._known[coupling, effort] = self._simulate(coupling, effort)
        return self._known[coupling, effort]

    def _simulate(self, coupling: float, effort: int) -> _Node:
        least_work, aim, most_work, least_sweeps = _EFFORTS[effort]
        tracer = self.hidden.tracer
        rng = np.random.default_rng([effort, *struct.pack("<d", coupling)])
        eta = np.append(self.fields, coupling)
        sweeps = _BATCHES * math.ceil(max(least_sweeps, least_work / tracer.cost) / _BATCHES)
        state = tracer.run(tracer.start, eta, rng, max(sweeps // 4, _BATCHES)).state
        path = np.empty(0)
        while True:
            state, statistics = tracer.run(state, eta, rng, len(path) or sweeps)
            path = np.append(path, statistics[:, -1])
            error = path.reshape(_BATCHES, -1).mean(axis=1).std(ddof=1) / math.sqrt(_BATCHES)
            if error <= aim * path.std() or 2 * len(path) * tracer.cost > most_work:
                return _Node(effort, path.mean(), path.var(), error)


class CouplingTable:
    def __init__(self, store: NodeStore) -> None:
        self._store = store
        self._spacing = 1 / max(store.hidden.degree, 1e-6)
        self._effort = 1
        self._nodes: dict[float, _Node] = {}
        self._places = np.empty(0)
        self._spline: Any = None

    def fresh(self, rng: np.random.Generator) -> "CouplingTable":
        return CouplingTable(self._store)

    def _add(self, places: Any, effort: int) -> None:
        self._nodes |= {float(place): self._store.node(float(place), effort) for place in places}
        self._places = np.array(sorted(self._nodes))
        _, means, variances, _ = np.transpose([self._nodes[place] for place in self._places])
        secants = np.maximum(np.diff(means) / np.diff(self._places), 0.0)
        # Steeper ends would make a cubic turn back.
        slopes = np.minimum(variances, 3 * np.minimum(np.r_[secants, np.inf], np.r_[np.inf, secants]))
        self._spline = scipy.interpolate.CubicHermiteSpline(self._places, means, slopes).antiderivative()

    def _reach(self, eta: Array) -> float:
        """Extends the table to the coupling if it can, and returns the nearest that it holds."""
        places = self._places
        coupling = float(eta[-1])
        if len(places) and places[0] <= coupling <= places[-1]:
            return coupling
        cell = int(np.clip(np.nan_to_num(coupling) // self._spacing, -_MOST_CELLS, _MOST_CELLS))
        wanted = self._spacing * np.arange(min(cell, 0), max(cell, 0) + 2)
        if new := [place for place in wanted if place not in self._nodes]:
            self._add(new, 0)
        return float(np.clip(coupling, self._places[0], self._places[-1]))

    def follow(self, eta: Array, is_settled: bool) -> None:
        coupling = self._reach(eta)
        effort = self._effort * is_settled
        while True:
            first = min(int(self._places.searchsorted(coupling, "right")), len(self._places) - 1) - 1
            low, high = self._places[first : first + 2]
            left, right = self._nodes[low], self._nodes[high]
            variance = max(left.variance, right.variance, (right.mean - left.mean) / (high - low))
            is_worth_halving = is_settled or high - low > _FINEST_ROUGH * self._spacing
            if is_worth_halving and (high - low) ** 2 * variance > _WIDEST**2:
                self._add([(low + high) / 2], 0)
            elif min(left.effort, right.effort) < effort:
                self._add([low, high], effort)
            else:
                return

    def review(self, etas: Array) -> None:
        if self.error(etas) > _WORTH_MORE:
            self._effort = len(_EFFORTS) - 1

    def value(self, eta: Array) -> float:
        held = self._reach(eta)
        beyond = 0.0 if held == eta[-1] else (eta[-1] - held) * self._spline(held, 1)
        return float(self._spline(held) + beyond)

    def gradient(self, eta: Array) -> Array:
        held = self._reach(eta)
        return np.append(np.zeros(len(eta) - 1), self._spline(held, 1))

    def curvature(self, eta: Array) -> Array:
        held = self._reach(eta)
        return np.diag(np.append(np.zeros(len(eta) - 1), max(self._spline(held, 2), 0.0)))

    def error(self, etas: Array) -> float:
        """To first order: an error in log Z moves the mean by its covariance with the coupling."""
        couplings = np.clip(etas[:, -1], self._places[0], self._places[-1])
        scores = (couplings - couplings.mean()) / max(couplings.std(), 1e-300)
        errors = np.diag([self._nodes[place].error for place in self._places])
        effects = scipy.interpolate.make_interp_spline(self._places, errors, k=1).antiderivative()(couplings)
        return float(np.linalg.norm(scores @ effects / len(scores)))

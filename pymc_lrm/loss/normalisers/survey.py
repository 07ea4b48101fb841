"""log Z over several parameters, from runs of the simulator at places that the chain has been.

With few parameters or few sites the runs are reweighted, which can give any shape. Otherwise they are pooled
into one quadratic. Far from them all neither says anything, so a wall rises there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.families.capabilities import HiddenField
from pymc_lrm.loss.likelihood.ensembles import Ensemble, covariance_of
from pymc_lrm.loss.likelihood.reweighting import pooled_states
from pymc_lrm.sites.likelihoods import Normaliser

_FEW_PARAMETERS = 3
_FEW_SITES = 100
_MOST_RUNS = 120
_SPREAD_RUNS = 12  # for a quadratic, added one at a time so that they lie all over the posterior
_STEPS_BETWEEN = 12
_SWEEPS = 400  # of a run, at least
_WORK = 2e5  # site updates of a run, at least
_KEPT = 200
_WALL = 3.0  # standard errors beyond the distance at which a new run is made
_FLOOR = 0.25  # added to each variance, since a run may never see a statistic vary
_SEARCH_FLOOR = 0.02  # likewise for each site, in the short runs of the search
_GROUPS = 6  # each left out in turn


@dataclass(frozen=True)
class _Expansion:
    point: Array
    mean: Array
    information: Array

    def log_sums(self, etas: Array) -> Array:
        gaps = etas - self.point
        return gaps @ self.mean + 0.5 * np.sum(gaps @ self.information * gaps, axis=-1)

    def log_sum_and_mean(self, eta: Array) -> tuple[float, Array]:
        return float(self.log_sums(eta)), self.mean + self.information @ (eta - self.point)

    def covariance(self, eta: Array) -> Array:
        return self.information


class Survey:
    def __init__(self, hidden: HiddenField, size: int, rng: np.random.Generator) -> None:
        self._hidden = hidden
        self._size = size
        self._rng = rng
        self._state = hidden.tracer.start
        self._is_reweighted = size <= _FEW_PARAMETERS or hidden.tracer.cost <= _FEW_SITES
        self._radius = 1 + 0.35 * size if self._is_reweighted else 2 + 1.5 * math.sqrt(size)
        self._runs: list[Ensemble] = []
        self._places = np.empty((0, size))
        self._metrics = np.empty((0, size, size))
        self._steps = 0
        self._fitted: Normaliser | None = None

    def fresh(self, rng: np.random.Generator) -> "Survey":
        return Survey(self._hidden, self._size, rng)

    def _run(self, eta: Array, sweeps: int, keep: int) -> Ensemble:
        burn = sweeps // 4
        self._state, path = self._hidden.tracer.run(self._state, eta, self._rng, burn + sweeps)
        return Ensemble(eta.copy(), path[burn:].mean(axis=0), path[burn :: max(sweeps // keep, 1)])

    def follow(self, eta: Array, is_settled: bool) -> None:
        if not is_settled:
            self._search(eta)
            return
        self._steps += 1
        is_due = not self._is_reweighted and len(self._runs) < min(self._steps / _STEPS_BETWEEN, _SPREAD_RUNS)
        if len(self._runs) < _MOST_RUNS and (is_due or self._nearest(eta)[0] > self._radius):
            sweeps = max(_SWEEPS, int(_WORK / self._hidden.tracer.cost))
            self._runs.append(self._run(eta, sweeps, max(_KEPT, sweeps // 4)))
            metric = covariance_of(self._runs[-1:]) + _FLOOR * np.eye(self._size)
            self._places = np.vstack([self._places, eta])
            self._metrics = np.vstack([self._metrics, metric[None]])
            self._fitted = self._fit(self._runs)

    def _search(self, eta: Array) -> None:
        """A quadratic from a short run, twice as stiff as it should be, so that no step overshoots."""
        run = self._run(eta, 8 + self._size, _KEPT)
        floor = _FLOOR + _SEARCH_FLOOR * self._hidden.tracer.cost
        information = 2 * covariance_of([run]) + floor * np.eye(self._size)
        earlier = information if self._fitted is None else self._fitted.covariance(eta)
        self._fitted = _Expansion(run.eta, run.mean, (information + earlier) / 2)

    def _fit(self, runs: Sequence[Ensemble]) -> Normaliser:
        if self._is_reweighted:
            return pooled_states(runs, self._hidden.tracer.mirror)
        point, mean = np.mean([(run.eta, run.mean) for run in runs], axis=0)
        return _Expansion(point, mean, np.mean([covariance_of([run]) for run in runs], axis=0))

    def _nearest(self, eta: Array) -> tuple[float, Array]:
        """The distance from the nearest run, in its standard errors, and the gradient of that."""
        if not self._runs:
            return math.inf, np.zeros(self._size)
        gaps = eta - self._places
        pulls = (self._metrics @ gaps[..., None])[..., 0]
        squares = np.sum(gaps * pulls, axis=1)
        distance = math.sqrt(max(squares.min(), 1e-300))
        return distance, pulls[squares.argmin()] / distance

    def _with_wall(self, eta: Array) -> tuple[float, Array]:
        if self._fitted is None:
            self._search(eta)
        assert self._fitted is not None
        value, gradient = self._fitted.log_sum_and_mean(eta)
        distance, outwards = self._nearest(eta)
        excess = max(distance - self._radius - _WALL, 0.0) if self._runs else 0.0
        return value + excess**2, gradient + 2 * excess * outwards

    def review(self, etas: Array) -> None:
        """More runs come only as the chain finds new places."""

    def value(self, eta: Array) -> float:
        return self._with_wall(eta)[0]

    def gradient(self, eta: Array) -> Array:
        return self._with_wall(eta)[1]

    def curvature(self, eta: Array) -> Array:
        assert self._fitted is not None
        return self._fitted.covariance(eta)

    def error(self, etas: Array) -> float:
        """By the jackknife. It is infinite if the runs gave out before they covered the draws."""
        draws = etas[:: max(1, len(etas) // 200)]
        if len(self._runs) == _MOST_RUNS and any(self._nearest(x)[0] > self._radius + _WALL for x in draws):
            return math.inf
        assert self._fitted is not None
        scores = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-9)
        whole = self._fitted.log_sums(draws)
        changes = [whole - self._fit(self._without(group)).log_sums(draws) for group in range(_GROUPS)]
        means = scipy.special.softmax(changes, axis=1) @ scores
        return float(np.sqrt((_GROUPS - 1) * means.var(axis=0).max()))

    def _without(self, group: int) -> list[Ensemble]:
        """Reweighting needs all runs, for their overlap. A quadratic loses some, which tests its shape."""
        if not self._is_reweighted and len(self._runs) >= _GROUPS:
            return [run for k, run in enumerate(self._runs) if k % _GROUPS != group]
        parts = [run.kept[np.arange(len(run.kept)) * _GROUPS // len(run.kept) != group] for run in self._runs]
        return [Ensemble(run.eta, x.mean(axis=0), x) for run, x in zip(self._runs, parts, strict=True)]

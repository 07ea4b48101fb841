"""The independence sampler: proposals from one heavy-tailed fit, each kept or not by the exact density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import lenient_cholesky

Density = Callable[[Array], Array]  # the log, at each row

_SHARES = np.array([0.9, 0.1])  # of a light-tailed t for the bulk, and a heavy-tailed one that bounds weights
_HEAVY = 3.0  # degrees of freedom
_MOST_TRIES = 100  # for each point
_MOST_ROUNDS = 10
_ALIKE = 0.1  # standard deviations
_FEW = 5  # parameters, for which even one large weight points the way
_HOPELESS = 0.01  # acceptance, below which the weights say too little to adapt by
_GOOD = 0.6
LEAST_ACCEPTANCE = 0.25


class Weighted(NamedTuple):
    points: Array
    log_weights: Array


@dataclass(frozen=True)
class Proposal:
    """A mixture of two multivariate t's, with about this mean and covariance."""

    mean: Array
    covariance: Array

    def weighted(self, rng: np.random.Generator, density: Density, size: int) -> Weighted:
        """Points with no density are drawn again, which only scales the proposal. It may give up short."""
        found = Weighted(np.empty((0, len(self.mean))), np.empty(0))
        tried = 0
        while (held := len(found.points)) < size and tried < _MOST_TRIES * size:
            more = min(math.ceil((size - held) * (tried + 1) / (held + 1)), 4 * size)
            new = self._anywhere(rng, density, more)
            usable = new.log_weights > -np.inf
            found = Weighted(
                *(np.concatenate([x, y[usable]])[:size] for x, y in zip(found, new, strict=True))
            )
            tried += more
        return found

    def _anywhere(self, rng: np.random.Generator, density: Density, size: int) -> Weighted:
        dimension = len(self.mean)
        light = 6.0 + 4 * dimension  # a fixed number would spread the radius ever wider than a Gaussian's
        freedoms = np.array([light, _HEAVY])
        freedom = freedoms[(rng.random(size) < _SHARES[1]).astype(int)]
        noise = rng.standard_normal((size, dimension)) * np.sqrt(freedom / rng.chisquare(freedom))[:, None]
        points = self.mean + noise @ lenient_cholesky(self.covariance * (light - 2) / light).T
        powers = (freedoms + dimension) / 2
        peaks = scipy.special.gammaln(powers) - scipy.special.gammaln(freedoms / 2)
        peaks += np.log(_SHARES) - dimension / 2 * np.log(freedoms)
        each = peaks - powers * np.log1p(np.sum(noise**2, axis=1, keepdims=True) / freedoms)
        return Weighted(points, density(points) - np.logaddexp(*each.T))

    def is_like(self, other: "Proposal") -> bool:
        spread = np.sqrt(other.covariance.diagonal())
        changes = np.r_[self.mean - other.mean, np.sqrt(self.covariance.diagonal()) - spread] / np.tile(
            spread, 2
        )
        return bool(np.abs(changes).max() < _ALIKE)

    def adapted(self, points: Array, weights: Array) -> "Proposal":
        """Moved towards the weighted moments, as far as their effective number warrants."""
        effective = 1 / (weights @ weights)
        dimension = len(self.mean)
        mean = weights @ points
        centred = points - mean
        change = (centred.T * weights) @ centred - self.covariance
        return Proposal(
            self.mean + (mean - self.mean) * effective / (effective + dimension),
            self.covariance + change * effective / (effective + dimension**2),
        )


@dataclass(frozen=True)
class Independence:
    density: Density
    proposal: Proposal
    pilot: Weighted
    acceptance: float  # as the pilot foretells it

    @classmethod
    def tuned(cls, rng: np.random.Generator, density: Density, proposal: Proposal) -> "Independence":
        size = min(500 + 50 * len(proposal.mean), 2000)
        for _ in range(_MOST_ROUNDS):
            pilot = proposal.weighted(rng, density, size)
            if len(pilot.points) < size:
                return cls(density, proposal, pilot, 0.0)
            weights = scipy.special.softmax(pilot.log_weights)
            acceptance = _expected_acceptance(weights)
            before, proposal = proposal, proposal.adapted(pilot.points, weights)
            is_hopeless = acceptance < _HOPELESS and len(proposal.mean) > _FEW
            if acceptance > _GOOD or is_hopeless or proposal.is_like(before):
                break
        return cls(density, proposal, pilot, acceptance)

    @property
    def thinning(self) -> int:
        """Proposals for each draw, so that most draws are new."""
        return math.ceil(0.7 / self.acceptance)

    def start(self, rng: np.random.Generator) -> Weighted:
        points, log_weights = self.pilot
        chosen = rng.choice(len(points), 1, p=scipy.special.softmax(log_weights))
        # Its weight belongs to an earlier proposal, so the first new point replaces it.
        return Weighted(points[chosen], np.array([-np.inf]))

    def run(self, rng: np.random.Generator, last: Weighted, size: int) -> tuple[Weighted, float]:
        """The next states of a chain, and the share of proposals accepted."""
        parts = [Weighted(last.points[-1:], last.log_weights[-1:])]
        while (missing := size + 1 - sum(len(part.points) for part in parts)) > 0:
            parts.append(self.proposal.weighted(rng, self.density, missing))
        points, log_weights = map(np.concatenate, zip(*parts, strict=True))
        held = _metropolis(log_weights, rng.standard_exponential(size + 1))
        return Weighted(points[held[1:]], log_weights[held[1:]]), np.count_nonzero(np.diff(held)) / size


def _expected_acceptance(weights: Array) -> float:
    """The mean of the lesser of two weights, relative to the mean weight."""
    size = len(weights)
    return float(np.sort(weights) @ (2 * np.arange(size)[::-1])) / (size - 1)


@kernel
def _metropolis(log_weights: Array, thresholds: Array) -> Array:
    """Which proposal the chain holds after each."""
    held = np.zeros(log_weights.size, np.int64)
    for k in range(1, held.size):
        held[k] = k if log_weights[k] + thresholds[k] > log_weights[held[k - 1]] else held[k - 1]
    return held

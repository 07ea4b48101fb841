"""Independence Metropolis: proposals from one heavy-tailed fit, each kept or not by the exact density.

A proposal is accepted with the ratio of its importance weight to that of the current point, which gives
detailed balance (Liu, Metropolized independent sampling). The chain mixes quickly if those weights are
bounded, so the proposal has a t with three degrees of freedom in it. Proposals do not depend on the chain,
and so a batch of them is evaluated at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import lenient_cholesky
from pymc_lrm.gaussian.hierarchy import State
from pymc_lrm.mcmc.base import Kernel, Trace

Density = Callable[[Array], Array]  # the log, at each row

_SHARES = np.array([0.9, 0.1])  # of a light-tailed t for the bulk, and a heavy-tailed one that bounds weights


class _Settings(NamedTuple):
    """For fitting the proposal. Once a chain runs, the proposal is fixed."""

    heavy_freedom: float = 3.0  # the degrees of freedom of the mixture's heavy-tailed part
    most_tries: int = 100  # for each point, after which the density is taken to be nowhere near

    # The proposal is refitted to its own importance weights until one of these holds.
    most_rounds: int = 10
    good_acceptance: float = 0.6  # at which nearly one proposal for each draw is enough
    least_change: float = 0.1  # in its means and widths, in standard deviations
    hopeless_acceptance: float = 0.01  # below which the weights say too little to adapt by, ...
    few_parameters: int = 5  # ... unless they are so few that even one large weight points the way

    burn_in: int = 30  # draws, most of which are new, so that a chain forgets its first proposal


_SETTINGS = _Settings()


class Weighted(NamedTuple):
    points: Array
    log_densities: Array
    log_weights: Array

    def take(self, places: Array) -> "Weighted":
        return Weighted(*(part[places] for part in self))


@dataclass(frozen=True)
class Proposal:
    """A mixture of two multivariate t's, with about this mean and covariance."""

    mean: Array
    covariance: Array

    def weighted(self, rng: np.random.Generator, density: Density, size: int) -> Weighted:
        """Points with no density are drawn again, which only scales the proposal. It may give up short."""
        found = Weighted(np.empty((0, len(self.mean))), np.empty(0), np.empty(0))
        tried = 0
        while (held := len(found.points)) < size and tried < _SETTINGS.most_tries * size:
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
        freedoms = np.array([light, _SETTINGS.heavy_freedom])
        freedom = freedoms[(rng.random(size) < _SHARES[1]).astype(int)]
        noise = rng.standard_normal((size, dimension)) * np.sqrt(freedom / rng.chisquare(freedom))[:, None]
        points = self.mean + noise @ lenient_cholesky(self.covariance * (light - 2) / light).T
        powers = (freedoms + dimension) / 2
        peaks = scipy.special.gammaln(powers) - scipy.special.gammaln(freedoms / 2)
        peaks += np.log(_SHARES) - dimension / 2 * np.log(freedoms)
        each = peaks - powers * np.log1p(np.sum(noise**2, axis=1, keepdims=True) / freedoms)
        values = density(points)
        return Weighted(points, values, values - np.logaddexp(*each.T))

    def is_like(self, other: "Proposal") -> bool:
        spread = np.sqrt(other.covariance.diagonal())
        moves = self.mean - other.mean
        widenings = np.sqrt(self.covariance.diagonal()) - spread
        return bool(np.max(np.abs([moves, widenings]) / spread) < _SETTINGS.least_change)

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
class IndependenceKernel(Kernel):
    density: Density
    proposal: Proposal
    acceptance: float  # as a pilot sample foretells it
    thin: int = 1  # times as many proposals as that calls for

    name = "independence Metropolis"
    batch = 500
    needs_warm_up = False  # `tuned` has fitted the proposal

    @classmethod
    def tuned(cls, rng: np.random.Generator, density: Density, proposal: Proposal) -> "IndependenceKernel":
        size = min(500 + 50 * len(proposal.mean), 2000)
        for _ in range(_SETTINGS.most_rounds):
            pilot = proposal.weighted(rng, density, size)
            if len(pilot.points) < size:
                return cls(density, proposal, 0.0)
            weights = scipy.special.softmax(pilot.log_weights)
            acceptance = _expected_acceptance(weights)
            before, proposal = proposal, proposal.adapted(pilot.points, weights)
            is_hopeless = (
                acceptance < _SETTINGS.hopeless_acceptance and len(proposal.mean) > _SETTINGS.few_parameters
            )
            if acceptance > _SETTINGS.good_acceptance or is_hopeless or proposal.is_like(before):
                break
        return cls(density, proposal, acceptance)

    @property
    def thinning(self) -> int:
        """Proposals for each draw, so that most draws are new."""
        return self.thin * math.ceil(0.7 / self.acceptance)

    def init(self, rng: np.random.Generator, start: object) -> Weighted:
        """Proposals do not depend on where a chain is, so neither does it matter where it starts."""
        nowhere = Weighted(self.proposal.mean[None], np.array([-np.inf]), np.array([-np.inf]))
        return self.step(rng, nowhere, _SETTINGS.burn_in, True)[
            0
        ]  # its first proposal is sure to be accepted

    def step(
        self, rng: np.random.Generator, state: Weighted, draws: int, is_tuning: bool
    ) -> tuple[Weighted, Trace]:
        """The density is evaluated at all proposals at once, and then they are tested in turn."""
        thin = self.thinning
        parts = [state]
        while (missing := thin * draws + 1 - sum(len(part.points) for part in parts)) > 0:
            parts.append(self.proposal.weighted(rng, self.density, missing))
        proposed = Weighted(*map(np.concatenate, zip(*parts, strict=True)))
        held, chances = _metropolis(proposed.log_weights, rng.standard_exponential(thin * draws + 1))

        kept = proposed.take(held[thin::thin])
        statistics = {
            "lp": kept.log_densities,
            "acceptance_rate": chances[1:].reshape(draws, thin).mean(axis=1),
            "diverging": np.zeros(draws, bool),
        }
        return proposed.take(held[-1:]), Trace(State.of_slabs(kept.points)._asdict(), statistics)


def _expected_acceptance(weights: Array) -> float:
    """The mean of the lesser of two weights, relative to the mean weight."""
    size = len(weights)
    return float(np.sort(weights) @ (2 * np.arange(size)[::-1])) / (size - 1)


@kernel
def _metropolis(log_weights: Array, thresholds: Array) -> tuple[Array, Array]:
    """Which proposal the chain holds after each, and the chance that each had."""
    held = np.zeros(log_weights.size, np.int64)
    chances = np.zeros(log_weights.size)
    for k in range(1, held.size):
        gain = log_weights[k] - log_weights[held[k - 1]]
        chances[k] = math.exp(min(gain, 0.0))
        held[k] = k if gain + thresholds[k] > 0 else held[k - 1]
    return held, chances

"""A distribution of binary and real values that is fitted to draws, and whose density is known."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.gaussian.univariate import LOG_ROOT_TWO_PI

_SHRINKAGES = (0.001, 0.03, 0.15, 0.5, 1.0)  # of the correlations, towards none
_LEAST_CHANCE = 0.05  # of either value of a binary one, as a share of its overall chance


@dataclass(frozen=True)
class FittedProposal:
    """Each value is regressed on those before it. The binary ones come first, and the others are Gaussian."""

    binaries: int
    mean: Array
    slopes: Array  # strictly lower triangular
    sd: Array  # of the residuals

    @classmethod
    def of(cls, draws: Array, binaries: int) -> "FittedProposal":
        """Shrunk by as much as best predicts the last third of the draws from the rest."""
        early, late = np.split(draws, [2 * len(draws) // 3])
        best = _SHRINKAGES[0]
        if draws.shape[1] > 1:
            best = max(_SHRINKAGES, key=lambda x: cls._shrunk(early, binaries, x).log_density(late).sum())
        return cls._shrunk(draws, binaries, best)

    @classmethod
    def _shrunk(cls, draws: Array, binaries: int, shrinkage: float) -> "FittedProposal":
        mean = draws.mean(axis=0)
        covariance = (1 - shrinkage) * (draws - mean).T @ (draws - mean) / len(draws)
        variances = np.maximum(draws.var(axis=0), 1e-300)
        mean[:binaries] = (len(draws) * mean[:binaries] + 1) / (len(draws) + 2)
        variances[:binaries] = mean[:binaries] * (1 - mean[:binaries])
        np.fill_diagonal(covariance, variances)
        root = np.linalg.cholesky(covariance)
        whitener = np.tril(np.linalg.inv(root / root.diagonal()), -1)
        return cls(binaries, mean, -whitener, root.diagonal())

    def _chances(self, predicted: Array, columns: slice | int) -> Array:
        mean = self.mean[columns]
        return np.clip(predicted, _LEAST_CHANCE * mean, 1 - _LEAST_CHANCE * (1 - mean))

    def log_density(self, points: Array) -> Array:
        first, rest = slice(self.binaries), slice(self.binaries, None)
        predicted = self.mean + (points - self.mean) @ self.slopes.T
        chances = self._chances(predicted[:, first], first)
        scores = (points - predicted)[:, rest] / self.sd[rest]
        gaussian = -0.5 * scores**2 - np.log(self.sd[rest]) - LOG_ROOT_TWO_PI
        return np.log(np.where(points[:, first] > 0, chances, 1 - chances)).sum(axis=1) + gaussian.sum(axis=1)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        first, rest = slice(self.binaries), slice(self.binaries, None)
        points = np.empty((size, len(self.mean)))
        gaps = np.empty((self.binaries, size))
        for j in range(self.binaries):
            points[:, j] = rng.random(size) < self._chances(self.mean[j] + self.slopes[j, :j] @ gaps[:j], j)
            gaps[j] = points[:, j] - self.mean[j]
        if reals := len(self.mean) - self.binaries:
            noise = self.slopes[rest, first] @ gaps + self.sd[rest, None] * rng.standard_normal((reals, size))
            moves = scipy.linalg.solve_triangular(np.eye(reals) - self.slopes[rest, rest], noise, lower=True)
            points[:, rest] = self.mean[rest] + moves.T
        return points

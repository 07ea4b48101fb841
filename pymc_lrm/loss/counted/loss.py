"""The paper's loss, with the data's log-ratios read from a table of counts."""

from functools import cached_property

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.loss.calibration.sandwich import Curvature, with_neighbours
from pymc_lrm.loss.counted.comparisons import Comparisons, compare
from pymc_lrm.loss.counted.estimators import CountEstimator, Laplace
from pymc_lrm.loss.counted.matching import Matching
from pymc_lrm.loss.counted.replicates import accumulate, tally_cells
from pymc_lrm.loss.quadratic import Prior, QuadraticLoss, minimise
from pymc_lrm.sites.patterns import Patterns

SPARSE = 0.01  # the share of comparisons with an unseen state at which smoothing starts to bias the fit


class CountedLoss:
    """Λ and ν as functions of the pattern counts, so that a bootstrap replicate is just other counts."""

    def __init__(
        self, patterns: Patterns, estimator: CountEstimator, matching: Matching, prior: Prior
    ) -> None:
        self.patterns, self.estimator, self.prior = patterns, estimator, prior
        self.comparisons, self.n = compare(patterns, matching), patterns.n

    @cached_property
    def unseen_share(self) -> float:
        """The share of comparisons whose alternative never occurs in the data."""
        unseen = total = 0.0
        for block in self.comparisons:
            mass = self.patterns.mass[block.patterns]
            unseen += mass @ (block.cells.tally(self.patterns.counts)[block.there] == 0)
            total += mass.sum()
        return unseen / total if total else 1.0

    @cached_property
    def loss(self) -> QuadraticLoss:
        size, n = self.patterns.size, self.patterns.n
        matrix, vector = np.zeros((size, size)), np.zeros(size)
        for block in self.comparisons:
            (differences, base), (weights, log_ratios) = block.differences(), self.log_ratios(block)
            weighted = differences.T * (weights / n)
            matrix[block.columns[:, None], block.columns] += weighted @ differences
            vector[block.columns] += weighted @ (log_ratios - base)
        return QuadraticLoss(matrix, vector, round(n))

    @cached_property
    def _minimum(self) -> tuple[Array, Array, Array]:
        return minimise(self.loss.matrix, self.loss.vector, self.prior)

    @property
    def unidentified(self) -> Array:
        return self.prior.involved(self._minimum[2])

    @property
    def centre(self) -> Array:
        return self.prior.point(self.theta)

    @property
    def theta(self) -> Array:
        """A minimiser, in the prior's coordinates."""
        return self._minimum[0]

    def log_ratios(self, block: Comparisons) -> tuple[Array, Array]:
        """Each comparison's weight in n times the loss, and the data's log-ratio."""
        here, there = self._logs(block, block.cells.tally(self.patterns.counts)[:, None])
        with np.errstate(invalid="ignore"):
            log_ratios = there[block.there, 0] - here[block.here, 0]
        kept = np.isfinite(log_ratios)
        return kept * block.shares * self.patterns.mass[block.patterns], np.where(kept, log_ratios, 0.0)

    def replicates(self, counts: Array) -> tuple[Array, Array]:
        """Λ and ν for each row of pattern counts."""
        size, weights, counts = self.patterns.size, self.patterns.weights, counts.T.copy()
        matrices, vectors = np.zeros((counts.shape[1], size, size)), np.zeros((counts.shape[1], size))
        mass = (counts if weights is None else counts * weights[:, None]) / self.patterns.n
        for block in self.comparisons:
            logs = self._logs(block, tally_cells(counts, block.cells.of_pattern, len(block.cells.values)))
            moves = block.patterns, block.here, block.there, block.shares
            differences, base = map(np.ascontiguousarray, block.differences())
            accumulate(mass, *logs, moves, differences, base, block.columns, matrices, vectors)
        return matrices, vectors

    def _logs(self, block: Comparisons, tallies: Array) -> tuple[Array, Array]:
        """The cells' log-probabilities, as origins and as alternatives: not finite where they are unusable.

        ``tallies`` has a column for each data set, and is overwritten.
        """
        seen = tallies > 0 if (trim := getattr(self.estimator, "trim", 0.0)) else None
        smoothed = self._smoothed(block, tallies)
        trimmed = None if seen is None else _trimmed(block, smoothed, seen, trim)
        with np.errstate(divide="ignore"):
            logs = np.log(smoothed, out=smoothed)
        return logs, logs if trimmed is None else np.where(trimmed, np.nan, logs)

    def _smoothed(self, block: Comparisons, tallies: Array) -> Array:
        if type(self.estimator) is Laplace:  # all data sets at once
            return np.add(tallies, self.estimator.alpha, out=tallies)
        cells = block.cells.values, block.cells.contexts
        smoothed = np.array([self.estimator.smooth(own.copy(), *cells) for own in tallies.T], dtype=float).T
        if smoothed.shape != tallies.shape or not np.all(np.isfinite(smoothed) & (smoothed >= 0)):
            raise ValueError("ratios.smooth must return one finite, non-negative number for each count.")
        return smoothed.copy()

    def curvature(self) -> Curvature:
        """By the delta method: an observation moves the loss through its own terms and through the counts."""
        if not isinstance(self.estimator, Laplace):
            raise ValueError(
                f"Sandwich() needs Laplace or Direct ratios, not {self.estimator!r}. Use Bootstrap()."
            )
        counts, n, kept = self.patterns.counts, self.patterns.n, self._minimum[1]
        if n <= len(kept):
            raise ValueError(f"Sandwich() on counted ratios needs n > p, but n={n:g} and p={len(kept)}.")
        scores = np.zeros((len(counts), self.patterns.size))
        for block in self.comparisons:
            scores[:, block.columns] += self._influence(block, self.estimator.alpha)
        scores -= counts @ scores / n
        meat = with_neighbours((scores.T * counts) @ scores, scores, self.patterns) * n / (n - len(kept))
        information = 2 * n * self.loss.matrix
        gradient = 2 * n * self.loss.vector - information @ self.centre
        return Curvature(self.centre, gradient, information, meat, kept)

    def _influence(self, block: Comparisons, alpha: float) -> Array:
        counts = self.patterns.counts
        differences, base = block.differences()
        weights, log_ratios = self.log_ratios(block)
        pulls = 2 * weights[:, None] * differences
        residuals = log_ratios - base - differences @ self.centre[block.columns]
        own = np.zeros((len(counts), len(block.columns)))
        np.add.at(own, block.patterns, pulls * residuals[:, None])
        through_cells = np.zeros((len(block.cells.values), len(block.columns)))
        np.add.at(through_cells, block.there, pulls)
        np.add.at(through_cells, block.here, -pulls)
        smoothed = block.cells.tally(counts)[block.cells.of_pattern] + alpha
        return own / counts[:, None] + through_cells[block.cells.of_pattern] / smoothed[:, None]


def _trimmed(block: Comparisons, smoothed: Array, seen: Array, trim: float) -> Array:
    """The cells at or below the quantile of the conditional probabilities in the contexts that occur."""
    context, columns = np.unique(block.cells.contexts, return_inverse=True)[1], []
    for own, occurs in zip(smoothed.T, seen.T, strict=True):
        probabilities = own / np.maximum(np.bincount(context, own), 1e-300)[context]
        columns.append(
            probabilities <= np.quantile(probabilities[np.bincount(context, occurs)[context] > 0], trim)
        )
    return np.stack(columns, axis=1)

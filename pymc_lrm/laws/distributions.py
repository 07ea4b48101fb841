"""The distribution of each row's count: its law, with any added zeros and truncation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.laws.base import Law, Links, count_totals, outer
from pymc_lrm.laws.probabilities import log_probabilities

_LEAST_CHANCE = 1e-300
_MOST_LOG_SUM = 700.0  # whose exponential does not yet overflow


@dataclass(frozen=True)
class RowDistributions:
    links: Links
    predictors: Array  # a row for each predictor

    @cached_property
    def law(self) -> Law:
        return self.links.law(self.links, *self.predictors[:2])

    @property
    def _log_odds(self) -> Array | float:
        """The log odds of an added zero."""
        return self.predictors[2] if self.links.adds_zeros else -np.inf

    @property
    def _positive(self) -> Array:
        """The probability that the law gives no zero."""
        return -np.expm1(-self.law.log_sum[0])

    @property
    def _share(self) -> Array | float:
        """The factor on the law's probability of each positive count."""
        return scipy.special.expit(-self._log_odds) / (self._positive if self.links.is_truncated else 1.0)

    @cached_property
    def mean(self) -> Array:
        return self._share * self.law.mean

    def log_probability(self, counts: Array) -> Array:
        return self.with_scores(count_totals(counts))[0]

    def with_scores(self, totals: Array) -> tuple[Array, Array]:
        """Each row's log-probability, and its derivatives in the predictors."""
        scores = np.array(self.predictors, dtype=float, order="C")
        links = self.links
        return log_probabilities(
            links.adds_zeros, links.is_truncated, scores, self.law.terms(totals), totals
        ), scores

    def cdf(self, counts: Array) -> Array:
        return np.where(counts < 0, 0.0, 1 - self._share * self.law.survival(counts))

    def draw(self, rng: np.random.Generator) -> Array:
        counts = self.law.draw_positive(rng) if self.links.is_truncated else self.law.draw(rng)
        if self.links.adds_zeros:
            counts[rng.logistic(size=len(counts)) < self._log_odds] = 0
        return counts

    def _padded(self, array: Array) -> Array:
        """From the law's two predictors to all, on every axis but that of the rows."""
        if not self.links.adds_zeros:
            return array
        return np.pad(array, [(0, 1)] * (array.ndim - 1) + [(0, 0)])

    @cached_property
    def log_mean_slopes(self) -> Array:
        """The derivatives of the log of `mean` in the predictors."""
        slopes = self.law.log_mean_slopes
        if self.links.is_truncated:
            slopes = slopes - self.law.log_sum[1:] / np.expm1(np.minimum(self.law.log_sum[0], _MOST_LOG_SUM))
        slopes = self._padded(slopes)
        if self.links.adds_zeros:
            slopes[2] = -scipy.special.expit(self._log_odds)
        return slopes

    def information(self, zeros: Array, positives: Array) -> Array:
        """Fisher's, by pair of predictors and row, for so many counts of each kind.

        Where zeros are special it is taken given which counts are positive, which is nearer the curvature.
        """
        if not (self.links.adds_zeros or self.links.is_truncated):
            return (zeros + positives) * self.law.information
        zero = np.exp(-self.law.log_sum[0])
        slopes = self.law.log_sum[1:] / self._positive
        truncated = self._padded(_semidefinite(self.law.information / self._positive - zero * outer(slopes)))
        if not self.links.adds_zeros:
            return positives * truncated
        return positives * truncated + (zeros + positives) * self._information_of_a_zero(zero, slopes)

    def _information_of_a_zero(self, zero: Array, slopes: Array) -> Array:
        """That of the Bernoulli variable, which is ∇ log P(positive) squared, times its odds."""
        not_added = scipy.special.expit(-self._log_odds)
        added = scipy.special.expit(self._log_odds)
        own_zero = 0.0 if self.links.is_truncated else zero
        chance = not_added * (1.0 if self.links.is_truncated else self._positive)
        gradient = np.vstack([slopes * own_zero, -added])
        return outer(gradient) * chance / np.maximum(added + not_added * own_zero, _LEAST_CHANCE)


def _semidefinite(pairs: Array) -> Array:
    """In place. Where nearly every positive count is 1, rounding is all that a difference leaves."""
    for own in range(2):
        pairs[own, own] = np.maximum(pairs[own, own], 0.0)
    most = np.sqrt(pairs[0, 0] * pairs[1, 1])
    pairs[0, 1] = pairs[1, 0] = np.clip(pairs[0, 1], -most, most)
    return pairs

"""The distribution of each row's count, given its predictors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.sites.cmp import table
from pymc_lrm.sites.cmp.draws import draw_counts, require_drawn
from pymc_lrm.sites.cmp.sums import Moments, moments
from pymc_lrm.sites.cmp.tails import log_cdfs, quantiles

FAINT = -15.0  # a log rate below which log Z is the rate, to more digits than a sum of the terms keeps


class Links(NamedTuple):
    """What the predictors are: a location, a dispersion, and perhaps the log odds of a zero.

    Zeros that are added to a Conway-Maxwell-Poisson *count part* inflate it. If it is truncated, they are
    the only ones, and the model is a hurdle.
    """

    by_mean: bool = False  # whether the location is the log of the count part's mean, or of its rate
    log_dispersion: bool = False
    adds_zeros: bool = False
    is_truncated: bool = False  # whether the count part is conditioned on being positive

    @property
    def predictors(self) -> int:
        return 2 + self.adds_zeros


@dataclass(frozen=True)
class CountLaw:
    links: Links
    predictors: Array  # a row for each predictor

    @cached_property
    def dispersion(self) -> Array:
        return np.exp(self.predictors[1]) if self.links.log_dispersion else self.predictors[1]

    @cached_property
    def log_rate(self) -> Array:
        location = self.predictors[0]
        return table.log_rates(location, self.dispersion)[0] if self.links.by_mean else location

    @cached_property
    def _sums(self) -> Array:
        sums = table.log_sums(self.log_rate, self.dispersion)[:2]
        return np.where(self.log_rate < FAINT, np.exp(np.minimum(self.log_rate, 0)), sums)

    @property
    def _log_sum(self) -> Array:
        return self._sums[0]

    @property
    def _log_odds(self) -> Array:
        """Of an added zero."""
        return self.predictors[2] if self.links.adds_zeros else np.full(len(self.dispersion), -np.inf)

    @property
    def _kept(self) -> Array | float:
        """The probability that truncation leaves of the count part."""
        return -np.expm1(-self._log_sum) if self.links.is_truncated else 1.0

    @cached_property
    def mean(self) -> Array:
        """The expected count, with any added zeros and truncation."""
        plain = np.exp(self.predictors[0]) if self.links.by_mean else self._sums[1]
        return scipy.special.expit(-self._log_odds) * plain / self._kept

    def log_probability(self, counts: Array) -> Array:
        count_part = counts * self.log_rate - self.dispersion * scipy.special.gammaln(counts + 1)
        count_part -= self._log_sum + np.log(self._kept)
        if self.links.is_truncated:
            count_part[counts == 0] = -np.inf
        added = np.where(counts == 0, self._log_odds, -np.inf)
        return np.logaddexp(added, count_part) - np.logaddexp(0, self._log_odds)

    def cdf(self, counts: Array) -> Array:
        above = -np.expm1(log_cdfs(counts.astype(float), self.log_rate, self.dispersion)[0])
        return np.where(counts < 0, 0.0, 1 - scipy.special.expit(-self._log_odds) * above / self._kept)

    def draw(self, rng: np.random.Generator) -> Array:
        counts = require_drawn(draw_counts(rng, self.log_rate, self.dispersion))
        if self.links.is_truncated:
            again = counts == 0
            chances = rng.uniform(np.exp(-self._log_sum[again]), 1)
            redrawn = quantiles(chances, self.log_rate[again], self.dispersion[again])
            counts[again] = np.where(np.isfinite(redrawn) & (redrawn > 0), redrawn, 1)
        if self.links.adds_zeros:
            counts[rng.logistic(size=len(counts)) < self._log_odds] = 0
        return counts

    @cached_property
    def _moments(self) -> Moments:
        return moments(np.maximum(self.log_rate, FAINT), self.dispersion)

    def _pulled(self, by_rate: Array | float, by_dispersion: Array | float) -> Array:
        """Derivatives in the log rate and the dispersion, as derivatives in the predictors."""
        found = self._moments
        out = np.zeros(self.predictors.shape)
        out[0] = by_rate
        out[1] = by_dispersion
        if self.links.by_mean:
            out[1] += out[0] * found.slope
            out[0] *= found.mean / found.variance
        if self.links.log_dispersion:
            out[1] *= self.dispersion
        return out

    @property
    def _log_sum_slopes(self) -> Array:
        return self._pulled(self._moments.mean, -self._moments.mean_log_factorial)

    @cached_property
    def log_mean_slopes(self) -> Array:
        """The derivatives of the log of `mean` in the predictors."""
        slopes = np.zeros(self.predictors.shape)
        if self.links.by_mean:
            slopes[0] = 1.0
        else:
            slopes += self._pulled(1.0, -self._moments.slope) * self._moments.variance / self._moments.mean
        if self.links.is_truncated:
            slopes -= self._log_sum_slopes / np.expm1(np.minimum(self._moments.log_sum, 700))
        if self.links.adds_zeros:
            slopes[2] = -scipy.special.expit(self._log_odds)
        return slopes

    def information(self, zeros: Array, positives: Array) -> Array:
        """Fisher's, by pair of predictors and row, for so many counts of each kind.

        Where zeros are special it is taken given which counts are positive, which is nearer the curvature.
        """
        found = self._moments
        covariance = found.variance * _square(self._pulled(1.0, -found.slope))
        covariance += found.residual_variance * _square(self._pulled(0.0, 1.0))
        if not (self.links.adds_zeros or self.links.is_truncated):
            return (zeros + positives) * covariance
        positive = -np.expm1(-found.log_sum)
        truncated = covariance / positive - np.exp(-found.log_sum) * _square(self._log_sum_slopes / positive)
        if not self.links.adds_zeros:
            return positives * truncated
        return positives * truncated + (zeros + positives) * self._information_of_a_zero(positive)

    def _information_of_a_zero(self, positive: Array) -> Array:
        """That of the Bernoulli variable, which is ∇ log P(positive) squared, times its odds."""
        not_added = scipy.special.expit(-self._log_odds)
        added = scipy.special.expit(self._log_odds)
        own_zero = 0.0 if self.links.is_truncated else np.exp(-self._moments.log_sum)
        slopes = self._log_sum_slopes * own_zero / positive
        slopes[2] = -added
        chance = not_added * (1.0 if self.links.is_truncated else positive)
        return _square(slopes) * chance / np.maximum(added + not_added * own_zero, 1e-300)


def _square(vectors: Array) -> Array:
    return vectors[:, None] * vectors

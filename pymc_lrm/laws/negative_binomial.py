"""The negative binomial law of mean μ and size k, whose variance is μ + αμ², with α = 1/k.

w(y) = (μ / (1 + αμ))ʸ ∏ⱼ (1 + αj) / y!, over j < y, and log Z = log(1 + αμ) / α. Both are smooth through
α = 0, which is the Poisson law, and are computed so that they lose no digits there.

A shared size is sampled as the *overdispersion*, log(1 + α). Near the Poisson limit that is α, in which the
posterior is a Gaussian cut off at 0, whereas in log k it has a flat tail. For a small size it is −log k, in
which the ridge of a truncated law is straight.
"""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import leaf_kernel, vector_kernel
from pymc_lrm.cmp.table import floored
from pymc_lrm.laws.base import (
    COUNTS,
    FACTORIALS,
    LOCATION,
    LOG_SUM,
    LOG_WEIGHT,
    POSITIVES,
    SPREAD,
    TERMS,
    Law,
    LawKernel,
    Links,
    Parameter,
    poisson_draws,
)

_REACH = 2.0  # of the overdispersion's prior, which puts 95% on sizes above 0.02, and 4% above 10
_LEAST = 1e-12  # an α that stands for 0 where the size must be finite
_MULTIPLIED = 16  # factors of the product, beyond which Stirling's series is exact to twelve digits
_REMEMBERED = 128  # products, since most rows share their size and many their count
_LOG_EXCESSES = np.arange(-10, 24.1, 0.5)  # of αμ
_LOG_ALPHAS = np.arange(-6, 8.1, 0.5)


def _size(overdispersion: Any) -> Any:
    return 1 / np.expm1(overdispersion)


def _overdispersion(size: Any) -> Any:
    return np.log1p(1 / size)


class NegativeBinomialLaw(Law):
    name = "negative_binomial"
    parameter = Parameter("overdispersion", lambda _: _REACH, _size, _overdispersion)
    can_be_wider = True
    adds_up = False

    @classmethod
    def kernel(cls, links: Links, is_precise: bool = False) -> LawKernel:
        return LawKernel(_terms, (links.log_dispersion,))

    @staticmethod
    def log_dispersion_prior(counts: Array) -> tuple[float, float]:
        """From a size of 1 to one far above the mean, at which the counts are Poisson."""
        middle = float(np.log1p(counts.mean())) / 2
        return middle, 2.5 + middle / 2

    @cached_property
    def _alpha(self) -> Array:
        alpha = np.exp(-self.spreads) if self.links.log_dispersion else np.expm1(self.spreads)
        return np.where(alpha < 0, np.nan, np.maximum(alpha, _LEAST))

    def survival(self, counts: Array) -> Array:
        excess = self._alpha * self.mean
        return scipy.special.betainc(counts + 1, 1 / self._alpha, excess / (1 + excess))

    def draw(self, rng: np.random.Generator) -> Array:
        return poisson_draws(rng, rng.gamma(1 / self._alpha, self._alpha * self.mean))

    def draw_positive(self, rng: np.random.Generator) -> Array:
        """The first event of a Poisson process with a gamma rate, given that there is one, and the rest."""
        alpha = self._alpha
        log_sums = -np.log1p(rng.random(len(alpha)) * np.expm1(-self.log_sum[0]))
        used = np.expm1(alpha * log_sums) / alpha  # of the mean, by the time of that event
        left = np.maximum(self.mean - used, 0.0)
        return 1 + poisson_draws(rng, rng.gamma(1 / alpha + 1, alpha * left / (1 + alpha * used)))

    @property
    def information(self) -> Array:
        """The mean and the size are orthogonal."""
        alpha = self._alpha
        of_the_mean = self.mean / (1 + alpha * self.mean)
        at = (
            np.clip(np.log(alpha * self.mean), *_LOG_EXCESSES[[0, -1]]),
            np.clip(np.log(alpha), *_LOG_ALPHAS[[0, -1]]),
        )
        of_alpha = _bound(alpha, self.mean) * np.exp(_log_gain_over_bound().ev(*at))
        gain = alpha if self.links.log_dispersion else 1 + alpha
        return np.eye(2)[..., None] * np.array([of_the_mean, gain**2 * of_alpha])


def _bound(alpha: Array, mean: Array) -> Array:
    """What the first two moments of a count say of α, which is all that it says as α or μ goes to 0."""
    return (mean / (1 + alpha * mean)) ** 2 / (2 * (1 + alpha))


@cache
def _log_gain_over_bound() -> Any:
    """A spline in log αμ and log α, since the information of the size is an infinite series.

    It is ψ′(k) − E ψ′(k + y) − μ / (k(k + μ)). Each part is a Laplace transform, given the law's generating
    function, and the trapezoidal rule in log t sums the three as one.
    """
    alpha = np.exp(_LOG_ALPHAS)
    mean = np.exp(_LOG_EXCESSES)[:, None] / alpha
    step = 0.5
    t = np.exp(np.arange(-20, 4, step))[:, None, None] * alpha
    shortfall = -np.expm1(-t)
    moved = -np.expm1(-np.log1p(alpha * mean * shortfall) / alpha)
    integrand = t * np.exp(-t / alpha) * (t / shortfall * moved + np.expm1(-mean * t))
    gain = step * integrand.sum(axis=0) / alpha**4 / _bound(alpha, mean)
    return scipy.interpolate.RectBivariateSpline(_LOG_EXCESSES, _LOG_ALPHAS, np.log(gain))


@leaf_kernel
def _log_ratio(x: float) -> tuple[float, float]:
    """log(1 + x) / x, and its derivative."""
    if x < 1e-3:
        return 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), -1 / 2 + x * (
            2 / 3 - x * (3 / 4 - x * 4 / 5)
        )
    whole = 1 + x
    ratio = math.log(whole) / (whole - 1)  # the same rounding above and below, and quicker than log1p
    return ratio, (1 / whole - ratio) / x


@leaf_kernel
def _stirling(count: float, alpha: float) -> tuple[float, float]:
    """log Γ(k + count) − count·log k, less what depends on k alone, and its derivative in α."""
    ratio, slope = _log_ratio(alpha * count)
    shrunk = 1 / (1 + alpha * count)
    r = alpha * shrunk  # 1 / (k + count)
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260 - r * r / 1680)))
    series_slope = 1 / 12 - r * r * (1 / 120 - r * r * (1 / 252 - r * r / 240))
    value = count * (ratio - 1 + (count - 0.5) * alpha * ratio) + series
    return value, count * (count * slope + (count - 0.5) * shrunk) + series_slope * shrunk * shrunk


@leaf_kernel
def _log_product(count: float, alpha: float) -> tuple[float, float]:
    """Σ log(1 + αj) over j < count, and its derivative in α."""
    product = 1.0
    derivative = 0.0
    for j in range(1, int(min(count, _MULTIPLIED))):
        derivative = derivative * (1 + alpha * j) + product * j
        product *= 1 + alpha * j
    if count <= _MULTIPLIED:
        return math.log(product), derivative / product
    upper, lower = _stirling(count, alpha), _stirling(float(_MULTIPLIED), alpha)
    return math.log(product) + upper[0] - lower[0], derivative / product + upper[1] - lower[1]


@vector_kernel
def _terms(arguments: tuple[bool], flat_inputs: Array, flat_terms: Array) -> float:
    """A row's counts are all equal. Neighbouring rows often share their predictors too."""
    (log_dispersion,) = arguments
    inputs = flat_inputs.reshape(TERMS, -1)
    terms = flat_terms.reshape(TERMS, -1)
    products = np.full((_REMEMBERED, 4), -1.0)  # the count and α of each, and its value and derivative
    location = spread = math.nan
    alpha = gain = mean = shrinkage = shrunk = log_odds = log_sum = log_sum_slope = 0.0

    for i in range(inputs.shape[1]):
        if inputs[SPREAD, i] != spread:
            spread, location = inputs[SPREAD, i], math.nan
            alpha = math.exp(-spread) if log_dispersion else math.expm1(spread)
            alpha = alpha if alpha >= 0 else math.nan
            gain = -alpha if log_dispersion else 1 + alpha
        if inputs[LOCATION, i] != location:
            location = inputs[LOCATION, i]
            mean = math.exp(floored(location))
            ratio, slope = _log_ratio(alpha * mean)
            shrinkage = 1 / (1 + alpha * mean)
            shrunk = mean * shrinkage
            log_odds = floored(location) - alpha * mean * ratio
            log_sum, log_sum_slope = mean * ratio, gain * mean * mean * slope
        terms[LOG_SUM, i] = log_sum
        terms[LOG_SUM + 1, i] = shrunk
        terms[LOG_SUM + 2, i] = log_sum_slope

        positives, counts = inputs[POSITIVES, i], inputs[COUNTS, i]
        count = counts if positives in (0.0, 1.0) else np.rint(counts / positives)
        slot = int(count) & (_REMEMBERED - 1)
        if products[slot, 0] != count or products[slot, 1] != alpha:
            products[slot, 0], products[slot, 1] = count, alpha
            products[slot, 2], products[slot, 3] = _log_product(count, alpha)
        terms[LOG_WEIGHT, i] = counts * log_odds + positives * products[slot, 2] - inputs[FACTORIALS, i]
        terms[LOG_WEIGHT + 1, i] = counts * shrinkage
        terms[LOG_WEIGHT + 2, i] = gain * (positives * products[slot, 3] - counts * shrunk)
    return 0.0

"""The Conway-Maxwell-Poisson distribution function, with its gradient and its inverse."""

import math
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.sites.cmp.sums import NEGLIGIBLE, Moments, log_factorial, mode_of, moments_at


class _Part(NamedTuple):
    """The log of a sum of terms, and its derivatives in the log rate and the dispersion."""

    value: float
    by_rate: float
    by_dispersion: float


@kernel
def _tail(start: float, direction: float, log_rate: float, dispersion: float, whole: Moments) -> _Part:
    """The probability from ``start`` away from the mode.

    Where the standard deviation passes 20,000, runs of terms are geometric to nine digits and go together.
    """
    count = start
    distance = 0.0
    log_term = 0.0
    total = counts = log_factorials = 0.0
    while count >= 0 and log_term > NEGLIGIBLE - 8.0:
        run = max(1.0, np.floor(min(1e-4 * math.sqrt(count / (dispersion + 1e-300)), 1e-4 * count)))
        fall = direction * (log_rate - dispersion * math.log(max(count + (1 + direction * run) / 2, 1.0)))
        weight = math.exp(log_term) * (math.expm1(run * fall) / math.expm1(fall) if fall else run)
        middle = count + direction * np.floor(run / 2)
        total += weight
        counts += weight * (middle - whole.mean)
        log_factorials += weight * (log_factorial(middle) - whole.mean_log_factorial)
        distance = distance + run
        log_term = log_term + run * fall
        count = start + direction * distance
    value = start * log_rate - dispersion * log_factorial(start) + math.log(total) - whole.log_sum
    return _Part(min(value, 0.0), counts / total, -log_factorials / total)


@kernel
def _log_cdf(count: float, log_rate: float, dispersion: float, whole: Moments) -> _Part:
    """From its shorter side, so that both tails keep their relative accuracy."""
    if count < 0 or not whole.log_sum < math.inf:
        return _Part(-math.inf, 0.0, 0.0)
    if count == math.inf or log_rate == -math.inf:
        return _Part(0.0, 0.0, 0.0)
    if count < whole.mean - 1 or count < mode_of(log_rate, dispersion, math.inf):
        below = _tail(count, -1.0, log_rate, dispersion, whole)
    else:
        above = _tail(count + 1, 1.0, log_rate, dispersion, whole)
        odds = 1 / math.expm1(-above.value)
        below = _Part(math.log1p(-math.exp(above.value)), -odds * above.by_rate, -odds * above.by_dispersion)
    if dispersion == 0:
        return _Part(math.log(-math.expm1((count + 1) * log_rate)), below.by_rate, below.by_dispersion)
    return below


@kernel
def log_cdfs(value: Array, log_rate: Array, dispersion: Array) -> tuple[Array, Array, Array]:
    """With the derivatives in the log rate and in the dispersion."""
    logs = np.empty(value.size)
    by_rate = np.empty(value.size)
    by_dispersion = np.empty(value.size)
    for i in range(value.size):
        whole = moments_at(log_rate[i], dispersion[i], math.inf)
        logs[i], by_rate[i], by_dispersion[i] = _log_cdf(
            np.floor(value[i]), log_rate[i], dispersion[i], whole
        )
    return logs, by_rate, by_dispersion


@kernel
def _quantile(probability: float, log_rate: float, dispersion: float) -> float:
    """By bisection, between a count that is too low and one that is not."""
    whole = moments_at(log_rate, dispersion, math.inf)
    if not (0 <= probability <= 1 and whole.mean < math.inf):
        return math.nan
    if probability == 1:
        return math.inf
    level = (
        np.log(probability) * (1 + 1e-12) - 2e-16
    )  # so that rounding cannot move the image of a count past it
    low = -1.0
    high = np.ceil(whole.mean)
    stride = np.ceil(math.sqrt(whole.variance)) + 1
    while _log_cdf(high, log_rate, dispersion, whole).value < level:
        low = high
        high += stride
        stride *= 2
    while True:
        middle = np.floor((low + high) / 2)
        if middle in (low, high):
            return high
        if _log_cdf(middle, log_rate, dispersion, whole).value < level:
            low = middle
        else:
            high = middle


@kernel
def quantiles(probability: Array, log_rate: Array, dispersion: Array) -> Array:
    """The least counts at which the distribution function reaches the probabilities."""
    out = np.empty(probability.size)
    for i in range(out.size):
        out[i] = _quantile(probability[i], log_rate[i], dispersion[i])
    return out

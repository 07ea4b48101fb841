"""The log-probability of a row's counts, with added zeros and truncation, and its gradient."""

import math

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel, vector_kernel
from pymc_lrm.laws.base import LOG_SUM, LOG_WEIGHT


@kernel
def _softplus(x: float) -> tuple[float, float]:
    """log(1 + eˣ), and its derivative."""
    small = math.exp(-abs(x))
    return max(x, 0.0) + math.log(1 + small), (1.0 if x > 0 else small) / (1 + small)


@vector_kernel
def _with_special_zeros(
    adds_zeros: bool,
    is_truncated: bool,
    log_odds: Array,
    log_sums: Array,
    zeros: Array,
    positives: Array,
    values: Array,
    uses: Array,
) -> None:
    """Add what zeros and truncation add to the ``values`` of the positive counts.

    ``uses`` becomes minus the derivative in log Z, and ``log_odds`` the derivative in itself.
    """
    last_odds = math.nan
    softened = added = 0.0
    for i in range(values.size):
        log_sum = log_sums[i]
        own = 0.0  # the chance that a zero is the law's own
        if is_truncated and positives[i]:
            values[i] -= positives[i] * np.log(-math.expm1(-log_sum))
            uses[i] += positives[i] / math.expm1(log_sum)
        if not adds_zeros:
            values[i] -= math.inf if zeros[i] else 0.0
            continue
        if log_odds[i] != last_odds:
            last_odds = log_odds[i]
            softened, added = _softplus(last_odds)
        values[i] += zeros[i] * last_odds - (zeros[i] + positives[i]) * softened
        if zeros[i] and not is_truncated:
            gain, own = _softplus(-last_odds - log_sum)
            values[i] += zeros[i] * gain
            uses[i] += zeros[i] * own
        log_odds[i] = zeros[i] * (1 - own) - (zeros[i] + positives[i]) * added


@vector_kernel
def log_probabilities(
    adds_zeros: bool, is_truncated: bool, predictors: Array, terms: Array, totals: Array
) -> Array:
    """Each row's log-probability, from its law's terms. The predictors become the derivatives in them."""
    zeros, positives = totals[0], totals[1]
    has_special_zeros = adds_zeros or is_truncated
    uses = positives.copy()  # of log Z
    if not has_special_zeros:
        uses += zeros

    values = np.empty(uses.size)
    for i in range(values.size):
        values[i] = terms[LOG_WEIGHT, i] - uses[i] * terms[LOG_SUM, i]
    if has_special_zeros:
        _with_special_zeros(
            adds_zeros, is_truncated, predictors[-1], terms[LOG_SUM], zeros, positives, values, uses
        )

    for own in range(2):
        for i in range(values.size):
            predictors[own, i] = terms[LOG_WEIGHT + 1 + own, i] - uses[i] * terms[LOG_SUM + 1 + own, i]
    return values

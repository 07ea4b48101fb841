"""The recursion of a series' log rate: solved, simulated, and as a PyTensor expression."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.sites.cmp.draws import FAILED, draw_count
from pymc_lrm.symbolic.kernel_ops import KernelOp


@kernel
def unrolled(log_past: Array, feedback: float, initial_log_rate: float) -> Array:
    """The recursion solved: log λₜ = intercept·out[t, 0] + past_count·out[t, 1] + out[t, 2]."""
    out = np.empty((log_past.size, 3))
    level = past = 0.0
    start = initial_log_rate
    for time in range(log_past.size):
        out[time, 0] = level = 1 + feedback * level
        out[time, 1] = past = log_past[time] + feedback * past
        out[time, 2] = start = feedback * start
    return out


@kernel
def continue_series(
    rng: np.random.Generator, steps: int, count: int, log_rate: float, eta: Array, feedback: float
) -> Array:
    """Draw the counts that follow a series' last count and log rate."""
    path = np.full(steps, FAILED)
    for time in range(steps):
        log_rate = eta[0] + feedback * log_rate + eta[1] * math.log1p(count)
        path[time] = count = draw_count(rng, log_rate, eta[2], math.inf)
        if count == FAILED:
            break
    return path


@kernel
def _accumulate(terms: Array, weight: Array) -> Array:
    sums = terms.copy()
    for time in range(1, sums.size):
        sums[time] += weight[0] * sums[time - 1]
    return sums


class _Recursion(KernelOp):
    """yₜ = xₜ + weight·yₜ₋₁. A scan would take far longer to compile."""

    function = _accumulate

    def gradient(
        self, inputs: list[Variable], outputs: list[Variable], seeds: list[Variable]
    ) -> list[Variable]:
        backwards = self(seeds[0][::-1], inputs[1])[::-1]
        return [backwards, pt.sum(backwards[1:] * outputs[0][:-1], keepdims=True)]


def symbolic_log_rates(
    eta: Variable, feedback: Variable, log_past: Array, initial_log_rate: float
) -> Variable:
    """Outside ±1 the series has no density, and its log rates would overflow."""
    feedback = pt.clip(feedback, -1, 1)
    start = initial_log_rate * (np.arange(len(log_past)) == 0)
    return _Recursion()(eta[0] + eta[1] * log_past + feedback * start, feedback[None])

"""The Conway-Maxwell-Poisson sums as PyTensor operations."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.sites.cmp_sums import log_cdfs, log_rates_for_means, moment_rows
from pymc_lrm.symbolic.kernel_ops import KernelOp


@kernel
def _moment_vectors(log_rate: Array, dispersion: Array) -> tuple[Array, ...]:
    rows = moment_rows(log_rate, dispersion, np.inf)
    return rows[0].copy(), rows[1].copy(), rows[2].copy(), rows[3].copy(), rows[4].copy()


class MomentsOp(KernelOp):
    """log Z, E k, E log k!, Var k, and the slope of log k! on k. Only log Z has a gradient."""

    function = _moment_vectors
    results = 5

    def gradient(
        self, inputs: list[Variable], outputs: list[Variable], seeds: list[Variable]
    ) -> list[Variable]:
        if not all(isinstance(seed.type, DisconnectedType) for seed in seeds[1:]):
            return super().gradient(inputs, outputs, seeds)
        return [seeds[0] * outputs[1], -seeds[0] * outputs[2]]


class LogRateForMean(KernelOp):
    function = log_rates_for_means

    def gradient(
        self, inputs: list[Variable], outputs: list[Variable], seeds: list[Variable]
    ) -> list[Variable]:
        """By the implicit function theorem: d mean = Var k·(d log rate − slope·dν)."""
        *_, variance, slope = MomentsOp()(outputs[0], inputs[1])
        return [seeds[0] / variance, seeds[0] * slope]


class LogCDF(KernelOp):
    function = log_cdfs


def elementwise(op: KernelOp, *arguments: Any) -> Variable:
    """The first output of an operation on vectors, broadcast over tensors."""
    tensors = pt.broadcast_arrays(*map(pt.as_tensor, arguments))
    like = tensors[0]
    flat = op(*(tensor.ravel() for tensor in tensors), return_list=True)[0]
    return (
        pt.specify_shape(flat.reshape(like.shape, ndim=like.ndim), like.type.shape) if like.ndim else flat[0]
    )

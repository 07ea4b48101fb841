"""``ZeroSumNormal``: independent entries in a basis of the arrays that sum to zero along each axis."""

import math
from functools import reduce

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.rewriter.priors.law import Blend, Draw, Law, Part, require_blendable


def zero_sum_basis(lengths: tuple[int, ...]) -> Array:
    """Orthonormal columns, whose weights are the values of PyMC's zero-sum transform."""
    return reduce(np.kron, map(_along_one_axis, lengths))


def _along_one_axis(length: int) -> Array:
    root = math.sqrt(length)
    return np.vstack([np.eye(length - 1) - 1 / (root + length), np.full(length - 1, -1 / root)])


def zero_sum_normal(draw: Draw) -> Blend:
    _, _, sigma, _ = draw.node.inputs
    axes = draw.node.op.ndim_supp
    require_blendable(math.prod(draw.shape[-axes:]))
    basis = zero_sum_basis(draw.shape[-axes:])
    scale = np.asarray(draw.expand(sigma))  # of length 1 along those axes
    return Blend([Part(Law(0.0, scale.reshape(*scale.shape[:-axes], 1)), basis.shape[1])], basis)

"""Which rule reads which prior."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.tensor.elemwise import DimShuffle

from pymc_lrm.rewriter.priors.autoregressive import autoregression, random_walk
from pymc_lrm.rewriter.priors.law import Blend, Draw, Law
from pymc_lrm.rewriter.priors.multivariate_normal import multivariate_normal
from pymc_lrm.rewriter.priors.scalar import scalar_law
from pymc_lrm.rewriter.priors.spatial import intrinsic_car, proper_car
from pymc_lrm.rewriter.priors.zero_sum import zero_sum_normal

# By the exact class of the Op, since a subclass or a namesake may have any density.
_CORRELATED: dict[type, Callable[[Draw], Law | Blend]] = {
    pm.MvNormal.rv_type: multivariate_normal,
    pm.ZeroSumNormal.rv_type: zero_sum_normal,
    pm.RandomWalk.rv_type: random_walk,
    pm.AR.rv_type: autoregression,
    pm.ICAR.rv_type: intrinsic_car,
    pm.CAR.rv_type: proper_car,
}


def read_prior(draw: Draw) -> Law | Blend:
    op = draw.node.op
    if type(op) in _CORRELATED:
        return _CORRELATED[type(op)](draw)
    if type(op) is DimShuffle and op.is_transpose:  # ``pymc.dims`` draws in an order of its own
        shape = tuple(np.array(draw.shape)[np.argsort(op.new_order)])
        law = scalar_law(draw.node.inputs[0].owner, draw.expand)
        return law.rearranged(shape, lambda array: array.transpose(op.new_order))
    return scalar_law(draw.node, draw.expand)

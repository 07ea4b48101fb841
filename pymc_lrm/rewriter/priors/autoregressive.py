"""Random walks and ``AR``: a start and independent innovations, accumulated along the last axis."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.priors.law import Blend, Draw, Law, Part, require_blendable
from pymc_lrm.rewriter.priors.scalar import scalar_law
from pymc_lrm.rewriter.refusals import UnsuitableError

_MOST_GROWTH = 1e4  # of one innovation's effect; its square is what the posterior loses in precision


def random_walk(draw: Draw) -> Blend:
    start, innovation, _ = draw.node.inputs
    *batch, length = draw.shape
    require_blendable(length)
    time_last = partial(np.moveaxis, source=0, destination=-1)
    parts = [
        Part(_inner_law(tensor, draw).rearranged((steps, *batch), time_last), steps)
        for tensor, steps in ((start, 1), (innovation, length - 1))
    ]
    return Blend(parts, np.tri(length))


def autoregression(draw: Draw) -> Blend:
    rho, sigma, start, *_ = draw.node.inputs
    order = draw.node.op.ar_order
    length = draw.shape[-1]
    require_blendable(length)
    drift = draw.expand(rho)[..., :1] if draw.node.op.constant_term else 0.0
    innovations = Law(drift, np.asarray(draw.expand(sigma))[..., None])
    parts = [Part(_inner_law(start, draw), order), Part(innovations, length - order)]
    return Blend(parts, _responses(rho, order, draw))


def _inner_law(tensor: Variable, draw: Draw) -> Law:
    law = scalar_law(tensor.owner, draw.expand)
    if law.exponentiated or law.mixing is None:
        raise UnsuitableError("has a start or innovations with no Gaussian form")
    return law


def _responses(rho: Variable, order: int, draw: Draw) -> Array:
    """How each value responds to each start and innovation."""
    length = draw.shape[-1]
    lagged = poly.lift(draw.expand(rho))[..., -order:]
    if all(map(poly.is_constant, lagged.flat)):  # also beside a random constant term
        rho = pt.constant(poly.numbers_of(lagged))
    recursion = pt.constant(np.eye(length))
    after_start = np.arange(length)[:, None] >= order
    for lag in range(1, order + 1):
        recursion = recursion - rho[..., lag - order - 1, None, None] * (np.eye(length, k=-lag) * after_start)
    responses = pt.linalg.solve_triangular(recursion, np.eye(length), lower=True, b_ndim=2)
    loading = draw.expand.as_given(responses, f"is a coefficient of the autoregression {draw.name}")
    if not poly.is_random(loading) and not np.abs(loading).max() < _MOST_GROWTH:
        raise UnsuitableError("is an autoregression that explodes")
    return loading

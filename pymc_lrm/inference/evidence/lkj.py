"""The constant of LKJ priors, whose sign PyMC 5 has wrong. No sampler needs it, but an evidence does."""

import math

import numpy as np
import pymc as pm
import scipy
from pymc.distributions import multivariate
from pytensor.graph.basic import Variable

from pymc_lrm.distributions.covariance import lkj_shapes
from pymc_lrm.rewriter.graph.reader import ModelReader

_KINDS = multivariate.LKJCorrRV, multivariate._LKJCholeskyCovRV


def lkj_correction(variable: Variable, reader: ModelReader) -> float:
    """What must be added to PyMC's log-density of any variable. Raises `ValueError` if that is unknown."""
    node = variable.owner
    if not isinstance(node.op, _KINDS):
        return 0.0
    size, concentration, *scales = node.op.dist_params(node)
    if reader.sources(concentration) or any(map(_can_be_negative, scales)):
        raise ValueError(f"For the evidence, {variable.name} needs a fixed eta, and a positive sd_dist.")
    n, eta = (reader.constant(x).item() for x in (size, concentration))
    shapes = lkj_shapes(eta, n)
    right = -np.sum((2 * shapes - 1) * math.log(2) + scipy.special.betaln(shapes, shapes))
    plain = pm.LKJCorr.dist(n=n, eta=eta)
    identity = np.eye(n) if plain.ndim == 2 else np.zeros(len(shapes))
    matrices = math.prod(reader.shape(variable)[: -node.op.ndim_supp])
    return matrices * float(right - pm.logp(plain, identity).eval(mode="FAST_COMPILE"))


def _can_be_negative(scales: Variable) -> bool:
    return bool((pm.draw(scales, 200, random_seed=0, mode="FAST_COMPILE") < 0).any())

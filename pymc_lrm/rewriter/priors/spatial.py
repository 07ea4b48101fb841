"""``ICAR`` and ``CAR``: Gaussian fields whose precision is made from an adjacency matrix."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import is_sparse
from pymc_lrm.rewriter import polynomials as poly
from pymc_lrm.rewriter.priors.law import Blend, Draw, Law, Part, known, require_blendable
from pymc_lrm.rewriter.refusals import UnsuitableError


def intrinsic_car(draw: Draw) -> Blend:
    """In the eigenvectors of the graph's Laplacian: contrasts, the softly fixed sum, and islands' levels.

    PyMC's density leaves out the normaliser σ^−rank, and the posterior must be that of the model as written.
    """
    adjacency, sigma, sum_sd = draw.node.op.dist_params(draw.node)
    weights = _weights(draw.expand(adjacency), draw)
    size = len(weights)
    islands = scipy.sparse.csgraph.connected_components(weights)[0]
    variances, directions = np.linalg.eigh(scipy.sparse.csgraph.laplacian(weights))
    level = np.full((size, 1), size**-0.5)
    free_levels = directions[:, :islands] @ scipy.linalg.null_space(level.T @ directions[:, :islands])
    parts = [
        Part(Law(0.0, draw.expand(sigma), normalised=False), size - islands),
        Part(Law(0.0, known(draw.expand(sum_sd), "zero_sum_stdev") * size**0.5), 1),
        Part(Law(), islands - 1),
    ]
    contrasts = directions[:, islands:] / np.sqrt(variances[islands:])
    return Blend(parts, np.hstack([contrasts, level, free_levels]))


def proper_car(draw: Draw) -> Blend:
    """The precision is τ(D − αW), where D holds the row sums of W."""
    mean, adjacency, alpha, tau, _ = draw.node.op.dist_params(draw.node)
    expand = draw.expand
    weights = _weights(expand(adjacency), draw)
    if not np.allclose(weights, weights.T) or not np.all(weights.sum(axis=0) > 0):
        raise UnsuitableError("has an adjacency that is not symmetric, or a site with no neighbour")
    root = pt.linalg.cholesky(np.diag(weights.sum(axis=0)) - alpha * weights)
    loading = pt.linalg.solve_triangular(root.T, np.eye(len(weights)), lower=False, check_finite=False)
    loading = pt.switch(pt.abs(alpha) < 1, loading, np.nan)  # elsewhere PyMC gives it no density
    entries = expand.as_given(loading, f"sets the strength of the dependence in {draw.name}")
    if not poly.is_random(entries) and not np.isfinite(entries).all():
        raise ValueError(f"The alpha of {draw.name} must lie between -1 and 1.")
    scale = expand.square_root(expand(1 / tau.astype("float64")))
    if scale is None:
        scale = expand.as_given(tau**-0.5, f"is in the precision of {draw.name}, and may be negative")
    return Blend([Part(Law(0.0, scale), len(weights))], entries, expand(mean))


def _weights(adjacency: Any, draw: Draw) -> Array:
    if len(draw.shape) > 1:
        raise UnsuitableError("is a batch of spatial fields")
    require_blendable(draw.shape[0])
    return known(adjacency.toarray() if is_sparse(adjacency) else adjacency, "adjacency")

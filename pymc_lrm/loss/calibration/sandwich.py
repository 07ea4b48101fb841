"""Calibration by the sandwich: give the loss the curvature that matches its minimiser's variance."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import inverse, lenient_cholesky
from pymc_lrm.loss.quadratic import Prior, submatrix
from pymc_lrm.sites.patterns import Patterns

_LEAST_VARIANCE = 0.1  # relative to independent sites


@dataclass(frozen=True)
class Sandwich:
    """Set the loss's curvature to H·J⁻¹·H about the same minimiser.

    H is the loss's own curvature and J the variance of its gradient, with the products of neighbouring
    sites on a lattice or graph. Every direction gets its own rate, so that marginal intervals and joint
    regions both cover. The β reported is their average. It needs no prior and no random numbers.
    """


@dataclass(frozen=True)
class Curvature:
    """A loss about ``centre``, as a log-density: its gradient, H and J."""

    centre: Array
    gradient: Array
    information: Array
    meat: Array
    independent: Array  # coordinates of θ


def with_neighbours(independent: Array, scores: Array, patterns: Patterns) -> Array:
    """The variance of the total score, from what it would be for independent sites.

    In a Markov field the scores of sites that are not neighbours are uncorrelated. On a small graph the
    sum over neighbours can by chance cancel all the variance, so no direction may fall below a floor.
    """
    if patterns.neighbour_products is None:
        return independent
    root = lenient_cholesky(independent)
    whitened = scipy.linalg.solve_triangular(root, scores.T, lower=True, check_finite=False).T
    gains, directions = np.linalg.eigh(patterns.neighbour_products(whitened))
    return (root @ directions * np.maximum(1 + gains, _LEAST_VARIANCE)) @ (root @ directions).T


def sandwich(curvature: Curvature, prior: Prior) -> tuple[Array, Array, float]:
    """The calibrated precision and shift on η, and the average β."""
    kept, information = curvature.independent, curvature.information
    if not len(kept):
        return np.zeros_like(information), np.zeros(len(information)), 1.0
    root = lenient_cholesky(submatrix(prior.restrict(curvature.meat), kept))
    beta = float(np.vdot(inverse(root), submatrix(prior.restrict(information), kept))) / len(kept)
    solve = partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
    standardised = solve(prior.pull(curvature.gradient)[kept])
    if standardised @ standardised > scipy.special.chdtri(len(kept), 1e-6):
        # The prior excludes the data's own optimum. A different rate in each direction would then move the
        # best allowed point far from the loss's, and one rate keeps it.
        return beta * information, beta * (information @ curvature.centre + curvature.gradient), beta
    bread = solve(prior.pull(information).T[kept], overwrite_b=True)
    precision = bread.T @ bread
    return precision, precision @ curvature.centre + bread.T @ standardised, beta

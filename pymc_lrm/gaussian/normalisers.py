"""The constants that samplers leave out of the priors, and that a marginal likelihood needs."""

import math

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import corner
from pymc_lrm.gaussian.hierarchy import Hierarchy, ScalePrior
from pymc_lrm.gaussian.univariate import LOG_ROOT_TWO_PI, log_mass


def log_normaliser(prior: Hierarchy, fixed: Quadratic) -> float:
    """The log of the integral of a proper prior, in the form that the samplers evaluate."""
    is_fixed = np.isnan(prior.log_sd)
    total = _of_fixed(fixed, prior.lower, prior.upper, np.flatnonzero(is_fixed))
    total += _of_slabs(prior, np.flatnonzero(~is_fixed & (prior.group < 0)))  # an indicator brings its own
    total += sum(_of_scale(ScalePrior(*row)) for row in prior.scale_priors)
    for group in np.flatnonzero(prior.learnt):
        odds = prior.odds[group]
        total += scipy.special.betaln(*odds) + math.lgamma(odds.sum() + np.sum(prior.group == group))
    return float(total)


def _of_fixed(fixed: Quadratic, lower: Array, upper: Array, chosen: Array) -> float:
    """Coefficients with a bound, or with no curvature, are independent of the others."""
    curvature = fixed.precision.diagonal()
    is_plain = np.isinf(lower) & np.isinf(upper)
    total = sum(
        _on_interval(curvature[j], fixed.shift[j], lower[j], upper[j]) for j in chosen[~is_plain[chosen]]
    )
    plain = chosen[is_plain[chosen]]
    shift = fixed.shift[plain]
    total += len(plain) * LOG_ROOT_TWO_PI
    if (fixed.precision != 0).sum() == np.count_nonzero(curvature):
        return total + 0.5 * np.sum(shift**2 / curvature[plain] - np.log(curvature[plain]))
    precision = corner(fixed.precision, plain)
    return total + 0.5 * (shift @ np.linalg.solve(precision, shift) - np.linalg.slogdet(precision)[1])


def _on_interval(curvature: float, slope: float, lower: float, upper: float) -> float:
    if curvature:
        mean, root = slope / curvature, math.sqrt(curvature)
        mass = log_mass((lower - mean) * root, (upper - mean) * root)
        return 0.5 * slope * mean + LOG_ROOT_TWO_PI - math.log(root) + mass
    if slope:
        peak = slope * (upper if slope > 0 else lower)
        return peak + math.log(-math.expm1(-abs(slope) * (upper - lower)) / abs(slope))
    return math.log(upper - lower)


def _of_slabs(prior: Hierarchy, chosen: Array) -> float:
    """One that has a scale is truncated only at its mean, so its mass does not depend on that scale."""
    sd = np.exp(prior.log_sd[chosen])
    lower, upper = ((bound - prior.mean)[chosen] / sd for bound in (prior.lower, prior.upper))
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    return len(chosen) * LOG_ROOT_TWO_PI + sum(map(log_mass, lower[is_bounded], upper[is_bounded]))


def _of_scale(prior: ScalePrior) -> float:
    """A gamma integral, or a beta integral."""
    if prior.rate:
        shape = prior.power / prior.growth
        return math.lgamma(shape) - shape * math.log(prior.rate) - math.log(abs(prior.growth))
    shape = prior.power / 2
    return scipy.special.betaln(shape, prior.tail - shape) - shape * math.log(prior.knee) - math.log(2)

"""One rule for each prior that the rewriter knows. A rule takes the parameters in PyTensor's order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import scipy
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.distributions.continuous_bernoulli import ContinuousBernoulli

LAPLACE = -1.0


class UnsuitableError(Exception):
    """Why a prior or an operation has no closed form."""


@dataclass(frozen=True)
class Law:
    """A prior as ``location + scale·u``, restricted to an interval.

    ``location``, ``scale`` and ``chance`` may be arrays of polynomials; all else is numbers.
    """

    location: Any = 0.0
    scale: Any = np.inf  # infinite where the density has no Gaussian part
    lower: Any = -np.inf
    upper: Any = np.inf
    slope: Any = 0.0  # of the log-density
    # u is Gaussian (0), or so given a latent variance: Laplace (`LAPLACE`) or Student's t (its ν).
    # None if it is neither, and so cannot be a coefficient.
    mixing: Any = 0.0
    as_scale: tuple[Any, ...] | None = None  # the terms a to e of `Hierarchy`, for log u
    precision: Array | None = None  # joint, over the flattened variable
    exponentiated: bool = False  # the variable is the exponential of all this
    chance: Any = None  # of a Bernoulli variable
    odds: tuple[Any, Any] | None = None  # of a beta variable

    def supports(self, values: Array) -> bool:
        """Whether a chain can start there. A scale cannot start at its bound of 0."""
        if self.chance is not None:
            return bool(np.isin(values, (0, 1)).all())
        above = values >= self.lower if self.as_scale is None else values > self.lower
        return bool(np.all(np.isfinite(values) & above & (values <= self.upper)))


def known(value: Array, what: str) -> Array:
    if value.dtype == object:
        raise UnsuitableError(f"has a random {what}")
    return value.astype(float)


def _half_normal(location: Array, scale: Array) -> Law:
    start = known(location, "location")
    return Law(start, scale, lower=start, as_scale=None if start.any() else (1.0, 0.5, 2.0, 0.0, 0.0))


def _half_t(nu: Array, scale: Array) -> Law:
    nu = known(nu, "ν")
    return Law(0.0, scale, lower=0.0, mixing=nu, as_scale=(1.0, 0.0, 0.0, (nu + 1) / 2, 1 / nu))


def _uniform(lower: Array, upper: Array) -> Law:
    lower, upper = known(lower, "bound"), known(upper, "bound")
    return Law(lower=lower, upper=upper, odds=(1.0, 1.0) if np.all((lower == 0) & (upper == 1)) else None)


def _multivariate_normal(mean: Array, covariance: Array, *, shape: tuple[int, ...]) -> Law:
    covariance = np.broadcast_to(known(covariance, "covariance"), (*shape, shape[-1]))
    if not np.allclose(covariance, covariance.mT, rtol=1e-6, atol=1e-9 * covariance.max()):
        raise UnsuitableError("has a covariance that is not symmetric")
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("The covariance of an MvNormal prior is not positive definite.") from None
    return Law(
        mean, precision=scipy.linalg.block_diag(*np.linalg.inv(covariance).reshape(-1, shape[-1], shape[-1]))
    )


def _gamma(shape: Array, scale: Array, sign: float) -> Law:
    return Law(
        0.0, scale, lower=0.0, mixing=None, as_scale=(sign * known(shape, "shape"), 1.0, sign, 0.0, 0.0)
    )


def _continuous_bernoulli(p: Array, lower: Array, upper: Array) -> Law:
    return replace(_uniform(lower, upper), slope=scipy.special.logit(known(p, "p")), odds=None)


def truncate(law: Law, lower: Array, upper: Array) -> Law:
    lower, upper = known(lower, "bound"), known(upper, "bound")
    if law.exponentiated or law.mixing is None:
        raise UnsuitableError("has a truncated prior with no Gaussian form")
    return replace(
        law, lower=np.maximum(law.lower, lower), upper=np.minimum(law.upper, upper), as_scale=None, odds=None
    )


# By the exact class of the Op, since a subclass or a namesake may have any density.
RULES: dict[type, Callable[..., Law]] = {
    pm.Normal.rv_type: Law,
    pm.MvNormal.rv_type: _multivariate_normal,
    pm.LogNormal.rv_type: lambda mu, sigma: Law(mu, sigma, exponentiated=True),
    pm.Flat.rv_type: Law,
    pm.HalfFlat.rv_type: lambda: Law(lower=0.0),
    pm.Uniform.rv_type: _uniform,
    ContinuousBernoulli.rv_type: _continuous_bernoulli,
    pm.HalfNormal.rv_type: _half_normal,
    pm.TruncatedNormal.rv_type: lambda mu, sigma, lower, upper: truncate(Law(mu, sigma), lower, upper),
    pm.Exponential.rv_type: lambda scale: Law(
        0.0, scale, lower=0.0, mixing=LAPLACE, as_scale=(1.0, 1.0, 1.0, 0.0, 0.0)
    ),
    pm.Laplace.rv_type: lambda mu, b: Law(mu, b, mixing=LAPLACE),
    pm.StudentT.rv_type: lambda nu, mu, sigma: Law(mu, sigma, mixing=known(nu, "ν")),
    pm.Cauchy.rv_type: lambda alpha, beta: Law(alpha, beta, mixing=1.0),
    pm.HalfStudentT.rv_type: _half_t,
    pm.HalfCauchy.rv_type: lambda beta: _half_t(np.array(1.0), beta),
    pm.Gamma.rv_type: lambda shape, scale: _gamma(shape, scale, 1.0),
    pm.InverseGamma.rv_type: lambda shape, scale: _gamma(shape, scale, -1.0),
    pm.Bernoulli.rv_type: lambda p: Law(lower=0.0, upper=1.0, mixing=None, chance=p),
    pm.Beta.rv_type: lambda a, b: Law(
        lower=0.0, upper=1.0, mixing=None, odds=(known(a, "shape"), known(b, "shape"))
    ),
}


def read_prior(variable: Variable, shape: tuple[int, ...], expand: Callable[[Variable], Array]) -> Law:
    node = variable.owner
    truncated = type(node.op) is pm.Truncated.rv_type
    kind = type(node.op.base_rv_op if truncated else node.op)
    if kind not in RULES:
        raise UnsuitableError(
            f"has a {kind.__name__.removesuffix('RV')} prior, which has no closed form here"
        )
    if truncated:  # its inputs are its generator, its size, the parameters and the bounds
        *parameters, lower, upper = map(expand, node.inputs[2:])
        return truncate(RULES[kind](*parameters), lower, upper)
    parameters = list(map(expand, node.op.dist_params(node)))
    return RULES[kind](*parameters, **({"shape": shape} if kind is pm.MvNormal.rv_type else {}))

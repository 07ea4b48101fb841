"""The coefficients' Gaussian given the scales, under a quadratic log-density."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm._jit import kernel
from pymc_lrm.posterior.hierarchy import Hierarchy
from pymc_lrm.posterior.pooled.prior_entries import prior_entries, prior_places
from pymc_lrm.posterior.precision import Root, factoriser


class Bounds(NamedTuple):
    """Of those coefficients that have any."""

    places: Array
    lower: Array
    upper: Array
    axes: Array  # a unit vector for each

    @classmethod
    def of(cls, prior: Hierarchy) -> "Bounds":
        places = np.flatnonzero(np.isfinite(prior.lower) | np.isfinite(prior.upper))
        axes = (places[:, None] == np.arange(len(prior.lower))).astype(float)
        return cls(places, prior.lower[places], prior.upper[places], axes)

    def hold(self, theta: Array) -> bool:
        return _is_inside(theta, self.places, self.lower, self.upper)


@kernel
def _is_inside(theta: Array, places: Array, lower: Array, upper: Array) -> bool:
    return bool(np.all((lower < theta[places]) & (theta[places] < upper)))


class Walls(NamedTuple):
    """The same bounds on the noise z, as lower ≤ normals·z ≤ upper."""

    normals: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Conditional:
    """θ = R⁻ᵀ(pull + z), where the *noise* z is standard normal between walls."""

    log_scales: Array
    root: Root
    pull: Array
    log_marginal: float  # of the scales, as if there were no bounds
    bounds: Bounds

    def point(self, noise: Array) -> Array:
        return self.root.colour(self.pull + noise)

    def noise(self, theta: Array) -> Array:
        return self.root.uncolour(theta) - self.pull

    @cached_property
    def walls(self) -> Walls:
        normals = np.array([self.root.whiten(axis) for axis in self.bounds.axes]).reshape(-1, len(self.pull))
        centres = normals @ self.pull
        return Walls(normals, self.bounds.lower - centres, self.bounds.upper - centres)

    @cached_property
    def centre(self) -> Array:
        """The noise at which each bounded coefficient has its mean under its own bounds alone."""
        normals, lower, upper = self.walls
        if not len(normals):
            return np.zeros(len(self.pull))
        gram = normals @ normals.T
        sd = np.sqrt(gram.diagonal())
        return np.linalg.solve(gram, sd * _truncated_mean(lower / sd, upper / sd)) @ normals

    def along_walls(self, noise: Array) -> Array:
        """Rows of noise, less whatever would move a bounded coefficient."""
        basis = np.linalg.qr(self.walls.normals.T)[0]
        return noise - (noise @ basis) @ basis.T


def _truncated_mean(lower: Array, upper: Array) -> Array:
    """Of a standard normal. It is exact for one bound, and for two it takes the nearer and stays inside."""

    def above(bound: Array) -> Array:
        return np.sqrt(2 / np.pi) / scipy.special.erfcx(bound / np.sqrt(2))

    from_below = lower > -upper
    near = np.where(from_below, lower, -upper)
    excess = np.minimum(above(near) - near, (upper - lower) / 2)
    return np.where(from_below, 1, -1) * (near + excess)


class Conditionals:
    """One for each value of the scales. Each thread needs its own."""

    def __init__(self, prior: Hierarchy, quadratic: Quadratic) -> None:
        self.prior = prior
        self._shift = quadratic.shift
        self._bounds = Bounds.of(prior)
        self._factoriser = factoriser(quadratic.precision, prior_places(prior))

    def at(self, log_scales: Array) -> Conditional | None:
        """None where the scales are so extreme that rounding leaves no Gaussian."""
        values, shift, constant = prior_entries(self.prior, log_scales)
        root = self._factoriser.root(values)
        if root is None:
            return None
        pull = root.whiten(self._shift + shift)
        log_marginal = constant + 0.5 * (pull @ pull) - root.log_determinant
        return Conditional(log_scales, root, pull, log_marginal, self._bounds)

    def required_at(self, log_scales: Array) -> Conditional:
        if (found := self.at(log_scales)) is None:
            raise np.linalg.LinAlgError("The posterior precision is not positive definite.")
        return found

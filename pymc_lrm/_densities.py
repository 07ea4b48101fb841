"""Quadratic log-densities, as every layer passes them around."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array


class SecondOrder(NamedTuple):
    value: float
    gradient: Array
    information: Any  # dense or sparse

    def about(self, point: Array) -> "Quadratic":
        """The expansion, given the point at which it was taken."""
        pulled = self.information @ point
        constant = self.value - point @ (self.gradient + 0.5 * pulled)
        return Quadratic(self.information, self.gradient + pulled, constant)


class Quadratic(NamedTuple):
    """The log-density constant + shiftᵀx − ½xᵀ·precision·x. The precision is dense or sparse."""

    precision: Any
    shift: Array
    constant: float = 0.0

    def pull_back(self, offset: Array, matrix: Any) -> "Quadratic":
        """As a function of θ, where x = offset + matrix·θ. The matrix may be sparse."""
        pulled = self.precision @ offset
        return Quadratic(
            matrix.T @ (matrix.T @ self.precision).T,
            matrix.T @ (self.shift - pulled),
            self.constant + offset @ (self.shift - 0.5 * pulled),
        )

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.precision + other.precision, self.shift + other.shift, self.constant + other.constant
        )

    def values(self, points: Array) -> Array:
        return self.constant + np.sum(points * (self.shift - 0.5 * points @ self.precision), axis=-1)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        gradient = self.shift - self.precision @ point
        return self.constant + 0.5 * point @ (self.shift + gradient), gradient

    def second_order(self, point: Array) -> SecondOrder:
        return SecondOrder(*self.value_and_gradient(point), self.precision)

    def residual(self, found: SecondOrder, point: Array, scale: float) -> SecondOrder:
        """A multiple of another log-density's derivatives at a point, less this one's."""
        gradient = self.value_and_gradient(point)[1]
        return SecondOrder(
            found.value, scale * found.gradient - gradient, scale * found.information - self.precision
        )


class Estimated(NamedTuple):
    """A number and its Monte Carlo standard error."""

    value: float
    error: float = 0.0

    def times(self, factor: float) -> "Estimated":
        return Estimated(factor * self.value, abs(factor) * self.error)

    @staticmethod
    def total(parts: Sequence["Estimated"]) -> "Estimated":
        """Of independent estimates."""
        return Estimated(
            float(sum(part.value for part in parts)), math.hypot(*(part.error for part in parts))
        )

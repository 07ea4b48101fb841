"""Log-densities of a vector, as every layer passes them around."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._linalg import dense


class SecondOrder(NamedTuple):
    value: float
    gradient: Array
    information: Any  # dense or sparse

    def about(self, point: Array) -> "Quadratic":
        """The expansion, given the point at which it was taken."""
        pulled = self.information @ point
        constant = self.value - point @ (self.gradient + 0.5 * pulled)
        return Quadratic(self.information, self.gradient + pulled, constant)


class LogLikelihood(Protocol):
    """Up to a constant. It is −∞ where the model has no distribution."""

    def values(self, points: Array) -> Array:
        """At each row."""

    def value_and_gradient(self, point: Array) -> tuple[float, Array]: ...

    def second_order(self, point: Array) -> SecondOrder:
        """A guide to its shape. Near an edge of its domain that may include a barrier."""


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

    def minus(self, other: "Quadratic") -> "Quadratic":
        return self.plus(Quadratic(-other.precision, -other.shift, -other.constant))

    def values(self, points: Array) -> Array:
        return self.constant + np.sum(points * (self.shift - 0.5 * points @ self.precision), axis=-1)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        gradient = self.shift - self.precision @ point
        return self.constant + 0.5 * point @ (self.shift + gradient), gradient

    def second_order(self, point: Array) -> SecondOrder:
        return SecondOrder(*self.value_and_gradient(point), self.precision)


class Pulled(NamedTuple):
    """A likelihood of η = offset + matrix·θ. The matrix may be sparse."""

    likelihood: LogLikelihood
    offset: Array
    matrix: Any


@dataclass(frozen=True)
class JointLikelihood:
    """The product of several likelihoods, as a function of the θ that they share."""

    parts: Sequence[Pulled]
    is_sparse: bool = False  # whether its information may stay so

    @cached_property
    def _transposes(self) -> list[Any]:
        """Making a sparse one takes longer than multiplying by it."""
        return [part.matrix.T for part in self.parts]

    def values(self, points: Array) -> Array:
        return np.sum(
            [each.values(offset + points @ matrix.T) for each, offset, matrix in self.parts], axis=0
        )

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        total = 0.0
        gradient: Any = 0.0
        for (likelihood, offset, matrix), transposed in zip(self.parts, self._transposes, strict=True):
            value, slope = likelihood.value_and_gradient(offset + matrix @ point)
            total += value
            gradient = gradient + transposed @ slope
        return total, gradient

    def second_order(self, point: Array) -> SecondOrder:
        pulled = []
        for likelihood, offset, matrix in self.parts:
            value, gradient, information = likelihood.second_order(offset + matrix @ point)
            pulled.append(Quadratic(information, gradient, value).pull_back(0 * offset, matrix))
        total = reduce(Quadratic.plus, pulled)
        information = total.precision if self.is_sparse else dense(total.precision)
        return SecondOrder(total.constant, total.shift, information)

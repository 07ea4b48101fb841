"""Curved exponential families, whose natural parameters are a function of fewer.

With J that function's Jacobian, the likelihood's gradient is the mean of Jᵀ(T(observed) − T), and Fisher's
information is its variance. So a simulator that reports JᵀT serves Newton's steps and a path as if the family
were flat. Only the likelihood's whole shape needs the natural statistics.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import SecondOrder
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.compiled import CompiledDensity


class Curve(ABC):
    start: Array  # for the parameters that bend it, where a search should start; NaN for the others

    @abstractmethod
    def natural(self, parameters: Array) -> Array:
        """Along the last axis. NaN where there is no model."""

    @abstractmethod
    def jacobian(self, parameters: Array) -> Array:
        """By natural parameter and parameter."""

    @abstractmethod
    def findings(self, draws: Array) -> list[str]:
        """Where it bends too much over these posterior draws for a Gaussian to describe them."""


@dataclass(frozen=True)
class CurvedLikelihood(LogLikelihood):
    of_natural: LogLikelihood
    curve: Curve

    def compile(self) -> CompiledDensity:
        return replace(super().compile(), is_costly=True)

    def values(self, points: Array) -> Array:
        etas = self.curve.natural(points)
        return np.where(np.isnan(etas).any(axis=1), -np.inf, self.of_natural.values(np.nan_to_num(etas)))

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        eta = self.curve.natural(point)
        value, gradient = self.of_natural.value_and_gradient(np.nan_to_num(eta))
        return -np.inf if np.isnan(eta).any() else value, gradient @ self.curve.jacobian(point)

    def second_order(self, point: Array) -> SecondOrder:
        """With Fisher's information, which unlike the curvature is never negative."""
        eta = self.curve.natural(point)
        value, gradient, information = self.of_natural.second_order(np.nan_to_num(eta))
        jacobian = self.curve.jacobian(point)
        value = -np.inf if np.isnan(eta).any() else value
        return SecondOrder(value, gradient @ jacobian, jacobian.T @ information @ jacobian)

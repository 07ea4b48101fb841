"""The Poisson law: w(y) = μʸ / y!, and log Z = μ."""

import math

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm._jit import vector_kernel
from pymc_lrm.cmp.table import floored
from pymc_lrm.laws.base import (
    COUNTS,
    FACTORIALS,
    LOCATION,
    LOG_SUM,
    LOG_WEIGHT,
    TERMS,
    Law,
    LawKernel,
    Links,
    poisson_draws,
)


class PoissonLaw(Law):
    name = "poisson"

    @classmethod
    def kernel(cls, links: Links, is_precise: bool = False) -> LawKernel:
        return LawKernel(_terms, (0,))

    def survival(self, counts: Array) -> Array:
        return scipy.special.pdtrc(counts, self.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        return poisson_draws(rng, self.mean)

    def draw_positive(self, rng: np.random.Generator) -> Array:
        """The first event of a Poisson process, given that there is one, and then those that follow it."""
        used = -np.log1p(rng.random(len(self.mean)) * np.expm1(-self.mean))
        return 1 + poisson_draws(rng, np.maximum(self.mean - used, 0.0))

    @property
    def information(self) -> Array:
        return np.array([[1.0, 0.0], [0.0, 0.0]])[..., None] * self.mean


@vector_kernel
def _terms(_: tuple[int], flat_inputs: Array, flat_terms: Array) -> float:
    inputs = flat_inputs.reshape(TERMS, -1)
    terms = flat_terms.reshape(TERMS, -1)
    for i in range(inputs.shape[1]):
        log_mean = floored(inputs[LOCATION, i])
        terms[LOG_WEIGHT, i] = inputs[COUNTS, i] * log_mean - inputs[FACTORIALS, i]
        terms[LOG_WEIGHT + 1, i] = inputs[COUNTS, i]
        terms[LOG_SUM, i] = terms[LOG_SUM + 1, i] = math.exp(log_mean)
        terms[LOG_WEIGHT + 2, i] = terms[LOG_SUM + 2, i] = 0.0
    return 0.0

"""The Conway-Maxwell-Poisson law: w(y) = λʸ / y!^ν, with log Z read from a table."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import vector_kernel
from pymc_lrm.cmp.draws import draw_counts, require_drawn
from pymc_lrm.cmp.sums import Moments, log_pmf, moments
from pymc_lrm.cmp.table import FAINT, RATE, SUM, Table, interpolate, shared_table, tabulated
from pymc_lrm.cmp.tails import log_cdfs, quantiles
from pymc_lrm.laws.base import (
    COUNTS,
    FACTORIALS,
    LOCATION,
    LOG_SUM,
    LOG_WEIGHT,
    SPREAD,
    TERMS,
    Law,
    LawKernel,
    Links,
    Parameter,
    outer,
)


def dispersion_reach(counts: Array) -> float:
    """The dispersion is about the mean over the variance, and larger once covariates are allowed for."""
    return 10.0 * max(1.0, counts.mean() / counts.var() if np.ptp(counts) else 1.0)


class _Arguments(NamedTuple):
    table: Table
    log_dispersion: bool


class CMPLaw(Law):
    name = "cmp"
    parameter = Parameter("dispersion", dispersion_reach)
    has_a_rate = True
    can_be_narrower = True
    can_be_wider = True
    has_a_widest = True

    @classmethod
    def kernel(cls, links: Links, is_precise: bool = False) -> LawKernel:
        table = (Table.of_sums if is_precise else shared_table)(links.by_mean)
        return LawKernel(_terms, _Arguments(table, links.log_dispersion))

    @cached_property
    def dispersion(self) -> Array:
        return np.exp(self.spreads) if self.links.log_dispersion else self.spreads

    @cached_property
    def _tabulated(self) -> Array:
        return tabulated(self.links.by_mean, self.locations, self.dispersion)

    @cached_property
    def _log_rate(self) -> Array:
        return self._tabulated[:, RATE].copy()

    @cached_property
    def _moments(self) -> Moments:
        return moments(np.maximum(self._log_rate, FAINT), self.dispersion)

    @cached_property
    def mean(self) -> Array:
        return super().mean if self.links.by_mean else self._tabulated[:, SUM + 1]

    @property
    def log_mean_slopes(self) -> Array:
        if self.links.by_mean:
            return super().log_mean_slopes
        return self._pulled(1.0, -self._moments.slope) * self._moments.variance / self._moments.mean

    def survival(self, counts: Array) -> Array:
        return -np.expm1(log_cdfs(counts.astype(float), self._log_rate, self.dispersion)[0])

    def draw(self, rng: np.random.Generator) -> Array:
        return require_drawn(draw_counts(rng, self._log_rate, self.dispersion))

    def draw_positive(self, rng: np.random.Generator) -> Array:
        counts = self.draw(rng)
        again = counts == 0
        chances = rng.uniform(np.exp(-self._tabulated[again, SUM]), 1)
        redrawn = quantiles(chances, self._log_rate[again], self.dispersion[again])
        counts[again] = np.where(np.isfinite(redrawn) & (redrawn > 0), redrawn, 1)
        return counts

    @property
    def information(self) -> Array:
        """The covariance of the count and its log factorial, as that of the first and of the rest."""
        found = self._moments
        along = found.variance * outer(self._pulled(1.0, -found.slope))
        faintness = np.exp(np.minimum(self._log_rate - FAINT, 0.0))  # below, the variance is the rate
        return faintness * along + faintness**2 * found.residual_variance * outer(self._pulled(0.0, 1.0))

    def _pulled(self, by_rate: Array | float, by_dispersion: Array | float) -> Array:
        """Derivatives in the log rate and the dispersion, as derivatives in the predictors."""
        found = self._moments
        out = np.zeros((2, len(self.locations)))
        out[0] = by_rate
        out[1] = by_dispersion
        if self.links.by_mean:
            out[1] += out[0] * found.slope
            out[0] *= found.mean / found.variance
        if self.links.log_dispersion:
            out[1] *= self.dispersion
        return out


@vector_kernel
def _terms(arguments: _Arguments, flat_inputs: Array, flat_terms: Array) -> float:
    inputs = flat_inputs.reshape(TERMS, -1)
    terms = flat_terms.reshape(TERMS, -1)
    dispersions = inputs[SPREAD].copy()
    if arguments.log_dispersion:
        for i in range(dispersions.size):
            dispersions[i] = math.exp(dispersions[i])
    table = interpolate(arguments.table, inputs[LOCATION], dispersions)

    for i in range(dispersions.size):
        counts, factorials = inputs[COUNTS, i], inputs[FACTORIALS, i]
        gain = dispersions[i] if arguments.log_dispersion else 1.0
        terms[LOG_WEIGHT, i] = log_pmf(counts, factorials, table[i, RATE], dispersions[i], 0.0)
        terms[LOG_WEIGHT + 1, i] = counts * table[i, RATE + 1]
        terms[LOG_WEIGHT + 2, i] = gain * (counts * table[i, RATE + 2] - factorials)
        terms[LOG_SUM, i] = table[i, SUM]
        terms[LOG_SUM + 1, i] = table[i, SUM + 1]
        terms[LOG_SUM + 2, i] = gain * table[i, SUM + 2]
    return 0.0

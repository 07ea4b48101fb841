"""Sites whose conditional is Conway-Maxwell-Poisson."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_lrm._common import Array, require_memory
from pymc_lrm.cmp.sums import log_pmf, moments
from pymc_lrm.family.finite_sites import FiniteSites
from pymc_lrm.family.sites import Derivatives, Differences, Tilt
from pymc_lrm.family.support import Counts, count_window
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.likelihood import CountLikelihood
from pymc_lrm.laws.rows import CountRows


@dataclass(frozen=True)
class CountSites:
    """Counts whose log rate and dispersion are linear in the parameters, in that order of columns."""

    columns: Array
    values: Array
    contexts: Array
    rate_design: Array
    dispersion_design: Array
    offset: Array
    limit: float = np.inf

    @property
    def support(self) -> Counts:
        return Counts(self.limit)

    def natural(self, eta: Array) -> tuple[Array, Array]:
        """Each pattern's log rate and dispersion, at one η or at each of many."""
        split = self.rate_design.shape[1]
        log_rate = eta[..., :split] @ self.rate_design.T + self.offset
        return log_rate, eta[..., split:] @ self.dispersion_design.T

    def _lift(self, rate: Array, dispersion: Array, rows: Array | slice = slice(None)) -> Array:
        """Carry vectors in the space of log rate and dispersion to the space of the parameters."""
        rate_part = self.rate_design[rows] * rate[:, None]
        return np.concatenate([rate_part, self.dispersion_design[rows] * dispersion[:, None]], axis=1)

    def observed_statistics(self) -> Array:
        return self._lift(self.values, -_log_factorial(self.values))

    def differences(self, rows: Array, alternatives: Array) -> Differences:
        here = self.values[rows]
        step = alternatives - here
        change = self._lift(step, _log_factorial(here) - _log_factorial(alternatives), rows)
        return Differences(change, step * self.offset[rows])

    def log_probability(self, eta: Array) -> Array:
        log_rate, dispersion = self.natural(eta)
        log_sum = moments(log_rate, dispersion, self.limit).log_sum
        return log_pmf(self.values, _log_factorial(self.values), log_rate, dispersion, log_sum)

    def derivatives(self, eta: Array, barrier: float = 0.0) -> Derivatives:
        log_rate, dispersion = self.natural(eta)
        found = moments(log_rate, dispersion, self.limit)
        factorial = _log_factorial(self.values)
        sd = np.sqrt(found.variance)
        zeros = np.zeros_like(sd)
        log_probability = log_pmf(self.values, factorial, log_rate, dispersion, found.log_sum)
        scores = self._lift(self.values - found.mean, found.mean_log_factorial - factorial)
        roots = [self._lift(sd, -found.slope * sd), self._lift(zeros, np.sqrt(found.residual_variance))]
        if barrier and self.limit == np.inf:
            push = self._lift(zeros, 1 / dispersion)
            log_probability += barrier * np.log(dispersion)
            scores += barrier * push
            roots.append(np.sqrt(barrier) * push)
        return Derivatives(log_probability, scores, np.stack(roots, axis=1))

    def likelihood(self, counts: Array, size: int) -> CountLikelihood:
        return CountLikelihood.of(self.rows(), self.values, counts)

    def rows(self) -> CountRows:
        length, split = self.rate_design.shape
        design = scipy.linalg.block_diag(self.rate_design, self.dispersion_design).astype(float)
        offset = np.concatenate([self.offset, np.zeros(length)])
        return CountRows(Links(CMPLaw), design, offset, has_barrier=design.shape[1] > split + 1)

    def design(self) -> Array:
        ones = np.ones(len(self.values))
        return np.stack([self._lift(ones, 0 * ones), self._lift(0 * ones, ones)], axis=1)

    def start(self, weights: Array) -> Array:
        """Aim at Poisson conditionals with rates near the observed counts."""
        return weights @ self._lift(np.log(self.values + 0.5) - self.offset, np.ones(len(self.values)))

    def edge_probability(self, eta: Array) -> float:
        return 0.0

    def tilted(self, rows: Array, log_weights: Tilt) -> FiniteSites:
        """Tabulated on a window well past the largest count, since the weights spoil the CMP form."""
        size = int(min(count_window(self.values[rows].max()), self.limit + 1))
        require_memory(4.0 * len(rows) * size * len(self.columns), f"Tabulating counts up to {size:,}")
        states = np.arange(float(size))
        change = self.differences(np.repeat(rows, size), np.tile(states, len(rows)))
        return FiniteSites(
            self.columns,
            self.values[rows].astype(int),
            self.contexts[rows],
            states,
            change.statistics.reshape(len(rows), size, -1),
            change.log_base.reshape(len(rows), size) + log_weights(states),
            is_window=size <= self.limit,
        )


def plain_counts(values: Array, contexts: Array, offset: Array) -> CountSites:
    """Counts whose two parameters are the log rate, less an offset, and the dispersion."""
    ones = np.ones((len(values), 1))
    return CountSites(np.arange(2), values, contexts, ones, ones, offset)


def _log_factorial(counts: Array) -> Array:
    return scipy.special.gammaln(counts + 1)


def count_summaries(values: Array) -> dict[str, float]:
    values = values.astype(float)
    return {
        "mean": values.mean(),
        "mean log factorial": scipy.special.gammaln(values + 1).mean(),
        "standard deviation": values.std(),
        "share of zeros": np.mean(values == 0),
        "maximum": values.max(),
    }

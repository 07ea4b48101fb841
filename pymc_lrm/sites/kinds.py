"""One site's conditional distribution given the rest, for many patterns at once.

Every family is made of two kinds of site: a count whose conditional is Conway-Maxwell-Poisson, and a
choice among finitely many states. A block of sites touches only the parameters in its ``columns``.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from pymc_lrm._common import Array, require_memory
from pymc_lrm.sites.cmp_sums import moments


class Expansion(NamedTuple):
    """The conditional log-probabilities of the observed values, to second order in the parameters."""

    log_probability: Array  # (patterns,)
    scores: Array  # (patterns, columns)
    roots: Array  # (patterns or 1, any, columns); a pattern's information is rootsᵀ·roots


def weighted_gram(roots: Array, weights: Array) -> Array:
    """The weighted sum of the patterns' rootsᵀ·roots."""
    weights = weights.sum(keepdims=True) if len(roots) == 1 else weights
    flat = (roots * np.sqrt(weights)[:, None, None]).reshape(-1, roots.shape[-1])
    return flat.T @ flat


@dataclass(frozen=True)
class FiniteSites:
    """Sites whose statistics are tabulated for every state."""

    columns: Array
    values: Array  # positions in ``states``
    contexts: Array  # equal where the rest of the pattern is the same
    states: Array
    statistics: Array  # (patterns, states, columns); one table may serve all patterns, but not for counting
    log_base: Array | None = None  # likewise, without the columns
    open_ended: bool = False  # the states are the start of the counts, which go on

    @property
    def limit(self) -> float:
        return len(self.states) - 1

    @property
    def _observed(self) -> tuple[Array, Array]:
        return np.arange(len(self.values)) % len(self.statistics), self.values

    def differences(self, rows: Array, alternatives: Array) -> tuple[Array, Array]:
        """How the statistics and the log base measure change when a value moves to its alternative."""
        here, there = self.values[rows], alternatives.astype(int)
        change = self.statistics[rows, there] - self.statistics[rows, here]
        if self.log_base is None:
            return change, np.zeros(len(rows))
        return change, self.log_base[rows, there] - self.log_base[rows, here]

    def log_probabilities(self, eta: Array) -> Array:
        energy = self.statistics @ eta + (0.0 if self.log_base is None else self.log_base)
        energy -= energy.max(axis=1, keepdims=True)
        return energy - np.log(np.exp(energy).sum(axis=1, keepdims=True))

    def log_probability(self, eta: Array) -> Array:
        return self.log_probabilities(eta)[self._observed]

    def expand(self, eta: Array) -> Expansion:
        logs, observed = self.log_probabilities(eta), self._observed
        probabilities = np.exp(logs)
        centred = self.statistics - probabilities[:, None, :] @ self.statistics
        return Expansion(logs[observed], centred[observed], centred * np.sqrt(probabilities)[..., None])

    def design(self) -> Array:
        """Roots of how the parameters move the conditionals at all, wherever they lie."""
        shifted = self.statistics - self.statistics[:, :1]
        return (shifted - shifted.mean(axis=1, keepdims=True)) / np.sqrt(len(self.states))

    def start(self, weights: Array) -> Array:
        """The right-hand side of the normal equations, in `design`, for a starting point."""
        return np.zeros(len(self.columns))

    def tabulated(self, rows: Array) -> "FiniteSites":
        log_base = None if self.log_base is None else self.log_base[rows]
        values, contexts, statistics = self.values[rows], self.contexts[rows], self.statistics[rows]
        return replace(self, values=values, contexts=contexts, statistics=statistics, log_base=log_base)


def count_window(largest: float) -> int:
    """How many counts to tabulate in place of all of them."""
    return int(2 * largest + 40)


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

    def natural(self, eta: Array) -> tuple[Array, Array]:
        """Each pattern's log rate and dispersion."""
        split = self.rate_design.shape[1]
        return self.rate_design @ eta[:split] + self.offset, self.dispersion_design @ eta[split:]

    def lift(self, rate: Array, dispersion: Array, rows: Array | slice = slice(None)) -> Array:
        """Carry vectors in the space of log rate and dispersion to the space of the parameters."""
        rate_part = self.rate_design[rows] * rate[:, None]
        return np.concatenate([rate_part, self.dispersion_design[rows] * dispersion[:, None]], axis=1)

    def differences(self, rows: Array, alternatives: Array) -> tuple[Array, Array]:
        here = self.values[rows]
        step = alternatives - here
        return self.lift(
            step, scipy.special.gammaln(here + 1) - scipy.special.gammaln(alternatives + 1), rows
        ), step * self.offset[rows]

    def log_probability(self, eta: Array) -> Array:
        log_rate, dispersion = self.natural(eta)
        log_sum = moments(log_rate, dispersion, self.limit)[0]
        return self.values * log_rate - dispersion * scipy.special.gammaln(self.values + 1) - log_sum

    def expand(self, eta: Array) -> Expansion:
        log_rate, dispersion = self.natural(eta)
        log_sum, mean, mean_factorial, variance, slope, residual = moments(log_rate, dispersion, self.limit)
        factorial, spread = scipy.special.gammaln(self.values + 1), np.sqrt(variance)
        roots = np.empty((len(spread), 2, len(self.columns)))
        roots[:, 0] = self.lift(spread, -slope * spread)
        roots[:, 1] = self.lift(np.zeros_like(spread), np.sqrt(residual))
        scores = self.lift(self.values - mean, mean_factorial - factorial)
        return Expansion(self.values * log_rate - dispersion * factorial - log_sum, scores, roots)

    def design(self) -> Array:
        ones, zeros = np.ones(len(self.values)), np.zeros(len(self.values))
        return np.stack([self.lift(ones, zeros), self.lift(zeros, ones)], axis=1)

    def start(self, weights: Array) -> Array:
        """Aim at Poisson conditionals with rates near the observed counts."""
        return weights @ self.lift(np.log(self.values + 0.5) - self.offset, np.ones(len(self.values)))

    def tabulated(self, rows: Array) -> FiniteSites:
        """The chosen patterns as finite sites, on a window well past their largest count."""
        size = int(min(count_window(self.values[rows].max()), self.limit + 1))
        require_memory(4.0 * len(rows) * size * len(self.columns), f"Tabulating counts up to {size:,}")
        states = np.arange(float(size))
        change, base = self.differences(np.repeat(rows, size), np.tile(states, len(rows)))
        values, shape = self.values[rows].astype(int), (len(rows), size)
        table = change.reshape(*shape, -1), base.reshape(shape)
        return FiniteSites(self.columns, values, self.contexts[rows], states, *table, size <= self.limit)


Sites: TypeAlias = FiniteSites | CountSites


def spin_sites(columns: Array, up: Array, contexts: Array, design: Array) -> FiniteSites:
    """Spins s = ±1 whose statistics are s times ``design``."""
    statistics = np.stack([-design, design], axis=1)
    return FiniteSites(columns, up.astype(int), contexts, np.array([-1.0, 1.0]), statistics)

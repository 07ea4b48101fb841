"""The normaliser of an Ising model on a few items, summed over all their states."""

from functools import cached_property

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import normalised
from pymc_lrm.sites.support import all_rows

_UNDERFLOW = 1e-250  # the three factors may peak at states that exclude one another


class SpinSums:
    """η is the fields, then the couplings.

    With the items in three groups, every term of the energy involves two groups at most. So Z is the trace
    of a product of three matrices, and needs 2^(2d/3) exponentials in place of 2^d.
    """

    def __init__(self, items: int) -> None:
        self._items = items
        self._pairs = np.triu_indices(items, 1)
        ends = np.linspace(0, items, 4).round().astype(int)
        self._groups = [slice(ends[k], ends[k + 1]) for k in range(3)]
        self._spins = [_all_spins(size) for size in np.diff(ends)]

    def _factors(self, eta: Array) -> tuple[float, list[Array]]:
        """A log scale, and for each group the weights of its states with those of the next."""
        upper = np.zeros((self._items, self._items))
        upper[self._pairs] = eta[self._items :]
        couplings = upper + upper.T
        scale = 0.0
        factors = []
        for k, (group, spins) in enumerate(zip(self._groups, self._spins, strict=True)):
            own = spins @ eta[group] + np.einsum("si,si->s", spins @ upper[group, group], spins)
            energy = spins @ couplings[group, self._groups[k - 2]] @ self._spins[k - 2].T
            energy += own[:, None]
            peak = energy.max()
            scale += peak
            factors.append(np.exp(energy - peak))
        return scale, factors

    def _log_sum(self, eta: Array) -> float:
        scale, (first, second, third) = self._factors(eta)
        total = np.vdot(first @ second, third.T)
        return scale + np.log(total) if total > _UNDERFLOW else self._enumerate(eta)[0]

    def log_sums(self, etas: Array) -> Array:
        return np.array([self._log_sum(eta) for eta in etas])

    def log_sum_and_mean(self, eta: Array) -> tuple[float, Array]:
        scale, factors = self._factors(eta)
        means = np.empty(self._items)
        products = np.zeros((self._items, self._items))
        for k, (group, spins) in enumerate(zip(self._groups, self._spins, strict=True)):
            joint = factors[k] * (factors[k - 2] @ factors[k - 1]).T
            own = joint.sum(axis=1)
            means[group] = own @ spins
            products[group, group] = 0.5 * (spins.T * own) @ spins
            products[group, self._groups[k - 2]] = spins.T @ joint @ self._spins[k - 2]
        total = own.sum()
        if not total > _UNDERFLOW:
            log_sum, probabilities = self._enumerate(eta)
            return log_sum, _walsh_hadamard(probabilities)[self._subsets]
        return scale + np.log(total), np.concatenate([means, (products + products.T)[self._pairs]]) / total

    def covariance(self, eta: Array) -> Array:
        """A product of two statistics is the product of the spins that only one of them has."""
        moments = _walsh_hadamard(self._enumerate(eta)[1])
        means = moments[self._subsets]
        return moments[self._subsets ^ self._subsets[:, None]] - np.outer(means, means)

    def draw(self, rng: np.random.Generator, eta: Array, size: int) -> Array:
        """Independent rows, as 0 for a spin of −1 and 1 for +1."""
        chosen = rng.choice(2**self._items, size, p=self._enumerate(eta)[1])
        return 1 - (chosen[:, None] >> np.arange(self._items) & 1)

    @cached_property
    def _subsets(self) -> Array:
        """For each entry of η, the bit mask of the spins that its statistic multiplies."""
        first, second = self._pairs
        return np.r_[1 << np.arange(self._items), (1 << first) | (1 << second)]

    def _enumerate(self, eta: Array) -> tuple[float, Array]:
        """The statistics are Walsh functions, so one transform gives the energy of every state."""
        energy = np.zeros(2**self._items)
        energy[self._subsets] = eta
        return normalised(_walsh_hadamard(energy))


def _all_spins(items: int) -> Array:
    return all_rows(np.array([-1.0, 1.0]), items) if items else np.empty((1, 0))


@kernel
def _walsh_hadamard(values: Array) -> Array:
    half = 1
    while half < values.size:
        for start in range(0, values.size, 2 * half):
            for i in range(start, start + half):
                values[i], values[i + half] = values[i] + values[i + half], values[i] - values[i + half]
        half *= 2
    return values

"""A simulated likelihood with its constant, from a model of independent sites whose own is known."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import Estimated
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.path import Rise, growth_towards, rise_along, with_mirror_moves
from pymc_lrm.likelihood.simulated import CHAINS, SimulatorPool
from pymc_lrm.likelihood.simulator import StatisticsChain

_AIM = 0.05  # of each part of the log-likelihood
_FIRST_RUNS = 8 * CHAINS  # at which an approximation is compared with the simulator
_SWEEPS = 50  # of each


class Anchor(NamedTuple):
    """Parameters at which the data's log-likelihood is known."""

    eta: Array
    log_likelihood: float
    error: float = 0.0  # if it took a path of its own


@dataclass(frozen=True)
class AbsoluteLikelihood:
    data_chain: StatisticsChain
    observed: Array | None  # T, unless some sites are unobserved
    rng: np.random.Generator
    shown: bool

    def at(self, eta: Array, anchor: Anchor) -> Rise:
        """The log-likelihood itself."""
        free = rise_along(self.data_chain, anchor.eta, eta, self.rng, _AIM, self.shown)
        if self.data_chain.clamped is None:
            seen = Rise(Estimated(float((eta - anchor.eta) @ self.observed)), False)
        else:
            seen = rise_along(self.data_chain.clamped, anchor.eta, eta, self.rng, _AIM, self.shown)
        total = Estimated.total(
            [Estimated(anchor.log_likelihood, anchor.error), seen.value, free.value.times(-1)]
        )
        return Rise(total, free.meets_transition or seen.meets_transition)

    def drift_from(self, approximation: LogLikelihood, etas: Array) -> Estimated:
        """The log-likelihood less its approximation: the mean over some draws, less the value at their mean.

        That is the mean of the difference's slope, at a random point on the way to a random draw. So an
        approximation's own errors, of simulation or of shape, leave none of the first order in an evidence.
        """
        pool = SimulatorPool(with_mirror_moves(self.data_chain), self.observed, self.rng, self.shown)
        with pool.progress:
            slopes = self._slopes(pool, approximation, etas, _FIRST_RUNS)
            while True:
                error = slopes.std(ddof=1) / math.sqrt(len(slopes))
                if not (growth := growth_towards(_AIM, error, pool.work, pool.work)):
                    return Estimated(float(slopes.mean()), error)
                more = CHAINS * round((growth - 1) * len(slopes) / CHAINS)
                slopes = np.append(slopes, self._slopes(pool, approximation, etas, more))

    def _slopes(self, pool: SimulatorPool, approximation: LogLikelihood, etas: Array, runs: int) -> Array:
        centre = etas.mean(axis=0)
        moves = self.rng.choice(etas, runs) - centre
        points = centre + self.rng.random((runs, 1)) * moves
        units, seen_units = self.data_chain.units, self.data_chain.seen_units
        pairs = pool.run(list(points), _SWEEPS, 1)
        simulated = np.array([seen_units * pair.seen.mean - units * pair.free.mean for pair in pairs])
        approximate = np.array([approximation.value_and_gradient(point)[1] for point in points])
        return np.sum(moves * (simulated - approximate), axis=1)

"""Damped Newton steps on simulated statistics, from the local estimate to the exact posterior's centre.

The log-likelihood has the gradient T(observed) − E[T] and the curvature Cov[T]. Across a phase transition
both change abruptly. So a step that meets far more curvature than was foreseen is taken back, and what it
met stiffens the next.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array, NoDistributionError, NoExactPosteriorError
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import independent_columns, lenient_cholesky, solve
from pymc_lrm.likelihood.simulated import CHAINS, MOST_WORK, CumulantExpansion, SimulatorPool
from pymc_lrm.loss.quadratic import Prior, submatrix

_PAIRS = 128  # of draws, on opposite sides of the mean


class _Settings(NamedTuple):
    """For the steps of the search."""

    most_steps: int = 80
    most_failures: int = 8  # steps into parameters that have no distribution
    ridge: float = 0.002  # of the local information, for statistics that a short run never saw vary
    overshoot: float = 1.7  # times the slope, by which it may fall along a step; at 2 the step gains nothing
    decided_log_odds: float = 2.0  # of a field against its mirror image
    jitter: float = 0.03  # squared standard errors for each parameter: the noise in a centre from draws
    most_degenerate: float = 0.9  # the share of a Gaussian, beyond which the rest describes nothing
    most_kept: float = 1e7  # entries of statistics, or 80 MB


_SETTINGS = _Settings()


def orthogonal_noise(draws: int, size: int) -> Array:
    """Always the same rows. With their opposites they have exactly a standard normal's covariance."""
    return np.sqrt(draws) * np.linalg.qr(np.random.default_rng(0).standard_normal((draws, size)))[0]


@dataclass(frozen=True)
class PredictedPosterior:
    """Where the posterior would lie under a quadratic, so that the likelihood can be studied there."""

    prior: Prior
    belief: Quadratic  # on θ: the prior if it is Gaussian, and otherwise a weak stand-in
    known: Array | None = None  # draws of η from the posterior itself

    @cached_property
    def dimension(self) -> int:
        return len(self.belief.shift)

    @cached_property
    def _noise(self) -> Array:
        return orthogonal_noise(max(_PAIRS, self.dimension), self.dimension).T

    def _gaussian(self, loss: Quadratic) -> tuple[Array, Array]:
        """The mean of θ under the belief alone, and the root of its precision."""
        root = lenient_cholesky(self.prior.restrict(loss.precision) + self.belief.precision)
        return solve(root, self.prior.restrict_linear(loss.precision, loss.shift) + self.belief.shift), root

    def gaussian_centre(self, loss: Quadratic) -> Array:
        """`centre` without any bounds or shrinkage, which takes no draws."""
        return self.prior.point(self._gaussian(loss)[0])

    def draws(self, loss: Quadratic) -> Array:
        """Draws of η. The noise is always the same, so they change smoothly with the loss."""
        prior = self.prior
        if self.known is not None:
            return self.known
        if prior.pilot is not None and (draws := prior.pilot(loss, always=True)) is not None:
            return draws
        mean, root = self._gaussian(loss)
        moves = scipy.linalg.solve_triangular(root, self._noise, lower=True, trans="T").T
        thetas = mean + np.stack([moves, -moves], axis=1).reshape(-1, self.dimension)
        return thetas if prior.basis is None else prior.offset + thetas @ prior.basis.T

    def centre(self, loss: Quadratic) -> Array:
        return self.draws(loss).mean(axis=0)

    def squared_shifts(self, information: Array, gradients: Array) -> Array:
        """For each row added to the gradient, the squared move of the posterior, in standard deviations."""
        precision = self.prior.restrict(information) + self.belief.precision
        kept = independent_columns(precision)[0]
        pulled = self.prior.pull(gradients)[:, kept]
        return np.sum(pulled * solve(lenient_cholesky(submatrix(precision, kept)), pulled.T).T, axis=1)

    def squared_error(self, information: Array, gradients: Array) -> float:
        """The jackknife's, of the posterior's mean over all directions, given several runs' gradients."""
        deviations = gradients - gradients.mean(axis=0)
        return self.squared_shifts(information, deviations).sum() / (len(gradients) * (len(gradients) - 1))


@dataclass(frozen=True)
class NewtonSearch:
    chains: SimulatorPool
    predicted: PredictedPosterior
    metric: Array  # the pseudo-likelihood's information, by which steps are measured
    reach: float  # the longest step's squared length in that metric
    is_quick: bool = False  # whether only a closed form is wanted, by a user who did not ask for simulation

    @property
    def ridge(self) -> Array:
        return _SETTINGS.ridge * self.metric

    @property
    def shortest_run(self) -> int:
        """In sweeps: enough for a rough gradient and curvature."""
        data_chain = self.chains.data_chain
        rows = 12 * len(self.metric) + min(8 * data_chain.units, 1e5)
        return max(math.ceil(rows / (CHAINS * data_chain.width)), 10 if data_chain.width == 1 else 4)

    def about(self, draws: Array) -> "NewtonSearch":
        """For a posterior that is known by these draws."""
        return replace(self, predicted=replace(self.predicted, known=draws))

    def draws(self, loss: Quadratic) -> Array:
        """Draws of the posterior under that loss, without those beyond a boundary."""
        draws = self.predicted.draws(loss)
        boundary = self.chains.data_chain.boundary
        if boundary is None:
            return draws
        is_beyond = boundary.is_beyond(draws)
        if is_beyond.mean() > _SETTINGS.most_degenerate:
            raise NoDistributionError(boundary.explain(draws.mean(axis=0)))
        return draws[~is_beyond]

    def look(self, point: Array, sweeps: int) -> CumulantExpansion:
        boundary = self.chains.data_chain.boundary
        if boundary is not None and boundary.is_beyond(point):
            raise NoDistributionError(boundary.explain(point))
        size = len(point)
        keep = min(20_000 + 40 * size, max(_SETTINGS.most_kept / size, 20 * size)) / CHAINS
        return CumulantExpansion(self.chains.data_chain, self.chains.run([point] * CHAINS, sweeps, int(keep)))

    def converge(self, point: Array, sweeps: int) -> CumulantExpansion:
        """Raises `NoExactPosteriorError` if the steps never get as short as their own noise."""
        here = self.look(point, sweeps)
        ridge = self.ridge
        stiffness = np.zeros_like(ridge)
        walls = 0
        for _ in range(_SETTINGS.most_steps):
            noise = self.predicted.squared_error(here.information + ridge, here.gradients)
            step = self.predicted.centre(here.quadratic(ridge)) - here.point
            if step @ (here.information + ridge) @ step <= 1 + 4 * noise + _SETTINGS.jitter * len(step):
                return here
            if self.chains.work > 2 * MOST_WORK:
                break
            foreseen = here.information + ridge + stiffness
            if stiffness.any():
                step = self.predicted.centre(here.quadratic(ridge + stiffness)) - here.point
            share = min(1.0, math.sqrt(self.reach / max(step @ self.metric @ step, 1e-300)))
            share = min(share, self._share_before_the_mirror(here, step))
            step *= share
            states = self.chains.states
            try:
                there = self.look(here.point + step, sweeps)
            except NoDistributionError:
                if (walls := walls + 1) > _SETTINGS.most_failures:
                    raise
                stiffness = stiffness + 3 * foreseen
                continue
            change = here.gradient - there.gradient
            bend = step @ foreseen @ step
            met = step @ change
            if met <= _SETTINGS.overshoot * bend / share + 3 * math.sqrt(
                2 * bend * noise / self.predicted.dimension
            ):
                here = there
                stiffness = stiffness / 2
                continue
            self.chains.states = states
            stiffness = stiffness + np.outer(change, change) / met * min(1.0, 3 * bend / (share * met))
        if self.chains.data_chain.boundary is not None:
            raise NoDistributionError(self.chains.data_chain.boundary.explain(here.point))
        raise NoExactPosteriorError(
            "The simulated likelihood found no maximum in the work that it is allowed. The simulator may be "
            "stuck on one side of a phase transition. Use lrm.sample_reference(), or narrower priors."
        )

    def _share_before_the_mirror(self, here: CumulantExpansion, step: Array) -> float:
        """Beyond a transition, the whole field flips where η favours it and its mirror image equally.

        The likelihood has a ridge there that is far narrower than a step, so a step stops on it.
        """
        mirror = self.chains.data_chain.mirror
        if mirror is None:
            return 1.0
        odd = here.free.means.mean(axis=0) * (1 - mirror)
        log_odds = here.point @ odd
        return log_odds / -(step @ odd) if _SETTINGS.decided_log_odds < log_odds < -(step @ odd) else 1.0

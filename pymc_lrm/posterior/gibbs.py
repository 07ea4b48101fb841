"""The compiled Gibbs sampler for a quadratic log-density under a `Hierarchy` of priors."""

from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import cholesky, corner, inverse
from pymc_lrm.posterior.box_chain import box_sweep, conjugate_directions
from pymc_lrm.posterior.hierarchy import Hierarchy, State, log_sds, restricted, sd_of, sort_scales
from pymc_lrm.posterior.local_moves import update_locals
from pymc_lrm.posterior.shared_moves import carry, hold
from pymc_lrm.posterior.univariate import draw_truncated

# Up to this many coefficients in the chain, each local move integrates all the others out, at a cost of p³.
_MOST_COLLAPSED = 100
# So it does for more, if some pair is so nearly collinear that neither could move with the other held.
_MOST_COLLAPSED_IF_COLLINEAR = 400
_COLLINEAR = 0.9  # the correlation in the precision
_SINGLE_SWEEPS = 3  # of moves that hold the others, in place of one that integrates them out
_JOINT_WORK = 6.0  # a joint draw of k slabs is made with the probability that this many p² are of k³


class _Reduced(NamedTuple):
    """A precision with the outer coefficients integrated out, and their Gaussian given the inner ones."""

    source: Array
    precision: Array
    cross: Array
    covariance: Array
    slopes: Array
    loading: Array
    collapses: bool


class Gibbs:
    """What every chain shares for one prior.

    Unbounded coefficients with a fixed prior never enter the chain: they are integrated out beforehand,
    and drawn exactly afterwards. An intercept therefore cannot slow the coefficients that lean on it.
    """

    def __init__(self, prior: Hierarchy) -> None:
        unbounded = np.isinf(prior.lower) & np.isinf(prior.upper)
        fixed = np.isnan(prior.log_sd)
        self._outer = np.flatnonzero(unbounded & fixed)
        self._inner = np.concatenate([np.flatnonzero(unbounded & ~fixed), np.flatnonzero(~unbounded)])
        self._free = int(np.sum(unbounded & ~fixed))
        self._prior = restricted(prior, self._inner)
        self._own_scales, self._shared = sort_scales(self._prior)
        self._last: _Reduced | None = None

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed starting point, with wide priors.

        Far from the data a quadratic loss is too lenient, and the neck of a funnel can hold a mode that the
        likelihood does not have. Starting wide keeps a chain on the side of the data.
        """
        prior = self._prior
        size = len(self._outer) + len(self._inner)
        slab = np.zeros(size)
        included = np.ones(size, bool)
        slab[self._inner] = np.clip(prior.mean, prior.lower, prior.upper)
        included[self._inner] = (prior.group < 0) | (rng.random(len(self._inner)) < 0.5)
        scale_of = np.repeat(np.arange(len(prior.scale_priors)), np.diff(prior.starts))
        widening = np.sign(np.bincount(scale_of, prior.exponents, len(prior.scale_priors)))
        return State(slab, widening * rng.uniform(0.5, 2.5, len(widening)), included)

    def run(
        self,
        rng: np.random.Generator,
        precision: Array,
        shift: Array,
        odds: Array,
        state: State,
        draws: int,
        thin: int,
    ) -> State:
        """Continue a chain. Raises `numpy.linalg.LinAlgError` if flat priors leave it improper."""
        outer = self._outer
        inner = self._inner
        reduced = self._reduced(precision)
        centre = reduced.covariance @ shift[outer]
        loss = _Loss(reduced.precision, shift[inner] - centre @ reduced.cross, self._free, reduced.collapses)
        prior = self._prior._replace(odds=odds)
        start = State(state.slab[inner], state.log_scales.copy(), state.included[inner])
        slabs = np.empty((draws, len(shift)))
        included = np.ones((draws, len(shift)), bool)
        slabs[:, inner], log_scales, included[:, inner] = _chain(
            rng, loss, prior, self._own_scales, self._shared, start, draws, thin
        )
        noise = rng.standard_normal((draws, len(outer))) @ reduced.loading
        slabs[:, outer] = centre - (slabs[:, inner] * included[:, inner]) @ reduced.slopes.T + noise
        return State(slabs, log_scales, included)

    def _reduced(self, precision: Array) -> _Reduced:
        """Most chains pass one precision again and again."""
        if self._last is not None and self._last.source is precision:
            return self._last
        root = cholesky(corner(precision, self._outer))
        cross = precision[np.ix_(self._outer, self._inner)]
        covariance = inverse(root)
        slopes = covariance @ cross
        inner = np.ascontiguousarray(corner(precision, self._inner) - cross.T @ slopes)
        self._last = last = _Reduced(
            precision, inner, cross, covariance, slopes, root.T @ covariance, _collapses(inner)
        )
        return last


def _collapses(precision: Array) -> bool:
    if not _MOST_COLLAPSED < len(precision) <= _MOST_COLLAPSED_IF_COLLINEAR:
        return len(precision) <= _MOST_COLLAPSED
    sizes = np.sqrt(np.maximum(precision.diagonal(), 0))
    return bool(np.any(np.abs(np.triu(precision, 1)) > _COLLINEAR * np.outer(sizes, sizes)))


class _Loss(NamedTuple):
    """Of the inner coefficients."""

    precision: Array
    shift: Array
    free: int  # how many come first that are unbounded
    collapses: bool


@kernel
def _update_slabs(
    rng: np.random.Generator,
    precision: Array,
    shift: Array,
    prior: Hierarchy,
    theta: Array,
    on: Array,
    log_sd: Array,
    free: int,
) -> None:
    """Move the bounded slabs with the unbounded ones integrated out, then draw those exactly."""
    live = np.flatnonzero(on)
    size = live.size
    split = np.sum(on[:free])
    if size == 0:
        return
    matrix = np.empty((size, size))
    solved = np.empty(size)
    for a in range(size):
        j = live[a]
        for b in range(size):
            matrix[a, b] = precision[j, live[b]]
        own = 0.0 if np.isnan(log_sd[j]) else sd_of(log_sd[j]) ** -2
        # A vast scale on an unidentified coefficient would otherwise leave the sign to rounding.
        matrix[a, a] = matrix[a, a] * (1 + 1e-13) + own
        solved[a] = shift[j] + own * prior.mean[j]
    root = np.linalg.cholesky(matrix)
    for a in range(size):
        for b in range(a):
            solved[a] -= root[a, b] * solved[b]
        solved[a] /= root[a, a]
    point = theta[live]
    if split < size:
        corner = np.ascontiguousarray(root[split:, split:])
        bounded = live[split:]
        marginal = corner @ corner.T, corner @ solved[split:]
        box_sweep(
            rng,
            point[split:],
            *marginal,
            conjugate_directions(corner),
            prior.lower[bounded],
            prior.upper[bounded],
        )
    for a in range(split - 1, -1, -1):
        total = solved[a] + rng.standard_normal()
        for b in range(a + 1, size):
            total -= root[b, a] * point[b]
        point[a] = total / root[a, a]
    for a in range(size):
        theta[live[a]] = point[a]


@kernel
def _chain(
    rng: np.random.Generator,
    loss: _Loss,
    prior: Hierarchy,
    own_scales: Array,
    shared: Array,
    start: State,
    draws: int,
    thin: int,
) -> tuple[Array, Array, Array]:
    precision, shift, free, collapses = loss
    theta = start.slab * start.included
    log_scales = start.log_scales
    on = start.included
    slabs = np.empty((draws, theta.size))
    scales = np.empty((draws, log_scales.size))
    included = np.empty((draws, theta.size), np.bool_)
    has_locals = (own_scales >= 0).any() or (prior.group >= 0).any()
    is_due = True
    for draw in range(draws):
        log_sd = log_sds(prior, log_scales)
        for sweep in range(thin):
            if has_locals and collapses:
                update_locals(rng, precision, shift, prior, own_scales, theta, log_scales, on, log_sd, free)
                # Local moves refresh the bounded slabs, so with no others the costly step can be rarer.
                is_due = free > 0 or sweep % 3 == 0
            elif has_locals:
                for _ in range(_SINGLE_SWEEPS):
                    update_locals(rng, precision, shift, prior, own_scales, theta, log_scales, on, log_sd, 0)
                is_due = rng.random() * np.sum(on) ** 3 < _JOINT_WORK * theta.size**2
            if is_due:
                _update_slabs(rng, precision, shift, prior, theta, on, log_sd, free)
            for scale in shared:
                hold(rng, prior, scale, (theta - prior.mean) * on, log_scales, on, log_sd)
                carry(rng, precision, shift, prior, own_scales, theta, log_scales, on, log_sd, scale)
        for j in range(theta.size):
            included[draw, j] = on[j]
            slabs[draw, j] = theta[j]
            if not on[j]:
                slabs[draw, j] = draw_truncated(
                    rng, prior.mean[j], sd_of(log_sd[j]), prior.lower[j], prior.upper[j]
                )
        for scale in range(log_scales.size):
            scales[draw, scale] = log_scales[scale]
    return slabs, scales, included

"""Where the shared scales lie with the coefficients integrated out, and proposals from there."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.posterior.hierarchy import Hierarchy
from pymc_lrm.posterior.pooled.conditional import Conditional, Conditionals

_MOST_SHARED = 20  # scales that move together; their curvature takes a factorisation for each pair
_DIFFERENCE = 0.05  # in a log scale
_LEAST_CURVATURE = 0.25
_LONGEST_STEP = 1.0
_SETTLED = 0.01  # the squared length of a Newton step, in standard deviations
_MOST_STEPS = 30
_FREEDOM = 4.0  # of the t proposal, whose tails outlast the exponential one of a scale near 0
_WIDENING = 1.15
_BOLD = 0.8  # the share of proposals that forget where the chain is
_LEAST_STRIDE = 0.1  # of the others


def collapsed_scales(prior: Hierarchy) -> Array:
    """Those that move with the coefficients integrated out. The rest are drawn given the coefficients."""
    sizes = np.diff(prior.starts)
    tied = np.zeros(len(prior.mean), bool)
    needed = np.zeros(len(sizes), bool)
    for length in np.unique(prior.ties[:, 1]):
        firsts, _, partials = prior.ties[prior.ties[:, 1] == length].T[..., None]
        tied[firsts + np.arange(length)] = True
        needed[partials + np.arange(math.comb(length, 2))] = True
    scale_of = np.repeat(np.arange(len(sizes)), sizes)
    needed[scale_of[tied[prior.members]]] = True
    shared = sizes > 1
    return np.flatnonzero(needed | (shared & (shared.sum() <= _MOST_SHARED)))


@dataclass(frozen=True)
class ScaleProposal:
    """A multivariate t on some of the log scales."""

    moved: Array
    mode: Conditional
    loading: Array
    whitener: Array

    @classmethod
    def found(
        cls, conditionals: Conditionals, start: Array | None = None, steps: int = _MOST_STEPS
    ) -> "ScaleProposal":
        """By Newton's method on the marginal density, by default from the scales of the priors."""
        moved = collapsed_scales(conditionals.prior)
        start = np.zeros(len(conditionals.prior.scale_priors)) if start is None else start
        here = conditionals.required_at(start)
        for _ in range(steps):
            gradient, curvature = _derivatives(conditionals, here, moved)
            heights, axes = np.linalg.eigh(curvature)
            sd = np.maximum(heights, _LEAST_CURVATURE) ** -0.5
            step = axes @ (sd**2 * (gradient @ axes))
            here = _climbed(conditionals, here, moved, step)
            if step @ gradient < _SETTLED:
                break
        return cls(moved, here, _WIDENING * axes * sd, np.ascontiguousarray((axes / sd).T) / _WIDENING)

    def propose(self, rng: np.random.Generator, log_scales: Array) -> tuple[Array, float]:
        """New log scales by a move that is reversible under the t, and the log of Hastings's ratio."""
        stride = 1.0 if rng.random() < _BOLD else _LEAST_STRIDE ** rng.random()
        size = len(self.moved)
        kick = rng.standard_normal(size) / math.sqrt(rng.chisquare(_FREEDOM + size))
        return _proposed(
            log_scales, self.moved, self.mode.log_scales, self.loading, self.whitener, stride, kick
        )


@kernel
def _proposed(
    log_scales: Array, moved: Array, mode: Array, loading: Array, whitener: Array, stride: float, kick: Array
) -> tuple[Array, float]:
    old = whitener @ (log_scales[moved] - mode[moved])
    before = _FREEDOM + old @ old
    new = math.sqrt(1 - stride**2) * old + stride * math.sqrt(before) * kick
    proposed = log_scales.copy()
    proposed[moved] = mode[moved] + loading @ new
    return proposed, 0.5 * (_FREEDOM + moved.size) * math.log((_FREEDOM + new @ new) / before)


def _moved(conditionals: Conditionals, here: Conditional, moved: Array, step: Array) -> Conditional | None:
    log_scales = here.log_scales.copy()
    log_scales[moved] += step
    return conditionals.at(log_scales)


def _derivatives(conditionals: Conditionals, here: Conditional, moved: Array) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian."""

    def gain(step: Array) -> float:
        there = _moved(conditionals, here, moved, step)
        return 0.0 if there is None else there.log_marginal - here.log_marginal

    steps = _DIFFERENCE * np.eye(len(moved))
    ahead = np.array([gain(step) for step in steps])
    behind = np.array([gain(-step) for step in steps])
    bends = np.diag(ahead + behind)
    for i, j in combinations(range(len(moved)), 2):
        both = gain(steps[i] + steps[j]) + gain(-steps[i] - steps[j])
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return (ahead - behind) / (2 * _DIFFERENCE), -bends / _DIFFERENCE**2


def _climbed(conditionals: Conditionals, here: Conditional, moved: Array, step: Array) -> Conditional:
    step = step / np.abs(step / _LONGEST_STEP).max(initial=1.0)
    for share in 0.5 ** np.arange(6):
        there = _moved(conditionals, here, moved, share * step)
        if there is not None and there.log_marginal >= here.log_marginal:
            return there
    return here

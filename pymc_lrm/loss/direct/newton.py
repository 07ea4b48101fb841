"""Find the point about which to expand the pseudo-likelihood, and say what kind of point it is."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._linalg import independent_columns, lenient_cholesky, solve
from pymc_lrm.loss.quadratic import Prior, submatrix
from pymc_lrm.sites import pseudolikelihood
from pymc_lrm.sites.patterns import AnyPatterns

_SETTLED = 1e-10  # the squared length of a Newton step, in standard errors, at which to stop
_MOST_STEPS = 300
_MOST_WALLS = 4  # steps in a row that run out of the parameters with a distribution, before giving up
_FIRST_BARRIER = 0.01  # on the way to the barrier of 1/n, whose optimum is too near the boundary to aim at
# Under separation, an entry is running off if the last step moved the conditionals by more than this ...
_LONG_STEP = 1e-2
_SHARE_OF_STEP = 0.02  # ... and it took this share of the longest move,
_UNDERFLOWED = 1e-7  # or if its information is below this share of one observation's.
_ANCHOR = 0.05  # the stand-in for a prior, as a share of one observation's information


@dataclass(frozen=True)
class Optimum:
    """The log pseudo-likelihood's gradient and information at ``eta``, without any penalty."""

    eta: Array
    gradient: Array
    information: Array
    independent: Array  # coordinates of θ
    unidentified: Array  # entries of η
    unbounded: Array  # entries of η that run off to infinity
    boundary: Array | None  # the part of the information that is due to the boundary ν = 0

    @property
    def on_boundary(self) -> bool:
        return self.boundary is not None

    @property
    def is_regular(self) -> bool:
        """Whether it is a single maximum, inside the parameters that have a distribution."""
        return not (self.on_boundary or len(self.unbounded) or len(self.unidentified))


@dataclass(frozen=True)
class _Problem:
    patterns: AnyPatterns
    prior: Prior
    free: Array
    penalty: tuple[Array, Array] | None = None
    barrier: float = 0.0

    def evaluate(self, theta: Array) -> tuple[float, Array, Array]:
        """The penalised value, and the unpenalised gradient and information in η."""
        expansion = partial(pseudolikelihood.second_order, self.prior.point(theta), self.barrier)
        value, gradient, information = self.patterns.total(expansion)
        if self.penalty is not None:
            value += theta @ (self.penalty[1] - 0.5 * self.penalty[0] @ theta)
        return value if np.isfinite(information.diagonal()).all() else -np.inf, gradient, information

    def step(self, theta: Array, gradient: Array, information: Array) -> tuple[Array, float]:
        """Newton's step, and its squared length in standard errors."""
        gradient = self.prior.pull(gradient)
        information = self.prior.restrict(information)
        if self.penalty is not None:
            gradient = gradient + self.penalty[1] - self.penalty[0] @ theta
            information = information + self.penalty[0]
        step = np.zeros(len(theta))
        step[self.free] = solve(lenient_cholesky(submatrix(information, self.free)), gradient[self.free])
        return step, float(step @ gradient)


@dataclass(frozen=True)
class _Ascent:
    theta: Array
    gradient: Array
    information: Array
    step: Array  # the one that would come next
    blocked: bool


def _ascend(problem: _Problem, theta: Array) -> _Ascent:
    """Damped Newton steps, until they settle or keep running into parameters with no distribution."""
    value, gradient, information = problem.evaluate(theta)
    if value == -np.inf:
        raise ValueError(
            "Found no parameters at which the model can be normalised. Check that fixed dispersions are "
            "positive and that Z has a column of ones."
        )
    walls = 0
    previous = np.inf
    for _ in range(_MOST_STEPS):
        step, decrement = problem.step(theta, gradient, information)
        # At large counts rounding puts a floor under the decrement; there it stops falling.
        if decrement < _SETTLED or (decrement < 1e-5 and decrement > 0.9 * previous):
            break
        if walls >= _MOST_WALLS and not problem.barrier:
            return _Ascent(theta, gradient, information, step, True)
        previous = decrement
        walled = False
        for length in 0.5 ** np.arange(80):
            trial = problem.evaluate(theta + length * step)
            walled |= trial[0] == -np.inf
            if trial[0] > value + 1e-4 * length * decrement or (decrement < 1e-3 and trial[0] > value - 1e-3):
                break
        else:
            return _Ascent(theta, gradient, information, 0 * step, walled)
        theta = theta + length * step
        value, gradient, information = trial
        walls = walls + 1 if walled else 0
    return _Ascent(theta, gradient, information, step, False)


def _maximise(problem: _Problem, start: Array) -> tuple[_Ascent, Array | None]:
    """The maximum over dispersions ≥ 0, and the information that the boundary adds if it lies there.

    At the boundary the likelihood falls off exponentially in ν, and its own expansion peaks far outside.
    The expansion with log ν added has the mean and variance of that exponential.
    """
    ascent = _ascend(problem, start)
    if not ascent.blocked:
        return ascent, None
    halfway = _ascend(replace(problem, barrier=_FIRST_BARRIER), start)
    inside = _ascend(replace(problem, barrier=1 / problem.patterns.n), halfway.theta)
    ascent = _ascend(problem, inside.theta)
    if not ascent.blocked:
        return ascent, None
    return inside, inside.information - problem.evaluate(inside.theta)[2]


def locate(patterns: AnyPatterns, prior: Prior) -> Optimum:
    """The maximum if there is one; otherwise the mode under the prior, or under a weak stand-in for it."""
    gram, target = patterns.total(pseudolikelihood.design)
    target = prior.restrict_linear(gram, target)
    gram = prior.restrict(gram)
    independent, unidentified = independent_columns(gram)
    start = np.zeros(len(gram))
    start[independent] = solve(lenient_cholesky(submatrix(gram, independent)), target[independent])
    problem = _Problem(patterns, prior, independent)
    ascent, boundary = _maximise(problem, start)
    # Near a maximum the steps vanish. Under separation they gain nothing yet stay long, until the
    # information itself underflows.
    reach = np.abs(ascent.step) * np.sqrt(gram.diagonal())
    running = (reach > _SHARE_OF_STEP * reach.max()) & (ascent.step @ gram @ ascent.step > _LONG_STEP)
    running |= prior.restrict(ascent.information).diagonal() * patterns.n < _UNDERFLOWED * gram.diagonal()
    if running.any():
        held = replace(problem, free=np.arange(len(gram)), penalty=penalty(prior, gram, start, patterns.n))
        ascent, boundary = _maximise(held, start)
    return Optimum(
        eta=prior.point(ascent.theta),
        gradient=ascent.gradient,
        information=ascent.information,
        independent=independent,
        unidentified=prior.involved(unidentified),
        unbounded=prior.involved(np.flatnonzero(running)),
        boundary=boundary,
    )


def penalty(prior: Prior, gram: Array, start: Array, n: float) -> tuple[Array, Array]:
    """The precision and shift in θ of the prior, or of a weak stand-in for it about ``start``."""
    if prior.precision is not None and prior.shift is not None and prior.precision.diagonal().all():
        return prior.precision, prior.shift
    anchor = _ANCHOR / n * (gram + np.diag(1e-6 * gram.diagonal() + (gram.diagonal() == 0)))
    return anchor, anchor @ start

"""Hamiltonian Monte Carlo in a box, with the closed form's precision as its metric.

Under that metric the posterior is nearly a standard normal, on which a quarter turn gives an independent
draw. So the length of a path is known, and only the size of its steps needs tuning.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm._linalg import inverse, lenient_cholesky

_MOST_STEPS = 40
_MOST_BOUNCES = 10  # in one step, for each coordinate


class Move(NamedTuple):
    point: Array
    acceptance: float


def hamiltonian_move(
    rng: np.random.Generator,
    density: Callable[[Array], tuple[float, Array]],
    point: Array,
    precision: Array,
    box: tuple[Array, Array],
    step_size: float,
) -> Move:
    """``density`` gives the log and its gradient."""
    root = lenient_cholesky(precision)
    covariance = inverse(root)
    noise = rng.standard_normal(len(point))
    velocity = covariance @ (root @ noise)
    stretch, threshold = 0.8 + 0.6 * rng.random(), rng.random()
    steps = min(math.ceil(stretch * math.pi / 2 / step_size), _MOST_STEPS)
    time = stretch * min(math.pi / 2 / steps, step_size)

    value, gradient = density(point)
    before = value - 0.5 * noise @ noise
    position = point.copy()
    for step in range(steps):
        kick = time if step else time / 2
        if not _kick_and_drift(position, velocity, gradient, covariance, *box, kick, time):
            return Move(point, 0.0)
        value, gradient = density(position)
        if not math.isfinite(value):
            return Move(point, 0.0)
    noise = (velocity + time / 2 * (covariance @ gradient)) @ root
    gain = value - 0.5 * noise @ noise - before
    acceptance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
    return Move(position if threshold < acceptance else point, acceptance)


@kernel
def _kick_and_drift(
    position: Array,
    velocity: Array,
    gradient: Array,
    covariance: Array,
    lower: Array,
    upper: Array,
    kick: float,
    time: float,
) -> bool:
    """In place, bouncing off the walls. False if it bounces without end."""
    size = position.size
    for i in range(size):
        for j in range(size):
            velocity[j] += kick * gradient[i] * covariance[i, j]
    for _ in range(_MOST_BOUNCES * (size + 1)):
        wall = -1
        flight = time
        for j in range(size):
            until = ((upper[j] if velocity[j] > 0 else lower[j]) - position[j]) / velocity[j]
            if velocity[j] != 0 and until < flight:
                wall = j
                flight = until
        for j in range(size):
            position[j] = min(max(position[j] + flight * velocity[j], lower[j]), upper[j])
        if wall < 0:
            return True
        time -= flight
        rebound = 2 * velocity[wall] / covariance[wall, wall]
        for j in range(size):
            velocity[j] -= rebound * covariance[wall, j]
    return False

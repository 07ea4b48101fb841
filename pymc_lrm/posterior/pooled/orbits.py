"""Hamiltonian motion under a standard normal density between walls (Pakman and Paninski, 2014).

It is a rotation, so it is followed exactly however many coefficients there are.
"""

import math

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.posterior.pooled.conditional import Walls

_MOST_BOUNCES = 10_000


@kernel
def _time_to_pass(height: float, speed: float, bound: float) -> float:
    """When height·cos t + speed·sin t next rises through the bound."""
    reach = math.hypot(height, speed)
    if not reach > bound:
        return math.inf
    time = math.atan2(speed, height) - math.acos(max(bound / reach, -1.0))
    return max(time, 0.0) if speed > 0 else time + 2 * math.pi


@kernel
def _rotate(noise: Array, momentum: Array, time: float) -> None:
    cosine = math.cos(time)
    sine = math.sin(time)
    for j in range(noise.size):
        before = noise[j]
        noise[j] = cosine * before + sine * momentum[j]
        momentum[j] = cosine * momentum[j] - sine * before


@kernel
def orbit(noise: Array, momentum: Array, walls: Walls, time: float) -> bool:
    """In place. False if it bounces without end."""
    for _ in range(_MOST_BOUNCES):
        hit = -1
        flight = time
        for wall in range(len(walls.normals)):
            height = walls.normals[wall] @ noise
            speed = walls.normals[wall] @ momentum
            upwards = _time_to_pass(height, speed, walls.upper[wall])
            downwards = _time_to_pass(-height, -speed, -walls.lower[wall])
            if min(upwards, downwards) < flight:
                hit = wall
                flight = min(upwards, downwards)
        _rotate(noise, momentum, flight)
        if hit < 0:
            return True
        time -= flight
        normal = walls.normals[hit]
        momentum -= 2 * (normal @ momentum) / (normal @ normal) * normal
    return False

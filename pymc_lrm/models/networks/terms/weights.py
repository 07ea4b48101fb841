"""Functions of a count, such as a degree or a number of shared partners."""

from typing import Any

import numpy as np

from pymc_lrm._common import Array, real_number, whole_number

SMALLER_DECAY = "Give it a smaller decay, or add terms for the groups that the nodes form."
CUTOFF = 30  # the largest count that a curved term tells apart, as in ergm
_FIRST_DECAY = 0.5


def whole_numbers(value: Any, argument: str, least: int) -> Array:
    values = value if isinstance(value, list) else [value]
    return np.array([whole_number(each, argument, least) for each in values])


def geometric_weights(decay: Any, largest: int) -> Array:
    """For each count from 0 on, eᵅ(1 − (1 − e⁻ᵅ)^count), along a last axis. α is the decay."""
    powers = (-np.expm1(-np.asarray(decay)[..., None])) ** np.arange(largest)
    return np.concatenate([np.zeros_like(powers[..., :1]), powers.cumsum(axis=-1)], axis=-1)


def read_decay(decay: float | None, fixed: bool | None) -> tuple[float, bool]:
    """The decay, and whether it is fixed. One that is given is, unless the formula says not."""
    if decay is None:
        if fixed:
            raise ValueError("A fixed decay needs a value, such as gwesp(0.5).")
        return _FIRST_DECAY, False
    if real_number(decay, "decay") < 0:
        raise ValueError(f"decay must not be negative, but is {decay}.")
    return float(decay), fixed is None or bool(fixed)


def histogram(name: str, cutoff: int, largest: int) -> tuple[list[str], Array]:
    """The labels of a curved term's statistics, and the column of each count from 0 on."""
    bins = min(whole_number(cutoff, "cutoff", 1), largest) + 1
    return [f"{name}#{k + 1}" for k in range(bins)], np.minimum(np.arange(largest + 2), bins) - 1

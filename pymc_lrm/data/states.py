"""The states of categorical data: find them, check them and number them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm.data.arguments import Argument
from pymc_lrm.data.chunks import PIECE, checked, is_lazy, reduce_rows

_LOOKUP_RANGE = 2**16


def _distinct(block: Array) -> Array:
    if block.dtype.kind == "b":
        return _distinct(block.view(np.uint8)).astype(bool)
    if block.dtype.kind in "iu" and int(high := block.max()) - int(low := block.min()) < _LOOKUP_RANGE:
        if (low, high) == (-1, 1) and np.count_nonzero(block) == block.size:  # spins
            return np.array([low, high])
        # A glance usually finds every label in the range, which spares the full count.
        for part in (block.flat[:: 1 + block.size // 512], block):
            present = np.flatnonzero(np.bincount((part.astype(np.int64) - int(low)).ravel()))
            if len(present) == int(high) - int(low) + 1:
                break
        return (present + int(low)).astype(block.dtype)
    return np.unique(block)


def distinct_labels(array: Any) -> Array:
    """The sorted labels that occur."""
    while not is_lazy(array) and len(array) == 1 and array.ndim > 1 and array.size > PIECE:
        array = array[0]
    return reduce_rows(_distinct, array, lambda parts: np.unique(np.concatenate(parts)))


def _check_members(
    states: Array, argument: Argument, fault: str, block: Array, origin: Sequence[int]
) -> None:
    argument.reject(~np.isin(block, states), block, fault, origin=origin)


def require_states(array: Any, present: Array, states: Array, argument: Argument, fault: str) -> None:
    """Raise, with its position, for the first entry that is not one of ``states``."""
    if not set(present.tolist()) <= set(states.tolist()):
        outcome = checked(array, partial(_check_members, states, argument, fault))
        if is_lazy(outcome):
            distinct_labels(outcome)
        raise ValueError(f"{argument} {fault}: it holds {listing(present)}.")


def encode(block: Array, states: Array) -> Array:
    """Each entry's position in ``states``, which holds them all and, if more than two, is sorted."""
    dtype = np.uint8 if len(states) < 254 else np.int64
    if len(states) == 2:
        return (block == states[1]).view(np.uint8)
    if block.dtype.kind in "iu" and states.dtype.kind in "iu":
        low = int(states[0])
        span = int(states[-1]) - int(states[0]) + 1
        if span == len(states) and dtype is np.uint8:
            return block.astype(np.uint8) - np.uint8(low % 256)  # both wrap, so the difference is exact
        if span < _LOOKUP_RANGE:
            lookup = np.searchsorted(states, low + np.arange(span)).astype(dtype)
            return lookup.take(block.astype(np.intp) - low)
    return np.searchsorted(states, block).astype(dtype)

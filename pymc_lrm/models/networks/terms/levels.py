"""Which levels of an attribute get a statistic, by ergm's rules."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm.data.alignment import as_text
from pymc_lrm.models.networks.expressions import AsIs

UNSET: Any = object()  # since NULL, for every level, is None


class Kept(NamedTuple):
    levels: list[str]
    places: Array  # of each of the original levels among those, or −1

    def of(self, codes: Array) -> Array:
        """Each node's place, or −1."""
        return np.append(self.places, -1)[codes]

    def labels(self, prefix: str) -> list[str]:
        return [prefix + level for level in self.levels]


def level_text(level: Any) -> str:
    return str(level).upper() if isinstance(level, bool | np.bool_) else as_text(level)


def kept(levels: Sequence[str], choice: Any, argument: str = "levels") -> Kept:
    """In the order given. As in R, numbers count from 1, negative ones drop, and truths are recycled."""
    chosen = _positions(levels, True if choice is None else choice)
    if chosen is None:
        raise ValueError(
            f"{argument} must be TRUE, or positions or names among {listing(levels)}, not {choice!r}. Give "
            "levels that are numbers by their values as I(c(7, 8))."
        )
    chosen = np.array(list(dict.fromkeys(chosen)), int)
    places = np.full(len(levels), -1)
    places[chosen] = np.arange(len(chosen))
    return Kept([levels[k] for k in chosen], places)


def _positions(levels: Sequence[str], choice: Any) -> Array | None:
    every = np.arange(len(levels))
    if isinstance(choice, AsIs):
        choice = list(map(level_text, np.atleast_1d(choice.values)))
    chosen = np.atleast_1d(choice)
    if chosen.dtype.kind == "b":
        return every[np.resize(chosen, len(levels))]
    if chosen.dtype.kind == "U":
        return np.array(list(map(list(levels).index, chosen))) if set(chosen) <= set(levels) else None
    if np.isin(chosen, every + 1).all():
        return chosen.astype(int) - 1
    if chosen.dtype.kind in "if" and np.isin(-chosen, every + 1).all():
        return np.setdiff1d(every, -chosen - 1)
    return None


def all_but(base: Any, levels: Any, default: Any = -1) -> Any:
    """A choice of levels, or else the older ``base``, which gives the positions to leave out."""
    if levels is not UNSET:
        return levels
    if base is UNSET:
        return default
    if base is None or np.array_equal(base, 0):
        return True
    positions = np.atleast_1d(base)
    # What cannot be a base is a choice of levels in its place.
    return (-positions).tolist() if positions.dtype.kind == "i" and positions.min() > 0 else base

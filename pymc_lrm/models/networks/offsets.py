"""Terms whose coefficients are given. One of −∞ forbids what its term counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm.models.networks.constraints import BOUNDS
from pymc_lrm.models.networks.space import NEVER, Part, Space
from pymc_lrm.models.networks.terms.base import CurvedTerm

IMPOSSIBLE = 1e-6 * NEVER  # a log of the base measure, below which a state is forbidden


def read_offset_coef(given: Any) -> Array:
    try:
        values = np.array([] if given is None else given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"offset_coef must hold numbers, not {given!r}.") from None
    if values.ndim > 1 or not np.all(values < np.inf):
        raise ValueError(f"offset_coef must be a list of numbers, which may be -inf, but is {given!r}.")
    return np.maximum(values, NEVER)


def with_offsets(parts: Sequence[tuple[Part, bool]], coefficients: Array) -> list[Part]:
    """From each part and whether it is an offset. Those come last, with their coefficients."""
    offsets = [part for part, is_offset in parts if is_offset]
    if any(isinstance(part.term, CurvedTerm) for part in offsets):
        raise ValueError("An offset needs a fixed decay.")
    labels = [label for part in offsets for label in part.term.labels]
    if len(labels) != len(coefficients):
        raise ValueError(
            "offset_coef must have a number for each statistic in an offset(), here "
            f"{listing(labels) or 'none'}, but has {len(coefficients)}."
        )
    each = np.split(coefficients, np.cumsum([len(part.term.labels) for part in offsets], dtype=int))
    given = [part._replace(offset=own) for part, own in zip(offsets, each, strict=False)]
    return [part for part, is_offset in parts if not is_offset] + given


def _require_connected(space: Space, part: Part) -> None:
    """If ties can always be removed, every network is reached through the empty one."""
    term = part.term
    if term.depends_on == "nothing" or term.labels == [BOUNDS] or (term.never_falls and not space.holds):
        return
    cause = "under these constraints" if term.never_falls else "on a statistic that a new tie can lower"
    raise ValueError(
        f"An offset of -inf is not offered {cause}, here {listing(term.labels)}: the chain might be unable "
        "to pass what it forbids. For bounds on degrees, use constraints='bd(...)'."
    )


def require_possible(space: Space) -> None:
    """Of the observed network."""
    for part in space.parts:
        if part.offset is None or part.offset.min() > NEVER:
            continue
        _require_connected(space, part)
        alone = replace(space, parts=[part._replace(offset=None)])
        is_forbidden = part.offset == NEVER
        held, statistics = alone.holding(space.observed)
        is_counted = (alone.toggles(held, space.observed).changes > 0) & is_forbidden
        for tie, column in np.argwhere(is_counted)[:1]:
            first, second = space.nodes.table.index[space.observed[tie]]
            raise ValueError(
                f"The tie between nodes {first} and {second} cannot exist, since "
                f"offset({alone.labels[column]}) has the coefficient -inf."
            )
        is_plain = part.term.depends_on == "nothing"  # an earlier wave may then have counted some
        for column in np.flatnonzero(is_forbidden & (np.abs(statistics) > 1e-9) & (not is_plain))[:1]:
            raise ValueError(
                f"offset({alone.labels[column]}) has the coefficient -inf, so that statistic must be 0, but "
                f"it is {statistics[column]:g}."
            )

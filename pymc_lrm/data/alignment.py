"""Pair things by their labels, wherever both sides have some."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing


def numbered(length: int) -> tuple[str, ...]:
    """The labels of entries that have none."""
    return tuple(map(str, range(length)))


def are_names(labels: Sequence[Any]) -> bool:
    """False for labels that only count positions."""
    return tuple(map(str, labels)) != numbered(len(labels))


def row_labels(value: Any) -> Sequence[Any] | None:
    """The index of a pandas object, or the first coordinate of an xarray one."""
    if hasattr(value, "iloc"):
        return value.index
    if hasattr(value, "indexes") and hasattr(value, "dims") and len(value.dims):
        return value.indexes.get(value.dims[0])
    return None


def reordering(labels: Iterable[Any], wanted: Iterable[Any]) -> Array | None:
    """Where each wanted label is, if ``labels`` are the same distinct ones in another order."""
    have = [str(label) for label in labels]
    want = [str(label) for label in wanted]
    places = {label: place for place, label in enumerate(have)}
    if have == want or not len(places) == len(have) == len(want) or places.keys() != set(want):
        return None
    return np.array([places[label] for label in want])


def match_labels(labels: Sequence[Any], wanted: Sequence[Any], name: str, owner: str) -> Array | None:
    """As `reordering`, but names that overlap only in part are an error: no pairing of them is right."""
    have = set(map(str, labels))
    want = set(map(str, wanted))
    if have != want and have & want and are_names(labels) and are_names(wanted):
        raise ValueError(f"{name} has the labels {listing(labels)}, but {owner} has {listing(wanted)}.")
    return reordering(labels, wanted)


def in_order(value: Any, wanted: Sequence[Any] | None) -> Any:
    """A labelled vector or square table in the wanted order, if it holds those labels. Else as it is."""
    labels = row_labels(value)
    if labels is None or wanted is None or not are_names(wanted):
        return value
    rows = reordering(labels, wanted)
    columns = reordering(getattr(value, "columns", ()), wanted)
    array = np.asarray(value) if rows is None else np.asarray(value)[rows]
    return array if columns is None else array[:, columns]

"""Pair a table of attributes with a network's nodes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from pymc_lrm._common import Array, listing
from pymc_lrm.data.alignment import PairedByPosition, are_names, as_text, is_shuffled_numbering, positions

_IDS = ("id", "node", "name")
# The same in any case, and what R, pandas and polars call an index that has been through a file.
_OTHER_IDS = re.compile(r"((node|vertex)[._ ]?)?(id|name|names)|node|vertex|index|unnamed: 0|", re.IGNORECASE)


class NodeRows(NamedTuple):
    table: pd.DataFrame  # in the network's order, indexed by the labels by which it was paired
    names: list[Any]  # the same, or the table's own where the network has none
    notes: tuple[str, ...] = ()


def node_table(nodes: Any) -> pd.DataFrame | None:
    if nodes is None or isinstance(nodes, pd.DataFrame):
        return None if nodes is None else nodes.copy()
    if not (isinstance(nodes, Mapping) or hasattr(nodes, "columns")):
        raise TypeError(f"nodes must be a table with a row for each node, not {type(nodes).__name__}.")
    if hasattr(nodes, "data_vars"):  # xarray
        return nodes.to_dataframe()
    if isinstance(nodes, Mapping) and any(isinstance(x, Mapping | pd.Series) for x in nodes.values()):
        return pd.DataFrame(dict(nodes))  # which pairs the columns by their labels
    return pd.DataFrame({name: list(nodes[name]) for name in getattr(nodes, "columns", nodes)})


def _identifiers(table: pd.DataFrame) -> Iterator[list[Any]]:
    """The columns, or the index, that say that they name the nodes. The surest comes first."""
    yield from (list(table[name]) for name in _IDS if name in table)
    if are_names(table.index):
        yield list(table.index)
    yield from (list(table[name]) for name in table if _OTHER_IDS.fullmatch(str(name)))


def _holding(table: pd.DataFrame, wanted: Sequence[Any]) -> tuple[list[Any], Array] | None:
    """The table's own labels that include all the wanted ones, and the row of each of those."""
    candidates = [*_identifiers(table), list(table.index)]
    if not all(as_text(label).isdigit() for label in wanted):  # a rank or a code could pass for numbers
        candidates += [list(table[name]) for name in table if is_hashable(table[name].iloc[0])]
    for own in candidates:
        rows = positions(wanted, own)
        if (rows >= 0).all() and len(set(own)) == len(own):
            return own, rows
    return None


def rows_for(table: pd.DataFrame, labels: Sequence[Any]) -> pd.DataFrame:
    """Of a table that has more nodes than these. Any other is returned as it is."""
    found = _holding(table, labels) if len(table) > len(labels) else None
    return table if found is None else table.iloc[found[1]]


def _index(labels: Sequence[Any]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def in_network_order(
    table: pd.DataFrame | None, labels: list[Any] | None, size: int, must_match: bool = True
) -> NodeRows:
    """By label if the network has any that the table knows, and otherwise by position.

    Without ``must_match``, the labels are only a matrix's header, which the table need not know.
    """
    names = list(range(size)) if labels is None else labels
    if table is None:
        return NodeRows(pd.DataFrame(index=_index(names)), names)
    found = None if labels is None else _holding(table, labels)
    if found is None and are_names(names) and (must_match or _knows_some(table, names)):
        raise ValueError(
            f"nodes has no index, and no column {listing(_IDS)}, with the labels {listing(names)}. "
            f"{_what_it_has(table)}"
        )
    if len(table) != size:
        raise ValueError(
            f"nodes has {len(table)} rows, but the network has {size} nodes. Are isolates left out?"
        )
    own = next(_identifiers(table), names)
    if found is not None and (are_names(found[0]) or are_names(names)):
        return NodeRows(table.iloc[found[1]].set_axis(_index(names)), names)
    notes = _position_notes(table)
    is_usable = len(set(own)) == size and not are_names(names)
    return NodeRows(table.set_axis(_index(names)), own if is_usable else names, notes)


def _position_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """A first column may number the nodes under any name."""
    numberings = [*_identifiers(table), *(list(table[name]) for name in table.columns[:1])]
    if not any(is_hashable(own[0]) and is_shuffled_numbering(own) for own in numberings):
        return ()
    return (
        PairedByPosition(
            "The rows of nodes are numbered, but not in order, and were paired with the network by "
            "position. If the numbers are meant, sort nodes by them, or give the network the same ones in a "
            "column 'id'."
        ),
    )


def _knows_some(table: pd.DataFrame, labels: Sequence[Any]) -> bool:
    return any((positions(labels, own) >= 0).any() for own in _identifiers(table))


def _what_it_has(table: pd.DataFrame) -> str:
    return f"Its own are {listing(next(_identifiers(table), table.index))}."


def for_edge_list(table: pd.DataFrame, labels: list[Any]) -> tuple[NodeRows, Array]:
    """All the table's nodes in its own order, and the row of each of an edge list's labels."""
    found = _holding(table, labels)
    if found is None:
        best = max([*_identifiers(table), list(table.index)], key=lambda x: np.sum(positions(labels, x) >= 0))
        unknown = [as_text(x) for x, row in zip(labels, positions(labels, best), strict=True) if row < 0]
        raise ValueError(
            f"The edge list has nodes that are not in the index of nodes, or in {listing(_IDS)}: "
            f"{listing(unknown)}. {_what_it_has(table)} Each node needs one row."
        )
    own, rows = found
    is_counted = all(own != named for named in _identifiers(table))
    is_counted = is_counted and not are_names(own)
    notes = _position_notes(table) if is_counted else ()
    is_doubtful = is_counted and 0 not in rows and len(rows) and table.shape[1]
    note = PairedByPosition(
        "The edge list has no node 0, and was paired with the rows of nodes counted from 0. If it counts "
        "from 1, as R does, every attribute is one node off. Name the nodes in a column 'id'."
    )
    return NodeRows(table.set_axis(_index(own)), own, (*notes, note) if is_doubtful else notes), rows

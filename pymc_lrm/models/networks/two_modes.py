"""Two-mode networks: from an incidence table, an edge list, or an attribute that gives each node's mode."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lrm._common import Array, listing
from pymc_lrm._linalg import is_sparse
from pymc_lrm.data.alignment import are_names, read_square
from pymc_lrm.models.networks.node_tables import NodeRows, in_network_order
from pymc_lrm.models.networks.reading import (
    EdgeList,
    Network,
    checked,
    edge_list,
    from_edge_list,
    is_graph,
    nodes_at,
    read_network,
    sparse_entries,
    weight_notes,
)

MODE = "bipartite"  # the attribute, as networkx names it
_LEAST_SUSPECT = 3  # nodes in each column of an edge list

Tables = Sequence[pd.DataFrame | None]  # of all the nodes, or of each mode


class Incidence(NamedTuple):
    values: Any
    rows: list[Any] | None  # their labels
    columns: list[Any] | None


def read_modes(observed: Any, tables: Tables, directed: bool | None, bipartite: bool | str | None) -> Network:
    """With one mode or two, as ``bipartite`` or the data say."""
    if bipartite is False:
        return read_network(observed, tables[0], directed)
    listed = edge_list(observed)
    attribute = bipartite if isinstance(bipartite, str) else MODE
    is_said = bipartite is True or len(tables) == 2
    if not isinstance(bipartite, str) and _is_incidence(observed, listed, is_said):
        network = _from_incidence(incidence(observed), tables)
    elif listed is not None and is_said and attribute not in getattr(tables[0], "columns", ()):
        network = _from_pairs(listed, tables)
    else:
        whole = read_network(observed, tables[0] if len(tables) == 1 else pd.concat(tables), directed)
        network = _by_attribute(whole, attribute, is_said or bipartite is not None)
    if network.first_mode_size and directed:
        raise ValueError("The ties of a two-mode network have no direction. Leave out directed=True.")
    if listed is not None and not network.first_mode_size and _looks_like_two_modes(listed):
        note = (
            "No node is in both columns of the edge list, but it is fitted as one mode, in which any two "
            "nodes could be tied. Pass bipartite=True for two modes, or False to confirm one."
        )
        return network._replace(notes=(*network.notes, note))
    return network


def _looks_like_two_modes(listed: EdgeList) -> bool:
    """A few stars or pairs have such columns by chance."""
    tails, heads = (set(column) for column in listed.ends.T)
    is_large = min(len(tails), len(heads)) >= _LEAST_SUSPECT and len(listed.ends) >= len(tails) + len(heads)
    return is_large and tails.isdisjoint(heads)


def incidence(table: Any) -> Incidence:
    """A first column of words names the rows, as it does once a table has been through a file."""
    if hasattr(table, "dims"):  # xarray
        table = table.to_pandas()
    if not hasattr(table, "columns"):
        return Incidence(table, None, None)
    values = np.asarray(table.to_numpy())
    rows, columns = list(getattr(table, "index", range(len(values)))), list(table.columns)
    if not are_names(rows) and len(columns) > 2 and all(isinstance(x, str) for x in values[:, 0]):
        values, rows, columns = values[:, 1:], list(values[:, 0]), columns[1:]
    return Incidence(values, *(labels if are_names(labels) else None for labels in (rows, columns)))


def _is_binary(values: Any) -> bool:
    try:
        entries = sparse_entries(values, "observed").data
    except TypeError:
        return False
    return bool(np.all((entries == 1) | np.isnan(entries)))


def _is_incidence(observed: Any, listed: EdgeList | None, is_said: bool) -> bool:
    """Unasked, only a table of 0s and 1s is. An edge list has no three such rows."""
    if is_graph(observed) or (listed is not None and listed.columns) or len(np.shape(observed)) != 2:
        return False
    if listed is not None:
        return (is_said or len(listed.ends) > 2) and _is_binary(incidence(observed).values)
    if is_said:
        return True
    height, width = np.shape(observed if is_sparse(observed) else read_square(observed, "observed").values)
    return height != width and _is_binary(incidence(observed).values)


def _of_modes(
    first: NodeRows, second: NodeRows, ties: Array, hidden: Array, notes: tuple[str, ...]
) -> Network:
    """The dyads are positions within each mode."""
    first_mode_size = len(first.names)
    table = pd.concat([first.table, second.table])
    names = first.names + second.names
    if not are_names(first.names) and not are_names(second.names):
        names = list(range(len(names)))
    notes = first.notes + second.notes + notes
    shift = np.array([0, first_mode_size])
    return checked(Network(table, names, ties + shift, hidden + shift, False, {}, notes, first_mode_size))


def _from_incidence(matrix: Incidence, tables: Tables) -> Network:
    entries = sparse_entries(matrix.values, "observed, as an incidence matrix,")
    ends = np.column_stack(entries.coords).astype(np.int64)
    if (entries.data < 0).any():
        raise ValueError(f"observed has a negative entry at {ends[entries.data < 0][0].tolist()}.")
    labels = matrix.rows, matrix.columns
    if len(tables) == 1:
        tables = _of_each_mode(tables[0], labels, entries.shape)
    first, second = map(in_network_order, tables, labels, entries.shape)
    is_hidden = np.isnan(entries.data)
    return _of_modes(first, second, ends[~is_hidden], ends[is_hidden], weight_notes(entries.data[~is_hidden]))


def _of_each_mode(
    table: pd.DataFrame | None, labels: Sequence[list[Any] | None], shape: Sequence[int]
) -> Tables:
    """From one table: by label if rows and columns have their own, or else with the rows' nodes first."""
    if table is None:
        return None, None
    if len(table) != sum(shape):
        raise ValueError(
            f"nodes has {len(table)} rows, but the modes have {shape[0]} and {shape[1]} nodes. Give one "
            "table for both. A single network may instead have a pair, in which either may be None."
        )
    rows, columns = labels
    if rows is not None and columns is not None and set(rows).isdisjoint(columns):
        table = in_network_order(table, rows + columns, len(table)).table
    elif not are_names(table.index):
        return table[: shape[0]], table[shape[0] :].reset_index(drop=True)
    return table[: shape[0]], table[shape[0] :]


def _from_pairs(listed: EdgeList, tables: Tables) -> Network:
    """The first column holds the first mode."""
    if len(tables) == 2 or tables[0] is None:
        (first, tails), (second, heads) = (
            nodes_at(listed.ends[:, [k]], tables[k % len(tables)]) for k in (0, 1)
        )
        return _of_modes(first, second, np.hstack([tails, heads]), np.empty((0, 2), int), listed.notes)
    network = from_edge_list(listed, tables[0], True)
    sends, receives = (np.isin(np.arange(len(network.names)), ends) for ends in network.ties.T)
    if (sends == receives).any():
        raise ValueError(
            f"The edge list does not show the mode of {listing(network.table.index[sends == receives])}, "
            f"which is in both its columns or in neither. Give nodes a column {MODE!r}, or pass a table for "
            "each mode."
        )
    return _in_modes(network, receives)


def _by_attribute(network: Network, name: str, is_required: bool) -> Network:
    """The lower of its two values is the first mode."""
    column = network.table[name] if name in network.table else pd.Series([None])
    if column.nunique() < 2 and not is_required:
        return network
    if column.nunique() != 2 or column.isna().any():
        raise ValueError(
            f"For two modes, every node needs the attribute {name!r}, with one of two values such as 0 and "
            "1. Pass bipartite=False for one mode."
        )
    return _in_modes(network, pd.factorize(column, sort=True)[0] == 1)


def _in_modes(network: Network, is_second: Array) -> Network:
    ends = is_second[network.ties]
    if (is_within := ends[:, 0] == ends[:, 1]).any():
        first, second = network.table.index[network.ties[is_within][0]]
        raise ValueError(
            f"{first} and {second} are tied, but are in the same mode. Remove such ties, or pass "
            "bipartite=False."
        )
    if network.is_directed and len(set(ends[:, 0])) > 1:
        raise ValueError(
            "The ties of a two-mode network have no direction, but these run both ways. Make the graph "
            "undirected, or pass bipartite=False."
        )
    hidden = network.hidden[is_second[network.hidden].sum(axis=1) == 1]
    ordered = network._replace(is_directed=False, hidden=hidden).on(np.argsort(is_second, kind="stable"))
    ties, hidden = (np.unique(np.sort(dyads), axis=0) for dyads in (ordered.ties, ordered.hidden))
    return ordered._replace(first_mode_size=int(np.sum(~is_second)), ties=ties, hidden=hidden)

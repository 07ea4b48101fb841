"""Networks as people hold them: graphs of networkx, adjacency matrices and edge lists."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_lrm._common import Array
from pymc_lrm._linalg import is_sparse
from pymc_lrm.data.alignment import Square, positions, read_square
from pymc_lrm.models.networks.node_tables import NodeRows, for_edge_list, in_network_order

_ENDS = (("source", "target"), ("from", "to"), ("tail", "head"))
_WEIGHTS = "The edge weights are ignored: a tie is present or absent."


class Network(NamedTuple):
    table: pd.DataFrame  # of the nodes, indexed by their labels
    names: list[Any]  # of the nodes, from the table if only that has any
    ties: Array  # a row for each, as the positions of its ends
    hidden: Array  # likewise, the dyads that were not observed
    is_directed: bool
    attributes: Mapping[str, Any]  # of the whole, among which an edge covariate may be
    notes: tuple[str, ...]
    first_mode_size: int = 0  # if there are two modes; its nodes come first
    source: "tuple[Network, Array] | None" = None  # a network whose nodes these are, and their places in it

    @property
    def modes(self) -> Array:
        return (np.arange(len(self.names)) >= (self.first_mode_size or len(self.names))).astype(int)

    def on(self, kept: Array) -> "Network":
        """On some of its nodes, in that order."""
        if np.array_equal(kept, np.arange(len(self.names))):
            return self
        places = np.full(len(self.names), -1)
        places[kept] = np.arange(len(kept))

        def moved(dyads: Array) -> Array:
            among = places[dyads][(places[dyads] >= 0).all(axis=1)]
            return among if self.is_directed else np.sort(among, axis=1)

        return self._replace(
            table=self.table.iloc[kept],
            names=[self.names[k] for k in kept],
            ties=moved(self.ties),
            hidden=moved(self.hidden),
            first_mode_size=int(np.sum(kept < self.first_mode_size)),
            source=(self, kept),
        )


class EdgeList(NamedTuple):
    ends: Array
    columns: Mapping[str, Any]  # by their names in lower case, if those say which are the ends
    directed: bool | None  # as far as it says

    @property
    def notes(self) -> tuple[str, ...]:
        return weight_notes(self.columns.get("weight", 1))


def is_graph(value: Any) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def each_network(observed: Any) -> list[Any] | None:
    """None if it is one network."""
    if isinstance(observed, np.ndarray):
        return list(observed) if observed.ndim == 3 else None
    is_list = isinstance(observed, list | tuple) and len(observed) > 0
    return list(observed) if is_list and (is_graph(observed[0]) or len(np.shape(observed[0])) == 2) else None


def read_network(observed: Any, table: pd.DataFrame | None, directed: bool | None) -> Network:
    """As one mode."""
    if is_graph(observed):
        return _from_graph(observed, table, directed)
    if (listed := edge_list(observed)) is not None:
        return from_edge_list(listed, table, listed.directed if directed is None else directed)
    square = read_square(observed, "observed")
    shape = np.shape(square.values)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"observed must be a square adjacency matrix, or an edge list with two columns or with columns "
            f"named source and target, but has shape {shape}. If it is an incidence matrix, pass "
            "bipartite=True."
        )
    return _from_matrix(square, table, directed)


def edge_list(observed: Any) -> EdgeList | None:
    """None for a graph or a matrix."""
    if is_graph(observed):
        return None
    directed = None
    if type(observed).__module__.startswith("networkx"):  # a view of a graph's edges
        directed = type(observed).__name__.startswith(("Out", "In"))
        observed = _listed_edges(observed)
    if observed is None or isinstance(observed, str | Mapping) or hasattr(observed, "dask"):
        raise TypeError(
            f"observed must be a graph, a matrix or an edge list in memory, not {type(observed).__name__}."
        )
    names = {str(name).lower(): name for name in getattr(observed, "columns", ())}
    pair = next((pair for pair in _ENDS if set(pair) <= names.keys()), None)
    if pair is not None:
        columns = {key: observed[name] for key, name in names.items()}
        ends = np.column_stack([_objects(columns[name]) for name in pair])
        return EdgeList(ends, columns, _as_declared(columns, directed))
    if np.shape(observed)[1:] == (2,) and not is_sparse(observed):
        ends = np.asarray(observed.to_numpy() if hasattr(observed, "to_numpy") else observed, dtype=object)
        return EdgeList(ends, {}, None)
    return None


def _objects(column: Any) -> Array:
    """Each label whole, though it be a tuple."""
    return np.fromiter(column, object, len(column))


def _listed_edges(view: Any) -> pd.DataFrame:
    edges = list(view)
    return pd.DataFrame({"source": [edge[0] for edge in edges], "target": [edge[1] for edge in edges]})


def _as_declared(columns: Mapping[str, Any], directed: bool | None) -> bool | None:
    """Gephi's table says in a column whether its edges are directed."""
    kinds = {str(kind).lower() for kind in columns.get("type", ())}
    if directed is None and kinds in ({"directed"}, {"undirected"}):
        return kinds == {"directed"}
    return directed


def weight_notes(weights: Any) -> tuple[str, ...]:
    return (_WEIGHTS,) if np.any(np.asarray(weights) != 1) else ()


def _from_graph(graph: Any, table: pd.DataFrame | None, directed: bool | None) -> Network:
    if directed not in (None, graph.is_directed()):
        raise ValueError(f"directed={directed}, but observed is a {type(graph).__name__}. Convert the graph.")
    labels = list(graph.nodes)
    own = pd.DataFrame([graph.nodes[label] for label in labels], pd.Index(labels, tupleize_cols=False))
    nodes = in_network_order(table, labels, len(labels))
    joined = own.assign(**nodes.table)
    place = {label: k for k, label in enumerate(labels)}
    listed = list(graph.edges(data="weight", default=1))
    ties = np.array([(place[a], place[b]) for a, b, _ in listed], int).reshape(-1, 2)
    notes = nodes.notes + weight_notes([weight for *_, weight in listed])
    return checked(Network(joined, nodes.names, ties, ties[:0], graph.is_directed(), graph.graph, notes))


def nodes_at(ends: Array, table: pd.DataFrame | None) -> tuple[NodeRows, Array]:
    """The nodes of an edge list, or of one of its columns, and the position of each entry among them."""
    if pd.isna(ends).any():
        raise ValueError(f"The edge list has a missing node in row {pd.isna(ends).any(axis=1).argmax()}.")
    labels = distinct_nodes(ends)
    if table is None:
        nodes = in_network_order(None, labels, len(labels))
        rows = np.arange(len(labels))
    else:
        nodes, rows = for_edge_list(table, labels)
    return nodes, rows[positions(ends.ravel(), labels)].reshape(ends.shape)


def from_edge_list(listed: EdgeList, table: pd.DataFrame | None, directed: bool | None) -> Network:
    nodes, ties = nodes_at(listed.ends, table)
    size = len(nodes.table)
    returned = _are_returned_in(ties, ties, size)
    is_directed = bool(returned.any() and not returned.all()) if directed is None else directed
    if not is_directed and returned.all():  # each tie is listed from both its ends
        ties = ties[ties[:, 0] <= ties[:, 1]]
    notes = nodes.notes + listed.notes
    return checked(Network(nodes.table, nodes.names, ties, ties[:0], is_directed, {}, notes))


def _are_returned_in(pairs: Array, others: Array, size: int) -> Array:
    """Whether each pair of nodes, reversed, is among the others."""
    return np.isin(pairs @ [1, size], others @ [size, 1])


def distinct_nodes(ends: Array) -> list[Any]:
    """In order. A file may give a node as a number in one column, and as text in the other."""
    distinct = set(ends.ravel())
    texts = sorted(label for label in distinct if isinstance(label, str))
    others = sorted(label for label in distinct if not isinstance(label, str))
    return others + [text for text, place in zip(texts, positions(texts, others), strict=True) if place < 0]


def _from_matrix(square: Square, table: pd.DataFrame | None, directed: bool | None) -> Network:
    entries = sparse_entries(square.values, "observed")
    size = entries.shape[0]
    is_hidden = np.isnan(entries.data)
    ends = np.column_stack(entries.coords).astype(np.int64)
    if (entries.data < 0).any():
        raise ValueError(f"observed has a negative entry at {ends[entries.data < 0][0].tolist()}.")
    ties = ends[~is_hidden]
    hidden = ends[is_hidden & (ends[:, 0] != ends[:, 1])]

    # Someone who did not answer has a row of gaps, which contradicts nothing that the others said.
    is_returned = _are_returned_in(ties, ties, size)
    is_unconfirmed = _are_returned_in(ties, hidden, size)
    denied = ties[~is_returned & ~is_unconfirmed]
    if directed is False and len(denied):
        raise ValueError(f"directed=False, but observed is not symmetric at {sorted(denied[0].tolist())}.")
    if directed is None:
        directed = bool(len(denied) or (is_unconfirmed.any() and not is_returned.any()))
    if not directed:
        ties = ties[is_unconfirmed | (ties[:, 0] <= ties[:, 1])]
        hidden = hidden[_are_returned_in(hidden, hidden, size) & (hidden[:, 0] < hidden[:, 1])]
    nodes = in_network_order(table, square.labels, size, square.has_row_labels)
    notes = nodes.notes + weight_notes(entries.data[~is_hidden])
    return checked(Network(nodes.table, nodes.names, ties, hidden, directed, {}, notes))


def sparse_entries(matrix: Any, name: str) -> Any:
    """The entries that are not 0, with NaN for any that are masked."""
    if not is_sparse(matrix):
        array = np.ma.asarray(matrix.to_numpy() if hasattr(matrix, "to_numpy") else matrix)
        if array.dtype.kind == "O":
            array = np.ma.where(pd.isna(array.data), np.nan, array)
        try:
            is_plain = array.dtype.kind in "biu" and not np.ma.is_masked(array)
            matrix = array.data if is_plain else np.ma.filled(array.astype(float), np.nan)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold numbers.") from None
    entries = scipy.sparse.coo_array(matrix).astype(float)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def checked(network: Network) -> Network:
    labels = network.table.index
    if len(labels) < 2:
        raise ValueError(f"A network needs at least 2 nodes, but has {len(labels)}.")
    ties = network.ties if network.is_directed else np.sort(network.ties, axis=1)
    if (loops := ties[:, 0] == ties[:, 1]).any():
        raise ValueError(
            f"observed has a loop at node {labels[ties[loops][0, 0]]}. Remove the self-loops, or for two "
            "modes pass bipartite=True."
        )
    distinct, counts = np.unique(ties, axis=0, return_counts=True)
    if (counts > 1).any():
        first, second = labels[distinct[counts.argmax()]]
        raise ValueError(
            f"observed has multiple edges between {first} and {second}. Merge them, or pass directed=True "
            "if they run in opposite directions."
        )
    return network._replace(ties=distinct)

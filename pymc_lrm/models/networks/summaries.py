"""The customary checks of a network model: degrees, shared partners and geodesic distances."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.models.networks.space import Space

_MOST_SOURCES = 60  # nodes from which distances are measured
_MOST_BINS = 30


def _measures(space: Space, ties: Array) -> dict[str, Array]:
    """Ties that were not observed count as absent, in simulated networks too."""
    size = len(space.nodes)
    is_directed = space.nodes.is_directed
    ties = space.seen(ties)
    matrix = scipy.sparse.csr_array((np.ones(len(ties)), ties.T.astype(np.int32)), (size, size))
    matrix = matrix if is_directed else matrix + matrix.T
    degrees = {"degree": matrix.sum(axis=0)}
    if is_directed:
        degrees = {"in-degree": matrix.sum(axis=0), "out-degree": matrix.sum(axis=1)}
    if space.nodes.modes is None:
        partners = {"shared partners": (matrix[ties[:, 0]] * matrix.T.tocsr()[ties[:, 1]]).sum(axis=1)}
    else:
        each = {f"b{mode + 1}": matrix[space.nodes.modes == mode] for mode in range(2)}
        degrees = {f"{name} degree": rows.sum(axis=1) for name, rows in each.items()}
        partners = {f"{name} shared partners": _shared_within_a_mode(rows) for name, rows in each.items()}
    sources = np.unique(np.linspace(0, size - 1, _MOST_SOURCES).astype(int))
    distances = scipy.sparse.csgraph.dijkstra(matrix, indices=sources, unweighted=True)
    network = space.nodes.networks
    distances = distances[(network[sources, None] == network) & (distances > 0)]
    return degrees | partners | {"distance": distances}


def _shared_within_a_mode(rows: Any) -> Array:
    """Of the pairs that share any. A two-mode tie has no partners, and most pairs have none either."""
    return scipy.sparse.triu(rows @ rows.T, 1).data


def distributions(space: Space, ties: Array) -> dict[str, float]:
    """The share of nodes, ties or pairs at each value. Values from its end on share a bin."""
    shares: dict[str, float] = {}
    for name, values in _measures(space, ties).items():
        end = _ends(space)[name]
        is_finite = np.isfinite(values)
        counts = np.bincount(np.minimum(values[is_finite], end).astype(int), minlength=end + 1)
        bins = {str(k): counts[k] for k in range(end)} | {f"{end}+": counts[end]}
        if name.endswith(" shared partners"):
            bins.pop("0", None)
        if name == "distance":
            del bins["0"]
            bins["∞"] = np.sum(~is_finite)
        shares |= {f"{name} = {label}": count / max(len(values), 1) for label, count in bins.items()}
    return shares


@lru_cache(maxsize=1)
def _ends(space: Space) -> dict[str, int]:
    """Just past the largest value of each measure in the observed network."""
    measures = _measures(space, space.observed)
    return {name: min(int(x[np.isfinite(x)].max(initial=0)) + 1, _MOST_BINS) for name, x in measures.items()}

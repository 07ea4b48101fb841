"""Terms that look a dyad up: in a covariate, or in an earlier wave as R's btergm does."""

from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import listing
from pymc_lrm.models.networks.terms.base import NetworkTerm, Nodes, TermMakers
from pymc_lrm.models.networks.ties import Changes, Ties

# The covariate of a dyad that was a tie, and of one that was not.
_MEMORIES = {"stability": (1, -1), "autoregression": (1, 0), "innovation": (0, 1), "loss": (-1, 0)}


def _term(label: str, matrix: Any, elsewhere: float = 0.0) -> NetworkTerm:
    """``elsewhere`` is the value of a dyad that has no entry."""
    matrix.sort_indices()
    entries = np.column_stack([matrix.indices, matrix.data]).ravel()
    return NetworkTerm([label], _looked_up, np.r_[matrix.indptr, elsewhere, entries], "nothing")


def _looked_up(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    """By bisection in a compressed sparse row, whose entries are each a column and a value."""
    low = int(values[i])
    high = int(values[i + 1])
    while low < high:
        middle = (low + high) // 2
        column = values[ties.nodes + 2 + 2 * middle]
        if column == j:
            out.add(0, values[ties.nodes + 3 + 2 * middle])
            return
        low, high = (middle + 1, high) if column < j else (low, middle)
    out.add(0, values[ties.nodes + 1])


def edgecov(nodes: Nodes, x: str) -> NetworkTerm:
    matrix = nodes.covariates(x)
    if not nodes.is_directed and (matrix != matrix.T).nnz:
        raise ValueError(f"The network is undirected, so the edge covariate {x!r} must be symmetric.")
    return _term(f"edgecov.{x}", matrix)


def _at(nodes: Nodes, ties: Any, value: float) -> Any:
    both_ways = ties if nodes.is_directed else np.vstack([ties, ties[:, ::-1]])
    return scipy.sparse.csr_array((np.full(len(both_ways), value), both_ways.T), (len(nodes),) * 2)


def _label(name: str, lag: int) -> str:
    return f"edgecov.{name}" if lag == 1 else f"edgecov.{name}.lag{lag}"


def memory(nodes: Nodes, type: str = "stability", lag: int = 1) -> NetworkTerm:
    if type not in list(_MEMORIES):
        raise ValueError(f"The type of memory must be one of {listing(_MEMORIES)}, not {type!r}.")
    of_ties, of_others = _MEMORIES[type]
    return _term(_label("memory", lag), _at(nodes, nodes.earlier[lag - 1], of_ties), of_others)


def delrecip(nodes: Nodes, mutuality: bool = False, lag: int = 1) -> NetworkTerm:
    nodes.require("delrecip", directed=True, instead="Use memory.")
    return _term(
        _label("delrecip", lag), _at(nodes, nodes.earlier[lag - 1][:, ::-1], 1), -1 if mutuality else 0
    )


LAGGED = memory, delrecip
TERMS: TermMakers = {maker.__name__: maker for maker in (edgecov, *LAGGED)}

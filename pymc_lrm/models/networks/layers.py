"""The networks on which tergm's operators evaluate their terms, kept in step with a wave as it changes.

They lie one after another in the arrays of its `Ties`, so a term sees each as a network like any other.
"""

from typing import NamedTuple

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel, leaf_kernel
from pymc_lrm.models.networks.ties import Ties, link, opened, shifted, unlink

CURRENT, EARLIER, UNION, INTERSECTION, CHANGED = range(5)


class Operator(NamedTuple):
    layer: int
    sign: int = 1


OPERATORS = {
    "Form": Operator(UNION),
    "Persist": Operator(INTERSECTION),
    "Diss": Operator(INTERSECTION, -1),
    "Cross": Operator(CURRENT),
    "Change": Operator(CHANGED),
}


@leaf_kernel
def layer_of(ties: Ties, layer: int) -> Ties:
    first = layer * ties.nodes
    bits = shifted(ties.rows, first * ties.words), shifted(ties.columns, first * ties.words)
    degrees = shifted(ties.out_degrees, first), shifted(ties.in_degrees, first)
    lists = shifted(ties.successors, first * ties.capacity), shifted(ties.predecessors, first * ties.capacity)
    return Ties(
        ties.nodes, ties.capacity, ties.is_directed, ties.words, *bits, *degrees, *lists, ties.degree_limit, 0
    )


@leaf_kernel
def was_tie(ties: Ties, i: int, j: int) -> int:
    return layer_of(ties, EARLIER).has(i, j)


@leaf_kernel
def _set(ties: Ties, layer: int, i: int, j: int, is_tie: bool) -> None:
    if not ties.layers >> layer & 1:
        return
    if is_tie:
        link(layer_of(ties, layer), i, j)
    else:
        unlink(layer_of(ties, layer), i, j)


@kernel
def _follow(ties: Ties, i: int, j: int, is_tie: bool) -> None:
    was = was_tie(ties, i, j) > 0
    _set(ties, INTERSECTION if was else UNION, i, j, is_tie)
    _set(ties, CHANGED, i, j, is_tie != was)


@leaf_kernel
def add_tie(ties: Ties, i: int, j: int) -> None:
    link(ties, i, j)
    if ties.layers:
        _follow(ties, i, j, True)


@leaf_kernel
def remove_tie(ties: Ties, i: int, j: int) -> None:
    unlink(ties, i, j)
    if ties.layers:
        _follow(ties, i, j, False)


@kernel
def remember(held: Ties, earlier: Array) -> None:
    """Fill in the layers of a wave that has no ties yet."""
    ties = opened(held)
    for i, j in earlier:
        for layer in (EARLIER, UNION, CHANGED):
            _set(ties, layer, i, j, True)

"""A sparse network as compiled code sees it."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic, overload_method

from pymc_lrm._jit import kernel, leaf_kernel

_FEW_WORDS = 8  # up to which two rows of bits are compared sooner than a list is walked


@intrinsic
def _ones(context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, arguments: builder.ctpop(*arguments)


class Ties(NamedTuple):
    """A network, as a `NetworkTerm` is shown it. If it is undirected, every tie runs both ways.

    Attributes
    ----------
    nodes : int
    out_degrees, in_degrees
        Index them by node.
    """

    nodes: int
    capacity: int  # of each node's lists
    is_directed: int
    words: int  # of 64 bits, in a row of the adjacency matrix
    rows: Any
    columns: Any
    out_degrees: Any
    in_degrees: Any
    successors: Any
    predecessors: Any
    degree_limit: int  # below which a node can gain two more ties, in every layer
    layers: int  # a bit for each further network that follows this one in the arrays

    def has(self, i: int, j: int) -> int:
        """1 if there is a tie from i to j, and otherwise 0."""
        return self.rows[i * self.words + (j >> 6)] >> (j & 63) & 1

    def successor(self, i: int, k: int) -> int:
        """The end of the k-th tie from i."""
        return self.successors[i * self.capacity + k]

    def predecessor(self, j: int, k: int) -> int:
        """The start of the k-th tie to j."""
        return self.predecessors[j * self.capacity + k]

    def partners(self, i: int, j: int) -> int:
        """How many nodes k have i → k → j."""
        count = 0
        if self.words <= _FEW_WORDS:
            for word in range(self.words):
                count += _ones(self.rows[i * self.words + word] & self.columns[j * self.words + word])
        else:
            for k in range(self.out_degrees[i]):
                middle = self.successor(i, k)
                count += self.columns[j * self.words + (middle >> 6)] >> (middle & 63) & 1
        return count


class Changes(NamedTuple):
    """The statistics that a tie changes, as a list of columns and amounts."""

    first: int  # the column of the term's first statistic
    length: Any
    columns: Any
    amounts: Any

    def add(self, statistic: int, amount: float) -> None:
        self.columns[self.length[0]] = self.first + statistic
        self.amounts[self.length[0]] = amount
        self.length[0] += 1


def _compile_method(kind: type, name: str) -> None:
    """It must take two arguments."""
    method = getattr(kind, name)

    def chosen(self: Any, first: Any, second: Any) -> Any:
        return method if self.instance_class is kind else None

    overload_method(types.BaseNamedTuple, name, strict=False, jit_options={"forceinline": True})(chosen)


for _name in ("has", "successor", "predecessor", "partners"):
    _compile_method(Ties, _name)
_compile_method(Changes, "add")


def empty_ties(nodes: int, degree_limit: int, reserved: int, is_directed: bool, layers: int) -> Ties:
    """With arrays, which `opened` makes pointers. A layer may have ``reserved`` more ties at a node."""
    capacity = degree_limit + 1 + reserved
    rows = nodes * max(layers.bit_length(), 1)
    degrees = np.zeros((1 + is_directed, rows), np.int32)
    lists = np.empty((1 + is_directed, rows * capacity), np.int32)
    words = -(-nodes // 64)
    bits = np.zeros((1 + is_directed, rows * words), np.int64)
    both_ways = [arrays[way] for arrays in (bits, degrees, lists) for way in (0, -1)]
    return Ties(nodes, capacity, int(is_directed), words, *both_ways, degree_limit, layers)  # type: ignore[call-arg]


@intrinsic
def pointer(context: Any, array: Any) -> Any:
    """Unlike an array, it is passed without counting references. The array must outlive it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def shifted(context: Any, start: Any, entries: Any) -> Any:
    """A pointer to a later entry."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return start(start, types.int64), emit


@kernel
def opened(held: Ties) -> Ties:
    bits = pointer(held.rows), pointer(held.columns)
    degrees = pointer(held.out_degrees), pointer(held.in_degrees)
    lists = pointer(held.successors), pointer(held.predecessors)
    return Ties(
        held.nodes,
        held.capacity,
        held.is_directed,
        held.words,
        *bits,
        *degrees,
        *lists,
        held.degree_limit,
        held.layers,
    )


@leaf_kernel
def _flip(ties: Ties, i: int, j: int) -> None:
    ties.rows[i * ties.words + (j >> 6)] ^= 1 << (j & 63)
    ties.columns[j * ties.words + (i >> 6)] ^= 1 << (i & 63)


@leaf_kernel
def has_room(ties: Ties, i: int, j: int) -> bool:
    return ties.out_degrees[i] < ties.degree_limit and ties.in_degrees[j] < ties.degree_limit


@leaf_kernel
def link(ties: Ties, i: int, j: int) -> None:
    _flip(ties, i, j)
    ties.successors[i * ties.capacity + ties.out_degrees[i]] = j
    ties.predecessors[j * ties.capacity + ties.in_degrees[j]] = i
    ties.out_degrees[i] += 1
    ties.in_degrees[j] += 1


@leaf_kernel
def _drop(lists: Any, start: int, last: int, node: int) -> None:
    place = start + last
    while lists[place] != node:
        place -= 1
    lists[place] = lists[start + last]


@leaf_kernel
def unlink(ties: Ties, i: int, j: int) -> None:
    _flip(ties, i, j)
    ties.out_degrees[i] -= 1
    ties.in_degrees[j] -= 1
    _drop(ties.successors, i * ties.capacity, ties.out_degrees[i], j)
    _drop(ties.predecessors, j * ties.capacity, ties.in_degrees[j], i)

"""How compiled code calls a formula's terms.

They are compiled one by one and called through their addresses. So a user's own term is like any other, and
the chain is compiled and cached once for all formulas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel, leaf_kernel
from pymc_lrm._native import c_function
from pymc_lrm.models.networks.layers import CHANGED, INTERSECTION, UNION, layer_of, was_tie
from pymc_lrm.models.networks.ties import Changes, Ties, link, pointer, unlink


class Compiled(NamedTuple):
    """A formula's terms. Each has an entry in the first five arrays."""

    addresses: Array
    firsts: Array  # its first column
    starts: Array  # of its part of ``values``
    layers: Array  # on which it is evaluated
    signs: Array
    values: Array
    size: int  # of η, with the offsets
    most_changes: int  # that one tie can make

    def only(self, is_chosen: Array) -> "Compiled":
        """Some of the terms, which keep their columns."""
        chosen = np.flatnonzero(is_chosen)
        return self._replace(**{name: getattr(self, name)[chosen] for name in self._fields[:5]})


_WHOLE = types.CPointer(types.int32)
_REAL = types.CPointer(types.float64)
_BITS = types.CPointer(types.int64)
_TIES = types.NamedTuple([*[types.int64] * 4, _BITS, _BITS, *[_WHOLE] * 4, types.int64, types.int64], Ties)
_SIGNATURE = types.void(
    _TIES, types.int64, types.int64, _REAL, types.NamedTuple([types.int64, _WHOLE, _WHOLE, _REAL], Changes)
)


def compile_change(change: Callable[..., None]) -> Any:
    """The result has an ``address``."""
    return c_function(change, _SIGNATURE)


@intrinsic
def _call(context: Any, address: Any, ties: Any, i: Any, j: Any, values: Any, start: Any, out: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, ties, i, j, values, start, out = arguments
        kind = ir.FunctionType(ir.VoidType(), list(map(context.get_value_type, _SIGNATURE.args)))
        builder.call(
            builder.inttoptr(address, kind.as_pointer()), [ties, i, j, builder.gep(values, [start]), out]
        )
        return context.get_dummy_value()

    whole = types.int64
    return types.void(address, _TIES, whole, whole, values, whole, _SIGNATURE.args[-1]), emit


class Formula(NamedTuple):
    """`Compiled` as pointers, with room for one tie's changes."""

    terms: int
    addresses: Any
    firsts: Any
    starts: Any
    layers: Any
    signs: Any
    values: Any
    length: Any
    columns: Any
    amounts: Any


def scratch(compiled: Compiled) -> tuple[Array, Array]:
    """For `Changes`: the length and the columns, and the amounts."""
    return np.zeros(1 + compiled.most_changes, np.int32), np.empty(compiled.most_changes)


@kernel
def formula_of(compiled: Compiled, buffers: tuple[Array, Array]) -> Formula:
    terms = (
        pointer(compiled.addresses),
        pointer(compiled.firsts),
        pointer(compiled.starts),
        pointer(compiled.layers),
        pointer(compiled.signs),
        pointer(compiled.values),
    )
    return Formula(
        compiled.addresses.size, *terms, pointer(buffers[0]), pointer(buffers[0][1:]), pointer(buffers[1])
    )


@leaf_kernel
def _call_term(formula: Formula, term: int, ties: Ties, i: int, j: int) -> None:
    out = Changes(formula.firsts[term], formula.length, formula.columns, formula.amounts)
    _call(formula.addresses[term], ties, i, j, formula.values, formula.starts[term], out)


@kernel
def _call_on_layers(formula: Formula, ties: Ties, i: int, j: int) -> None:
    """An earlier tie is in the union already, and a new one is never in the intersection."""
    was = was_tie(ties, i, j) > 0
    for term in range(formula.terms):
        layer = formula.layers[term]
        if layer == (UNION if was else INTERSECTION):
            continue
        first = formula.length[0]
        removes_from_layer = was and layer == CHANGED  # so its change is negated
        is_stored = ties.layers >> layer & 1  # unless no term reads the other ties there
        own = layer_of(ties, layer if is_stored else 0)
        must_unlink = removes_from_layer and is_stored > 0 and own.has(i, j) > 0
        if must_unlink:
            unlink(own, i, j)
        _call_term(formula, term, own, i, j)
        if must_unlink:
            link(own, i, j)
        for change in range(first, formula.length[0]):
            formula.amounts[change] *= -formula.signs[term] if removes_from_layer else formula.signs[term]


@leaf_kernel
def find_changes(formula: Formula, ties: Ties, i: int, j: int) -> int:
    """List the change statistics of adding the absent tie from i to j, and return their number."""
    formula.length[0] = 0
    if ties.layers:
        _call_on_layers(formula, ties, i, j)
    else:
        for term in range(formula.terms):
            _call_term(formula, term, ties, i, j)
    return formula.length[0]


@leaf_kernel
def record(formula: Formula, changes: int, sign: int, statistics: Array) -> None:
    for change in range(changes):
        statistics[formula.columns[change]] += sign * formula.amounts[change]

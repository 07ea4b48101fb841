"""Terms that add up a function of the number of partners that two nodes share.

In a directed network a partner k of i and j is one of Butts' (2008) types: i → k → j (OTP), j → k → i (ITP),
i → k ← j (OSP), i ← k → j (ISP), or i ↔ k ↔ j (RTP).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm._jit import leaf_kernel
from pymc_lrm.models.networks.terms.base import CurvedTerm, NetworkTerm, Nodes, TermMakers
from pymc_lrm.models.networks.terms.weights import (
    CUTOFF,
    SMALLER_DECAY,
    geometric_weights,
    histogram,
    read_decay,
    whole_numbers,
)
from pymc_lrm.models.networks.ties import Changes, Ties, shifted

_OTP, _ITP, _OSP, _ISP, _RTP = range(5)
# How a new tie gives a pair a partner. One end of the tie is that partner, and the other is in the pair. Each
# way says whether the tail is in the pair, whether the third node is a successor of the partner, and whether
# it is second in the pair.
_WAYS = {
    "OTP": [(1, 1, 1), (0, 0, 0)],
    "ITP": [(0, 0, 1), (1, 1, 0)],
    "OSP": [(1, 0, 1), (1, 0, 0)],
    "ISP": [(0, 1, 1), (0, 1, 0)],
    "RTP": [(1, 1, 1), (1, 1, 0), (0, 1, 1), (0, 1, 0)],
}
_CLIQUE = 30  # since a change counts the partners of every partner, a large one would take seconds to fill in

# Where the values hold each setting. The ways follow, and then a table by the number of partners.
_TYPE, _ON_TIES, _ON_OTHERS, _IS_WEIGHTED, _TABLE, _FIRST_WAY = range(6)


class _Pairs(NamedTuple):
    """Whose partners a term counts."""

    name: str
    on_ties: bool
    on_others: bool
    mode: int | None = None

    def typed(self, nodes: Nodes, prefix: str, type: str | None) -> str:
        """Its name in a label."""
        name = prefix + self.name
        if type not in (None, *_WAYS):
            raise ValueError(f"The type of {name} must be one of {listing(_WAYS)}, not {type!r}.")
        if self.mode is not None:
            nodes.require_two_modes(name)
        if not self.on_others:
            nodes.require_one_mode(name, "Use gwb1dsp or gwb2dsp.")
        return f"{name}.{type or 'OTP'}" if nodes.is_directed else name

    def term(self, nodes: Nodes, type: str | None, labels: list[str], table: Array) -> NetworkTerm:
        """The table has each count's weight in one statistic, or else its column, as a whole number."""
        type = type if type and nodes.is_directed else "OTP"
        ways = _WAYS[type] if self.mode is None else _WAYS[type][self.mode :][:1]
        is_weighted = table.dtype.kind == "f"
        settings = (
            list(_WAYS).index(type),
            self.on_ties,
            self.on_others,
            is_weighted,
            _FIRST_WAY + 3 * len(ways),
        )
        empty = np.zeros(len(labels))
        if self.on_others and not is_weighted and table[0] >= 0:
            sizes = np.bincount(nodes.networks, nodes.in_mode(self.mode))
            empty[table[0]] = sizes @ (sizes - 1) / (1 if nodes.is_directed else 2)
        change = _adds_partners if nodes.is_directed or self.on_others else _closes_triangles
        values = np.r_[settings, np.ravel(ways), table]
        return NetworkTerm(
            labels, change, values, empty=empty, clique_size=_CLIQUE, never_falls=is_weighted and self.on_ties
        )


def _exactly(pairs: _Pairs, nodes: Nodes, d: Any, type: str | None = None) -> NetworkTerm:
    name = pairs.typed(nodes, "", type)
    counts = whole_numbers(d, "d", 0)
    columns = np.full(max(nodes.sizes.max(), counts.max()) + 1, -1)
    columns[counts] = np.arange(len(counts))
    term = pairs.term(nodes, type, [f"{name}{count}" for count in counts], columns)
    return replace(term, remedy=f"Use gw{pairs.name} in its place, with a decay such as 0.5.")


def _weighted(
    pairs: _Pairs,
    nodes: Nodes,
    decay: float | None = None,
    fixed: bool | None = None,
    cutoff: int = CUTOFF,
    type: str | None = None,
) -> NetworkTerm:
    name = pairs.typed(nodes, "gw", type)
    decay, is_fixed = read_decay(decay, fixed)
    largest = int(nodes.sizes.max())
    if not is_fixed:
        term = pairs.term(nodes, type, *histogram(name, cutoff, largest))
        return CurvedTerm.of(replace(term, remedy=SMALLER_DECAY), name, decay)
    if type is None and pairs.on_ties and not nodes.earlier:
        name = f"gw{pairs.name}"  # as results that were stored have it
    term = pairs.term(nodes, type, [f"{name}.fixed.{decay:g}"], geometric_weights(decay, largest))
    return replace(term, remedy=SMALLER_DECAY)


def _with_a_partner(name: str, type: str, nodes: Nodes) -> NetworkTerm:
    nodes.require_one_mode(name, "Use gwb1dsp or gwb2dsp.")
    return _EDGEWISE.term(nodes, type, [name], geometric_weights(0.0, int(nodes.sizes.max())))


@leaf_kernel
def _shared(ties: Ties, kind: int, i: int, j: int) -> int:
    if kind == _OTP:
        return ties.partners(i, j)
    if kind == _ITP:
        return ties.partners(j, i)
    count = 0
    if kind == _ISP:
        for k in range(ties.in_degrees[i]):
            count += ties.has(ties.predecessor(i, k), j)
        return count
    for k in range(ties.out_degrees[i]):
        other = ties.successor(i, k)
        count += ties.has(j, other) & (1 if kind == _OSP else ties.has(other, i) & ties.has(other, j))
    return count


@leaf_kernel
def _counted(values: Any, partners: int, times: float, out: Changes) -> float:
    """Count a pair with so many partners. A weight is returned, so that the caller adds their total once."""
    entry = values[int(values[_TABLE]) + partners]
    if values[_IS_WEIGHTED]:
        return times * entry
    if entry >= 0:
        out.add(int(entry), times)
    return 0.0


@leaf_kernel
def _raised(values: Any, partners: int, out: Changes) -> float:
    if values[_IS_WEIGHTED]:
        weights = shifted(values, int(values[_TABLE]))
        return weights[partners + 1] - weights[partners]
    return _counted(values, partners + 1, 1.0, out) + _counted(values, partners, -1.0, out)


def _adds_partners(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    """The dyad itself becomes a tie, and other pairs gain one of its ends as a partner."""
    kind, on_ties, on_others = int(values[_TYPE]), values[_ON_TIES] > 0, values[_ON_OTHERS] > 0
    total = 0.0
    if on_ties != on_others:
        total += _counted(values, _shared(ties, kind, i, j), 1.0 if on_ties else -1.0, out)
    for start in range(_FIRST_WAY, int(values[_TABLE]) if kind != _RTP or ties.has(j, i) else 0, 3):
        end, partner = (i, j) if values[start] else (j, i)
        lists, degrees = (
            (ties.successors, ties.out_degrees) if values[start + 1] else (ties.predecessors, ties.in_degrees)
        )
        is_second = values[start + 2] > 0
        tied = shifted(ties.rows if is_second else ties.columns, end * ties.words)
        for k in range(degrees[partner]):
            third = lists[partner * ties.capacity + k]
            is_counted = on_ties if tied[third >> 6] >> (third & 63) & 1 else on_others
            if is_counted and third != end and (kind != _RTP or ties.has(third, partner)):
                first, second = (end, third) if is_second else (third, end)
                total += _raised(values, _shared(ties, kind, first, second), out)
    out.add(0, total)


def _closes_triangles(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    """The same for the ties of an undirected network, where one walk finds all that change."""
    own = ties.partners(i, j)
    total = _counted(values, own, 1.0, out)
    if ties.out_degrees[i] < ties.out_degrees[j]:
        i, j = j, i
    k = 0
    while own:
        other = ties.successor(j, k)
        k += 1
        if ties.has(i, other):
            total += _raised(values, ties.partners(i, other), out) + _raised(
                values, ties.partners(j, other), out
            )
            own -= 1
    out.add(0, total)


_EDGEWISE = _Pairs("esp", True, False)
_PAIRS = (
    _EDGEWISE,
    _Pairs("dsp", True, True),
    _Pairs("nsp", False, True),
    _Pairs("b1dsp", True, True, 0),
    _Pairs("b2dsp", True, True, 1),
)
TERMS: TermMakers = {
    **{pairs.name: partial(_exactly, pairs) for pairs in _PAIRS},
    **{f"gw{pairs.name}": partial(_weighted, pairs) for pairs in _PAIRS},
    "transitiveties": partial(_with_a_partner, "transitiveties", "OTP"),
    "cyclicalties": partial(_with_a_partner, "cyclicalties", "ITP"),
}

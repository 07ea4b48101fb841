"""ergm's constraints on the networks that could have been observed.

Blocks leave some dyads out. Bounds on degrees are an offset of −∞ on how far the degrees lie outside them.
What is held as observed is kept by the moves of `rewiring`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lrm._common import Array
from pymc_lrm.models.networks.formula import Call, bound, read_sum, summands
from pymc_lrm.models.networks.terms.base import NetworkTerm, Nodes, named
from pymc_lrm.models.networks.ties import Changes, Ties

BOUNDS = "bd"  # the label of that offset


class Held(NamedTuple):
    what: frozenset[str]  # among "edges", "out" and "in"


class Grouping(NamedTuple):
    attribute: str
    codes: Array


class Bounds(NamedTuple):
    """By direction, out and then in, and by node. They are the same both ways in an undirected network."""

    lower: Array
    upper: Array

    def term(self, nodes: Nodes) -> NetworkTerm:
        """How far the degrees lie outside them, in all."""
        when_empty = self.lower.sum() / (1 if nodes.is_directed else 2)
        return NetworkTerm([BOUNDS], _leaves_bounds, [self.lower, self.upper], "degrees", when_empty)


def _leaves_bounds(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    for place, degree in ((i, ties.out_degrees[i]), (ties.nodes + j, ties.in_degrees[j])):
        out.add(0, 1.0 * (degree >= values[2 * ties.nodes + place]) - 1.0 * (degree < values[place]))


class Constraints(NamedTuple):
    holds: str  # as `Space` has it
    groupings: Sequence[Grouping]
    bounds: Bounds | None

    @classmethod
    def of(cls, calls: Sequence[Call], nodes: Nodes) -> "Constraints":
        each = [call.maker(nodes, *call.arguments, **call.keywords) for call in calls]
        held = frozenset().union(*(x.what for x in each if isinstance(x, Held)))
        bounds = None
        if several := [x for x in each if isinstance(x, Bounds)]:
            bounds = Bounds(
                np.max([x.lower for x in several], axis=0), np.min([x.upper for x in several], axis=0)
            )
        holds = "degrees" if {"out", "in"} <= held else max(held, default="")
        if bounds is not None and bounds.lower.any():
            if holds == "edges":
                raise ValueError("The constraint edges is not offered together with a least degree.")
            holds = holds or "bounds"
        return cls(holds, [x for x in each if isinstance(x, Grouping)], bounds)

    def block_of(self, nodes: Nodes) -> Array:
        if not self.groupings:
            return nodes.networks
        return pd.MultiIndex.from_arrays([nodes.networks, *(x.codes for x in self.groupings)]).factorize()[0]

    def require_met(self, nodes: Nodes, ties: Array, degrees: tuple[Array, Array]) -> None:
        labels = nodes.table.index
        for attribute, codes in self.groupings:
            if (crosses := codes[ties[:, 0]] != codes[ties[:, 1]]).any():
                first, second = labels[ties[crosses][0]]
                raise ValueError(
                    f"The tie between nodes {first} and {second} breaks the constraint blockdiag, since they "
                    f"differ in {attribute!r}."
                )
        if self.bounds is None:
            return
        kinds = ("out-degree", "in-degree") if nodes.is_directed else ("degree", "degree")
        for kind, own, lower, upper in zip(kinds, degrees, *self.bounds, strict=True):
            for node in np.flatnonzero((own < lower) | (own > upper))[:1]:
                limit = f"at most {upper[node]:g}" if own[node] > upper[node] else f"at least {lower[node]:g}"
                raise ValueError(
                    f"Node {labels[node]} breaks the constraint bd: its {kind} is {own[node]}, and must be "
                    f"{limit}."
                )


def _edges(nodes: Nodes) -> Held:
    return Held(frozenset(["edges"]))


def _degrees(nodes: Nodes) -> Held:
    return Held(frozenset(["out", "in"]))


def _one_way(name: str, way: str, nodes: Nodes) -> Held:
    if name.startswith("b"):
        nodes.require_two_modes(name)
    else:
        nodes.require(name, directed=True, instead="Use degrees.")
    return Held(frozenset([way]))


def _blockdiag(nodes: Nodes, attr: Any) -> Grouping:
    return Grouping(named(attr), nodes.levels(attr)[1])


def _bd(
    nodes: Nodes, *, maxout: Any = None, maxin: Any = None, minout: Any = None, minin: Any = None
) -> Bounds:
    if not nodes.is_directed:
        if maxin is not None or minin is not None:
            raise ValueError("In an undirected network, bd bounds the degrees by maxout and minout alone.")
        maxin, minin = maxout, minout
    lower = [_for_each_node(nodes, limit, 0) for limit in (minout, minin)]
    return Bounds(np.array(lower), np.array([_for_each_node(nodes, x, len(nodes)) for x in (maxout, maxin)]))


def _for_each_node(nodes: Nodes, limit: Any, default: int) -> Array:
    """From a number, one for each node, or an attribute. NA is no limit."""
    if isinstance(limit, list) and (len(nodes.sizes) > 1 or nodes.earlier or nodes.modes is not None):
        raise ValueError(
            "With two modes or several networks, give each node's limit as an attribute: bd(maxout='most')."
        )
    if limit is None or isinstance(limit, int | float | list):
        limits = np.array(np.nan if limit is None else limit, dtype=float)
    else:
        limits = nodes.numbers(limit)
    limits = np.nan_to_num(limits, nan=default, posinf=len(nodes))
    if limits.shape not in ((), (len(nodes),)) or np.any(limits < 0) or np.any(limits % 1):
        raise ValueError(
            f"A limit of bd is a whole number, one for each node, or an attribute, not {limit!r}."
        )
    return np.broadcast_to(limits, len(nodes))


_WAYS = {"odegrees": "out", "idegrees": "in", "b1degrees": "out", "b2degrees": "in"}
_MAKERS: dict[str, Any] = {
    "edges": _edges,
    "degrees": _degrees,
    "nodedegrees": _degrees,
    **{name: partial(_one_way, name, way) for name, way in _WAYS.items()},
    "blockdiag": _blockdiag,
    "bd": _bd,
}


def parse_constraints(text: str | None) -> list[Call]:
    if text is None or (isinstance(text, str) and not text.strip("~. ")):
        return []
    return [
        bound(call, _MAKERS, "constraint") for call in summands(read_sum(text, "constraints", "bd(maxout=4)"))
    ]


def needs_a_network(call: Call) -> bool:
    """Whether a chain cannot start from no ties."""
    return call.maker not in (_bd, _blockdiag) or bool({"minout", "minin"} & call.keywords.keys())

"""Terms that add up a function of each node's degree."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array, real_number
from pymc_lrm._jit import leaf_kernel
from pymc_lrm.models.networks.terms.attributes import matching
from pymc_lrm.models.networks.terms.base import (
    BOTH,
    FIRST_MODE,
    IN,
    OUT,
    SECOND_MODE,
    CurvedTerm,
    Ends,
    NetworkTerm,
    Nodes,
    TermMakers,
    named,
)
from pymc_lrm.models.networks.terms.levels import kept
from pymc_lrm.models.networks.terms.weights import (
    CUTOFF,
    SMALLER_DECAY,
    geometric_weights,
    histogram,
    read_decay,
    whole_numbers,
)
from pymc_lrm.models.networks.ties import Changes, Ties, shifted

_STARS = "Use a geometrically weighted term in its place, such as gwdegree, with a decay such as 0.5."


def _require(ends: Ends, nodes: Nodes, name: str) -> None:
    ends.require(nodes, name, "its undirected form")
    if ends is BOTH:
        nodes.require(name, directed=False, instead="Use its in and out forms.")


def _degrees(nodes: Nodes) -> Array:
    return np.arange(nodes.sizes.max() + 1)


def _term(
    ends: Ends, nodes: Nodes, labels: list[str], functions: Array, groups: Array | None = None
) -> NetworkTerm:
    """``functions`` has a row for each statistic, with its value at each degree. Each group has them all."""
    width = len(functions)
    groups = np.where(nodes.in_mode(ends.mode), 0, -1) if groups is None else groups
    firsts = ends.of(np.where(groups < 0, -1, width * groups))
    values = np.r_[width, firsts.ravel(), np.diff(functions).T.ravel()]
    members = np.bincount(groups[groups >= 0], minlength=len(labels) // width)
    empty = np.outer(members, functions[:, 0]).ravel()
    never_falls = bool(np.all(np.diff(functions) >= 0))
    return NetworkTerm(labels, _by_degree, values, "degrees", empty, _STARS, never_falls=never_falls)


@leaf_kernel
def _add_steps(ties: Ties, values: Any, first: float, degree: int, out: Changes) -> None:
    width = int(values[0])
    row = 1 + 2 * ties.nodes + width * degree
    for k in range(width if first >= 0 else 0):
        if values[row + k]:
            out.add(int(first) + k, values[row + k])


def _by_degree(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    _add_steps(ties, values, values[1 + i], ties.out_degrees[i], out)
    _add_steps(ties, values, values[1 + ties.nodes + j], ties.in_degrees[j], out)


def _by_level(
    ends: Ends, nodes: Nodes, stems: list[str], functions: Array, by: Any, levels: Any, dot: str = "."
) -> NetworkTerm:
    names, codes = nodes.levels(by, ends.mode)
    chosen = kept(names, levels)
    labels = [f"{stem}.{named(by)}{dot}{level}" for level in chosen.levels for stem in stems]
    return _term(ends, nodes, labels, functions, chosen.of(codes))


def _within_levels(
    ends: Ends, nodes: Nodes, labels: list[str], functions: Array, attr: Any, levels: Any
) -> NetworkTerm:
    """Only ties between nodes of the same level count towards a degree."""
    nodes.require_one_mode(labels[0], "Use b1nodematch or b2nodematch.")
    codes, groups = matching(nodes, attr, False, levels, "")[1]
    term = _term(ends, nodes, labels, functions, groups)
    return replace(term, change=_by_degree_within, values=np.r_[codes, term.values])


def _by_degree_within(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    if values[i] != values[j]:
        return
    sent = received = 0
    for k in range(ties.out_degrees[i]):
        sent += values[ties.successor(i, k)] == values[i]
    for k in range(ties.in_degrees[j]):
        received += values[ties.predecessor(j, k)] == values[j]
    rest = shifted(values, ties.nodes)
    _add_steps(ties, rest, rest[1 + i], sent, out)
    _add_steps(ties, rest, rest[1 + ties.nodes + j], received, out)


def _degree(
    ends: Ends, nodes: Nodes, d: Any, by: Any = None, homophily: bool = False, levels: Any = None
) -> NetworkTerm:
    _require(ends, nodes, f"{ends.letters}degree")
    degrees = whole_numbers(d, "d", 0)
    functions = 1.0 * (degrees[:, None] == _degrees(nodes))
    if by is None:
        return _term(ends, nodes, [f"{ends.letters}degree{k}" for k in degrees], functions)
    stems = [f"{ends.letters}deg{k}" for k in degrees]
    if homophily:
        return _within_levels(
            ends, nodes, [f"{x}.homophily.{named(by)}" for x in stems], functions, by, levels
        )
    return _by_level(ends, nodes, stems, functions, by, levels)


def _degree_in_mode(ends: Ends, nodes: Nodes, d: Any, by: Any = None, levels: Any = None) -> NetworkTerm:
    return _degree(ends, nodes, d, by, False, levels)


def _star(ends: Ends, nodes: Nodes, k: Any, attr: Any = None, levels: Any = None) -> NetworkTerm:
    name = f"{ends.letters or 'k'}star"
    _require(ends, nodes, name)
    sizes = whole_numbers(k, "k", 1)
    functions = scipy.special.comb(_degrees(nodes), sizes[:, None]).round()
    if attr is None:
        return _term(ends, nodes, [f"{name}{size}" for size in sizes], functions)
    return _within_levels(ends, nodes, [f"{name}{x}.{named(attr)}" for x in sizes], functions, attr, levels)


def _concurrent(ends: Ends, nodes: Nodes, by: Any = None, levels: Any = None) -> NetworkTerm:
    name = f"{ends.letters}concurrent"
    _require(ends, nodes, name)
    functions = 1.0 * (_degrees(nodes)[None] >= 2)
    if by is None:
        return _term(ends, nodes, [name], functions)
    return _by_level(ends, nodes, [name], functions, by, levels, dot="")


def _to_three_halves(ends: Ends, nodes: Nodes) -> NetworkTerm:
    name = f"{ends.letters}degree1.5"
    _require(ends, nodes, name)
    return _term(ends, nodes, [name], _degrees(nodes)[None] ** 1.5)


def _weighted(
    ends: Ends,
    nodes: Nodes,
    decay: float | None = None,
    fixed: bool | None = None,
    attr: Any = None,
    cutoff: int = CUTOFF,
    levels: Any = None,
) -> NetworkTerm:
    name = f"gw{ends.letters}degree"
    _require(ends, nodes, name)
    decay, is_fixed = read_decay(decay, fixed)
    largest = int(nodes.sizes.max())
    if not is_fixed:
        if attr is not None:
            raise ValueError(f"{name} with attr needs a fixed decay.")
        labels, columns = histogram(name, cutoff, largest)
        term = _term(ends, nodes, labels, 1.0 * (np.arange(len(labels))[:, None] == columns))
        return CurvedTerm.of(replace(term, remedy=SMALLER_DECAY), name, decay)
    weights = geometric_weights(decay, largest)[None]
    if attr is None:
        term = _term(ends, nodes, [f"gw{ends.letters}deg.fixed.{decay:g}"], weights)
    else:
        term = _by_level(ends, nodes, [f"gw{ends.letters}deg{decay:g}"], weights, attr, levels)
    return replace(term, remedy=SMALLER_DECAY)


def altkstar(nodes: Nodes, lambda_: float, fixed: bool = True) -> NetworkTerm:
    """The sum over k ≥ 2 of the k-stars, times (−1/λ)^(k − 2)."""
    _require(BOTH, nodes, "altkstar")
    if not fixed:
        raise ValueError(
            "A curved altkstar is not offered. With edges, gwdegree(fixed=FALSE) is the same model."
        )
    if real_number(lambda_, "lambda") < 0.5:
        raise ValueError(f"lambda must be at least 0.5, or the sum explodes, but is {lambda_}.")
    degrees = _degrees(nodes)
    sums = lambda_**2 * ((1 - 1 / lambda_) ** degrees - 1 + degrees / lambda_)
    return _term(BOTH, nodes, [f"altkstar.{lambda_:g}"], sums[None])


def isolates(nodes: Nodes) -> NetworkTerm:
    return NetworkTerm(["isolates"], _ends_isolation, (), "degrees", len(nodes))


def _ends_isolation(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    for node in (i, j):
        out.add(0, -1.0 * (ties.out_degrees[node] + ties.in_degrees[node] == 0))


def twopath(nodes: Nodes) -> NetworkTerm:
    return NetworkTerm(
        ["twopath"], _extends_paths, (), "degrees", remedy="Use gwdsp in its place.", never_falls=True
    )


def m2star(nodes: Nodes) -> NetworkTerm:
    nodes.require("m2star", directed=True, instead="Use kstar(2).")
    return replace(twopath(nodes), labels=["m2star"])


def _extends_paths(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    out.add(0, ties.in_degrees[i] + ties.out_degrees[j] - 2.0 * ties.has(j, i))


_ONE_MODE, _TWO_MODES = (BOTH, IN, OUT), (FIRST_MODE, SECOND_MODE)
TERMS: TermMakers = {
    **{maker.__name__: maker for maker in (altkstar, isolates, twopath, m2star)},
    **{f"{ends.letters}degree": partial(_degree, ends) for ends in _ONE_MODE},
    **{f"{ends.letters}degree": partial(_degree_in_mode, ends) for ends in _TWO_MODES},
    **{f"{ends.letters}degree1.5": partial(_to_three_halves, ends) for ends in _ONE_MODE},
    **{f"{ends.letters}concurrent": partial(_concurrent, ends) for ends in (BOTH, *_TWO_MODES)},
    **{f"{ends.letters or 'k'}star": partial(_star, ends) for ends in _ONE_MODE + _TWO_MODES},
    **{f"gw{ends.letters}degree": partial(_weighted, ends) for ends in _ONE_MODE + _TWO_MODES},
}

"""Terms that count triples of nodes: triangles, and the two-paths of a two-mode network whose ends match."""

from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import real_number
from pymc_lrm.models.networks.terms.attributes import matching
from pymc_lrm.models.networks.terms.base import (
    FIRST_MODE,
    SECOND_MODE,
    Ends,
    NetworkTerm,
    Nodes,
    TermMakers,
    named,
)
from pymc_lrm.models.networks.ties import Changes, Ties

_TRIANGLES = "Use gwesp in its place, with a decay such as 0.5."


def _triples(label: str, closing: bool, transitive: bool, cyclic: bool) -> NetworkTerm:
    return NetworkTerm(
        [label], _closes_triples, [closing, transitive, cyclic], remedy=_TRIANGLES, never_falls=True
    )


def triangle(nodes: Nodes) -> NetworkTerm:
    nodes.require_one_mode("triangle", "Use gwb1dsp or gwb2dsp.")
    return _triples("triangle", True, nodes.is_directed, nodes.is_directed)


def ttriple(nodes: Nodes) -> NetworkTerm:
    nodes.require("ttriple", directed=True, instead="Use triangle.")
    return _triples("ttriple", True, True, False)


def ctriple(nodes: Nodes) -> NetworkTerm:
    nodes.require("ctriple", directed=True, instead="Use triangle.")
    return _triples("ctriple", False, False, True)


def _closes_triples(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    """The tie can be a transitive triple's shortcut, either of its other sides, or a side of a cycle."""
    count = ties.partners(i, j) if values[0] else 0
    if values[1]:
        for k in range(ties.out_degrees[j]):
            count += ties.has(i, ties.successor(j, k))
        for k in range(ties.in_degrees[i]):
            count += ties.has(ties.predecessor(i, k), j)
    if values[2]:
        count += ties.partners(j, i)
    out.add(0, count)


def _matching_paths(
    ends: Ends,
    nodes: Nodes,
    attr: Any,
    diff: bool = False,
    keep: Any = None,
    alpha: float = 1,
    beta: float = 1,
    *,
    levels: Any = None,
) -> NetworkTerm:
    """With Bomiriya and others' (2023) discounts: ``alpha`` for each pair of nodes, ``beta`` for each tie."""
    name = f"{ends.letters}nodematch"
    nodes.require_two_modes(name)
    powers = real_number(alpha, "alpha"), real_number(beta, "beta")
    if min(powers) < 0 or max(powers) != 1:
        raise ValueError(f"{name} takes alpha or beta between 0 and 1, and not both.")
    choice = keep if levels is None else levels
    labels, values = matching(nodes, attr, diff, choice, f"{name}.{named(attr)}", ends.mode)
    counts = np.arange(nodes.sizes.max() + 1.0)
    of_pairs = np.where(counts > 0, counts**alpha, 0.0)
    of_stars = np.where(counts > 1, counts / 2 * np.abs(counts - 1) ** beta, 0.0)
    steps = np.diff(of_pairs if alpha < 1 else of_stars)
    remedy = "Give it a beta such as 0.5."
    return NetworkTerm(
        labels,
        _adds_paths,
        np.r_[values.ravel(), ends.mode, alpha < 1, steps],
        remedy=remedy,
        never_falls=True,
    )


def _adds_paths(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    end, middle = (j, i) if values[2 * ties.nodes] else (i, j)
    is_by_pair = values[2 * ties.nodes + 1]
    steps = 2 * ties.nodes + 2
    alike = 0
    total = 0.0
    for k in range(ties.out_degrees[middle]):
        other = ties.successor(middle, k)
        if values[other] == values[end]:
            alike += 1
            total += values[steps + ties.partners(end, other)] if is_by_pair else 0.0
    if values[ties.nodes + end] >= 0:
        out.add(int(values[ties.nodes + end]), total if is_by_pair else values[steps + alike])


TERMS: TermMakers = {
    **{maker.__name__: maker for maker in (triangle, ttriple, ctriple)},
    **{f"{ends.letters}nodematch": partial(_matching_paths, ends) for ends in (FIRST_MODE, SECOND_MODE)},
}

"""Terms of a tie's own ends. All but `mutual` leave the dyads independent."""

from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing, real_number, require_memory
from pymc_lrm.models.networks.terms.base import (
    BOTH,
    FIRST_MODE,
    IN,
    OUT,
    SECOND_MODE,
    Ends,
    NetworkTerm,
    Nodes,
    TermMakers,
    named,
)
from pymc_lrm.models.networks.terms.levels import UNSET, all_but, kept
from pymc_lrm.models.networks.ties import Changes, Ties

_FLOATS_FOR_A_CELL = 30.0  # of a mixing matrix, with its label
_DIRECTIONS = {"t-h": 1, "tail-head": 1, "b1-b2": 1, "h-t": -1, "head-tail": -1, "b2-b1": -1}
# What multiplies a positive difference, and a negative one.
_SIGN_ACTIONS = {"identity": (1, 1), "abs": (1, -1), "posonly": (1, 0), "negonly": (0, 1)}


def edges(nodes: Nodes) -> NetworkTerm:
    return NetworkTerm(["edges"], _one, depends_on="nothing")


def _one(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    out.add(0, 1.0)


def mutual(
    nodes: Nodes, same: Any = None, by: Any = None, diff: bool = False, keep: Any = None, levels: Any = None
) -> NetworkTerm:
    nodes.require("mutual", directed=True)
    if same is None and by is None:
        return NetworkTerm(["mutual"], _returned, depends_on="reverse", never_falls=True)
    if same is not None and by is not None:
        raise ValueError("mutual takes same or by, and not both.")
    choice = keep if levels is None else levels
    if same is not None:
        prefix = f"mutual.same.{named(same)}" if diff else f"mutual.{named(same)}"
        labels, values = matching(nodes, same, diff, choice, prefix)
        return NetworkTerm(labels, _returned_alike, values, "reverse", never_falls=True)
    names, codes = nodes.levels(by)
    chosen = kept(names, choice)
    return NetworkTerm(
        chosen.labels(f"mutual.by.{named(by)}."),
        _returned_by_end,
        chosen.of(codes),
        "reverse",
        never_falls=True,
    )


def _returned(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    out.add(0, ties.has(j, i))


def _returned_alike(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    column = values[ties.nodes + i]
    if column >= 0 and values[i] == values[j]:
        out.add(int(column), ties.has(j, i))


def _returned_by_end(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    for column in (values[i], values[j]):
        if column >= 0:
            out.add(int(column), ties.has(j, i))


def _name(ends: Ends, kind: str) -> str:
    return f"node{ends.letters}{kind}" if ends.mode is None else ends.letters + kind


def _covariate(ends: Ends, nodes: Nodes, attr: Any) -> NetworkTerm:
    name = _name(ends, "cov")
    ends.require(nodes, name, "nodecov")
    values = np.outer([ends.sends, ends.receives], nodes.numbers(attr, ends.mode))
    return NetworkTerm([f"{name}.{attr}"], _sum_of_ends, values, "nothing")


def _sum_of_ends(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    out.add(0, values[i] + values[ties.nodes + j])


def _factor(ends: Ends, nodes: Nodes, attr: Any, base: Any = UNSET, levels: Any = UNSET) -> NetworkTerm:
    name = _name(ends, "factor")
    ends.require(nodes, name, "nodefactor")
    names, codes = nodes.levels(attr, ends.mode)
    chosen = kept(names, all_but(base, levels))
    return NetworkTerm(
        chosen.labels(f"{name}.{named(attr)}."), _each_end, ends.of(chosen.of(codes)), "nothing"
    )


def _sociality(name: str, ends: Ends, everyone: Nodes, nodes: Any = -1, base: Any = UNSET) -> NetworkTerm:
    """Numbered from 1 in the order of the nodes. Several networks share the effect of a label."""
    ends.require(everyone, name, "sociality")
    if ends is BOTH:
        everyone.require(name, directed=False, instead="Use sender and receiver.")
    labels, codes = everyone.identities(ends.mode)
    first = 1 + len(everyone.identities(0)[0]) if ends is SECOND_MODE else 1
    chosen = kept([str(first + k) for k in range(len(labels))], all_but(base, UNSET, nodes), "nodes")
    return NetworkTerm(
        chosen.labels(name), _each_end, ends.of(chosen.of(codes)), "nothing", is_node_effect=True
    )


def _one_end(name: str, ends: Ends, everyone: Nodes, base: Any = UNSET, nodes: Any = UNSET) -> NetworkTerm:
    return _sociality(name, ends, everyone, all_but(base, nodes))


def _each_end(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    for column in (values[i], values[ties.nodes + j]):
        if column >= 0:
            out.add(int(column), 1.0)


def matching(
    nodes: Nodes, attr: Any, diff: bool, choice: Any, label: str, mode: int | None = None
) -> tuple[list[str], Array]:
    """The labels of a term of homophily; and each node's level, and then its column or −1."""
    names, codes = nodes.levels(attr, mode)
    chosen = kept(names, choice)
    if diff:
        return chosen.labels(f"{label}."), np.array([codes, chosen.of(codes)])
    return [label], np.array([codes, np.minimum(chosen.of(codes), 0)])


def nodematch(
    nodes: Nodes, attr: Any, diff: bool = False, keep: Any = None, levels: Any = None
) -> NetworkTerm:
    labels, values = matching(
        nodes, attr, diff, keep if levels is None else levels, f"nodematch.{named(attr)}"
    )
    return NetworkTerm(labels, _alike, values, "nothing")


def _alike(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    column = values[ties.nodes + i]
    if column >= 0:
        out.add(int(column), values[i] == values[j])


def absdiff(nodes: Nodes, attr: Any, pow: float = 1) -> NetworkTerm:
    power = real_number(pow, "pow")
    label = f"absdiff{'' if power == 1 else f'{power:g}'}.{attr}"
    return NetworkTerm([label], _distance, np.append(nodes.numbers(attr), power), "nothing")


def _distance(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    distance = abs(values[i] - values[j])
    power = values[ties.nodes]
    out.add(0, distance if power == 1 else distance**power)


def diff(
    nodes: Nodes, attr: Any, pow: float = 1, dir: str = "t-h", sign_action: str = "identity"
) -> NetworkTerm:
    """Without a direction, the tail is the earlier node."""
    for argument, value, options in (("dir", dir, _DIRECTIONS), ("sign.action", sign_action, _SIGN_ACTIONS)):
        if value not in list(options):
            raise ValueError(f"{argument} of diff must be one of {listing(options)}, not {value!r}.")
    power = real_number(pow, "pow")
    if power < 0 or (power % 1 and sign_action in ("identity", "negonly")):
        raise ValueError(f"diff cannot raise a difference that may be 0 or less to the power {pow}.")
    parts = ["diff" if power == 1 else f"diff{power:g}", sign_action, dir, str(attr)]
    omitted = dir if sign_action == "abs" else "identity"
    values = np.r_[_DIRECTIONS[dir] * nodes.numbers(attr), power, _SIGN_ACTIONS[sign_action]]
    return NetworkTerm([".".join(x for x in parts if x != omitted)], _difference, values, "nothing")


def _difference(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    difference = values[i] - values[j] if ties.is_directed or i < j else values[j] - values[i]
    difference *= values[ties.nodes + 1] if difference > 0 else values[ties.nodes + 2]
    power = values[ties.nodes]
    out.add(0, difference**power if power else np.sign(difference))


def absdiffcat(nodes: Nodes, attr: Any, base: Any = UNSET, levels: Any = UNSET) -> NetworkTerm:
    distinct, codes = np.unique(nodes.numbers(attr), return_inverse=True)
    require_memory(_FLOATS_FOR_A_CELL * len(distinct) ** 2, f"absdiffcat, with {len(distinct):,} values,")
    gaps, cells = np.unique(np.abs(distinct[:, None] - distinct).round(10), return_inverse=True)
    chosen = kept([f"{gap:.15g}" for gap in gaps[1:]], all_but(base, levels, True))
    values = np.r_[codes, len(distinct), chosen.of(cells.ravel() - 1)]
    return NetworkTerm(chosen.labels(f"absdiff.{attr}."), _cell, values, "nothing")


def nodemix(
    nodes: Nodes,
    attr: Any,
    base: Any = UNSET,
    b1levels: Any = None,
    b2levels: Any = None,
    levels: Any = None,
    levels2: Any = UNSET,
) -> NetworkTerm:
    """The cells of the mixing matrix, or of its upper triangle, column by column."""
    is_one_mode = nodes.modes is None
    if (b1levels, b2levels) != (None, None):
        nodes.require_two_modes("nodemix with b1levels or b2levels")
    if levels is not None:
        nodes.require_one_mode("nodemix with levels", "Use b1levels and b2levels.")
    sides = []
    codes = np.empty(len(nodes), int)
    for mode, choice in [(None, levels)] * 2 if is_one_mode else [(0, b1levels), (1, b2levels)]:
        names, own = nodes.levels(attr, mode)
        side = kept(names, choice)
        codes = np.where(nodes.in_mode(mode), side.of(own), codes)
        sides.append(side.levels)
    rows, columns = sides
    size = max(len(rows), len(columns)) + 1  # the last for the levels that are left out
    require_memory(_FLOATS_FOR_A_CELL * size**2, f"nodemix({attr!r}), with {size - 1:,} levels,")
    is_symmetric = is_one_mode and not nodes.is_directed
    cells = [(a, b) for b in range(len(columns)) for a in range(len(rows)) if a <= b or not is_symmetric]
    chosen = kept([f"{rows[a]}.{columns[b]}" for a, b in cells], all_but(base, levels2), "levels2")
    matrix = np.full((size, size), -1)
    if is_symmetric:
        matrix.T[*np.transpose(cells)] = chosen.places
    matrix[*np.transpose(cells)] = chosen.places
    values = np.r_[codes % size, size, matrix.ravel()]
    return NetworkTerm(chosen.labels(f"mix.{named(attr)}."), _cell, values, "nothing")


def _cell(ties: Ties, i: int, j: int, values: Any, out: Changes) -> None:
    column = values[ties.nodes + 1 + int(values[i] * values[ties.nodes] + values[j])]
    if column >= 0:
        out.add(int(column), 1.0)


_ENDS = BOTH, IN, OUT, FIRST_MODE, SECOND_MODE
TERMS: TermMakers = {
    **{maker.__name__: maker for maker in (edges, mutual, nodematch, absdiff, diff, absdiffcat, nodemix)},
    **{_name(ends, "cov"): partial(_covariate, ends) for ends in _ENDS},
    **{_name(ends, "factor"): partial(_factor, ends) for ends in _ENDS},
    **{
        f"{ends.letters}sociality": partial(_sociality, f"{ends.letters}sociality", ends)
        for ends in (BOTH, FIRST_MODE, SECOND_MODE)
    },
    "sender": partial(_one_end, "sender", OUT),
    "receiver": partial(_one_end, "receiver", IN),
}

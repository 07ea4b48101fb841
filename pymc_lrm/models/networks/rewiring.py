"""Moves of several ties at once, which keep the number of ties, or degrees, or least degrees.

A move picks some ties, and passes each one's head on to the one before. That leaves a tail and a head loose,
and its kind says what becomes of them. Two ties in a cycle are the usual swap, and three can reverse a
triangle (Rao, Jana and Bandyopadhyay, 1996). Two networks differ by alternating trails, and a move of any
length can be drawn. So the whole space is reached, even where some ties cannot exist.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import borrowed, kernel, leaf_kernel
from pymc_lrm.models.networks.blocks import Blocks, dyad_at
from pymc_lrm.models.networks.layers import add_tie, remove_tie
from pymc_lrm.models.networks.space import Space
from pymc_lrm.models.networks.terms.calling import (
    Compiled,
    Formula,
    find_changes,
    formula_of,
    record,
    scratch,
)
from pymc_lrm.models.networks.ties import Ties, has_room, opened

_CYCLE = 0  # the loose tail is tied to the loose head
_NEW_HEAD = 1  # it is tied to a random head
_NEW_TAIL = 2  # a random tail is tied to the loose head
_NEW_DYAD = 3  # one tie moves to a random dyad
_ONE_MORE = 4  # each loose end gets a random partner
_ONE_FEWER = 5  # both stay loose
# The first four kinds are their own reverse. One more on k ties is undone by one fewer on k + 1, picked in
# reverse order. So those two must have the same chance, which then cancels from Hastings' ratio.
MIXTURES = {
    "degrees": {_CYCLE: 1.0},
    "out": {_CYCLE: 0.2, _NEW_HEAD: 0.8},
    "in": {_CYCLE: 0.2, _NEW_TAIL: 0.8},
    "edges": {_CYCLE: 0.1, _NEW_HEAD: 0.25, _NEW_TAIL: 0.25, _NEW_DYAD: 0.4},
    "bounds": {_CYCLE: 0.1, _NEW_HEAD: 0.15, _NEW_TAIL: 0.15, _ONE_MORE: 0.3, _ONE_FEWER: 0.3},
}
_LONGER = 0.15  # the chance that a move takes in one more tie


class Walk(NamedTuple):
    """A network on its way, with its statistics now and after each sweep. A kernel changes all three."""

    held: Ties
    statistics: Array
    path: Array


class Rewiring(NamedTuple):
    """The ties in a list, and room for a move."""

    chances: Array  # of the kinds, cumulative
    blocks: Blocks
    tie_starts: Array  # where each block's ties start in the list, if their number never changes; else empty
    pairs: Array
    length: Array  # of the part in use, as its one entry
    slots: Array  # of the ties that the move removes
    added: Array
    change: Array  # that it makes to the statistics

    @classmethod
    def of(cls, space: Space, ties: Array, most_ties: int) -> "Rewiring":
        blocks = space.blocks
        owners = blocks.block_of[ties[:, 0]]
        pairs = np.empty((most_ties + 1, 2), np.int64)
        pairs[: len(ties)] = ties[np.argsort(owners, kind="stable")]
        tie_starts = np.r_[0, np.bincount(owners, minlength=len(blocks.first_mode_sizes)).cumsum()]
        return cls(
            np.cumsum([MIXTURES[space.holds].get(kind, 0.0) for kind in range(_ONE_FEWER + 1)]),
            blocks,
            tie_starts[:0] if space.holds in ("edges", "bounds") else tie_starts,
            pairs,
            np.array([len(ties)]),
            np.empty(len(pairs), np.int64),
            np.empty_like(pairs),
            np.empty(space.compiled().size),
        )


class _Move(NamedTuple):
    removed: int  # how many ties; −1 if the draw is no move
    added: int
    log_ratio: float  # Hastings'


@leaf_kernel
def _end_in(rng: np.random.Generator, blocks: Blocks, block: int, is_head: bool) -> int:
    low, high = blocks.starts[block], blocks.starts[block + 1]
    if blocks.has_two_modes:
        low, high = (
            (low + blocks.first_mode_sizes[block], high)
            if is_head
            else (low, low + blocks.first_mode_sizes[block])
        )
    return blocks.members[low + int(rng.random() * (high - low))] if high > low else -1


@leaf_kernel
def _log_chance_of_ends(blocks: Blocks, block: int) -> float:
    """That a block is picked by one of its nodes, and then a given tail and head in it."""
    size = blocks.starts[block + 1] - blocks.starts[block]
    pairs = (
        blocks.first_mode_sizes[block] * (size - blocks.first_mode_sizes[block])
        if blocks.has_two_modes
        else size * size
    )
    return math.log(size / blocks.members.size / pairs)


@leaf_kernel
def _pick(rng: np.random.Generator, own: Rewiring, size: int, ways: int) -> tuple[int, int]:
    """Pick ties, and list those that join each tail to the next head. Returns the loose tail and head."""
    low, high = 0, own.length[0]
    tail = loose = -1
    for k in range(size):
        own.slots[k] = low + int(rng.random() * (high - low))
        first, second = own.pairs[own.slots[k], 0], own.pairs[own.slots[k], 1]
        if ways == 2 and rng.random() < 0.5:
            first, second = second, first
        if k:
            own.added[k - 1, 0], own.added[k - 1, 1] = tail, second
        else:
            loose = second
            if own.tie_starts.size:
                low, high = (
                    own.tie_starts[own.blocks.block_of[first]],
                    own.tie_starts[own.blocks.block_of[first] + 1],
                )
        tail = first
    return tail, loose


@leaf_kernel
def _draw(rng: np.random.Generator, own: Rewiring) -> _Move:
    blocks, count = own.blocks, own.length[0]
    toss = rng.random() * own.chances[-1]
    kind = 0
    while kind < _ONE_FEWER and toss >= own.chances[kind]:
        kind += 1
    size = 2 if kind == _CYCLE else 0 if kind == _ONE_MORE else 1
    while kind != _NEW_DYAD and rng.random() < _LONGER:
        size += 1
    if size > count or (kind == _ONE_MORE and count + 1 >= len(own.pairs)):
        return _Move(-1, 0, 0.0)
    ways = 1 if blocks.is_directed or blocks.has_two_modes else 2  # in which a tie can be picked
    tail, head = _pick(rng, own, size, ways)

    if kind == _ONE_FEWER:
        back = _log_chance_of_ends(blocks, blocks.block_of[tail]) - (size - 1) * math.log(
            ways * max(count - 1, 1)
        )
        return _Move(size, size - 1, back + size * math.log(ways * count))
    if kind == _ONE_MORE:
        block = blocks.block_of[int(rng.random() * blocks.members.size)]
        new_tail, new_head = _end_in(rng, blocks, block, False), _end_in(rng, blocks, block, True)
        if min(new_tail, new_head) < 0:
            return _Move(-1, 0, 0.0)
        if size:
            own.added[size - 1, 0], own.added[size - 1, 1] = tail, new_head
        own.added[size, 0], own.added[size, 1] = new_tail, head if size else new_head
        forth = _log_chance_of_ends(blocks, block) - size * math.log(ways * max(count, 1))
        return _Move(size, size + 1, -(size + 1) * math.log(ways * (count + 1)) - forth)

    if kind == _NEW_HEAD:
        head = _end_in(rng, blocks, blocks.block_of[tail], True)
    elif kind == _NEW_TAIL:
        tail = _end_in(rng, blocks, blocks.block_of[head], False)
    elif kind == _NEW_DYAD:
        tail, head = dyad_at(blocks, int(rng.random() * blocks.dyad_starts[-1]))
    own.added[size - 1, 0], own.added[size - 1, 1] = tail, head
    return _Move(size, size, 0.0)


@leaf_kernel
def _is_possible(own: Rewiring, ties: Ties, move: _Move) -> bool:
    """No tie may be picked or added twice, and each new one must be a dyad that is empty now."""
    for k in range(move.removed):
        for other in range(k):
            if own.slots[other] == own.slots[k]:
                return False
    for k in range(move.added):
        i, j = own.added[k, 0], own.added[k, 1]
        if not ties.is_directed and j < i:
            i, j = j, i
            own.added[k, 0], own.added[k, 1] = i, j
        if i == j or own.blocks.block_of[i] != own.blocks.block_of[j] or ties.has(i, j):
            return False
        for other in range(k):
            if own.added[other, 0] == i and own.added[other, 1] == j:
                return False
    return move.removed >= 0


@leaf_kernel
def _make(own: Rewiring, formula: Formula, ties: Ties, move: _Move) -> None:
    for k in range(own.change.size):
        own.change[k] = 0.0
    for k in range(move.removed):
        i, j = own.pairs[own.slots[k], 0], own.pairs[own.slots[k], 1]
        remove_tie(ties, i, j)
        record(formula, find_changes(formula, ties, i, j), -1, own.change)
    for k in range(move.added):
        record(formula, find_changes(formula, ties, own.added[k, 0], own.added[k, 1]), 1, own.change)
        add_tie(ties, own.added[k, 0], own.added[k, 1])


@leaf_kernel
def _undo(own: Rewiring, ties: Ties, move: _Move) -> None:
    for k in range(move.added):
        remove_tie(ties, own.added[k, 0], own.added[k, 1])
    for k in range(move.removed):
        add_tie(ties, own.pairs[own.slots[k], 0], own.pairs[own.slots[k], 1])


@leaf_kernel
def _keep(own: Rewiring, ties: Ties, move: _Move) -> bool:
    """Bring the list up to date. Returns whether the nodes still have room."""
    is_roomy = True
    for k in range(move.added):
        slot = own.slots[k] if k < move.removed else own.length[0]
        own.pairs[slot, 0], own.pairs[slot, 1] = own.added[k, 0], own.added[k, 1]
        is_roomy &= has_room(ties, own.added[k, 0], own.added[k, 1])
    own.length[0] += move.added - move.removed
    if move.removed > move.added:
        freed = own.slots[move.added]
        own.pairs[freed, 0], own.pairs[freed, 1] = own.pairs[own.length[0], 0], own.pairs[own.length[0], 1]
    return is_roomy


@kernel
def rewire(
    rng: np.random.Generator,
    compiled: Compiled,
    buffers: tuple[Array, Array],
    walk: Walk,
    rewiring: Rewiring,
    eta: Array,
    proposals: int,
    done: int,
) -> int:
    """Fills in the path. It stops early if a node's lists are full, and returns the proposals done."""
    formula = formula_of(compiled, buffers)
    own = borrowed(rewiring)
    held, statistics, path = walk
    ties = opened(held)
    is_roomy = True
    while is_roomy and done < len(path) * proposals:
        move = _draw(rng, own)
        if _is_possible(own, ties, move):
            _make(own, formula, ties, move)
            gain = move.log_ratio
            for k in range(eta.size):
                gain += eta[k] * own.change[k]
            if rng.standard_exponential() > -gain:
                is_roomy = _keep(own, ties, move)
                for k in range(eta.size):
                    statistics[k] += own.change[k]
            else:
                _undo(own, ties, move)
        done += 1
        if done % proposals == 0:
            path[done // proposals - 1] = statistics
    return done


def possible_moves(space: Space, ties: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Among so many that are drawn: their changes to the statistics, and the log of their base odds."""
    compiled = space.compiled()
    rewiring = Rewiring.of(space, ties, len(ties) + 1)
    changes, log_ratios = _try_moves(
        rng, compiled, scratch(compiled), space.holding(ties)[0], rewiring, draws
    )
    changes, log_base = space.split(changes)
    return changes, log_base + log_ratios


@kernel
def _try_moves(
    rng: np.random.Generator,
    compiled: Compiled,
    buffers: tuple[Array, Array],
    held: Ties,
    rewiring: Rewiring,
    draws: int,
) -> tuple[Array, Array]:
    formula = formula_of(compiled, buffers)
    own = borrowed(rewiring)
    ties = opened(held)
    changes, log_ratios = np.empty((draws, compiled.size)), np.empty(draws)
    found = 0
    for _ in range(draws):
        move = _draw(rng, own)
        if _is_possible(own, ties, move):
            _make(own, formula, ties, move)
            changes[found], log_ratios[found] = own.change, move.log_ratio
            found += 1
            _undo(own, ties, move)
    return changes[:found], log_ratios[:found]

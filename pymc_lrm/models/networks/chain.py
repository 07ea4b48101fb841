"""Metropolis chains over networks. They toggle one dyad at a time, unless a constraint needs `rewiring`.

Where the dyads are few beside the ties, or only the unobserved ones may move, a scan visits each in turn.
Every visit keeps the model's distribution, and so does the whole scan.

Otherwise half the proposals remove a tie that is picked at random, which keeps a sparse network moving. The
others add one: anywhere, where it closes a triple, or where the wave before had one. Without the last kinds
such a tie would all but never go, since nothing would propose it again.

That extends the tie-no-tie proposal in ergm's manual, and the Hastings ratio allows for each kind.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import borrowed, kernel, leaf_kernel
from pymc_lrm.likelihood.simulator import Simulated
from pymc_lrm.models.networks.blocks import Blocks, dyad_at
from pymc_lrm.models.networks.layers import add_tie, remove_tie, was_tie
from pymc_lrm.models.networks.rewiring import Rewiring, Walk, rewire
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

_PROPOSALS_FOR_EACH_TIE = {"nothing": 6, "reverse": 8, "degrees": 8, "partners": 12}  # in a sweep
_CLOSING = 0.5  # the share of additions that close a triple, where a term counts those
_RECALLING = 0.3  # the share that restore a tie of the wave before
_SPARE = 24  # ties that a node may gain before its lists must grow
_LAZINESS = 0.1  # minus the log of a scan's highest acceptance; at even odds it would otherwise be periodic


class _Moves(NamedTuple):
    blocks: Blocks
    earlier: Array  # ties
    closing: float
    recalling: float
    most_ties: int
    proposals: int  # in a sweep


class _Scan(NamedTuple):
    dyads: Array
    independent: Compiled  # the terms whose changes are the same in every network
    dependent: Compiled
    most_ties: int


@dataclass(frozen=True)
class Chain:
    """It never passes ``most_ties``, so that a degenerate model costs no more than a bounded time."""

    space: Space
    typical_ties: int
    most_ties: int
    is_clamped: bool = False

    @property
    def _proposals(self) -> int:
        ties = max(self.typical_ties, len(self.space.earlier), len(self.space.nodes) // 2, 4)
        return _PROPOSALS_FOR_EACH_TIE[self.space.depends_on] * ties

    @cached_property
    def _scanned(self) -> Array | None:
        """The dyads of a scan, if that is the quicker chain."""
        if self.is_clamped:
            return np.ascontiguousarray(self.space.hidden, np.int64)
        if self.space.holds or self.space.dyads > self._proposals:
            return None
        return self.space.blocks.dyads_at(np.arange(self.space.dyads))

    @property
    def steps(self) -> int:
        """How many dyads a sweep tries to toggle."""
        return self._proposals if self._scanned is None else len(self._scanned)

    def run(self, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
        advance = self._propose if self._scanned is None else self._scan
        if self.space.holds:
            advance = self._rewire
        eta = np.r_[eta, self.space.offsets]
        path = np.empty((sweeps, len(eta)))
        done = 0
        spare = _SPARE
        while done < sweeps * self.steps:
            walk = Walk(*self.space.holding(ties, spare), path)
            done = advance(rng, walk, ties, eta, done)
            ties = _listed(walk.held)
            spare *= 2
        return Simulated(ties, path[:, : len(self.space.labels)])

    def _rewire(self, rng: np.random.Generator, walk: Walk, ties: Array, eta: Array, done: int) -> int:
        compiled = self.space.compiled()
        rewiring = Rewiring.of(self.space, ties, self.most_ties)
        return rewire(rng, compiled, scratch(compiled), walk, rewiring, eta, self._proposals, done)

    def _propose(self, rng: np.random.Generator, walk: Walk, ties: Array, eta: Array, done: int) -> int:
        space = self.space
        earlier = space.earlier[space.blocks.allow(space.earlier)]
        closing = _CLOSING if space.depends_on == "partners" and space.nodes.modes is None else 0.0
        recalling = _RECALLING if len(earlier) else 0.0
        moves = _Moves(space.blocks, earlier, closing, recalling, self.most_ties, self._proposals)
        compiled = space.compiled()
        pairs = np.empty((self.most_ties + 1, 2), np.int32)
        pairs[: len(ties)] = ties
        return _propose(rng, compiled, scratch(compiled), walk, moves, eta, pairs, len(ties), done)

    def _scan(self, rng: np.random.Generator, walk: Walk, ties: Array, eta: Array, done: int) -> int:
        assert self._scanned is not None
        compiled = self.space.compiled()
        is_independent = np.array([part.term.depends_on == "nothing" for part in self.space.parts])
        scan = _Scan(
            self._scanned, compiled.only(is_independent), compiled.only(~is_independent), self.most_ties
        )
        return _scan(rng, scan, scratch(compiled), walk, eta, len(ties), done)


@kernel
def _listed(held: Ties) -> Array:
    pairs = np.empty((held.out_degrees[: held.nodes].sum() // (2 - held.is_directed), 2), np.int64)
    count = 0
    for i in range(held.nodes):
        for j in held.successors[i * held.capacity :][: held.out_degrees[i]]:
            if held.is_directed or i < j:
                pairs[count, 0] = i
                pairs[count, 1] = j
                count += 1
    return pairs


@leaf_kernel
def _gain(formula: Formula, changes: int, eta: Array) -> float:
    total = 0.0
    for change in range(changes):
        total += eta[formula.columns[change]] * formula.amounts[change]
    return total


@leaf_kernel
def _chance_of_adding(ties: Ties, i: int, j: int, count: int, moves: _Moves) -> float:
    """That an addition to a network of ``count`` ties proposes this one."""
    paths = 0.0
    for k in range(ties.out_degrees[i] if moves.closing else 0):
        middle = ties.successor(i, k)
        paths += ties.has(middle, j) / max(ties.out_degrees[middle], 1)
    chance = (1 - moves.closing - moves.recalling) / moves.blocks.dyad_starts[-1]
    if moves.recalling and was_tie(ties, i, j):
        chance += moves.recalling / len(moves.earlier)
    return chance + moves.closing * paths / max(count, 1)


@kernel
def _propose(
    rng: np.random.Generator,
    compiled: Compiled,
    buffers: tuple[Array, Array],
    walk: Walk,
    moves: _Moves,
    eta: Array,
    pairs: Array,
    count: int,
    done: int,
) -> int:
    """Fills in the path. It stops early if a node's lists are full, and returns the proposals done."""
    formula = formula_of(compiled, buffers)
    held, statistics, path = walk
    ties = opened(held)
    unowned = borrowed(moves)
    blocks, earlier, closing, recalling, most_ties, proposals = unowned
    dyads = blocks.dyad_starts[-1]
    sweep, within = divmod(done, proposals)
    while sweep < len(path):
        toss = 2 * rng.random()
        place = rng.random()
        picked = int(place * count)
        i = j = 0
        if toss >= 1 + closing + recalling:
            i, j = dyad_at(blocks, int(place * dyads))
        elif toss >= 1 + closing:
            i, j = earlier[int(place * len(earlier)), 0], earlier[int(place * len(earlier)), 1]
        elif count:
            i, j = pairs[picked, 0], pairs[picked, 1]
            if toss >= 1:
                if not ties.is_directed and toss < 1 + closing / 2:
                    i, j = j, i
                j = ties.successor(j, int(rng.random() * ties.out_degrees[j])) if ties.out_degrees[j] else i
        removes = ties.has(i, j) > 0

        if i != j and removes == (toss < 1) and (removes or count < most_ties):
            if removes:
                remove_tie(ties, i, j)
                count -= 1
            changes = find_changes(formula, ties, i, j)
            odds = math.exp(_gain(formula, changes, eta))
            odds /= (count + 1) * _chance_of_adding(ties, i, j, count, unowned)
            is_accepted = rng.random() * odds < 1 if removes else rng.random() < odds
            if is_accepted:
                record(formula, changes, -1 if removes else 1, statistics)
                if removes:
                    pairs[picked, 0], pairs[picked, 1] = pairs[count, 0], pairs[count, 1]
                else:
                    pairs[count, 0], pairs[count, 1] = i, j
            if is_accepted != removes:
                add_tie(ties, i, j)
                count += 1

        within += 1
        if within == proposals:
            path[sweep] = statistics
            sweep += 1
            within = 0
        if not has_room(ties, i, j):
            break
    return sweep * proposals + within


@kernel
def _scan(
    rng: np.random.Generator,
    scan: _Scan,
    buffers: tuple[Array, Array],
    walk: Walk,
    eta: Array,
    count: int,
    done: int,
) -> int:
    """As `_propose`. The independent terms are called once for each dyad, and then only when it changes."""
    dyads = scan.dyads
    independent = formula_of(scan.independent, buffers)
    dependent = formula_of(scan.dependent, buffers)
    held, statistics, path = walk
    ties = opened(held)
    fixed_gains = np.empty(len(dyads))
    for k in range(len(dyads)):
        fixed_gains[k] = _gain(independent, find_changes(independent, ties, dyads[k, 0], dyads[k, 1]), eta)

    sweep, within = divmod(done, len(dyads))
    while sweep < len(path):
        i, j = dyads[within, 0], dyads[within, 1]
        removes = ties.has(i, j) > 0
        if removes:
            remove_tie(ties, i, j)
        sign = -1 if removes else 1
        changes = find_changes(dependent, ties, i, j)
        gain = sign * (fixed_gains[within] + _gain(dependent, changes, eta))
        is_accepted = rng.standard_exponential() > _LAZINESS - min(gain, 0.0)
        is_accepted &= removes or count < scan.most_ties
        if is_accepted:
            record(dependent, changes, sign, statistics)
            record(independent, find_changes(independent, ties, i, j), sign, statistics)
            count += sign
        if is_accepted != removes:
            add_tie(ties, i, j)

        within += 1
        if within == len(dyads):
            path[sweep] = statistics
            sweep += 1
            within = 0
        if not has_room(ties, i, j):
            break
    return sweep * len(dyads) + within

"""A Metropolis chain over networks.

Half its proposals remove a tie that is picked at random, which keeps a sparse network moving. The others add
one: anywhere, or where it closes a triple. Without the last kind, a tie in a triangle would all but never go,
since nothing would propose it again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.families.capabilities import Simulated
from pymc_lrm.families.networks.space import Space, dyad_at
from pymc_lrm.families.networks.terms.calling import Compiled, Formula, find_changes, formula_of, scratch
from pymc_lrm.families.networks.ties import Ties, has_room, link, opened, unlink

_PROPOSALS_FOR_EACH_TIE = {"nothing": 6, "reverse": 8, "degrees": 8, "partners": 12}  # in a sweep
_CLOSING = 0.5  # the share of additions that close a triple, where a term counts those
_SPARE = 24  # ties that a node may gain before its lists must grow


class _Moves(NamedTuple):
    starts: Array
    dyad_starts: Array
    closing: float
    hidden: Array  # if there are any, the only dyads that move
    most_ties: int
    proposals: int  # in a sweep


@dataclass(frozen=True)
class Chain:
    """It never passes ``most_ties``, so that a degenerate model costs no more than a bounded time."""

    space: Space
    typical_ties: int
    most_ties: int
    is_clamped: bool = False

    @property
    def proposals(self) -> int:
        if self.is_clamped:
            return 2 * len(self.space.hidden)
        ties = max(self.typical_ties, len(self.space.nodes) // 2, 4)
        return _PROPOSALS_FOR_EACH_TIE[self.space.depends_on] * ties

    def run(self, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Simulated:
        space = self.space
        hidden = np.ascontiguousarray(space.hidden[: None if self.is_clamped else 0], np.int64)
        closing = _CLOSING * (space.depends_on == "partners")
        moves = _Moves(space.starts, space.dyad_starts, closing, hidden, self.most_ties, self.proposals)
        compiled = space.compiled()
        path = np.empty((sweeps, compiled.size))
        eta = np.array(eta, dtype=float)
        done = 0
        spare = _SPARE
        while done < sweeps * moves.proposals:
            held, statistics = space.holding(ties, spare)
            pairs = np.empty((self.most_ties + 1, 2), np.int32)
            pairs[: len(ties)] = ties
            done = _advance(
                rng, compiled, scratch(compiled), held, moves, eta, pairs, len(ties), statistics, path, done
            )
            ties = _listed(held)
            spare *= 2
        return Simulated(ties, path)


@kernel
def _listed(held: Ties) -> Array:
    pairs = np.empty((held.out_degrees.sum() // (2 - held.is_directed), 2), np.int64)
    count = 0
    for i in range(held.nodes):
        for j in held.successors[i * held.capacity :][: held.out_degrees[i]]:
            if held.is_directed or i < j:
                pairs[count, 0] = i
                pairs[count, 1] = j
                count += 1
    return pairs


@kernel
def _gain(formula: Formula, changes: int, eta: Array) -> float:
    total = 0.0
    for change in range(changes):
        total += eta[formula.columns[change]] * formula.amounts[change]
    return total


@kernel
def _chance_of_adding(ties: Ties, i: int, j: int, count: int, closing: float, dyads: int) -> float:
    """That an addition to a network of ``count`` ties proposes this one."""
    paths = 0.0
    for k in range(ties.out_degrees[i] if closing else 0):
        middle = ties.successor(i, k)
        paths += ties.has(middle, j) / max(ties.out_degrees[middle], 1)
    return (1 - closing) / dyads + closing * paths / max(count, 1)


@kernel
def _advance(
    rng: np.random.Generator,
    compiled: Compiled,
    room: tuple[Array, Array],
    held: Ties,
    moves: _Moves,
    eta: Array,
    pairs: Array,
    count: int,
    statistics: Array,
    path: Array,
    done: int,
) -> int:
    """Fills in the path. It stops early if a node's lists are full, and returns the proposals done."""
    formula = formula_of(compiled, room)
    ties = opened(held)
    starts, dyad_starts, closing, hidden, most_ties, proposals = moves
    dyads = dyad_starts[-1]
    sweep, within = divmod(done, proposals)
    while sweep < len(path):
        toss = 2 * rng.random()
        picked = int(rng.random() * (len(hidden) or (dyads if toss >= 1 + closing else count)))
        i = j = 0
        if len(hidden):
            i, j = hidden[picked, 0], hidden[picked, 1]
        elif toss >= 1 + closing:
            i, j = dyad_at(picked, starts, dyad_starts, ties.is_directed > 0)
        elif count:
            i, j = pairs[picked, 0], pairs[picked, 1]
            if toss >= 1:
                if not ties.is_directed and toss < 1 + closing / 2:
                    i, j = j, i
                j = ties.successor(j, int(rng.random() * ties.out_degrees[j])) if ties.out_degrees[j] else i
        removes = ties.has(i, j) > 0

        # Toggling a lone hidden tie at even odds would otherwise be periodic.
        is_move = toss < 1.8 if len(hidden) else removes == (toss < 1)
        if i != j and is_move and (removes or count < most_ties):
            if removes:
                unlink(ties, i, j)
                count -= 1
            changes = find_changes(formula, ties, i, j)
            odds = math.exp(_gain(formula, changes, eta))
            if not len(hidden):
                odds /= (count + 1) * _chance_of_adding(ties, i, j, count, closing, dyads)
            is_accepted = rng.random() * odds < 1 if removes else rng.random() < odds
            if is_accepted:
                for change in range(changes):
                    statistics[formula.columns[change]] += formula.amounts[change] * (1 - 2 * removes)
                if removes and not len(hidden):
                    pairs[picked, 0], pairs[picked, 1] = pairs[count, 0], pairs[count, 1]
                elif not removes:
                    pairs[count, 0], pairs[count, 1] = i, j
            if is_accepted != removes:
                link(ties, i, j)
                count += 1

        within += 1
        if within == proposals:
            path[sweep] = statistics
            sweep += 1
            within = 0
        if not has_room(ties, i, j):
            break
    return sweep * proposals + within

"""Each dyad's conditional, compressed to patterns: all of them, a sample, or pair by pair.

Where constraints forbid toggles, a site is a move that they allow, which the observed network has not made.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.data.chunks import row_slices
from pymc_lrm.data.tables import distinct_rows, merge_tables, row_keys
from pymc_lrm.family.dependence import Dependence, IndependentSites
from pymc_lrm.family.finite_sites import FiniteSites
from pymc_lrm.family.patterns import AnyPatterns, Patterns, ScatteredPatterns
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.models.networks.chain import Chain
from pymc_lrm.models.networks.offsets import IMPOSSIBLE
from pymc_lrm.models.networks.rewiring import possible_moves
from pymc_lrm.models.networks.space import Space, Toggles
from pymc_lrm.models.networks.ties import Ties

_MOST_HELD = 5e6  # entries of distinct patterns; beyond them each pass finds its changes again
_NON_TIES_FOR_EACH_TIE = 20  # in a sample
_LEAST_SAMPLE = 5000
_MOVES_FOR_EACH_TIE = (
    10  # that a sample of moves stands for, which then has about the likelihood's information
)
_MOST_TILTED = 20  # statistics for which a run looks beyond single moves
_TILTED_SWEEPS = 10  # at each strength of its tilt
_WEAK_PRECISION = 0.1  # which keeps the coefficients of a first fit finite


class _DyadRows(NamedTuple):
    """Rows that hold a state, and for each state but the first its statistics and log base measure."""

    space: Space
    held: Ties
    by_pair: bool

    def rows(self, dyads: Array) -> Array:
        rows = (_pair_rows if self.by_pair else _tie_rows)(self.space, self.held, dyads)
        return rows[_has_a_choice(self.space, rows)]

    def pieces(self) -> Iterator[Array]:
        space = self.space
        for part in row_slices(space.dyads, len(space.labels) + 4):
            dyads = space.blocks.dyads_at(np.arange(part.start, part.stop))
            dyads = dyads[dyads[:, 0] < dyads[:, 1]] if self.by_pair else dyads
            if len(dyads := space.seen(dyads)) and len(rows := self.rows(dyads)):
                yield rows


def _tie_rows(space: Space, held: Ties, dyads: Array) -> Array:
    return np.column_stack(space.toggles(held, dyads))


def _pair_rows(space: Space, held: Ties, dyads: Array) -> Array:
    """The states are no tie, one forth, one back, and both. A change reads only the reverse tie."""

    def added(toggles: Toggles) -> Array:
        return np.column_stack(toggles[1:])

    is_forth, is_back = (space.toggles(held, own).is_tie for own in (dyads, dyads[:, ::-1]))
    nothing = space.empty(dyads[:0])
    forth, back = (added(space.toggles(nothing, own)) for own in (dyads, dyads[:, ::-1]))
    returned = added(space.toggles(space.holding(dyads)[0], dyads[:, ::-1]))
    return np.column_stack([is_forth + 2 * is_back, forth, back, forth + returned])


def _has_a_choice(space: Space, rows: Array) -> Array:
    """Whether the offsets leave each site more than one state."""
    if not len(space.offsets):
        return np.ones(len(rows), bool)
    log_base = np.column_stack([np.zeros(len(rows)), rows[:, len(space.labels) + 1 :: len(space.labels) + 1]])
    log_base -= log_base[np.arange(len(rows)), rows[:, 0].astype(int), None]
    if log_base.max(initial=0) > -IMPOSSIBLE:
        raise ValueError("An offset of -inf needs a statistic that is never negative.")
    return np.sum(log_base > IMPOSSIBLE, axis=1) > 1


def _patterns(rows: Array, counts: Array, size: int, dependence: Dependence) -> Patterns:
    if not len(rows):
        raise ValueError("The constraints and offsets allow no network but the observed one.")
    table = np.hstack([np.zeros((len(rows), size + 1)), rows[:, 1:]]).reshape(len(rows), -1, size + 1)
    statistics, log_base = np.ascontiguousarray(table[..., :-1]), table[..., -1]
    states = np.arange(float(statistics.shape[1]))
    values, contexts = rows[:, 0].astype(int), row_keys(rows[:, 1:])
    sites = FiniteSites(
        np.arange(size), values, contexts, states, statistics, log_base if log_base.any() else None
    )
    return Patterns([sites], counts, size, dependence)


def all_patterns(space: Space, ties: Array, dependence: Dependence, by_pair: bool = False) -> AnyPatterns:
    if space.holds:
        return sampled_patterns(space, ties, dependence)
    source = _DyadRows(space, space.holding(ties)[0], by_pair)
    size = len(space.labels)
    table = None
    for rows in source.pieces():
        table = merge_tables([distinct_rows(rows), *([] if table is None else [table])])
        if table[0].size > _MOST_HELD:
            seen = (space.dyads - len(space.hidden)) / (1 + by_pair)
            return ScatteredPatterns([source], seen, size, dependence, _streamed)
    if table is None:
        raise ValueError("observed is masked everywhere, or offsets forbid every tie, so it is empty.")
    return _patterns(*table, size, dependence)


def _streamed(function: Callable[[Patterns], Any], sources: Iterable[_DyadRows], merge: Callable) -> Any:
    (source,) = sources
    total = None
    for rows in source.pieces():
        found = function(_patterns(rows, np.ones(len(rows)), len(source.space.labels), IndependentSites()))
        total = found if total is None else merge([total, found])
    return total


def each_dyad(space: Space, ties: Array, by_pair: bool) -> FiniteSites:
    rows = np.concatenate(list(_DyadRows(space, space.holding(ties)[0], by_pair).pieces()))
    return _patterns(rows, np.ones(len(rows)), len(space.labels), IndependentSites()).blocks[0]  # type: ignore[return-value]


def _sample(space: Space, ties: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Every tie and some of the other dyads, or some moves, with the number that each stands for."""
    size = max(_NON_TIES_FOR_EACH_TIE * len(ties), _LEAST_SAMPLE)
    if space.holds:
        changes, log_base = possible_moves(space, ties, size, rng)
        rows = np.column_stack([np.zeros(len(changes)), changes, log_base])
        weights = np.full(len(rows), _MOVES_FOR_EACH_TIE * len(ties) / size)
    else:
        size = min(size, space.dyads)
        # The ties of the wave before would be too rare in a sample.
        sure = np.vstack([ties, space.earlier[~space.is_among(space.earlier, ties)]])
        sure = sure[space.blocks.allow(sure)]
        others = space.blocks.dyads_at(rng.choice(space.dyads, size, replace=False, shuffle=False))
        dyads = np.vstack([sure, others[~space.is_among(others, sure)]])
        is_seen = ~space.is_among(dyads, space.hidden)
        rows = _tie_rows(space, space.holding(ties)[0], dyads[is_seen])
        weights = np.where(np.arange(len(dyads)) < len(sure), 1.0, space.dyads / size)[is_seen]
    is_free = _has_a_choice(space, rows)
    return rows[is_free], weights[is_free]


def _rows_beyond_one_move(space: Space, ties: Array, changes: Array, rng: np.random.Generator) -> Array:
    """A statistic that no single move raises may only be at a local maximum, and likewise for a minimum.

    A chain is tilted towards it, so that the pseudo-likelihood does not report a false extreme.
    """
    start = space.holding(ties)[1]
    chain = Chain(space, len(ties), space.dyads if space.holds == "bounds" else len(ties))
    rows = [np.empty((0, changes.shape[1] + 2))]
    for sign in (-1, 1):
        reach = np.max(-sign * changes, axis=0, initial=0.0)
        is_stuck = (np.max(sign * changes, axis=0, initial=0.0) < 1e-9) & (reach > 1e-9)
        for column in np.flatnonzero(is_stuck)[:_MOST_TILTED]:
            tilt = np.where(np.arange(len(reach)) == column, sign / reach[column], 0.0)
            state = ties
            for strength in np.geomspace(4, 40, 8):
                state = chain.run(state, strength * tilt, rng, _TILTED_SWEEPS).state
            change, log_base = space.split(space.holding(state)[1] - start)
            if sign * change[column] > 1e-9:
                rows.append(np.r_[0, change, log_base][None])
    return np.vstack(rows)


def sampled_patterns(space: Space, ties: Array, dependence: Dependence) -> Patterns:
    """Good enough to start from, in time that is linear in the ties."""
    rng = np.random.default_rng(0)
    rows, weights = _sample(space, ties, rng)
    if space.holds:
        further = _rows_beyond_one_move(space, ties, rows[:, 1:-1], rng)
        rows, weights = np.vstack([rows, further]), np.r_[weights, np.ones(len(further))]
    patterns = _patterns(
        *distinct_rows(rows, weights) if len(rows) else (rows, weights), len(space.labels), dependence
    )
    return patterns if space.decays is None else _linearised(space, patterns)


def _linearised(space: Space, patterns: Patterns) -> Patterns:
    """In the coefficients and decays, about the best coefficients at the formula's decays."""
    decays = space.decays
    (sites,) = patterns.blocks
    assert decays is not None and isinstance(sites, FiniteSites)

    def with_statistics(statistics: Array, log_base: Array | None) -> Patterns:
        size = statistics.shape[-1]
        own = replace(sites, columns=np.arange(size), statistics=statistics, log_base=log_base)
        return Patterns([own], patterns.counts, size, patterns.dependence)

    size = len(decays.labels)
    at_start = with_statistics(decays.reported(sites.statistics)[..., :size], sites.log_base)
    point = np.r_[
        locate(at_start, Prior(_WEAK_PRECISION * np.eye(size), np.zeros(size))).eta, decays.start[size:]
    ]
    jacobian = decays.jacobian(point)
    rest = sites.statistics @ (decays.natural(point) - jacobian @ point)
    return with_statistics(
        sites.statistics @ jacobian, rest if sites.log_base is None else rest + sites.log_base
    )


def pseudo_score(space: Space, ties: Array, eta: Array, rng: np.random.Generator) -> Array:
    rows, weights = _sample(space, ties, rng)
    changes = rows[:, 1:-1]
    return (weights * (rows[:, 0] - scipy.special.expit(changes @ eta + rows[:, -1]))) @ changes


def ranges_of_change(patterns: Patterns) -> tuple[Array, Array]:
    """By how much a single site could lower each statistic at most, and raise it."""
    (sites,) = patterns.blocks
    rows = np.arange(len(sites.values))
    each = [
        sites.differences(rows, np.full_like(rows, state)) for state in range(int(sites.support.limit) + 1)
    ]
    moves = np.vstack([statistics[log_base > IMPOSSIBLE] for statistics, log_base in each]).round(9)
    return moves.min(axis=0), moves.max(axis=0)


def extreme_notes(space: Space, patterns: Patterns) -> tuple[str, ...]:
    """About the statistics that no single toggle could lower, or could raise."""
    named = space.coefficients
    return tuple(
        f"The statistic {label} is at its {'least' if high else 'greatest'} possible value, so its "
        "likelihood has no maximum and the prior decides its coefficient. Remove that term, merge levels, or "
        "give it a prior that you believe."
        for label, term, low, high in zip(
            named.labels, named.term_of, *ranges_of_change(patterns), strict=False
        )
        if bool(low) != bool(high) and not term.is_node_effect
    )

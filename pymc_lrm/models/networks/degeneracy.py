"""Degeneracy: parameters under which the model's networks are nothing like the observed one.

A chain that starts at the data can stay near them for ever, however improbable they are. So it is not asked.
Filling in every tie among some nodes multiplies a network's probability by a factor that is known. If that
outweighs the number of ways in which the ties among them could have lain, the data are as good as impossible.


The network that outweighs the data need not be complete. By Jensen's inequality, log Z is at least the
mean of η·T over all networks with m ties, plus the log of their number. That variational bound is linear in
η, and a few random networks give it for each m.

Schweinberger (JASA 106, 1361–1370) describes such models.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.likelihood.simulator import DegeneracyBoundary
from pymc_lrm.models.networks.decays import NO_DECAY
from pymc_lrm.models.networks.offsets import IMPOSSIBLE
from pymc_lrm.models.networks.space import Space
from pymc_lrm.models.networks.terms.base import CurvedTerm

_MARGIN = 10.0  # in the log of the probability


class _Settings(NamedTuple):
    """For the bound on log Z."""

    least_growth: int = 3  # times the observed ties; a chain finds any phase that is nearer
    growth: float = 1.6  # from one number of ties to the next
    most_work: float = 2e5  # for one number of ties: those ties, times their degree if partners are counted
    averaged_ties: int = 600  # over up to 6 networks, for noise well below the margin
    tolerated_share: float = 0.02  # of a posterior


_SETTINGS = _Settings()


def boundary_of(space: Space, ties: Array) -> DegeneracyBoundary:
    pairs = _not_forbidden(space, _clique(space, ties))
    missing = pairs[~space.is_among(pairs, ties)]
    if space.holds == "edges":  # the ties gather there, and any others stay
        rival = np.vstack([pairs, ties[~space.is_among(ties, pairs)]])[: len(ties)]
        ways = log_choose(space.dyads, len(ties))
    else:
        rival = ties if space.fixes_tie_count else np.vstack([ties, missing])
        ways = log_choose(len(pairs), len(missing)) + len(space.hidden) * math.log(2)
    normal, log_base = _growth(space, ties, rival)
    named = space.coefficients
    culprits = [term.depends_on in ("degrees", "partners") for term in named.term_of]
    culprits += [False] * len(space.decays.decay_labels if space.decays else ())
    explain = partial(explanation, space, normal)
    return DegeneracyBoundary(
        normal, float(ways + _MARGIN - log_base), np.array(culprits), explain, space.decays
    )


def _clique(space: Space, ties: Array) -> Array:
    """The dyads among the best-connected nodes of the largest block, with those of the very best first."""
    blocks = space.blocks
    block = int(np.diff(blocks.dyad_starts).argmax())
    members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
    degrees = np.bincount(ties.ravel(), minlength=len(space.nodes))
    ranked = members[np.argsort(-degrees[members], kind="stable")]
    size = min(part.term.clique_size for part in space.parts)
    if (modes := space.nodes.modes) is not None:
        first, second = (ranked[modes[ranked] == mode][: size // 2] for mode in range(2))
        return np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
    pairs = np.sort(ranked[np.transpose(np.tril_indices(min(size, len(ranked)), -1))], axis=1)
    return np.hstack([pairs, pairs[:, ::-1]]).reshape(-1, 2) if space.nodes.is_directed else pairs


def _not_forbidden(space: Space, dyads: Array) -> Array:
    """By an offset that does not depend on the other ties."""
    offsets = [part for part in space.parts if part.offset is not None and part.term.depends_on == "nothing"]
    if not offsets:
        return dyads
    alone = replace(space, parts=offsets)
    return dyads[alone.toggles(alone.empty(dyads[:0]), dyads).log_base > IMPOSSIBLE]


def _growth(space: Space, ties: Array, others: Array) -> tuple[Array, Array]:
    """Of the statistics, and of the log of the base measure, from one network to another."""
    return space.split(space.holding(others)[1] - space.holding(ties)[1])


def dense_phase_findings(space: Space, etas: Array) -> list[str]:
    """A warning if denser networks leave the data far less likely than independent ties would make them."""
    if space.depends_on in ("nothing", "reverse"):  # nothing was simulated, so nothing was missed
        return []
    if space.fixes_tie_count:  # those networks are not in the space
        return []
    etas = etas if space.decays is None else np.nan_to_num(space.decays.natural(etas))
    ties, growths, entropies = _dense_phases(space)
    if not len(ties):
        return []
    ways = log_choose(space.dyads, len(space.observed)) + len(space.hidden) * math.log(2)
    excess = etas @ growths.T + entropies - ways
    is_beyond = excess.max(axis=1) > _MARGIN
    if is_beyond.mean() <= _SETTINGS.tolerated_share:
        return []
    worst = excess[is_beyond].mean(axis=0).argmax()
    culprit = _name(space, _culprit(space, growths[worst] * etas[is_beyond].mean(axis=0)))
    return [
        f"About {is_beyond.mean():.0%} of the posterior lies where the model is degenerate: networks of "
        f"about {ties[worst]:,} ties then outweigh this one, with its {len(space.observed):,}, though a "
        f"chain may never reach them. Do not trust that part, exact or not. Change or remove {culprit}, or "
        "give it a narrower prior."
    ]


@lru_cache(maxsize=1)
def _dense_phases(space: Space) -> tuple[Array, Array, Array]:
    """Numbers of ties, by how much the statistics grow at each, and the log of those networks' measure."""
    rng = np.random.default_rng(0)
    observed = space.holding(space.observed)[1]
    counts, growths, entropies = [], [], []
    ties = _SETTINGS.least_growth * max(len(space.observed), 1)
    while ties < space.dyads and _work(space, ties) <= _SETTINGS.most_work:
        repeats = min(math.ceil(_SETTINGS.averaged_ties / ties), 6)
        picks = (rng.choice(space.dyads, ties, replace=False, shuffle=False) for _ in range(repeats))
        networks = [_not_forbidden(space, space.blocks.dyads_at(numbers)) for numbers in picks]
        growths.append(np.mean([space.holding(own)[1] for own in networks], axis=0) - observed)
        allowed = np.mean(list(map(len, networks))) / ties
        counts.append(round(allowed * ties))
        entropies.append(allowed * log_choose(space.dyads, ties))
        ties = math.ceil(_SETTINGS.growth * ties)
    statistics, log_base = space.split(np.reshape(growths, (len(counts), len(observed))))
    return np.array(counts), statistics, log_base + entropies


def _work(space: Space, ties: int) -> float:
    degree = 2 * ties / len(space.nodes)
    return ties * max(degree, 1.0) if space.depends_on == "partners" else ties


def _culprit(space: Space, gains: Array) -> int:
    """The dependent statistic that gains most."""
    suspects: Sequence[int] = [k for k, term in enumerate(space.term_of) if term.depends_on != "nothing"]
    worst = max(suspects or range(len(gains)), key=gains.__getitem__)
    term = space.term_of[worst]
    return space.labels.index(term.labels[0]) if isinstance(term, CurvedTerm) else worst


def _name(space: Space, column: int) -> str:
    """A curved term's first column has its coefficient."""
    term = space.term_of[column]
    return term.name if isinstance(term, CurvedTerm) else space.labels[column]


def log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def explanation(space: Space, growth: Array, eta: Array) -> str:
    """It blames the dependent term that gains most as the statistics grow by this much."""
    if space.decays is not None and np.isnan(eta := space.decays.natural(eta)).any():
        return NO_DECAY
    worst = _culprit(space, growth * eta)
    return (
        f"The model is degenerate: with {_name(space, worst)} near {eta[worst]:.3g}, it puts its probability "
        f"on networks far denser or sparser than this one. {space.term_of[worst].remedy}"
    )

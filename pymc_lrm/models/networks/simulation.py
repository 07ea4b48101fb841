"""What the chain is run for: a likelihood, a replicate, and the variance of the pseudo-likelihood's score."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm.likelihood.simulator import Simulated, StatisticsChain
from pymc_lrm.models.networks.chain import Chain
from pymc_lrm.models.networks.degeneracy import boundary_of, explanation
from pymc_lrm.models.networks.dyads import pseudo_score
from pymc_lrm.models.networks.space import Space

_MOST_DEGREE = {"degrees": 300, "partners": 60}  # on average, of a network simulated from nothing


class _Settings(NamedTuple):
    """Limits that keep a degenerate model from filling the memory, and lengths of runs."""

    # A chain has run away once it has this many times the observed ties, and this many more.
    runaway_times: int = 4
    runaway_more: int = 150
    never_stuck: int = 30  # ties, from which any chain comes back
    always_whole: int = 2000  # dyads, up to which a replicate may be the complete network
    most_ties: int = 5_000_000  # of any replicate

    settling: int = 20  # sweeps, in which independent ties reach their density
    stages: int = 4  # of a replicate, each with sweeps to suit the ties that it starts with
    proposal_cost: int = 6  # in updates of a lattice's site
    scored: int = 200  # networks for the sandwich, which give a standard error to about 5%
    sweeps_between: int = 3  # two of those


_SETTINGS = _Settings()


def _bounded(space: Space, ties: Array) -> Chain:
    expected = len(ties) * space.dyads // (space.dyads - len(space.hidden))
    return Chain(
        space, expected, min(_SETTINGS.runaway_times * expected + _SETTINGS.runaway_more, space.dyads)
    )


def _has_run_away(chain: Chain, ties: Array) -> bool:
    return chain.most_ties < chain.space.dyads and len(ties) > 0.9 * chain.most_ties


def is_within_reach(space: Space, eta: Array) -> bool:
    """Whether networks at η stay well below the most ties that `tracer` lets them have."""
    chain = _bounded(space, space.observed)
    return not _has_run_away(
        chain, chain.run(space.observed, eta, np.random.default_rng(0), _SETTINGS.settling).state
    )


def _run(
    chain: Chain, observed: Array, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int
) -> Simulated:
    """A chain that has filled up might never come back, whatever η is now."""
    is_full = len(ties) > max(0.9 * chain.most_ties, 2 * len(observed), _SETTINGS.never_stuck)
    return chain.run(observed if is_full else ties, eta, rng, sweeps)


def tracer(space: Space, ties: Array) -> StatisticsChain:
    def of(chain: Chain) -> StatisticsChain:
        # A change of shared partners walks along the lists of both ends, and of each partner.
        crowding = 1 + (space.depends_on == "partners") * len(ties) // (8 * len(space.nodes))
        return StatisticsChain(
            partial(_run, chain, ties), ties, _SETTINGS.proposal_cost * crowding * chain.steps
        )

    hidden = len(space.hidden)
    clamped = of(Chain(space, len(ties), len(ties) + hidden, is_clamped=True)) if hidden else None
    return replace(of(_bounded(space, ties)), clamped=clamped, boundary=boundary_of(space, ties))


def replicate(space: Space, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
    """Raises `NoDistributionError` if the network grows without bound."""
    from_nothing = _MOST_DEGREE.get(space.depends_on, len(space.nodes)) * len(space.nodes) // 2
    most = _SETTINGS.runaway_times * len(ties) + _SETTINGS.runaway_more if len(ties) else from_nothing
    most = min(max(most, _SETTINGS.always_whole), _SETTINGS.most_ties)
    start = ties
    for _ in range(_SETTINGS.stages):
        chain = Chain(space, len(ties), min(max(most, len(start)), space.dyads))
        ties = chain.run(ties, eta, rng, -(-sweeps // _SETTINGS.stages)).state
        if _has_run_away(chain, ties):
            growth = space.statistics(ties) - space.statistics(start)
            raise NoDistributionError(explanation(space, growth, eta))
    return ties


def score_variance(space: Space, eta: Array) -> Array:
    """Over networks simulated at η. Its seed is fixed, so that the same data always give the same loss."""
    rng = np.random.default_rng(0)
    ties = space.observed
    chain = _bounded(space, ties)
    boundary = boundary_of(space, ties)
    scores = []
    for sweeps in [5 * _SETTINGS.sweeps_between] + [_SETTINGS.sweeps_between] * max(
        _SETTINGS.scored, 10 * len(eta)
    ):
        ties = chain.run(ties, eta, rng, sweeps).state
        if boundary.is_beyond(eta) or _has_run_away(chain, ties):
            raise NoDistributionError(
                f"The sandwich cannot simulate at the pseudo-likelihood's estimate. {boundary.explain(eta)} "
                "The default ratios may still find a fit, and beta=1 gives this estimate with naive errors."
            )
        scores.append(pseudo_score(space, space.seen(ties), eta, rng))
    return np.atleast_2d(np.cov(scores, rowvar=False))

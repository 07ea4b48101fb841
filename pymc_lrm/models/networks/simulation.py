"""What the chain is run for: a likelihood, a replicate, and the variance of the pseudo-likelihood's score."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array, NoDistributionError, warn
from pymc_lrm.likelihood.simulator import NaturalChain, Simulated, StatisticsChain, in_parameters
from pymc_lrm.models.networks.chain import Chain
from pymc_lrm.models.networks.decays import NO_DECAY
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

    # A run has settled once the means of its batches have only this share of each statistic's variance.
    batches: int = 8
    settled_share: float = 0.2
    least_batch: int = 16  # sweeps
    most_proposals: float = 4e8  # about half a minute


_SETTINGS = _Settings()


class Settled(NamedTuple):
    ties: Array
    sweeps: int  # that forget a starting point


def natural(space: Space, eta: Array) -> Array:
    """From the model's parameters."""
    if space.decays is not None and np.isnan(eta := space.decays.natural(eta)).any():
        raise NoDistributionError(NO_DECAY)
    return eta


def reported(space: Space, ties: Array) -> Array:
    """The statistics, with one for each of the model's parameters."""
    return _by_parameter(space, space.statistics(ties))


def _by_parameter(space: Space, statistics: Array) -> Array:
    return statistics if space.decays is None else space.decays.reported(statistics)


def _bounded(space: Space, ties: Array) -> Chain:
    expected = max(len(ties), len(space.earlier)) * space.dyads // (space.dyads - len(space.hidden))
    return Chain(
        space, expected, min(_SETTINGS.runaway_times * expected + _SETTINGS.runaway_more, space.dyads)
    )


def _has_run_away(chain: Chain, ties: Array) -> bool:
    return chain.most_ties < chain.space.dyads and len(ties) > 0.9 * chain.most_ties


def is_within_reach(space: Space, eta: Array) -> bool:
    """Whether networks at η stay well below the most ties that `tracer` lets them have."""
    return not _has_run_away(_bounded(space, space.observed), _short_run(space, eta).state)


def _short_run(space: Space, eta: Array) -> Simulated:
    """From the observed network. Its seed is fixed, so that the same data always get the same verdict."""
    chain = _bounded(space, space.observed)
    return chain.run(space.observed, eta, np.random.default_rng(0), _SETTINGS.settling)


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
    data_chain = replace(of(_bounded(space, ties)), clamped=clamped)
    if space.decays is not None:
        data_chain = in_parameters(
            NaturalChain(space.decays, data_chain, space.statistics(ties)), reported(space, ties)
        )
    return replace(data_chain, boundary=boundary_of(space, ties))


def unmoved(space: Space) -> Array:
    """Whether each statistic stays as observed in a run that gives all networks the same weight."""
    gaps = _short_run(space, np.zeros(len(space.labels))).statistics - space.statistics(space.observed)
    return np.all(np.abs(_by_parameter(space, gaps)) < 1e-6, axis=0)


def replicate(space: Space, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
    """Raises `NoDistributionError` if the network grows far beyond the one that it starts from."""
    most = _SETTINGS.runaway_times * len(ties) + _SETTINGS.runaway_more if len(ties) else _from_nothing(space)
    return _in_stages(space, ties, eta, rng, sweeps, most).state


def _from_nothing(space: Space) -> int:
    return _MOST_DEGREE.get(space.depends_on, len(space.nodes)) * len(space.nodes) // 2


def _in_stages(
    space: Space, ties: Array, eta: Array, rng: np.random.Generator, sweeps: int, most_ties: int
) -> Simulated:
    most = min(max(most_ties, _SETTINGS.always_whole), _SETTINGS.most_ties)
    start = ties
    paths = []
    for _ in range(_SETTINGS.stages):
        chain = Chain(space, len(ties), min(max(most, len(start)), space.dyads))
        ties, path = chain.run(ties, natural(space, eta), rng, -(-sweeps // _SETTINGS.stages))
        paths.append(path)
        if _has_run_away(chain, ties):
            growth = space.statistics(ties) - space.statistics(start)
            raise NoDistributionError(explanation(space, growth, eta))
    return Simulated(ties, np.concatenate(paths))


def settle(space: Space, ties: Array, eta: Array, rng: np.random.Generator) -> Settled:
    """Runs that double in length, until one is many times as long as any statistic's memory."""
    most = max(_from_nothing(space), _SETTINGS.runaway_times * len(ties))
    sweeps = _SETTINGS.batches * _SETTINGS.least_batch
    ties = _in_stages(space, ties, eta, rng, sweeps // 4, most).state
    is_judged = np.ones(len(eta), bool)  # one by one, where the effects of single nodes are only added up
    is_judged[[k for k, term in enumerate(space.coefficients.term_of) if term.is_node_effect]] = False
    while True:
        ties, path = _in_stages(space, ties, eta, rng, sweeps, most)
        path = _by_parameter(space, path)
        path = np.column_stack([path[:, is_judged], path[:, ~is_judged].sum(axis=1)])
        between = path.reshape(_SETTINGS.batches, -1, path.shape[1]).mean(axis=1).var(axis=0)
        if np.all(between <= _SETTINGS.settled_share * path.var(axis=0) + 1e-12):
            return Settled(ties, 2 * sweeps // _SETTINGS.batches)
        if 4 * sweeps * Chain(space, len(ties), most).steps > _SETTINGS.most_proposals:
            warn(
                f"The simulated network had not settled after {2 * sweeps:,} sweeps, so it may still "
                "resemble its start. Pass more as sweeps=."
            )
            return Settled(ties, sweeps)
        sweeps *= 2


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

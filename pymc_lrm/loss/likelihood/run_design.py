"""Where to simulate a likelihood, and for how long: until its Monte Carlo error meets an aim.

`simulate_likelihood` first finds the posterior's centre by stochastic Newton steps. With few parameters it
then spreads runs over the posterior and pools them by `MBAR`. With more, it makes ever longer runs at the
centre and keeps their `Cumulants`. Either way the likelihood is η·T less the estimate of log Z, as in Monte
Carlo maximum likelihood (Geyer, 1992), and the runs grow until the jackknife's error is small.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lrm._ascent import LocalExpansion, expand_at_centre
from pymc_lrm._common import Array
from pymc_lrm._densities import SecondOrder
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.phases import has_two_phases
from pymc_lrm.likelihood.simulated import CHAINS, MOST_WORK, CumulantExpansion, Reweighting, RunPair
from pymc_lrm.likelihood.simulator import DegeneracyBoundary
from pymc_lrm.loss.estimate import PoorApproximation
from pymc_lrm.loss.likelihood.search import NewtonSearch

TOLERATED = 0.1  # the Monte Carlo error of a posterior mean, in standard deviations, beyond which we warn
MOST_PARAMETERS = 1000  # since each run must estimate the covariance of every pair

_GOLDEN = 0.618  # steps of this share never repeat a quantile


class _Settings(NamedTuple):
    """Errors are those of a posterior mean, in standard deviations."""

    aim: float = 0.02  # about the error of 2,500 independent draws
    quick_aim: float = 0.06  # where only a closed form is wanted
    easy_work: float = 1.5e6  # site updates for each parameter, beyond which the aim loosens with their root

    # MBAR needs runs that overlap, so it serves few parameters, or a few more on a small field.
    mbar_parameters: int = 3
    mbar_parameters_if_small: int = 12
    small_sweep: int = 3000  # site updates
    small_sweep_near_degeneracy: int = 30_000  # which skews a likelihood more

    # MBAR's runs.
    widening: float = 1.3  # of the posterior, so that the runs cover its tails
    first_sweeps: int = 840  # over the first batch: enough for the tolerated error near a phase transition
    kept: int = 256  # statistics of each run
    reach: float = 4.0  # standard deviations of a batch's own parameters, beyond which it says nothing
    most_thinning: int = 4  # beyond which longer runs help only a slow chain, and so grow warily
    most_runs: int = 200  # since MBAR's cost grows with their square

    # Runs that are pooled by their cumulants.
    quick_sweeps: int = 60  # of each chain, in a batch
    work_on_two_phases: float = 1e8  # after which they end, since no Gaussian describes such a likelihood
    correlated_batches: float = 2.0  # times their variance, beyond which that of whole chains is used
    most_drift: float = 0.5  # standard deviations, beyond which third moments no longer describe the skew


_SETTINGS = _Settings()


@dataclass(frozen=True)
class SimulatedLikelihood:
    likelihood: LogLikelihood
    approximation: str  # what stands in for the likelihood, in words
    centre: LocalExpansion
    error: float  # as foreseen, before any exact draws
    error_at: Callable[[Array], float]  # from draws of η; infinite if they lie where it was not studied
    redone_about: Callable[[Array], "SimulatedLikelihood"]
    boundary: DegeneracyBoundary | None
    notes: tuple[str, ...] = ()


def simulate_likelihood(search: NewtonSearch, start: Array) -> SimulatedLikelihood:
    data_chain = search.chains.data_chain
    is_small = data_chain.cost <= (
        _SETTINGS.small_sweep if data_chain.boundary is None else _SETTINGS.small_sweep_near_degeneracy
    )
    is_few = search.predicted.dimension <= (
        _SETTINGS.mbar_parameters_if_small if is_small else _SETTINGS.mbar_parameters
    )
    with search.chains.progress:
        rough = search.converge(start, search.shortest_run)
        if search.is_quick:
            return _in_batches(search, rough)
        if data_chain.width > 1 or not is_few:
            return _by_cumulants(search, rough)
        sweeps = max(4 * search.shortest_run, _SETTINGS.first_sweeps // _batch(search))
        return _by_mbar(search, [], sweeps, search.draws(rough.quadratic(search.ridge)))


def _is_enough(search: NewtonSearch, error: float, work: float) -> bool:
    easy = _SETTINGS.easy_work * min(search.predicted.dimension, 50)
    aim = _SETTINGS.quick_aim if search.is_quick else _SETTINGS.aim
    return error <= min(aim * math.sqrt(max(work / easy, 1.0)), TOLERATED * 0.95)


def _growth(search: NewtonSearch, error: float, cost: float) -> float:
    """How many times longer the next run should be than one with this error and cost; 0 for no more."""
    work = search.chains.work
    is_enough = partial(_is_enough, search)
    if is_enough(error, work) or work + 2 * cost > MOST_WORK:
        return 0
    affordable = [times for times in (1.5, 2, 3, 4, 6, 9, 14, 20, 30) if work + times * cost <= MOST_WORK]
    enough = (x for x in affordable if is_enough(1.1 * error / math.sqrt(x), work + x * cost))
    return next(enough, affordable[-1])


def _batch(search: NewtonSearch) -> int:
    """How many runs to add at a time."""
    return 2 * CHAINS * max(2 * (search.predicted.dimension // 2), 1)


def _places(draws: Array, count: int, turn: int, boundary: DegeneracyBoundary | None) -> list[Array]:
    """Pairs on opposite sides of the draws' mean, at evenly spaced quantiles of their distance from it."""
    mean = draws.mean(axis=0)
    moves = draws - mean
    order = np.argsort(np.sum((moves / np.maximum(moves.std(axis=0), 1e-300)) ** 2, axis=1))
    ranks = ((np.arange(count // 2) + (0.6 + _GOLDEN * turn) % 1) / (count // 2) * len(order)).astype(int)
    etas = [mean + sign * _SETTINGS.widening * move for sign in (-1, 1) for move in moves[order[ranks]]]
    return etas if boundary is None else [boundary.short_of(eta, mean) for eta in etas]


def _by_mbar(search: NewtonSearch, pairs: list[RunPair], sweeps: int, draws: Array) -> SimulatedLikelihood:
    """Add runs about the draws, and then about the posterior as it emerges."""
    chains = search.chains
    boundary = chains.data_chain.boundary
    count = _batch(search)
    while True:
        places = _places(draws, count, len(pairs) // count, boundary)
        pairs = pairs + chains.run(places, sweeps, _SETTINGS.kept, is_natural=True)
        pooled = Reweighting(chains.data_chain, pairs)
        centre = _centre_within(search, pooled.likelihood, draws)
        spread = np.maximum(draws.std(axis=0), 1e-9)
        if np.any(np.abs(centre.point - draws.mean(axis=0)) > _SETTINGS.reach * spread):
            # A slow chain stays near the observed data for a while, wherever η is.
            draws = search.draws(search.converge(draws.mean(axis=0), sweeps // 2).quadratic(search.ridge))
            pairs = []
            sweeps *= 2
            continue
        draws = search.draws(centre.quadratic)
        overreach = max(1.0, np.max(draws.std(axis=0) / spread) / _SETTINGS.reach)
        draws = centre.point + (draws - centre.point) / overreach
        error = pooled.error(draws)
        growth = _growth(search, error, chains.cost(count, sweeps))
        if not growth or len(pairs) + count > _SETTINGS.most_runs:
            break
        # The earlier runs still count.
        wanted = max(round(sweeps * min(growth - 1, 14)), 2 * search.shortest_run)
        sweeps = min(wanted, max(_SETTINGS.most_thinning * _SETTINGS.kept, 2 * sweeps))
    again = partial(_extended_about, search, pairs, min(sweeps, _SETTINGS.most_thinning * _SETTINGS.kept))
    approximation = "simulated states, reweighted by MBAR"
    return SimulatedLikelihood(pooled.likelihood, approximation, centre, error, pooled.error, again, boundary)


def _extended_about(
    search: NewtonSearch, pairs: list[RunPair], sweeps: int, draws: Array
) -> SimulatedLikelihood:
    """For exact draws that lie elsewhere than the expansion foretold."""
    with search.chains.progress:
        return _by_mbar(search.about(draws), pairs, sweeps, draws)


def _centre_within(search: NewtonSearch, likelihood: LogLikelihood, draws: Array) -> LocalExpansion:
    """From the best of some draws. Far from them a list of states knows nothing, so a ridge holds it."""
    probes = np.vstack([draws.mean(axis=0), draws[:32]])
    start = probes[likelihood.values(probes).argmax()]
    hold = SecondOrder(0.0, 0 * start, search.ridge).about(start)
    return expand_at_centre(
        likelihood, start, lambda quadratic: search.predicted.centre(quadratic.plus(hold))
    )


def _by_cumulants(search: NewtonSearch, expansion: CumulantExpansion) -> SimulatedLikelihood:
    """Ever longer runs, each at the centre that the last one found."""
    predicted = search.predicted
    width = search.chains.data_chain.width
    sweeps = search.shortest_run
    while True:
        draws = predicted.draws(expansion.quadratic(search.ridge))
        drift, doubt = _drift(search, expansion, draws)
        noise = predicted.squared_error(expansion.information, expansion.gradients) / predicted.dimension
        # The drift comes from the statistics that are kept, so once they are thinned no longer run helps.
        keeps_all = len(expansion.free.runs[0].kept) == sweeps * width
        error = _error_about(expansion, noise + doubt if keeps_all else noise, draws)
        if not (growth := _growth(search, min(error, 1.0), search.chains.cost(CHAINS, sweeps))):
            break
        sweeps = round(sweeps * max(growth, 2))
        expansion = search.converge(draws.mean(axis=0), sweeps)

    gaussian = _gaussian(search, expansion, drift, noise + doubt, draws)
    if width == 1:
        return replace(
            gaussian, notes=_skew_notes(search, expansion, drift, draws) + _bend_notes(search, draws)
        )
    listed = expansion.listed(drift, draws - draws.mean(axis=0))
    return replace(gaussian, likelihood=listed, approximation="simulated rows, matched to three cumulants")


def _in_batches(search: NewtonSearch, rough: CumulantExpansion) -> SimulatedLikelihood:
    """Short batches that all count, each at the centre that those before it found."""
    predicted = search.predicted
    sweeps = max(_SETTINGS.quick_sweeps, search.shortest_run)
    expansion = search.converge(predicted.centre(rough.quadratic(search.ridge)), sweeps)
    while True:
        batches = len(expansion.pairs) // CHAINS
        draws = predicted.draws(expansion.quadratic(search.ridge))
        by_chain = expansion.gradients.reshape(batches, CHAINS, -1).mean(axis=0)
        near, far = (
            predicted.squared_error(expansion.information, x) for x in (expansion.gradients, by_chain)
        )
        noise = (far if far > _SETTINGS.correlated_batches * near else near) / predicted.dimension
        error = _error_about(expansion, noise, draws)
        is_slow = search.chains.work > _SETTINGS.work_on_two_phases and error > 2 * TOLERATED
        is_hopeless = is_slow and _phase_notes(expansion)
        is_done = is_hopeless or not _growth(search, min(error, 1.0), search.chains.cost(CHAINS, sweeps))
        if batches > 1 and is_done:
            gaussian = _gaussian(search, expansion, _drift(search, expansion, draws)[0], noise, draws)
            bends = tuple(map(PoorApproximation.of, _bend_notes(search, draws)))
            return replace(gaussian, notes=_phase_notes(expansion) + bends)
        more = []
        for _ in range(1 + batches // 6):
            more += search.look(draws.mean(axis=0), sweeps).pairs
        expansion = CumulantExpansion(search.chains.data_chain, expansion.pairs + more)


def _gaussian(
    search: NewtonSearch, expansion: CumulantExpansion, drift: Array, noise: float, draws: Array
) -> SimulatedLikelihood:
    return SimulatedLikelihood(
        likelihood=expansion.gaussian(drift),
        approximation="a Gaussian, with its mean moved by the skew",
        centre=LocalExpansion(expansion.point, SecondOrder(0.0, expansion.gradient, expansion.information)),
        error=_error_about(expansion, noise, draws),
        error_at=partial(_error_about, expansion, noise),
        redone_about=partial(_anew_about, search),
        boundary=search.chains.data_chain.boundary,
    )


def _anew_about(search: NewtonSearch, draws: Array) -> SimulatedLikelihood:
    return simulate_likelihood(search.about(draws), draws.mean(axis=0))


def _drift(search: NewtonSearch, expansion: CumulantExpansion, draws: Array) -> tuple[Array, float]:
    """The runs' mean drift, times the share that is not noise; and its squared error in a direction."""
    predicted = search.predicted
    drifts = expansion.drifts(draws - draws.mean(axis=0))
    noise = predicted.squared_error(expansion.information, drifts)
    size = predicted.squared_shifts(expansion.information, drifts.mean(axis=0, keepdims=True))[0]
    share = 1 - noise / size if size > noise else 0.0
    return share * drifts.mean(axis=0), share * noise / predicted.dimension


def is_out_of_reach(gap: Array, information: Array) -> bool:
    """Whether a point is too far from where the likelihood was simulated for that to describe it."""
    return bool(gap @ information @ gap > 9 + 3 * len(gap))


def _error_about(expansion: CumulantExpansion, noise: float, draws: Array) -> float:
    """The root mean square over directions. Away from the point, the curvature's own error adds to it."""
    gap = draws.mean(axis=0) - expansion.point
    is_frozen = np.mean(expansion.information.diagonal() == 0) > 0.5  # so that it sees no error at all
    if is_frozen or is_out_of_reach(gap, expansion.information):
        return math.inf
    distance = gap @ expansion.information @ gap
    return math.sqrt(noise + distance / sum(len(run.kept) for run in expansion.free.runs))


def _phase_notes(expansion: CumulantExpansion) -> tuple[str, ...]:
    """Visits to another phase inflate the statistics' variance, which is the Gaussian's precision."""
    statistics = np.concatenate([run.kept for run in expansion.free.runs])
    if not any(map(has_two_phases, statistics.T)):
        return ()
    return (
        PoorApproximation.of(
            "At the estimate the simulator jumps between two phases, so the model is nearly degenerate. The "
            "likelihood is far from Gaussian there, and these intervals are too narrow."
        ),
    )


def _bend_notes(search: NewtonSearch, draws: Array) -> tuple[str, ...]:
    natural = search.chains.data_chain.natural
    return () if natural is None else tuple(natural.curve.findings(draws))


def _skew_notes(
    search: NewtonSearch, expansion: CumulantExpansion, drift: Array, draws: Array
) -> tuple[str, ...]:
    plain = expansion.quadratic(search.ridge)
    moved = search.predicted.centre(plain._replace(shift=plain.shift + drift)) - draws.mean(axis=0)
    largest = np.max(np.abs(moved) / np.maximum(draws.std(axis=0), 1e-300))
    if largest <= _SETTINGS.most_drift:
        return ()
    return (
        f"The likelihood's skew moves a posterior mean by {largest:.1f} standard deviations. With this many "
        "parameters a field's skew is corrected in the mean alone, so the widths and tails are approximate.",
    )

"""log Z of one row with too many states to sum, with its constant, at every draw of a posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_lrm._common import Array, NoExactPosteriorError
from pymc_lrm.data.observations import Data
from pymc_lrm.family.multivariate import MultivariateFamily
from pymc_lrm.likelihood.path import Rise, rise_along
from pymc_lrm.likelihood.simulated import CHAINS, SimulatorPool
from pymc_lrm.likelihood.states import ListedStates
from pymc_lrm.loss.likelihood.independence import independence_model
from pymc_lrm.loss.likelihood.run_design import MOST_PARAMETERS


class _Settings(NamedTuple):
    aim: float = 0.1  # for the error in the log-likelihood of all rows together, ...
    aim_for_each_row: float = 0.002  # ... or this, which is far below the standard error of any elpd
    rows: int = 20_000  # that are simulated at the posterior's mean, and reweighted to each draw
    most_entries: float = 8e6  # of their statistics
    thinning: int = 3  # sweeps
    least_effective: float = 100.0  # of those rows, at a typical draw
    probes: int = 16  # draws at which that is judged


_SETTINGS = _Settings()


class RowNormalisers(NamedTuple):
    log_z: Array  # at each draw
    path: Rise  # whose error is in the log-likelihood of all rows together


def simulated_normalisers(
    family: MultivariateFamily, data: Data, etas: Array, rng: np.random.Generator
) -> RowNormalisers:
    """A path gives log Z at the draws' mean, and importance sampling carries it to each."""
    size = etas.shape[1]
    if size > MOST_PARAMETERS:
        raise NoExactPosteriorError(
            f"A normaliser is simulated for at most {MOST_PARAMETERS:,} parameters, but {family!r} has "
            f"{size:,} here. Judge the fit with lrm.goodness_of_fit instead."
        )
    centre = etas.mean(axis=0)
    data_chain = replace(family.tracer(replace(data, missing=None)), clamped=None)
    anchor = independence_model(family, data, centre, rng).eta
    aim = max(_SETTINGS.aim, _SETTINGS.aim_for_each_row * data_chain.units)
    path = rise_along(data_chain, anchor, centre, rng, aim, shown=False)

    each = int(min(_SETTINGS.rows, _SETTINGS.most_entries / size) / CHAINS)
    sweeps = math.ceil(_SETTINGS.thinning * each / data_chain.width)
    pairs = SimulatorPool(data_chain, np.zeros(size), rng, False).run([centre] * CHAINS, sweeps, each)
    statistics = np.concatenate([pair.free.kept for pair in pairs])
    at_centre = _of_independent_sites(family, data, anchor) + path.value.value / data_chain.units
    states = ListedStates(statistics, at_centre - statistics @ centre - math.log(len(statistics)))
    _require_overlap(states, etas)
    return RowNormalisers(states.log_sums(etas), path)


def _of_independent_sites(family: MultivariateFamily, data: Data, eta: Array) -> float:
    """Any row's probability is then the product of its conditionals."""
    row = np.asarray(family.rows(data)[:1], dtype=float)
    statistics, log_base = family.row_statistics(row, data)
    conditionals = sum(sites.log_probability(eta[sites.columns]) for sites in family.blocks(row, data))
    return (statistics @ eta + log_base - conditionals).item()


def _require_overlap(states: ListedStates, etas: Array) -> None:
    probes = etas[:: max(1, len(etas) // _SETTINGS.probes)]
    if np.median([1 / np.sum(states.probabilities(eta) ** 2) for eta in probes]) < _SETTINGS.least_effective:
        raise NoExactPosteriorError(
            "The posterior is too wide for one simulation to give the normaliser at all its draws: the rows "
            "are few beside the parameters. Leaving one out would be unreliable too. Use a narrower prior."
        )

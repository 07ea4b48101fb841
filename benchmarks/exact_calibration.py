"""Simulation-based calibration of ``exact=True`` under each route.

With parameters drawn from the prior and data from the model, a true value's rank among the posterior draws
is uniform.

python exact_calibration.py [data sets]
"""

import logging
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from timing import header, row

import pymc_lrm as lrm

RANKED = 39  # draws, thinned from ten times as many
BINS = 10
SLOW = 4  # a setting that needs PyMC's samplers gets this many times fewer data sets


class Setting(NamedTuple):
    family: lrm.Family
    size: Any
    eta: Callable[[], pt.TensorVariable]  # adds the priors to the model in context
    slow: bool = False


def dispersion() -> pt.TensorVariable:
    return pm.TruncatedNormal("dispersion", 1, 0.5, lower=0.4, shape=1)


def counts() -> pt.TensorVariable:
    return pt.concatenate([pm.Normal("log_rate", 0.5, 0.5, shape=1), dispersion()])


def network(couplings: Callable[[], pt.TensorVariable]) -> Setting:
    return Setting(
        lrm.IsingNetwork(),
        (15, 4),
        lambda: pt.concatenate([pm.Normal("field", 0, 0.5, shape=4), couplings()]),
    )


def horseshoe() -> pt.TensorVariable:
    return pm.Normal("coupling", 0, pm.HalfNormal("tau", 0.3) * pm.HalfCauchy("local", 1, shape=6))


def spike_and_slab() -> pt.TensorVariable:
    return pm.Bernoulli("included", pm.Beta("share", 2, 2), shape=6) * pm.Normal("slab", 0, 0.7, shape=6)


def groups(members: int, spread: Callable[[], pt.TensorVariable], slow: bool = False) -> Setting:
    def eta() -> pt.TensorVariable:
        effects = pm.Normal("effect", 0, spread(), shape=12)
        return pt.concatenate([pm.Normal("level", 0.5, 0.4, shape=1), effects, dispersion()])

    labels = np.repeat(np.arange(12), members)
    return Setting(lrm.CMPRegression(np.ones(len(labels)), groups=labels), None, eta, slow)


def field() -> pt.TensorVariable:
    return pt.stack([pm.Normal("field", 0, 0.05), pm.Normal("coupling", 0.4, 0.1)])


SETTINGS = {
    "Analytic: network of 4, n = 15": network(lambda: pm.Normal("coupling", 0, 0.5, shape=6)),
    "Truncated: CMP, n = 10": Setting(lrm.CMP(), 10, counts),
    "Horseshoe: network of 4, n = 15": network(horseshoe),
    "Spike and slab: network of 4, n = 15": network(spike_and_slab),
    "Hierarchy: 12 groups of 2": groups(2, lambda: pm.HalfNormal("spread", 0.4)),
    "Hierarchy: 12 groups of 3": groups(3, lambda: pm.HalfNormal("spread", 0.4)),
    "With NUTS: 12 groups of 3": groups(3, lambda: pm.Weibull("spread", 2, 0.4), slow=True),
    "Simulated: Ising 10², near its transition": Setting(lrm.Ising(), (10, 10), field),
}


def ranks(name: str, seed: int) -> np.ndarray:
    """Of every scalar, with ties broken at random. The first row is exact, and the second uncorrected."""
    warnings.simplefilter("ignore")
    logging.disable()
    setting = SETTINGS[name]
    rng = np.random.default_rng([seed, list(SETTINGS).index(name)])
    with pm.Model() as model:
        eta = setting.eta()
        *truths, true_eta = pm.draw([*model.free_RVs, eta], random_seed=rng, mode="FAST_COMPILE")
        observed = setting.family.simulate(setting.size, eta=true_eta, random_seed=rng)
        pm.LRMPotential("y", setting.family, eta=eta, observed=observed, random_seed=rng)
    truth = np.concatenate([np.ravel(value) for value in truths])
    found = []
    for exact in (True,) if setting.slow else (True, False):
        run = {"tune": 200, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
        posterior = lrm.sample(10 * RANKED, model=model, exact=exact, random_seed=rng, **run).posterior
        draws = np.hstack([posterior[v.name].values[0, ::10].reshape(RANKED, -1) for v in model.free_RVs])
        found.append(np.sum(draws < truth, axis=0) + rng.integers(np.sum(draws == truth, axis=0) + 1))
    return np.array(found)


def verdict(found: np.ndarray) -> str:
    """How often the central 90% held the truth; and the least p of uniform ranks, times the number tested."""
    inside = np.mean((found >= 2) & (found <= RANKED - 2))
    tables = [np.bincount(column * BINS // (RANKED + 1), minlength=BINS) for column in found.T]
    least = min(stats.chisquare(table).pvalue for table in tables)
    return f"{inside:.1%}, p = {min(least * len(tables), 1):.2g}"


if __name__ == "__main__":
    data_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    header("Setting", "Data sets", "Exact", "Closed form")
    with ProcessPoolExecutor(2) as pool:
        for name, setting in SETTINGS.items():
            count = data_sets // SLOW if setting.slow else data_sets
            found = np.array(list(pool.map(ranks, [name] * count, range(count))))
            row(name, count, verdict(found[:, 0]), "not run" if setting.slow else verdict(found[:, 1]))

"""From raw data to an ArviZ result of 4 × 1000 draws: the default against PyMC's fastest route.

The peers get their best form: sufficient statistics, compressed contexts, the shortest sums that are
accurate, and both cores. Each is run twice, and the second, with PyTensor's cache warm, is timed.
"""

import logging
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from coverage_study import graph_eta
from scipy.special import gammaln
from timing import duration, header, row, seconds

import pymc_lrm as lrm

LIMIT = 60.0  # seconds, after which nutpie is stopped and NUTS is not tried
QUIET = {"progressbar": False, "compute_convergence_checks": False, "chains": 4, "cores": 2}
rng = np.random.default_rng(0)


def prior(size: int, positive: int = 0) -> pt.TensorVariable:
    """The last ``positive`` entries are dispersions."""
    free = pm.Normal("free", 0, 3, shape=size - positive)
    return pt.concatenate([free, pm.HalfNormal("positive", 3, shape=positive)]) if positive else free


def log_sums(log_rate: pt.TensorVariable, dispersion: pt.TensorVariable, largest: int) -> pt.TensorVariable:
    states = np.arange(int(1.5 * largest) + 8.0)
    return pt.logsumexp(log_rate[..., None] * states - dispersion[..., None] * gammaln(states + 1), axis=-1)


def regression_likelihood(
    design: np.ndarray, counts: np.ndarray, eta: pt.TensorVariable
) -> pt.TensorVariable:
    contexts, repeats = np.unique(design, axis=0, return_counts=True)
    statistics = np.append(counts @ design, -gammaln(counts + 1).sum())
    return pt.sum(statistics * eta) - pt.sum(repeats * log_sums(contexts @ eta[:-1], eta[-1], counts.max()))


def graph_pseudolikelihood(rows: np.ndarray, eta: pt.TensorVariable) -> pt.TensorVariable:
    upper = pt.zeros((10, 10))[np.triu_indices(10, 1)].set(eta[10:-10])
    log_rate = eta[:10] - rows @ (upper + upper.T)
    dispersion = eta[-10:]
    return pt.sum(
        rows * log_rate - dispersion * gammaln(rows + 1) - log_sums(log_rate, dispersion, rows.max())
    )


def lattice_pseudolikelihood(grid: np.ndarray, eta: pt.TensorVariable) -> pt.TensorVariable:
    states = np.unique(grid)
    spins = grid.min() < 0
    around = np.stack([np.roll(grid, step, axis).ravel() for step in (-1, 1) for axis in (0, 1)])
    table = np.stack(
        [np.searchsorted(states, grid.ravel()), *((around == state).sum(axis=0) for state in states)]
    )
    _, first, counts = np.unique(5 ** np.arange(len(table)) @ table, return_index=True, return_counts=True)
    own = table[0, first]
    tallies = table[1:, first].T
    energy = (eta[0] + eta[1] * (tallies @ states))[:, None] * states if spins else eta[0] * tallies
    return pt.sum(counts * (energy[np.arange(len(own)), own] - pt.logsumexp(energy, axis=1)))


def cases() -> list[tuple]:
    design = np.column_stack([np.ones(2000), rng.normal(size=(2000, 4))])
    draw = {"random_seed": rng}
    return [
        (
            "CMP, n = 2,000",
            lrm.CMP,
            lrm.CMP().simulate(2000, eta=[1.4, 0.75], **draw),
            (2, 1),
            lambda x, eta: regression_likelihood(np.ones((len(x), 1)), x, eta),
        ),
        (
            "Regression, n = 2,000, p = 6",
            partial(lrm.CMPRegression, design),
            lrm.CMPRegression(design).simulate(eta=[1, 0.2, -0.1, 0.1, 0, 0.8], **draw),
            (6, 1),
            partial(regression_likelihood, design),
        ),
        (
            "Series, T = 366",
            lrm.CMPINGARCH,
            lrm.CMPINGARCH().simulate(366, eta=[0.4, 0.09, 0.36], **draw),
            (3, 1),
            lambda x, eta: regression_likelihood(
                np.column_stack([np.ones(365), np.log1p(x[:-1])]), x[1:], eta
            ),
        ),
        (
            "Gene graph, p = 65",
            lrm.CMPGraph,
            lrm.CMPGraph().simulate((878, 10), eta=graph_eta(10, rng), **draw),
            (65, 10),
            graph_pseudolikelihood,
        ),
        (
            "Ising, 300²",
            partial(lrm.Ising, "periodic"),
            lrm.Ising("periodic").simulate((300, 300), eta=[0.15, 0.3], **draw),
            (2, 0),
            lattice_pseudolikelihood,
        ),
        (
            "Potts, 171²",
            partial(lrm.Potts, 4, "periodic"),
            lrm.Potts(4, "periodic").simulate((171, 171), eta=[0.9], **draw),
            (1, 0),
            lattice_pseudolikelihood,
        ),
    ]


def ours(family: Callable, data: np.ndarray, sizes: tuple[int, int]) -> None:
    with pm.Model():
        pm.LRMPotential("y", family(), eta=prior(*sizes), observed=data)
        lrm.sample()


def peer_model(density: Callable, data: np.ndarray, sizes: tuple[int, int]) -> pm.Model:
    with pm.Model() as model:
        pm.Potential("y", density(data, prior(*sizes)))
    return model


def by_nutpie(build: Callable[[], pm.Model]) -> tuple[float, float]:
    """The whole time, and that of sampling alone."""
    nutpie.compile_pymc_model(build())
    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(build())
    ready = time.perf_counter()
    sampler = nutpie.sample(compiled, chains=4, cores=2, progress_bar=False, blocking=False)
    try:
        sampler.wait(timeout=LIMIT)
    except TimeoutError:
        sampler.cancel()
    return time.perf_counter() - start, time.perf_counter() - ready


def same_potential() -> None:
    counts = lrm.CMP().simulate(2000, eta=[1.4, 0.75], random_seed=rng)
    with pm.Model():
        pm.LRMPotential("y", lrm.CMP(), eta=prior(2), observed=counts)
        exact = seconds(lrm.sample, 21)
        nuts = seconds(lambda: pm.sample(step=pm.NUTS(), nuts_sampler="pymc", **QUIET), 1)
    header("CMP, n = 2,000", "lrm.sample", "NUTS on the same potential", "Ratio")
    row("4 × 1000 draws", duration(exact), duration(nuts), f"{nuts / exact:,.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    same_potential()
    header("Model", "pymc-lrm", "nutpie", "NUTS", "Ratio to the faster", "nutpie without compiling")
    for name, family, data, sizes, density in cases():
        own = seconds(partial(ours, family, data, sizes), 11)
        build = partial(peer_model, density, data, sizes)
        whole, sampling = by_nutpie(build)
        nuts = (
            seconds(lambda build=build: pm.sample(model=build(), nuts_sampler="pymc", **QUIET), 1)
            if sampling < 3
            else np.inf
        )
        over = "over " * (sampling >= LIMIT)
        shown = duration(nuts) if np.isfinite(nuts) else "not run"
        row(
            name,
            duration(own),
            over + duration(whole),
            shown,
            f"{over}{min(whole, nuts) / own:,.0f}",
            over + duration(sampling),
        )

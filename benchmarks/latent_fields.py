"""Latent fields: beside PyMC's categorical Gibbs step, on a million pixels, and their calibration."""

import argparse
import logging
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pymc as pm
from scipy.stats import kstest
from timing import duration, header, row, seconds

import pymc_lrm as lrm

ONE_CHAIN = {"chains": 1, "cores": 1, "tune": 0, "progressbar": False, "compute_convergence_checks": False}
MEANS = 2.0 * np.arange(6)


def noisy(side: int, classes: int) -> np.ndarray:
    labels = lrm.Potts(classes).simulate((side, side), coupling=0.9, sweeps=30, random_seed=0)
    return np.random.default_rng(0).normal(MEANS[labels])


def each_draw(sample: Callable[[int], Any], draws: int) -> float:
    """Its time, without that of starting."""
    return (seconds(lambda: sample(3 * draws)) - seconds(lambda: sample(draws))) / (2 * draws)


def beside_pymc() -> None:
    image = noisy(30, 3)
    means = pm.math.constant(MEANS[:3])
    with pm.Model() as ours:
        pm.Normal(
            "y", means[lrm.LatentField("z", lrm.Potts(3), coupling=0.9, shape=(30, 30))], observed=image
        )
    with pm.Model() as theirs:
        z = pm.Categorical("z", np.ones(3) / 3, shape=(30, 30))
        pm.Potential("edges", 0.9 * (pm.math.eq(z[1:], z[:-1]).sum() + pm.math.eq(z[:, 1:], z[:, :-1]).sum()))
        pm.Normal("y", means[z], observed=image)
        step = pm.CategoricalGibbsMetropolis([z])
    point = theirs.initial_point()
    slow = seconds(lambda: [step.step(point) for _ in range(20)]) / 20
    header("30 × 30, 3 classes", "A sweep", "PyMC's own step", "Ratio")
    for name, sample in (("lrm.sample", lrm.sample), ("pm.sample", pm.sample)):
        quick = each_draw(lambda draws, sample=sample: sample(draws, model=ours, **ONE_CHAIN), 10_000)
        row(name, f"{1e6 * quick:.0f} µs", duration(slow), f"{slow / quick:,.0f}")


def large(is_free: bool) -> list[str]:
    """In a process of its own, so that the memory is its own."""
    warnings.simplefilter("ignore")
    image = noisy(1000, 6)
    spreads = np.ones(6)
    yardstick = seconds(lambda: -0.5 * ((image[..., None] - MEANS) / spreads) ** 2 - np.log(spreads))
    with pm.Model() as model:
        coupling = pm.Uniform("coupling", 0, 2) if is_free else 0.9
        z = lrm.LatentField("z", lrm.Potts(6), coupling=coupling, shape=image.shape)
        pm.Normal("y", pm.Normal("mu", MEANS, 1)[z], pm.HalfNormal("sigma", 2, shape=6)[z], observed=image)
    start = time.perf_counter()
    result = lrm.sample(250, model=model, random_seed=1, **ONE_CHAIN | {"tune": 100})
    iteration = (time.perf_counter() - start) / 350
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    found = f"{float(result.posterior['coupling'].mean()):.4f}" if is_free else ""
    return [
        duration(iteration),
        duration(yardstick),
        f"{iteration / yardstick:.1f}",
        f"{gigabytes:.1f} GB",
        found,
    ]


def scale() -> None:
    header(
        "1,000 × 1,000, 6 classes", "An iteration", "NumPy's log-densities", "Ratio", "Memory", "Coupling 0.9"
    )
    for name, is_free in (("Fixed coupling", False), ("Free coupling, with its table", True)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row(name, *pool.submit(large, is_free).result())


def gaussian(observed: Any) -> None:
    z = lrm.LatentField("z", lrm.Potts(3), coupling=pm.Uniform("coupling", 0, 1.3), shape=(12, 12))
    mean = pm.Normal("mean", [0, 2, 4], 0.4)
    pm.Normal("y", mean[z], pm.Gamma("sigma", 12, 16), observed=observed, shape=(12, 12))


def counts(observed: Any) -> None:
    parameters = {"field": pm.Normal("field", 0, 0.1), "coupling": pm.Uniform("coupling", 0, 0.4)}
    z = lrm.LatentField("z", lrm.Ising(), shape=(10, 10), **parameters)
    pm.Poisson("y", pm.Gamma("rate", [10, 60], 10)[z], observed=observed, shape=(10, 10))


def ranks(build: Callable[[Any], None], seed: int) -> np.ndarray:
    """Of a draw from the prior, among the posterior's draws given its data."""
    with pm.Model():
        build(None)
        prior = lrm.sample_prior_predictive(1, random_seed=seed).prior
    with pm.Model():
        build(prior["y"].values[0, 0])
        posterior = lrm.sample(400, random_seed=seed, **ONE_CHAIN | {"tune": 200}).posterior
    names = [name for name in posterior.data_vars if name != "z"]
    return np.hstack([np.mean(posterior[name].values < prior[name].values, axis=(0, 1)) for name in names])


def calibration(repeats: int) -> None:
    header("Simulation-based calibration", "Data sets", "In the central 90%", "p that the ranks are uniform")
    for name, build in (("Potts 12², Gaussian classes", gaussian), ("Ising 10², both free, Poisson", counts)):
        found = np.array([ranks(build, seed) for seed in range(repeats)])
        p_value = min(1.0, found.shape[1] * min(kstest(own, "uniform").pvalue for own in found.T))
        row(name, repeats, f"{np.mean(np.abs(found - 0.5) < 0.45):.1%}", f"{p_value:.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peers", "scale", "calibration"])
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    if arguments.only in (None, "peers"):
        beside_pymc()
    if arguments.only in (None, "scale"):
        scale()
    if arguments.only in (None, "calibration"):
        calibration(arguments.repeats)

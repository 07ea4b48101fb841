"""How often 95% intervals hold the truth: the default beside the paper's recipe.

Exits 1 if the default misses a target: marginal coverage of 92–98%, joint coverage of 90–99%, and an error
of at most 1.3 times that of maximum likelihood.
"""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import exact_fits
import numpy as np
from sampled_settings import SAMPLED, ordinal_eta
from scipy import sparse, spatial
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import pymc_lrm as lrm


@dataclass(frozen=True)
class Setting:
    name: str
    family: Any
    eta: Any
    size: Any
    alphas: tuple[float, ...] = ()  # of the paper's recipe, where it applies
    exact: Callable | None = None
    sweeps: int | None = None


def graph_eta(nodes: int, rng: np.random.Generator) -> np.ndarray:
    pairs = nodes * (nodes - 1) // 2
    dispersion = rng.uniform(0.6, 1.1, nodes)
    pairwise = rng.uniform(0, 0.12 / nodes, pairs) * (rng.random(pairs) < 0.7)
    return np.r_[dispersion * np.log(rng.uniform(4, 7, nodes)) + 0.15, pairwise, dispersion]


def network_eta(items: int, rng: np.random.Generator) -> np.ndarray:
    pairs = items * (items - 1) // 2
    return np.r_[rng.normal(-0.1, 0.25, items), rng.normal(0.15, 0.2, pairs) * (rng.random(pairs) < 0.4)]


def regression(name: str, rows: int, eta: list[float], rng: np.random.Generator) -> Setting:
    design = np.column_stack([np.ones(rows), rng.random(rows) < 0.4, rng.normal(size=(rows, len(eta) - 3))])
    return Setting(name, lrm.CMPRegression(design), eta, None, exact=partial(exact_fits.regression, design))


def scattered(sites: int, rng: np.random.Generator) -> Any:
    """The adjacency of random points, with about five neighbours each."""
    ends = spatial.KDTree(rng.random((sites, 2))).query_pairs(np.sqrt(1.6 / sites), output_type="ndarray")
    upper = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(sites, sites))
    return upper + upper.T


def autologistic(sites: int, rng: np.random.Generator) -> Any:
    return lrm.Autologistic(scattered(sites, rng), np.column_stack([np.ones(sites), rng.normal(size=sites)]))


def settings(more: bool) -> list[Setting]:
    rng = np.random.default_rng(2026)
    main = [
        Setting("CMP (4, 0.75), n=2000", lrm.CMP(), [np.log(4), 0.75], 2000, (1,), exact_fits.cmp),
        Setting("CMP (10, 0.5), n=500", lrm.CMP(), [np.log(10), 0.5], 500, (1,), exact_fits.cmp),
        Setting("Graph d=3, n=878", lrm.CMPGraph(), graph_eta(3, rng), (878, 3), (0.1,), exact_fits.graph),
        Setting("Graph d=10, n=878", lrm.CMPGraph(), graph_eta(10, rng), (878, 10), (1, 0.1)),
        Setting("Series, T=366", lrm.CMPINGARCH(), [0.4, 0.09, 0.36], 366, (1,), exact_fits.series),
        Setting("Ising (0.15, 0.3), 150²", lrm.Ising("periodic"), [0.15, 0.3], (150, 150), (0.1,), sweeps=40),
        Setting("Potts q=4, 0.9, 100²", lrm.Potts(4, "periodic"), [0.9], (100, 100), (1,), sweeps=60),
        regression("Regression, n=500, p=6", 500, [1.0, 0.3, 0.2, -0.15, 0.0, 0.7], rng),
        Setting(
            "Network d=10, n=500",
            lrm.IsingNetwork(),
            network_eta(10, rng),
            (500, 10),
            (1,),
            exact_fits.network,
        ),
        Setting("Autologistic, 2000 sites", autologistic(2000, rng), [-0.1, 0.4, 0.15], None),
    ]
    others = [
        Setting("CMP (2, 1.5), n=100", lrm.CMP(), [np.log(2), 1.5], 100, exact=exact_fits.cmp),
        Setting("CMP (1.2, 0.3), n=50,000", lrm.CMP(), [np.log(1.2), 0.3], 50_000, exact=exact_fits.cmp),
        Setting("Graph d=5, n=200", lrm.CMPGraph(), graph_eta(5, rng), (200, 5)),
        Setting("Graph d=15, n=600", lrm.CMPGraph(), graph_eta(15, rng), (600, 15), sweeps=15),
        Setting("Series, T=100", lrm.CMPINGARCH(), [0.3, 0.5, 1.2], 100, exact=exact_fits.series),
        Setting("Ising (0, 0.4), 30², free", lrm.Ising(), [0.0, 0.4], (30, 30)),
        Setting("Ising (0.1, −0.2), 50², free", lrm.Ising(), [0.1, -0.2], (50, 50)),
        Setting("Potts q=3, 0.4, 40², 8 neighbours", lrm.Potts(3, neighbours=8), [0.4], (40, 40)),
        regression("Regression, n=100, p=5", 100, [2.0, 0.5, 0.3, -0.2, 1.5], rng),
        Setting(
            "Network d=6, n=200", lrm.IsingNetwork(), network_eta(6, rng), (200, 6), exact=exact_fits.network
        ),
        Setting(
            "Network d=12, n=300",
            lrm.IsingNetwork(),
            network_eta(12, rng),
            (300, 12),
            exact=exact_fits.network,
        ),
        Setting("Autologistic, 300 sites", autologistic(300, rng), [0.1, 0.5, 0.12], None),
        *(
            Setting(f"Ordinal d={d}, n={n}", lrm.OrdinalNetwork(5), ordinal_eta(d, rng), (n, d), sweeps=30)
            for d, n in ((5, 350), (17, 350), (30, 800))
        ),
        Setting("Potts with fields, q=4, 50²", lrm.Potts(4, fields=True), [0.2, -0.3, 0.1, 0.6], (50, 50)),
        Setting(
            "Potts with fields, q=3, map of 1000",
            lrm.Potts(3, fields=True, adjacency=scattered(1000, rng)),
            [0.2, -0.2, 0.4],
            1000,
        ),
    ]
    return main + others * more


def score(setting: Setting, data: np.ndarray, **options: Any) -> list[float]:
    """Marginal and joint coverage, and the squared error."""
    fit = lrm.fit(setting.family, data, **options)
    error = fit.mean - setting.eta
    inside = error @ np.linalg.solve(fit.cov, error) <= chi2.ppf(0.95, len(error))
    return [np.mean(error**2 <= chi2.ppf(0.95, 1) * fit.cov.diagonal()), inside, np.mean(error**2)]


def study(setting: Setting, repeats: int, paper: bool) -> tuple[str, bool]:
    warnings.simplefilter("ignore", lrm.LRMWarning)
    threadpool_limits(1)
    rng = np.random.default_rng(1)
    eta = np.array(setting.eta)
    ours = []
    papers = []
    exact = []
    for _ in range(repeats):
        data = setting.family.simulate(setting.size, eta=eta, random_seed=rng, sweeps=setting.sweeps)
        ours.append(score(setting, data))
        recipe = {"beta": lrm.Bootstrap(50), "random_seed": 0}
        papers.append(
            [
                score(setting, data, ratios=lrm.Laplace(a, pool=False), **recipe)
                for a in setting.alphas * paper
            ]
        )
        exact.append(np.mean((setting.exact(data, eta) - eta) ** 2) if setting.exact else np.nan)
    marginal, joint, error = np.mean(ours, axis=0)
    ratio = np.sqrt(error / np.mean(exact))
    theirs = "; ".join(
        f"α={alpha}: {own[0]:.1%}, {own[1]:.1%}, {np.sqrt(own[2]):.3f}"
        for alpha, own in zip(setting.alphas * paper, np.mean(papers, axis=0), strict=True)
    )
    cells = [
        setting.name,
        f"{marginal:.1%}",
        f"{joint:.1%}",
        f"{np.sqrt(error):.3f}",
        f"{ratio:.2f}" * bool(setting.exact),
        theirs,
    ]
    return f"| {' | '.join(cells)} |", is_on_target(marginal, joint) and not ratio > 1.3


def is_on_target(marginal: float, joint: float) -> bool:
    return 0.92 <= marginal <= 0.98 and 0.90 <= joint <= 0.99


def score_draws(draws: np.ndarray, truth: np.ndarray) -> list[float]:
    """The joint region holds the 95% of the draws that are nearest their mean, by Mahalanobis's distance."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    gaps = np.vstack([truth, draws]) - draws.mean(axis=0)
    distances = np.sum(gaps * np.linalg.solve(np.atleast_2d(np.cov(draws.T)), gaps.T).T, axis=1)
    inside = distances[0] <= np.quantile(distances[1:], 0.95)
    return [np.mean((low <= truth) & (truth <= high)), inside, np.mean(gaps[0] ** 2)]


def study_sampled(name: str, repeats: int) -> tuple[str, bool]:
    warnings.simplefilter("ignore", lrm.LRMWarning)
    threadpool_limits(1)
    rng = np.random.default_rng(1)
    marginal, joint, error = np.mean([score_draws(*SAMPLED[name](rng)) for _ in range(repeats)], axis=0)
    return f"| {name} | {marginal:.1%} | {joint:.1%} | {np.sqrt(error):.3f} |  |  |", is_on_target(
        marginal, joint
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400, help="half as many where they are sampled")
    parser.add_argument("--more", action="store_true", help="add other sizes and parameters")
    parser.add_argument("--default-only", action="store_true", help="leave out the paper's recipe")
    parser.add_argument("--only", default="", help="a regular expression for the settings' names")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # of each short chain
    print("| Setting | Marginal | Joint | RMSE | RMSE over exact | Paper's recipe: marginal, joint, RMSE |")
    print("|---" * 6 + "|")
    met = []
    with ProcessPoolExecutor(arguments.cores) as pool:
        fitted = [each for each in settings(arguments.more) if re.search(arguments.only, each.name)]
        names = [name for name in SAMPLED if arguments.more and re.search(arguments.only, name)]
        jobs = [pool.submit(study, each, arguments.repeats, not arguments.default_only) for each in fitted]
        jobs += [pool.submit(study_sampled, name, arguments.repeats // 2) for name in names]
        for line, passed in (job.result() for job in jobs):
            print(line + " MISSED" * (not passed), flush=True)
            met.append(passed)
    sys.exit(not all(met))

"""Settings of the coverage study that are sampled, or have gaps. Each gives draws and the truth."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial.distance import squareform
from scipy.special import expit

import pymc_lrm as lrm
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.distributions import RowDistributions


class Trial(NamedTuple):
    draws: np.ndarray
    truth: np.ndarray


def sampled(model: pm.Model, truths: dict, rng: np.random.Generator) -> Trial:
    posterior = lrm.sample(500, chains=1, model=model, random_seed=rng, progressbar=False).posterior
    draws = np.hstack([posterior[name].values.reshape(500, -1) for name in truths])
    return Trial(draws, np.hstack(list(truths.values())))


def counts(log_means: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return RowDistributions(
        Links(CMPLaw, by_mean=True), np.array(np.broadcast_arrays(log_means, dispersion))
    ).draw(rng)


def mixed(groups: int, each: int, rng: np.random.Generator) -> Trial:
    table = pd.DataFrame({"g": np.repeat(np.arange(groups), each), "x": rng.normal(size=groups * each)})
    table["y"] = counts(1 + 0.3 * table.x + rng.normal(0, 0.5, groups)[table.g], 1.2, rng)
    return sampled(
        lrm.regression("y ~ x + (1 | g)", table), {"coef": [1, 0.3], "dispersion": 1.2, "sd_g": 0.5}, rng
    )


def slopes(rng: np.random.Generator) -> Trial:
    table = pd.DataFrame({"g": np.repeat(np.arange(40), 10), "x": rng.normal(size=400)})
    level, slope = rng.multivariate_normal([1, 0.3], [[0.25, 0.075], [0.075, 0.09]], 40)[table.g].T
    table["y"] = counts(level + slope * table.x, 0.7, rng)
    truths = {"coef": [1, 0.3], "dispersion": 0.7, "sd_g": [0.5, 0.3], "corr_g": 0.5}
    return sampled(lrm.regression("y ~ x + (1 + x | g)", table), truths, rng)


def inflated(groups: int, rng: np.random.Generator) -> Trial:
    table = pd.DataFrame({"g": rng.integers(groups, size=400), "x": rng.normal(size=400)})
    effects = rng.normal(0, 0.4, groups)[table.g] if groups > 1 else 0.0
    table["y"] = counts(1.4 + 0.3 * table.x + effects, 0.6, rng) * (
        rng.random(400) > expit(-1 + 0.5 * table.x)
    )
    truths = {"coef": [1.4, 0.3], "zero_coef": [-1, 0.5], "dispersion": 0.6} | (
        {"sd_g": 0.4} if groups > 1 else {}
    )
    formula = "y ~ x + (1 | g)" if groups > 1 else "y ~ x"
    return sampled(lrm.regression(formula, table, zero_inflation="x"), truths, rng)


def negative_binomial(size: float, groups: int, hurdle: bool, rng: np.random.Generator) -> Trial:
    """An infinite size is the Poisson law, and has no truth to cover."""
    table = pd.DataFrame({"g": np.arange(400) % groups, "x": rng.normal(size=400)})
    effects = rng.normal(0, 0.5, groups)[table.g] if groups > 1 else 0.0
    means = np.exp(1 + 0.3 * table.x + effects)
    truths: dict[str, Any] = {"coef": [1, 0.3]} | ({"sd_g": 0.5} if groups > 1 else {})
    law = stats.poisson(means)
    if size < math.inf:
        law = stats.nbinom(size, size / (size + means))
        truths["dispersion"] = size
    table["y"] = law.isf(rng.random(400) * (law.sf(0) if hurdle else 1))
    if hurdle:
        table["y"] *= rng.random(400) > expit(-1)
        truths["zero_coef"] = -1
    formula = "y ~ x + (1 | g)" if groups > 1 else "y ~ x"
    model = lrm.regression(formula, table, family="negative_binomial", hurdle="1" if hurdle else None)
    return sampled(model, truths, rng)


def poisson(rng: np.random.Generator) -> Trial:
    table = pd.DataFrame({"g": np.arange(300) % 30, "x": rng.normal(size=300)})
    table["y"] = rng.poisson(np.exp(1 + 0.3 * table.x + rng.normal(0, 0.5, 30)[table.g]))
    model = lrm.regression("y ~ x + (1 | g)", table, family="poisson")
    return sampled(model, {"coef": [1, 0.3], "sd_g": 0.5}, rng)


def ordinal_eta(items: int, rng: np.random.Generator) -> np.ndarray:
    """Five levels, and about four edges for each item, with thresholds that keep every level in use."""
    pairs = math.comb(items, 2)
    couplings = rng.normal(0.15, 0.12, pairs) * (rng.random(pairs) < 4 / items)
    scores = np.arange(1, 5)
    centring = 2 * np.outer(squareform(couplings).sum(axis=1) - rng.normal(0, 0.08, items), scores)
    return np.r_[np.ravel(0.45 * (4 - (scores - 2) ** 2) - centring), couplings]


def with_gaps(family: Any, items: int, eta: np.ndarray, rng: np.random.Generator) -> Trial:
    """15% of the answers are missing, nearly all from people who gave the first item a high answer."""
    answers = family.simulate((600, items), eta=eta, sweeps=40, random_seed=rng)
    is_high = answers[:, 0] >= np.quantile(answers[:, 0], 0.6)
    weights = np.outer(0.15 + is_high, np.arange(items) > 0)
    holed = np.where(rng.random(answers.shape) < 0.15 * weights / weights.mean(), np.nan, answers)
    return Trial(lrm.fit(family, holed, random_seed=rng).draw(3000), eta)


def network(formula: str, size: int, directed: bool, coef: list[float], rng: np.random.Generator) -> Trial:
    family = lrm.ERGM(formula, {"group": np.arange(size) % 4}, directed)
    observed = family.simulate(coef=coef, sweeps=200, random_seed=rng)
    return Trial(lrm.fit(family, observed, random_seed=rng).draw(3000), np.array(coef))


def two_modes(rng: np.random.Generator) -> Trial:
    coef = np.array([-2.6, 0.5, 0.1])
    family = lrm.ERGM("edges + b1cov('x') + gwb2dsp(0.5)", {"x": np.linspace(-1, 2, 85)}, bipartite=True)
    observed = family.simulate((60, 25), coef=coef, random_seed=rng)
    return Trial(lrm.fit(family, observed, random_seed=rng).draw(3000), coef)


def waves(rng: np.random.Generator) -> Trial:
    coef = np.array([-3.8, 1.5, 0.3, 0.3, 0.8])
    family = lrm.ERGM("Form(~edges + mutual + gwesp(0.5)) + Persist(~edges + mutual)", directed=True)
    observed = [(rng.random((30, 30)) < 0.1) * (1 - np.eye(30, dtype=int))]
    for _ in range(3):
        observed.append(family.simulate(observed[-1], coef=coef, random_seed=rng))
    return Trial(lrm.fit(family, observed, random_seed=rng).draw(3000), coef)


_GROUPED = "edges + nodematch('group')"
_FIXED = np.random.default_rng(13)
SAMPLED: dict[str, Callable[[np.random.Generator], Trial]] = {
    "Mixed, 30 groups of 10": partial(mixed, 30, 10),
    "Mixed, 300 groups of 3": partial(mixed, 300, 3),
    "Mixed, 40 correlated slopes": slopes,
    "Zero-inflated, n=400": partial(inflated, 1),
    "Zero-inflated, 25 groups": partial(inflated, 25),
    "Negative binomial, size 0.25, n=400": partial(negative_binomial, 0.25, 1, False),
    "Negative binomial, size 0.25, 25 groups": partial(negative_binomial, 0.25, 25, False),
    "Negative binomial, size 2, 25 groups": partial(negative_binomial, 2, 25, False),
    "Negative binomial, size 1, hurdle": partial(negative_binomial, 1, 1, True),
    "Negative binomial of Poisson counts, 25 groups": partial(negative_binomial, math.inf, 25, False),
    "Poisson, 30 groups of 10": poisson,
    **{
        f"Ordinal d={items}, n=600, 15% missing": partial(
            with_gaps, lrm.OrdinalNetwork(5, missing="impute"), items, ordinal_eta(items, _FIXED)
        )
        for items in (5, 12)
    },
    "Network d=14, n=600, 15% missing": partial(
        with_gaps, lrm.IsingNetwork("impute"), 14, _FIXED.normal(0.05, 0.1, 105)
    ),
    "ERGM, gwesp(0.25), 150 nodes": partial(network, f"{_GROUPED} + gwesp(0.25)", 150, False, [-5.5, 1.5, 1]),
    "ERGM, gwesp(0.5) and gwdegree, 80 nodes": partial(
        network, f"{_GROUPED} + gwesp(0.5) + gwdegree(0.5)", 80, False, [-4.3, 1.2, 0.5, 0.3]
    ),
    "ERGM, gwesp(0.5), directed, 40 nodes": partial(
        network, f"{_GROUPED} + mutual + gwesp(0.5)", 40, True, [-3.7, 1, 1.5, 0.35]
    ),
    "ERGM, two modes, 60 × 25": two_modes,
    "ERGM, four waves of 30 nodes": waves,
}

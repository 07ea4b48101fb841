"""Priors with correlated entries, and those of ``pymc.dims``: their routes and their densities."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from random_models.checks import check_model
from scipy.sparse import csr_matrix
from scipy.special import softmax
from scipy.stats import multivariate_normal
from support import (
    QUIET,
    assert_gaussian,
    assert_mean,
    doubtful,
    draws_of,
    gaussian_posterior,
    poisson_counts,
)

import pymc_lrm as lrm

pytestmark = [doubtful, pytest.mark.usefixtures("uncompiled")]
RING = np.roll(np.eye(4, dtype=int), 1, axis=0) + np.roll(np.eye(4, dtype=int), -1, axis=0)
PAIRS = np.kron(np.eye(2, dtype=int), [[0, 1], [1, 0]])
COVARIANCE = 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))
FACTOR = np.linalg.cholesky(COVARIANCE)
WEIGHTS = np.random.default_rng(0).normal(size=(2, 12))
BETA = 0.02
LOSS = lrm.quadratic_loss(lrm.CMP(), poisson_counts(), ratios=lrm.Direct())
MINIMISER, NOISE = gaussian_posterior(LOSS, np.zeros((2, 2)), beta=BETA)


def start():
    return pm.Normal.dist(0.3, 2)


def labelled(scale):
    mean = pmd.as_xtensor(np.array([0.1, 0.2, 0.3]), dims=("k",))
    return (2 * pmd.Normal("x", mean, pmd.as_xtensor(scale), dims=("k", "j")) + mean).values


PRIORS = {
    "zero sum": lambda s: pm.ZeroSumNormal("x", s, shape=4),
    "zero sum on two axes": lambda s: pm.ZeroSumNormal("x", s, n_zerosum_axes=2, shape=(2, 2, 3)),
    "walk": lambda s: pm.GaussianRandomWalk("x", 0.2, s, init_dist=start(), shape=4),
    "walks": lambda s: pm.GaussianRandomWalk(
        "x", [0.1, -0.2], s * np.r_[1, 2], init_dist=start(), shape=(2, 3)
    ),
    "ar": lambda s: pm.AR("x", [0.5, -0.3], s, init_dist=start(), shape=5),
    "ars with a constant": lambda s: pm.AR(
        "x", [[0.3, 0.5], [0.1, -0.8]], s, constant=True, init_dist=start(), shape=(2, 3)
    ),
    "icar": lambda s: pm.ICAR("x", RING, s, zero_sum_stdev=0.1),
    "icar with islands": lambda s: pm.ICAR("x", PAIRS, s),
    "scaled icar": lambda s: s * pm.ICAR("x", RING),
    "car": lambda s: pm.CAR("x", np.arange(4) / 4, RING, 0.7, s),
    "sparse car": lambda s: pm.CAR("x", np.zeros(4), csr_matrix(RING * 1.0), -0.4, s**-2),
    "covariance": lambda s: pm.MvNormal("x", np.ones(4), cov=s * COVARIANCE),
    "cholesky": lambda s: pm.MvNormal("x", np.ones(4), chol=s * FACTOR, shape=(2, 4)),
    "precision": lambda s: pm.MvNormal("x", np.ones(4), tau=s * COVARIANCE),
    "scaled mvnormal": lambda s: s * pm.MvNormal("x", np.zeros(4), COVARIANCE),
    "solve": lambda s: pt.linalg.solve(COVARIANCE + RING[::-1], pm.Normal("x", 0, s, shape=4)),
    "triangular solve": lambda s: pt.linalg.solve_triangular(
        FACTOR, pm.Normal("x", 0, s, shape=(4, 2)), lower=True
    ),
    "cholesky solve": lambda s: pt.linalg.cho_solve((FACTOR, True), pm.Normal("x", 0, s, shape=4)),
    "labelled": labelled,
    "labelled zero sum": lambda s: (
        pmd.ZeroSumNormal("x", pmd.as_xtensor(s), core_dims="k", dims=("j", "k")).values
    ),
}
SCALES = {
    "fixed": (lambda: pt.constant(0.7, dtype="float64"), {"x": "analytic"}),
    "half-normal": (lambda: pm.HalfNormal("s"), {"s": "gibbs", "x": "gibbs"}),
    "log-normal": (lambda: pm.LogNormal("s", 0, 0.5), {"s": "mcmc", "x": "gibbs"}),
}


def build(prior):
    with pm.Model(coords={"k": list("abc"), "j": [5, 6]}) as model:
        entries = prior().ravel()
        eta = pm.Deterministic("eta", pt.dot(entries, pt.constant(WEIGHTS.T)[: entries.shape[0]]))
        pm.LRMPotential("y", lrm.CMP(), eta=eta, observed=poisson_counts(), ratios=lrm.Direct(), beta=BETA)
    return model


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", PRIORS)
def test_the_conditional_is_the_models_own_density(name, scale, rng):
    make_scale, routes = SCALES[scale]
    model = build(lambda: PRIORS[name](make_scale()))
    assert lrm.explain(model).routes == routes
    check_model(model, rng)


def lkj_factor():
    return pm.LKJCholeskyCov("s", n=3, eta=2, sd_dist=pm.Exponential.dist(1), store_in_trace=False)[0]


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.MvNormal("x", np.zeros(3), chol=lkj_factor(), shape=(2, 3)),
        lambda: lkj_factor() @ pm.Normal("x", shape=(3, 2)),
        lambda: pm.MvNormal("x", np.zeros(2), pt.diag(pm.HalfNormal("s", shape=2))),
        lambda: pm.AR("x", pm.Uniform("s", -1, 1, shape=1), init_dist=start(), shape=4),
        lambda: pm.CAR("x", np.zeros(4), RING, pm.Uniform("s", -0.9, 0.9), 2.0),
        lambda: pt.linalg.solve(np.eye(4) - pm.Uniform("s", 0, 0.4) * RING, pm.Normal("x", shape=4)),
    ],
    ids=["lkj", "non-centred lkj", "diagonal", "ar", "car", "solve"],
)
def test_only_the_hyperparameter_goes_to_nuts(prior, rng):
    model = build(prior)
    assert lrm.explain(model).routes == {"s": "mcmc", "x": "gibbs"}
    check_model(model, rng)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.GaussianRandomWalk("x", pm.Normal("s"), init_dist=start(), shape=4),
        lambda: pm.AR("x", pt.stack([pm.Normal("s"), 0.5]), constant=True, init_dist=start(), shape=4),
        lambda: pm.MvNormal("x", pm.Normal("s", shape=4), COVARIANCE),
        lambda: pmd.Normal("x", 0, pmd.HalfNormal("s"), dims="k").values,
    ],
    ids=["drift", "constant", "mean", "labelled scale"],
)
def test_other_random_parameters_are_gibbs(prior, rng):
    model = build(prior)
    assert lrm.explain(model).routes == {"s": "gibbs", "x": "gibbs"}
    check_model(model, rng)


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        (lambda: pm.ZeroSumNormal("x", shape=4, default_transform=None), "without its own transform"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=start(), shape=600)[:4], "600 correlated entries"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Gamma.dist(2, 1), shape=4), "no Gaussian form"),
        (lambda: pm.AR("x", [3.0], init_dist=start(), shape=12), "explodes"),
        (lambda: pm.AR("x", [0.5, 0], init_dist=pm.MvNormal.dist([0, 0], np.eye(2)), shape=4), "MvNormal"),
        (lambda: pm.CAR("x", np.zeros(4), np.triu(RING), 0.5, 1.0), "not symmetric"),
    ],
)
def test_near_misses_are_declined(prior, reason):
    assert reason in lrm.explain(build(prior)).reasons["x"]


def test_a_large_fixed_covariance_keeps_its_closed_form():
    covariance = 0.5 + 0.5 * np.eye(501)
    model = build(lambda: pm.MvNormal("x", np.zeros(501), covariance)[:4])
    prior = WEIGHTS[:, :4] @ covariance[:4, :4] @ WEIGHTS[:, :4].T
    expected = gaussian_posterior(LOSS, np.linalg.inv(prior), beta=BETA)
    assert lrm.explain(model).routes == {"x": "analytic"}
    assert_gaussian(draws_of(lrm.sample(model=model, **QUIET), "eta"), *expected)


@pytest.mark.parametrize("sampler", [lrm.sample, pm.sample])
@pytest.mark.parametrize("name", ["zero sum", "icar"])
def test_a_random_scale_matches_quadrature(name, sampler):
    """PyMC's ICAR lacks the normaliser σ⁻³, so the model as written has σ³ more than the usual one."""
    model = build(lambda: PRIORS[name](pm.HalfNormal("s")))
    result = sampler(
        1500, tune=100, chains=2, cores=1, model=model, compute_convergence_checks=False, **QUIET
    )
    shape = np.eye(4) - 0.25 if name == "zero sum" else np.linalg.pinv(2 * np.eye(4) - RING)
    level = 0.0 if name == "zero sum" else 0.1**2 * np.ones((4, 4))
    grid = np.linspace(0.005, 7, 700)
    weights = WEIGHTS[:, :4]
    logs = [
        multivariate_normal(cov=NOISE + weights @ (s**2 * shape + level) @ weights.T).logpdf(MINIMISER)
        for s in grid
    ]
    chances = softmax(np.array(logs) - grid**2 / 2 + (3 * np.log(grid) if name == "icar" else 0))
    assert_mean(draws_of(result, "s"), chances @ grid)
    if name == "zero sum":
        np.testing.assert_allclose(draws_of(result, "x").sum(axis=-1), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["zero sum", "ar", "labelled"])
def test_the_conjugate_model_has_the_same_posterior(name):
    model = build(lambda: PRIORS[name](pt.constant(0.7)))
    ours = draws_of(lrm.sample(20_000, model=model, **QUIET), "eta").reshape(-1, 2)
    theirs = pm.draw(lrm.conjugate(model)["eta"], 400, random_seed=0)
    assert_gaussian(theirs[None], ours.mean(axis=0), np.cov(ours.T))


def test_labelled_results_keep_their_dims():
    with pm.Model(coords={"part": ["rate", "spread"]}):
        eta = pmd.Normal("eta", 1, 2, dims="part")
        twice = pmd.Deterministic("twice", 2 * eta)
        pm.LRMPotential("y", lrm.CMP(), eta=twice - eta, observed=poisson_counts())
        result = lrm.compute_log_likelihood(lrm.sample(20, **QUIET))
    assert result.posterior["twice"].dims == ("chain", "draw", "part")
    np.testing.assert_allclose(draws_of(result, "twice"), 2 * draws_of(result, "eta"))
    assert list(result.posterior["part"].values) == ["rate", "spread"]

"""Hidden fields through both samplers, against enumeration and against bayesImageS."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
from enumeration import SHAPE, Enumerated, mesh, midpoints
from scipy import stats
from support import QUIET, draws_of, shared_file

import pymc_lrm as lrm

IMAGE = np.array([[-0.9, 0.2, 1.4, 2.1], [-0.3, 0.6, 0.9, 1.7], [0.1, -1.2, 0.4, 2.6]])
COUNTS = np.array([[0, 2, 5, 7], [1, 3, 3, 6], [2, 0, 2, 9]])
VISITS = (np.arange(3) < np.array([[0, 1, 3, 2], [0, 0, 2, 3], [1, 0, 1, 3]])[..., None]).astype(int)
COUPLINGS = midpoints(0, 1.5, 60)


def by_lrm(draws=1500):
    return lrm.sample(draws, tune=200, chains=2, cores=1, **QUIET)


def by_pymc(draws=1500):
    return pm.sample(draws, tune=300, chains=2, cores=1, compute_convergence_checks=False, **QUIET)


both_samplers = pytest.mark.parametrize("sample", [by_lrm, by_pymc])


def potts():
    return lrm.LatentField("z", lrm.Potts(2), coupling=pm.Uniform("b", 0, 1.5), shape=SHAPE)


def assert_enumerated(result, evidence, prior, others):
    found = Enumerated(COUPLINGS, 0.0, 0.0, evidence, prior)
    found.check(result, [(draws_of(result, "b"), COUPLINGS)], others)


def pairs_of(result, name, values):
    return [(draws_of(result, name)[..., k], own) for k, own in enumerate(values.T)]


SPREADS = {
    "half-normal sd": (lambda: {"sigma": pm.HalfNormal("s", 1)}, stats.halfnorm(), 1),
    "variance": (lambda: {"sigma": pm.InverseGamma("s", 6, 4) ** 0.5}, stats.invgamma(6, scale=4), 0.5),
    "precision": (lambda: {"tau": pm.Gamma("s", 4, 3)}, stats.gamma(4, scale=1 / 3), -0.5),
}


@pytest.mark.parametrize(("sample", "spread"), [(by_pymc, "half-normal sd"), *((by_lrm, x) for x in SPREADS)])
@pytest.mark.slow
def test_gaussian_classes_with_a_missing_pixel(sample, spread):
    make, prior, power = SPREADS[spread]
    image = np.where(IMAGE == 0.6, np.nan, IMAGE)
    with pm.Model():
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", pm.Normal("mu", [0, 1.5], 0.4)[potts()], observed=image, **make())
        assert set(lrm.explain().routes.values()) == {"gibbs"}
        result = sample()
    low, high, logs = mesh(midpoints(-1.8, 1.8, 16), midpoints(-0.3, 3.3, 16), midpoints(-2.2, 2.2, 24))
    means = np.column_stack([low, high])
    evidence = stats.norm(means[:, None], np.exp(power * logs)[:, None, None]).logpdf(image.reshape(12, 1))
    log_prior = stats.norm([0, 1.5], 0.4).logpdf(means).sum(1) + prior.logpdf(np.exp(logs)) + logs
    others = [*pairs_of(result, "mu", means), (np.log(draws_of(result, "s")), logs)]
    assert_enumerated(result, np.nan_to_num(evidence), log_prior, others)
    own = np.take_along_axis(draws_of(result, "mu"), draws_of(result, "z")[..., 1, 1:2].astype(int), -1)[
        ..., 0
    ]
    residuals = (draws_of(result, "y")[..., 1, 1] - own) / draws_of(result, "s") ** power
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-5


@both_samplers
def test_poisson_classes(sample):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", [4, 12], 2.5)[potts()], observed=COUNTS)
        result = sample()
    rates = np.column_stack(mesh(midpoints(0, 7, 40), midpoints(0, 12, 40)))
    evidence = stats.poisson(rates[:, None]).logpmf(COUNTS.reshape(12, 1))
    prior = stats.gamma([4, 12], scale=0.4).logpdf(rates).sum(1)
    assert_enumerated(result, evidence, prior, pairs_of(result, "rate", rates))


@pytest.mark.slow
@both_samplers
def test_bernoulli_classes_with_several_visits(sample):
    with pm.Model():
        pm.Bernoulli("y", pm.Beta("p", [3, 9], [9, 3])[potts()][..., None], observed=VISITS)
        result = sample()
    chances = np.column_stack(mesh(*[midpoints(0, 1, 40)] * 2))
    evidence = stats.binom(3, chances[:, None]).logpmf(VISITS.sum(-1).reshape(12, 1))
    prior = stats.beta([3, 9], [9, 3]).logpdf(chances).sum(1)
    assert_enumerated(result, evidence, prior, pairs_of(result, "p", chances))


@pytest.mark.slow
def test_channels_have_means_of_their_own():
    image = np.stack([IMAGE, -IMAGE[::-1]], axis=-1)
    with pm.Model():
        mu = pm.Normal("mu", [[0, 0], [1.5, -1.5]], 0.4)
        pm.Normal("y", mu[potts()], [1.0, 1.5], observed=image)
        result = by_lrm()
    means = np.stack(mesh(*[midpoints(-1.5, 1.5, 8)] * 4), axis=1) + np.array([0, 0, 1.5, -1.5])
    evidence = stats.norm(means.reshape(-1, 1, 2, 2), [1.0, 1.5]).logpdf(image.reshape(12, 1, 2)).sum(-1)
    prior = stats.norm([0, 0, 1.5, -1.5], 0.4).logpdf(means).sum(1)
    draws = draws_of(result, "mu").reshape(2, -1, 4)
    assert_enumerated(result, evidence, prior, [(draws[..., k], means[:, k]) for k in range(4)])


@pytest.mark.slow
def test_any_law_and_a_coupling_with_other_children_go_to_nuts():
    with pm.Model() as model:
        z = potts()
        pm.StudentT("y", nu=4, mu=pm.Normal("gap", 1.5, 0.5) * z, sigma=0.8, observed=IMAGE)
        pm.Normal("guess", model["b"], 0.5, observed=1.0)
        assert lrm.explain().routes == {"b": "mcmc", "z": "gibbs", "gap": "mcmc"}
        result = by_lrm(1000)
    gaps = midpoints(-1, 4, 80)
    evidence = stats.t(4, gaps[:, None, None] * [0, 1], 0.8).logpdf(IMAGE.reshape(12, 1))
    found = Enumerated(
        COUPLINGS, 0.0, stats.norm(1, 0.5).logpdf(COUPLINGS), evidence, stats.norm(1.5, 0.5).logpdf(gaps)
    )
    found.check(result, [(draws_of(result, "b"), COUPLINGS)], [(draws_of(result, "gap"), gaps)])


@pytest.mark.slow
@both_samplers
def test_an_ising_field_with_both_parameters_free(sample):
    with pm.Model():
        parameters = {"field": pm.Normal("h", 0, 0.4), "coupling": pm.HalfNormal("b", 0.4)}
        z = lrm.LatentField("z", lrm.Ising(), shape=SHAPE, **parameters)
        pm.Bernoulli("y", 0.6 * z[..., None], observed=VISITS)
        result = sample()
    fields, couplings = mesh(midpoints(-2, 2, 50), midpoints(0, 2, 40))
    prior = -0.5 * (fields**2 + couplings**2) / 0.4**2
    evidence = stats.binom(3, [0, 0.6]).logpmf(VISITS.sum(-1).reshape(12, 1))
    found = Enumerated(2 * couplings, 2 * fields, prior, evidence, 0.0)
    found.check(result, [(draws_of(result, "h"), fields), (draws_of(result, "b"), couplings)], [])


@pytest.mark.slow
def test_many_free_fields_agree_with_the_observed_fields_exact_posterior():
    family = lrm.Potts(4, fields=True)
    labels = family.simulate((30, 30), field=[0.2, -0.1, 0.1], coupling=0.5, random_seed=1)
    exact = lrm.fit(family, labels, prior_cov=1.0, exact=True, random_seed=1)
    with pm.Model():
        z = lrm.LatentField("z", family, eta=pm.Normal("eta", 0, 1, shape=4), shape=labels.shape)
        pm.Normal("y", z, 0.01, observed=labels)
        draws = draws_of(by_lrm(600), "eta")
    sds = np.sqrt(exact.cov.diagonal())
    np.testing.assert_allclose((draws.mean((0, 1)) - exact.mean) / sds, 0, atol=0.3)
    np.testing.assert_allclose(draws.std((0, 1)), sds, rtol=0.15)


@pytest.mark.slow
def test_the_lake_of_menteith_gives_the_listed_fit():
    listed = json.loads(shared_file("answers.json").read_text())["hidden_potts"]["posterior"]
    image = np.loadtxt(shared_file("data/menteith.csv"), delimiter=",")
    with pm.Model():
        z = lrm.LatentField("z", lrm.Potts(6), coupling=pm.Uniform("b", 0, 2), shape=image.shape)
        variance = pm.InverseGamma("variance", 1.5, 1.5 * 5.3**2, shape=6)
        pm.Normal("y", pm.Normal("mu", np.linspace(29, 135, 6), 5.3)[z], variance[z] ** 0.5, observed=image)
        result = lrm.sample(var_names=["b", "mu", "variance"], **QUIET)
    assert draws_of(result, "b").mean() == pytest.approx(listed["beta_mean"], abs=0.015)
    np.testing.assert_allclose(
        (draws_of(result, "mu").mean((0, 1)) - listed["mu"]) / listed["mu_sd"], 0, atol=0.5
    )
    assert max(float(x.max()) for x in az.rhat(result).data_vars.values()) < 1.02

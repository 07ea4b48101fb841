"""The distribution function's gradient and inverse, and what they allow."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support import assert_frequencies, cmp_log_probability, load

import pymc_lrm as lrm

CMP = lrm.ConwayMaxwellPoisson
STATES = np.arange(300)
COUNTS = np.array([1, 2, 2, 5, 9])


def truncated(logs):
    return logs[COUNTS].sum() - len(COUNTS) * logsumexp(logs[1:10])


def censored(logs):
    return logsumexp(logs[:2]) + logs[COUNTS[1:-1]].sum() + logsumexp(logs[9:])


@pytest.mark.parametrize("point", [(1.0, 0.7), (-0.3, 0.01), (4.0, 1.4)])
@pytest.mark.parametrize(("wrapper", "by_hand"), [(pm.Truncated, truncated), (pm.Censored, censored)])
def test_truncation_and_censoring_have_gradients(wrapper, by_hand, point, uncompiled):
    eta = pt.dvector()
    density = pm.logp(wrapper.dist(CMP.dist(eta[0], eta[1]), lower=1, upper=9), COUNTS).sum()
    value, gradient = pytensor.function([eta], [density, pt.grad(density, eta)])(point)

    def expected(eta):
        return by_hand(cmp_log_probability(STATES, *eta))

    assert value == pytest.approx(expected(point))
    slopes = [(expected(point + step) - expected(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_icdf_inverts_the_distribution_function(uncompiled):
    levels = np.array([1e-12, 0.01, 0.3, 0.5, 0.9, 0.999999])
    for rate in (0.2, 7.0, 1e6):
        found = pm.icdf(CMP.dist(mu=rate, dispersion=1.0), levels).eval()
        np.testing.assert_array_equal(found, stats.poisson.ppf(levels, rate))
    geometric = pm.icdf(CMP.dist(np.log(0.9), 0.0), levels).eval()
    np.testing.assert_array_equal(geometric, stats.geom.ppf(levels, 0.1) - 1)
    spread = CMP.dist(0.6, 0.3)
    np.testing.assert_array_equal(pm.icdf(spread, pt.exp(pm.logcdf(spread, STATES[:40]))).eval(), STATES[:40])
    np.testing.assert_array_equal(pm.icdf(spread, [0.0, 1.0, 1.5]).eval(), [0, np.inf, np.nan])


def test_draws_from_a_far_truncation():
    draws = pm.draw(pm.Truncated.dist(CMP.dist(0.5, 0.8), lower=12, size=4000), random_seed=0)
    assert draws.dtype.kind == "i"
    chances = softmax(cmp_log_probability(STATES[12:], 0.5, 0.8))
    assert_frequencies(np.bincount(draws - 12, minlength=len(chances)), chances)


def test_the_gradient_in_mean_form_survives_an_astronomical_mean():
    log_mean = pt.dscalar()
    density = pm.logp(CMP.dist(mu=pt.exp(log_mean), dispersion=1.0), 2)
    assert pytensor.function([log_mean], pt.grad(density, log_mean))(480.0) == pytest.approx(-np.exp(480))


def test_many_means_agree_with_a_few(rng, uncompiled):
    means, dispersions = rng.uniform(0.1, 30, 300), rng.uniform(0, 3, 300)
    many = pm.logp(CMP.dist(mu=means, dispersion=dispersions), 3).eval()
    np.testing.assert_allclose(
        many[:9], pm.logp(CMP.dist(mu=means[:9], dispersion=dispersions[:9]), 3).eval(), 1e-11
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_find_map_reaches_the_published_fit_of_the_takeover_bids():
    bids = load("takeoverbids.csv")
    columns = [
        "leglrest",
        "rearest",
        "finrest",
        "whtknght",
        "bidprem",
        "insthold",
        "size",
        "sizesq",
        "regulatn",
    ]
    X = np.c_[np.ones(len(bids)), bids[columns]]
    with pm.Model():
        mean = pm.math.exp(X @ pm.Normal("b", 0, 10, shape=10))
        CMP("y", mu=mean, dispersion=pm.HalfNormal("nu", 5, initval=1.0), observed=bids.numbids)
        assert pm.find_MAP(progressbar=False)["nu"] == pytest.approx(1.75, abs=0.01)

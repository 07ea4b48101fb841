"""Every kind of prior keeps its constant. With few data, the evidence is the likelihood's prior mean."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import QUIET, SIGMAS, doubtful

import pymc_lrm as lrm
from pymc_lrm.inference.evidence.lkj import lkj_correction
from pymc_lrm.rewriter.graph.reader import ModelReader

COUNTS = np.array([[1, 3], [2, 2], [0, 2]])
DRAWS = 60_000
COVARIANCE = 0.3 + 0.4 * np.eye(3)


def scaled(scale):
    return pm.Normal("x", 0.3, scale, shape=3)


FIXED = {
    "multivariate": lambda: pm.MvNormal("x", [0.5, 0, 0.2], COVARIANCE),
    "truncated": lambda: pm.TruncatedNormal("x", 0.2, 0.8, lower=[0, -1, -0.5], upper=1.2, shape=3),
    "half-normal": lambda: pm.HalfNormal("x", 0.7, shape=3),
    "uniform": lambda: pm.Uniform("x", -0.5, 1.5, shape=3),
    "exponential": lambda: pm.Exponential("x", 2, shape=3),
    "unused": lambda: pm.Normal("x", 0.3, 0.7, shape=5)[:3],
    "sum to zero": lambda: 0.5 + pm.ZeroSumNormal("x", 0.6, shape=3),
}
SHRINKING = {
    "Laplace": lambda: pm.Laplace("x", 0.3, 0.5, shape=3),
    "Student": lambda: pm.StudentT("x", 4, mu=0.3, sigma=0.5, shape=3),
    "half-normal scale": lambda: scaled(pm.HalfNormal("s", 0.8)),
    "half-Student scale": lambda: scaled(pm.HalfStudentT("s", 3, 0.5)),
    "exponential scale": lambda: scaled(pm.Exponential("s", 2)),
    "inverse-gamma variance": lambda: scaled(pt.sqrt(pm.InverseGamma("s", 3, 1))),
    "gamma precision": lambda: pm.Normal("x", 0.3, tau=pm.Gamma("s", 3, 1), shape=3),
    "learnt mean": lambda: pm.Normal("x", pm.Normal("m", 0, 1), pm.HalfNormal("s", 0.5), shape=3),
    "horseshoe": lambda: pm.Normal("x", shape=3) * pm.HalfCauchy("l", 1, shape=3) * pm.HalfCauchy("s", 0.3),
    "random walk": lambda: pm.GaussianRandomWalk(
        "x", sigma=pm.HalfNormal("s", 0.5), init_dist=pm.Normal.dist(0, 1), shape=3
    ),
    "fixed inclusion": lambda: pm.Bernoulli("z", [0.2, 0.5, 0.7]) * pm.Normal("x", 0.3, 0.6, shape=3),
    "positive slab": lambda: pm.Bernoulli("z", 0.4, shape=3) * pm.HalfNormal("x", 0.8, shape=3),
    "slab with a scale": lambda: (
        pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=3) * pm.Normal("x", 0, pm.HalfNormal("s", 1), shape=3)
    ),
}
BY_PYMC = {
    "gamma": lambda: pt.log(pm.Gamma("x", 3, 2, shape=3)),
    "simplex": lambda: pt.log(5 * pm.Dirichlet("x", [2.0, 3.0, 2.0])),
    "whole numbers": lambda: pt.log(1.0 + pm.Binomial("x", 4, 0.3, shape=3)),
    "a block given another variable": lambda: pm.Normal("x", pt.sin(pm.Uniform("u", 0, 3)), 0.5, shape=3),
}
PRIORS = FIXED | SHRINKING | BY_PYMC
QUICK = "multivariate", "half-normal scale"  # since each draw from a prior is compiled


@doubtful
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in PRIORS]
)
def test_the_evidence_is_the_prior_mean_of_the_likelihood(name):
    with pm.Model() as model:
        log_rates = PRIORS[name]()
        family = lrm.CMPRegression(np.repeat(np.eye(3), 2, axis=0))
        pm.LRMPotential("y", family, coef=log_rates, dispersion=1.0, observed=COUNTS.ravel())
    rates = np.exp(np.clip(pm.draw(log_rates, DRAWS, random_seed=1), -30, 30))
    logs = stats.poisson.logpmf(COUNTS, rates[..., None]).sum(axis=(1, 2))
    truth = logsumexp(logs) - np.log(DRAWS)
    doubt = np.exp(logs - truth).std() / np.sqrt(DRAWS)
    found = lrm.evidence(model, **QUIET)
    assert found.error < 0.05
    assert found.log == pytest.approx(truth, abs=SIGMAS * np.hypot(doubt, found.error))


def test_an_lkj_prior_has_its_constant():
    """With two rows and eta = 2, the correlation r has the density 3(1 − r²)/4."""
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1), compute_corr=False)
    at_the_identity = pm.logp(root, [1.0, 0.0, 1.0]).eval(mode="FAST_COMPILE")
    expected = np.log(3 / 4) + 2 * stats.halfnorm.logpdf(1)
    assert at_the_identity + lkj_correction(root, ModelReader(model)) == pytest.approx(expected)

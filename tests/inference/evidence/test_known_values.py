"""Evidences against quadrature, enumeration, a transfer matrix and the Savage-Dickey ratio."""

import json

import known_evidences as known
import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import (
    QUIET,
    SIGMAS,
    all_states,
    doubtful,
    draws_of,
    lattice_edges,
    lattice_statistics,
    load,
    shared_file,
)

import pymc_lrm as lrm

SLOW = ("Beside", "Ising", "24 binary")


def assert_evidence(model, truth, tolerance, **options):
    found = lrm.evidence(model, **QUIET, **options)
    assert found.log == pytest.approx(truth, abs=tolerance)
    assert found.log == pytest.approx(truth, abs=SIGMAS * found.error + 0.002)


@doubtful
@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.slow] * x.startswith(SLOW)) for x in known.KINDS]
)
def test_each_kind_of_model_has_its_known_evidence(kind):
    make, tolerance = known.KINDS[kind]
    assert_evidence(*make(), tolerance)


@pytest.mark.parametrize("name", ["flo_wealth", "monks"])
def test_networks_have_the_listed_evidence(name):
    listed = json.loads(shared_file("answers.json").read_text())["evidence"]["fits"][name]
    edges, nodes = (load(f"{listed['network']}_{part}.csv") for part in ("edges", "nodes"))
    family = lrm.ERGM(listed["formula"], nodes)
    with pm.Model(coords=family.coords(edges)) as model:
        pm.LRMPotential("y", family, coef=pm.Normal("coef", 0, 10, dims="coef_dim"), observed=edges)
    assert_evidence(model, listed["log_evidence"], 0.05)


@doubtful
@pytest.mark.parametrize("hidden", [0, 3])
def test_a_small_field_agrees_with_enumeration(hidden):
    shape = 3, 4
    grid = np.array([[1, 1, -1, -1], [1, 1, 1, -1], [-1, 1, 1, 1]])
    mask = np.arange(12).reshape(shape) % 4 == 1 if hidden else np.zeros(shape, bool)
    grids = all_states([-1, 1], 12)
    statistics = lattice_statistics(grids, lattice_edges(shape, False), True)
    agrees = np.all((grids == grid.ravel()) | mask.ravel(), axis=1)
    with pm.Model() as model:
        eta = pm.Normal("eta", 0, 0.4, shape=2)
        pm.LRMPotential("y", lrm.Ising(), eta=eta, observed=np.ma.array(grid, mask=mask))

    def joint(x):
        energies = x @ statistics.T
        return logsumexp(energies[:, agrees], axis=1) - logsumexp(energies, axis=1) + known.normal(x, 0.4)

    assert_evidence(model, known.on_grid(joint, (-2, 2, 40), (-2, 2, 40)), 0.3)


@doubtful
def test_a_field_with_fixed_parameters_has_its_likelihood():
    grid = lrm.Ising().simulate((8, 8), field=0.1, coupling=0.3, random_seed=1)
    with pm.Model() as model:
        pm.LRMPotential("y", lrm.Ising(), field=0.1, coupling=0.3, observed=grid)
    assert_evidence(model, lrm.Ising().statistics(grid) @ [0.1, 0.3] - known.ising_log_z(8, 0.1, 0.3), 0.3)


@doubtful
def test_terms_multiply_and_a_fixed_one_counts(rng):
    first, second, third = rng.poisson([[3], [3], [5]], (3, 30))
    with pm.Model() as model:
        shared = pm.Normal("shared", 0, 2)
        pm.LRMPotential("first", lrm.CMP(), log_rate=shared, dispersion=1.0, observed=first)
        pm.LRMPotential("second", lrm.CMP(), log_rate=2 * shared, dispersion=2.0, observed=second)
        pm.LRMPotential("third", lrm.CMP(), log_rate=np.log(5), dispersion=1.0, observed=third)

    def joint(x):
        ones = np.ones(len(x))
        both = known.cmp_log_likelihood(first, x[:, 0], ones)
        return both + known.cmp_log_likelihood(second, 2 * x[:, 0], 2 * ones) + known.normal(x, 2)

    assert_evidence(model, known.on_grid(joint, (0, 2, 400)) + stats.poisson.logpmf(third, 5).sum(), 0.05)


@doubtful
@pytest.mark.slow
def test_correlated_effects_agree_with_draws_of_their_prior(rng):
    table = pd.DataFrame({"y": [1, 3, 2, 5, 0, 2], "x": [-1.0, 1.0] * 3, "g": [0, 0, 1, 1, 2, 2]})
    priors = {"coef": pm.Normal.dist(0, 0.7), "sd_g": pm.HalfNormal.dist(0.7), "corr_g": 2.0}
    model = lrm.regression("y ~ 1 + (1 + x | g)", table, family="poisson", priors=priors)
    size = 400_000
    correlation = 2 * rng.beta(2, 2, (size, 1)) - 1
    first, second = rng.normal(size=(2, size, 3))
    second = correlation * first + np.sqrt(1 - correlation**2) * second
    levels, slopes = np.abs(rng.normal(0, 0.7, (2, size, 1))) * [first, second]
    log_means = rng.normal(0, 0.7, (size, 1)) + levels[:, table.g] + slopes[:, table.g] * table.x.values
    truth = logsumexp(stats.poisson.logpmf(table.y, np.exp(log_means)).sum(axis=1)) - np.log(size)
    assert lrm.evidence(model, **QUIET).log == pytest.approx(truth, abs=0.15)


@doubtful
def test_a_negative_binomial_agrees_with_quadrature(rng):
    counts = rng.negative_binomial(2, 0.4, 60)
    priors = {"coef": pm.Normal.dist(0, 2), "overdispersion": pm.HalfNormal.dist(1)}
    model = lrm.regression("y ~ 1", pd.DataFrame({"y": counts}), family="negative_binomial", priors=priors)

    def joint(x):
        mean, size = np.exp(x[:, :1]), 1 / np.expm1(x[:, 1:])
        total = stats.nbinom.logpmf(counts, size, size / (size + mean)).sum(axis=1)
        return total + known.normal(x[:, :1], 2) + stats.halfnorm.logpdf(x[:, 1])

    assert_evidence(model, known.on_grid(joint, (0, 2, 60), (0, 1.5, 150)), 0.05)


@doubtful
@pytest.mark.slow
def test_a_series_with_a_random_feedback_agrees_with_its_fixed_ones():
    family = lrm.CMPINGARCH()
    fixed = {"past_count": 0.3, "dispersion": 1.0}
    counts = family.simulate(120, intercept=0.4, feedback=0.3, **fixed, random_seed=1)

    def model_with(feedback):
        with pm.Model() as model:
            given = {"intercept": pm.Normal("intercept", 0, 1), "feedback": feedback()}
            pm.LRMPotential("y", family, **given, **fixed, observed=counts)
        return model

    points, width = known.midpoints(-0.4, 0.8, 12)
    each = [lrm.evidence(model_with(lambda x=x: x), **QUIET).log for x in points]
    truth = logsumexp(each) + width - np.log(1.2)
    assert_evidence(model_with(lambda: pm.Uniform("feedback", -0.4, 0.8)), truth, 0.05)


def assert_savage_dickey(wider, narrower, name, entry, prior_sd):
    """The Bayes factor for a coefficient of 0 is the posterior's density there over the prior's."""
    result = lrm.sample(5000, model=wider, exact=True, **QUIET)
    density = stats.gaussian_kde(draws_of(result, name)[..., entry].ravel(), 0.1)(0.0)[0]
    factor = lrm.evidence(narrower, **QUIET).log - lrm.evidence(wider, idata=result, **QUIET).log
    assert factor == pytest.approx(np.log(density / stats.norm.pdf(0, 0, prior_sd)), abs=0.15)


@doubtful
def test_nested_regressions_agree_with_the_savage_dickey_ratio(rng):
    table = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) % 12})
    table["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.4, 12)[table.g]))
    priors = {"coef": pm.Normal.dist(0, 1), "sd_g": pm.HalfNormal.dist(1)}
    wider, narrower = (lrm.regression(f"y ~ {x} + (1 | g)", table, priors=priors) for x in ("x", "1"))
    assert_savage_dickey(wider, narrower, "coef", 1, 1.0)


@doubtful
def test_nested_networks_agree_with_the_savage_dickey_ratio():
    graph = nx.florentine_families_graph()
    models = []
    for size, formula in ((2, "edges + gwesp(0.25)"), (1, "edges")):
        with pm.Model() as model:
            coef = pm.Normal("coef", 0, 2, shape=size)
            pm.LRMPotential("y", lrm.ERGM(formula), coef=coef, observed=graph, random_seed=1)
        models.append(model)
    assert_savage_dickey(*models, "coef", 1, 2.0)


@doubtful
def test_rows_with_too_many_states_have_a_pointwise_likelihood():
    family = lrm.IsingNetwork()
    answers = family.simulate((150, 24), field=-0.1, coupling=0.025, random_seed=1)
    with pm.Model():
        field, coupling = pm.Normal("field", 0, 1), pm.Normal("coupling", 0, 0.1)
        pm.LRMPotential("y", family, field=field, coupling=coupling, observed=answers)
        result = lrm.sample(100, idata_kwargs={"log_likelihood": True}, **QUIET)
    points = np.column_stack([draws_of(result, name).ravel() for name in ("field", "coupling")])
    gaps = draws_of(result, "y", "log_likelihood").reshape(400, 150) - known.score_log_likelihoods(
        answers, points
    )
    error = result["log_likelihood"].attrs["y_monte_carlo_error"]
    assert abs(gaps.mean(axis=0).sum()) < SIGMAS * error < 2
    assert np.abs(gaps).max() < 0.02

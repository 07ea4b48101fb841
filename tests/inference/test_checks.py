"""The one check of a result, on each route."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import digamma, polygamma
from support import QUIET, assert_mean, doubtful, draws_of, grid_moments

import pymc_lrm as lrm
from pymc_lrm._densities import SecondOrder
from pymc_lrm.inference.checks import expansion_error

SHORT = {"chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}


@pytest.fixture(scope="module")
def club():
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, 1, "weight")
    return graph


def club_posterior():
    """78 ties, 67 of them among the 272 pairs within a faction; 289 pairs lie between the factions."""

    def density(points):
        a, b = points.T
        likelihood = 78 * a + 67 * b - 272 * np.logaddexp(0, a + b) - 289 * np.logaddexp(0, a)
        return likelihood - a**2 / 200 - b**2 / 0.02

    mean, covariance = grid_moments(density, (-4, 0, 300), (-1, 2, 300))
    return mean, np.sqrt(covariance.diagonal())


def club_model(club, sd):
    with pm.Model() as model:
        coef = pm.Normal("coef", 0, pm.Data("sd", sd))
        pm.LRMPotential("ties", lrm.ERGM("edges + nodematch('club')"), coef=coef, observed=club)
    return model


@pytest.mark.parametrize(("shift", "precision"), [(0.0, 1.0), (0.6, 1.0), (0.0, 2.0), (0.0, 0.6)])
def test_the_error_is_the_true_change_in_a_gaussian(shift, precision, rng):
    sd = np.array([3.0, 0.01])
    etas = 5 + sd * rng.normal(size=(200_000, 2))
    found = SecondOrder(0.0, np.array([0, shift]) / sd, np.diag([0, precision - 1] / sd**2))
    expected = max(shift, abs(precision**-0.5 - 1))
    assert expansion_error(lambda eta: found, etas) == pytest.approx(expected, abs=0.02)


def test_noise_in_many_directions_is_no_error(rng):
    """Each of 400 means is off by a tenth, which is 2 in all."""
    found = SecondOrder(0.0, np.full(400, 0.1), np.zeros((400, 400)))
    assert expansion_error(lambda eta: found, rng.normal(size=(200, 400))) < 0.25


def test_a_summed_network_is_expanded_where_a_tight_prior_puts_it(club):
    mean, sd = club_posterior()
    fit = lrm.fit(lrm.ERGM("edges + nodematch('club')"), club, prior_cov=[100, 0.01])
    assert np.all(np.abs(fit.mean - mean) < 0.25 * sd)
    np.testing.assert_allclose(np.sqrt(fit.cov.diagonal()), sd, rtol=0.05)


def test_a_prior_that_changes_later_is_corrected(club):
    model = pm.do(club_model(club, [10.0, 10.0]), {"sd": np.array([10, 0.1])})
    result = lrm.sample(model=model, **QUIET)
    assert result.attrs["method"] == "exact"
    assert_mean(draws_of(result, "coef")[..., 0], club_posterior()[0][0])


ROUTES = {
    "its own steps": lambda: pm.sample(300, tune=5, **SHORT),
    "a step of the user's": lambda: pm.sample(300, tune=300, step=pm.Metropolis(), **SHORT),
    "a trace": lambda: pm.sample(300, tune=5, return_inferencedata=False, **SHORT),
    "without the variable": lambda: pm.sample(300, tune=5, var_names=["double"], **SHORT),
    "not corrected": lambda: lrm.sample(exact=False, **QUIET),
    "conjugate": lrm.conjugate,
    "nutpie": pytest.param(
        lambda: pm.sample(300, tune=300, nuts_sampler="nutpie", **SHORT), marks=pytest.mark.slow
    ),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_every_route_that_cannot_correct_warns(route, club):
    with club_model(club, [10.0, 10.0]) as model:
        pm.Deterministic("double", 2 * model["coef"])
        route()
        pm.set_data({"sd": [10, 0.1]})
        with pytest.warns(lrm.LRMWarning, match="inaccurate there, by .* standard deviations") as caught:
            route()
    assert sum("inaccurate" in str(each.message) for each in caught) == 1


def test_a_model_without_terms_is_left_alone(uncompiled):
    with pm.Model():
        pm.Normal("x")
        assert draws_of(pm.sample(5, tune=5, step=pm.Slice(), **SHORT), "x").shape == (2, 5)


@pytest.fixture(scope="module")
def spread():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    return pd.DataFrame({"x": x, "y": rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + 0.4 * x)))})


def test_a_fixed_dispersion_gives_poissons_errors_or_a_warning(spread):
    with lrm.regression("y ~ x", spread, priors={"dispersion": 1}):
        with pytest.warns(lrm.LRMWarning, match="inaccurate there"):
            lrm.sample(exact=False, **QUIET)
        draws = draws_of(lrm.sample(**QUIET), "coef").reshape(-1, 2)
    X = np.column_stack([np.ones(1500), spread.x])
    errors = np.sqrt(np.linalg.inv(X.T * np.exp(X @ draws.mean(0)) @ X).diagonal())
    np.testing.assert_allclose(draws.std(0), errors, rtol=0.07)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate is on the boundary")
def test_var_names_hides_nothing_from_the_check(spread):
    """The second likelihood holds the mean so low that the dispersion is about one sd above 0."""
    with lrm.regression("y ~ x", spread) as model:
        pm.StudentT("w", 30, model["coef"][0], sigma=0.01, observed=np.full(20, 0.7))
        result = lrm.sample(200, tune=200, var_names=["coef"], **SHORT)
    assert result.attrs["method"] == "exact"
    assert list(result.posterior.data_vars) == ["coef"]


def test_a_series_with_a_random_feedback_is_checked(uncompiled):
    family = lrm.CMPINGARCH()
    counts = family.simulate(600, intercept=0.8, past_count=0.3, dispersion=1.0, random_seed=1)
    with pm.Model():
        rest = {"past_count": pm.Normal("past"), "feedback": pm.Normal("feedback", 0, 0.01)}
        dispersion = pm.Normal("dispersion", 2.5, 0.02)
        pm.LRMPotential("y", family, intercept=pm.Normal("a"), dispersion=dispersion, observed=counts, **rest)
        with pytest.warns(lrm.LRMWarning, match="inaccurate there"):
            lrm.sample(100, tune=50, exact=False, **SHORT)


@pytest.mark.parametrize("events", [2, 12])
def test_a_rare_level_among_many_rows_warns_if_its_skew_moves_the_mean(events, rng):
    """The log odds of k events among very many have the law of the log of a gamma variable."""
    error = (np.log(events) - digamma(events)) / np.sqrt(polygamma(1, events))
    observed = np.r_[np.ones(events), np.zeros(5000)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lrm.fit(lrm.ExponentialFamily(lambda x: x[..., None], 2), observed)
    assert any("far from Gaussian" in str(each.message) for each in caught) == (error > 0.25)


@pytest.mark.parametrize("dispersion", ["1", "x"])
def test_the_boundary_is_named_by_the_fit_and_by_its_summaries(dispersion, rng):
    x = np.arange(600) % 2
    data = {"x": x, "y": rng.negative_binomial(0.25, 0.25 / (0.25 + 3 * np.exp(0.3 * x)))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prior was meant")
        model = lrm.regression("y ~ x", data, dispersion=dispersion)
    with pytest.warns(lrm.LRMWarning, match="on the boundary"):
        result = lrm.sample(200, model=model, **QUIET)
    assert "on the boundary" in result.attrs["y_warnings"]
    for summary in (lrm.mean_effects, lrm.predict):
        with pytest.warns(lrm.LRMWarning, match=f"boundary.*{summary.__name__}"):
            summary(result, model=model)


@pytest.mark.parametrize("spoil", ["constant", "copied"])
def test_an_item_that_spoils_the_edges_is_named_again(spoil, rng):
    answers = pd.DataFrame(rng.integers(2, size=(200, 4)), columns=list("abcd"))
    answers["a"] = 0 if spoil == "constant" else answers["b"]
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parameters = {"field": pm.Normal("f", shape=4), "coupling": pm.Normal("c", shape=6)}
        pm.LRMPotential("y", lrm.IsingNetwork(), observed=answers, **parameters)
        result = lrm.sample(50, exact=False, **QUIET)
    with pytest.warns(
        lrm.LRMWarning, match="same answer to a" if spoil == "constant" else r"coupling\[a-b\]"
    ):
        lrm.centrality(result, model)


@pytest.mark.parametrize(
    "family", [lrm.Autologistic(np.zeros((60, 60))), lrm.Potts(adjacency=np.zeros((60, 60)))]
)
@doubtful
def test_a_graph_without_edges_is_named(family):
    said = lrm.fit(family, np.arange(60) % 2).diagnostics["warnings"]
    assert any("No site has a neighbour" in text for text in said)

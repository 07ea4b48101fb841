"""Simulated networks and posteriors, against enumeration and against R's ergm."""

from functools import cache

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp, softmax
from support import (
    QUIET,
    all_states,
    assert_close_posterior,
    assert_frequencies,
    assert_mean,
    doubtful,
    draws_of,
    grid_moments,
    load,
    maximum_likelihood,
)

import pymc_lrm as lrm

FITS = ["flo_wealth", "flo_triangle", "samplk3_mutual", "samplike_gwesp", "lazega_gwesp"]
SIX = nx.to_numpy_array(nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (4, 5)]))
KARATE = nx.karate_club_graph()
nx.set_edge_attributes(KARATE, 1, "weight")


@cache
def every_network(size, directed):
    """Their matrices, and the statistics of ``edges + gwesp(0.5)``."""
    places = np.nonzero(1 - np.eye(size) if directed else np.tri(size, k=-1))
    matrices = np.zeros((2 ** len(places[0]), size, size))
    matrices[:, *places] = all_states([0, 1], len(places[0]))
    matrices += 0 if directed else matrices.transpose(0, 2, 1)
    shared = np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** (matrices @ matrices))
    statistics = np.column_stack([matrices.sum((1, 2)), (matrices * shared).sum((1, 2))])
    return matrices, statistics / (2 - directed)


def log_sums(statistics, etas):
    distinct, counts = np.unique(statistics.round(9), axis=0, return_counts=True)
    return logsumexp(etas @ distinct.T, b=counts, axis=1)


def model_of(family, observed, sd=10.0, **options):
    with pm.Model(coords=family.coords(observed)) as model:
        coef = pm.Normal("coef", 0, sd, dims="coef_dim")
        pm.LRMPotential("y", family, coef=coef, observed=observed, random_seed=1, **options)
    return model


@pytest.mark.parametrize(("size", "directed"), [(6, False), (4, True)])
@pytest.mark.parametrize("eta", [[-1.5, 0.6], [0.8, -0.5]])
@pytest.mark.parametrize("is_scan", [True, False])
def test_the_simulator_agrees_with_enumeration(size, directed, eta, is_scan, rng, monkeypatch):
    if not is_scan:
        monkeypatch.setattr("pymc_lrm.models.networks.chain.Chain._scanned", None)
    statistics = every_network(size, directed)[1]
    distinct, kinds = np.unique(statistics.round(6) @ [1000, 1], return_inverse=True)
    family = lrm.ERGM("edges + gwesp(0.5)", directed=directed)
    simulator = family.tracer(family.read(np.zeros((size, size)), None))
    path = simulator.run(simulator.start, np.array(eta), rng, 100_000).statistics[24::25]
    found = np.abs((path @ [1000, 1])[:, None] - distinct).argmin(axis=1)
    chances = np.bincount(kinds, softmax(statistics @ eta))
    assert_frequencies(np.bincount(found, minlength=len(distinct)), chances)


def test_simulate_agrees_with_enumeration(rng):
    statistics = every_network(6, False)[1]
    family = lrm.ERGM("edges + gwesp(0.5)")
    stacks = [family.simulate((10, 6, 6), coef=[-1.5, 0.6], random_seed=rng) for _ in range(60)]
    found = np.array([family.statistics(matrix) for stack in stacks for matrix in stack])
    for own, expected in zip(found.T, softmax(statistics @ [-1.5, 0.6]) @ statistics, strict=True):
        assert_mean(own[None], expected)


@doubtful
@pytest.mark.parametrize("hidden", [[], [(0, 1), (3, 5), (1, 4)]])
def test_the_exact_posterior_agrees_with_enumeration(hidden):
    matrices, statistics = every_network(6, False)
    observed = SIX.copy()
    for i, j in hidden:
        observed[i, j] = observed[j, i] = np.nan
    agrees = np.all((matrices == observed) | np.isnan(observed), axis=(1, 2))

    def density(etas):
        return log_sums(statistics[agrees], etas) - log_sums(statistics, etas) - (etas**2).sum(1) / 8

    model = model_of(lrm.ERGM("edges + gwesp(0.5)"), observed, sd=2)
    result = lrm.sample(3000, model=model, exact=True, **QUIET)
    assert_close_posterior(draws_of(result, "coef"), *grid_moments(density, (-7, 7, 90), (-6, 5, 90)))


def test_the_default_is_the_maximum_likelihood_of_several_networks(rng):
    matrices, statistics = every_network(6, False)
    picked = rng.choice(len(matrices), 40, p=softmax(statistics @ [-1.2, 0.5]))
    estimate, covariance = maximum_likelihood(statistics[None], statistics[picked])
    fit = lrm.fit(lrm.ERGM("edges + gwesp(0.5)"), matrices[picked], random_seed=1)
    errors = np.sqrt(covariance.diagonal())
    assert fit.diagnostics["ratios"] == "Likelihood()"
    np.testing.assert_allclose((fit.mean - estimate) / errors, 0, atol=0.3)
    np.testing.assert_allclose(np.sqrt(fit.cov.diagonal()), errors, rtol=0.2)


def test_independent_pairs_are_summed_and_have_a_pointwise_likelihood(rng):
    family = lrm.ERGM("edges + mutual", directed=True)
    observed = family.simulate(30, coef=[-2, 1.5], random_seed=rng)
    none, one, both = np.bincount((observed + observed.T)[np.triu_indices(30, 1)])
    model = model_of(family, observed, sd=1e4)
    result = lrm.sample(50, model=model, **QUIET)
    assert "monte_carlo_error" not in result.attrs
    expected = [np.log(one / 2 / none), np.log(4 * both * none / one**2)]
    np.testing.assert_allclose(lrm.fit(family, observed, prior_cov=1e8).mean, expected, atol=1e-5)
    lrm.compute_log_likelihood(result, model)
    edges, mutual = draws_of(result, "coef")[0, 0]
    energies = np.array([0, edges, 2 * edges + mutual])
    total = [none, one, both] @ (energies - logsumexp(energies, b=[1, 2, 1]))
    assert draws_of(result, "y", "log_likelihood")[0, 0].sum() == pytest.approx(total)


def test_dyads_too_many_to_hold_give_the_same_fit(rng, monkeypatch):
    family = lrm.ERGM("edges + absdiff('x')", {"x": rng.normal(size=60)})
    observed = family.simulate(coef=[-1, -1], random_seed=rng)
    held = lrm.fit(family, observed)
    monkeypatch.setattr("pymc_lrm.models.networks.dyads._MOST_HELD", 100)
    assert family.patterns(family.read(observed, None)).in_memory is None
    np.testing.assert_allclose(lrm.fit(family, observed).mean, held.mean, rtol=1e-6)


@doubtful
@pytest.mark.parametrize("name", FITS)
def test_fits_are_ergms(name, answers):
    listed = answers["fits"][name]
    edges = load(f"{listed['network']}_edges.csv")
    family = lrm.ERGM(listed["formula"], load(f"{listed['network']}_nodes.csv"))
    assert family.coords(edges)["coef_dim"] == listed["terms"]
    for key, options, tolerance in (("mple", {"ratios": lrm.Direct()}, 1e-3), ("mle", {}, 0.3)):
        fit = lrm.fit(family, edges, prior_cov=1e6, random_seed=1, **options)
        scores = (fit.mean - listed[key]["estimate"]) / listed[key]["se"]
        np.testing.assert_allclose(scores, 0, atol=tolerance)


def test_the_exact_posterior_of_the_monks_is_the_listed_one(answers):
    listed = answers["fits"]["samplk3_mutual"]["exact"]
    model = model_of(lrm.ERGM("edges + mutual", load("samplk3_nodes.csv")), load("samplk3_edges.csv"))
    draws = draws_of(lrm.sample(model=model, exact=True, **QUIET), "coef")
    assert_close_posterior(draws, listed["posterior_mean"], np.diag(listed["posterior_sd"]) ** 2)


@pytest.mark.slow
def test_the_sandwich_has_the_spread_of_the_pseudo_likelihoods_estimate(rng):
    family = lrm.ERGM("edges + gwesp(0.25)")
    networks = [family.simulate(70, coef=[-3.6, 0.7], random_seed=rng) for _ in range(150)]
    estimates = np.array([lrm.fit(family, x, ratios=lrm.Direct(), beta=1.0).mean for x in networks])
    widths = [lrm.fit(family, x, ratios=lrm.Direct()).cov.diagonal() ** 0.5 for x in networks[:3]]
    np.testing.assert_allclose(np.mean(widths, axis=0), estimates.std(axis=0), rtol=0.3)


@doubtful
def test_a_hierarchical_prior_gives_node_effects(rng):
    effects = rng.normal(0, 0.8, 40)
    family = lrm.ERGM("edges + sociality(nodes=TRUE)")
    observed = family.simulate(40, coef=np.r_[-1, effects], random_seed=rng)
    with pm.Model():
        own = pm.Normal("effect", 0, pm.HalfNormal("sd", 2), shape=40)
        coef = pm.math.concatenate([pm.Normal("edges", 0, 5, shape=1), own])
        pm.LRMPotential("y", family, coef=coef, observed=observed)
        assert set(lrm.explain().routes.values()) == {"gibbs"}
        result = lrm.sample(300, **QUIET)
    assert np.corrcoef(draws_of(result, "effect").mean((0, 1)), effects)[0, 1] > 0.8
    assert abs(draws_of(result, "sd").mean() - effects.std()) < 3 * draws_of(result, "sd").std()


@doubtful
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edges + triangle", "with triangle near .* Use gwesp"),
        ("edges + kstar(2)", "with kstar2 .* gwdegree"),
    ],
)
def test_degeneracy_names_the_term_and_the_remedy(formula, message):
    cliques = nx.connected_caveman_graph(8, 6)
    cliques.add_edges_from((0, k) for k in range(6, 48))
    with pytest.raises(ValueError, match=message):
        lrm.fit(lrm.ERGM(formula), cliques, random_seed=1)


def test_a_simulation_that_explodes_is_stopped():
    with pytest.raises(ValueError, match="degenerate: with triangle"):
        lrm.ERGM("edges + triangle").simulate(300, coef=[-3, 1], random_seed=1)


@pytest.mark.parametrize("term", ["triangle", "nodematch('side')"])
def test_a_statistic_at_its_extreme_is_named(term):
    family = lrm.ERGM(f"edges + {term}", {"side": np.arange(20) % 2})
    with pytest.warns(lrm.LRMWarning) as caught:
        fit = lrm.fit(family, nx.cycle_graph(20), random_seed=1)
    assert any(f"statistic {term[:8]}" in str(x.message) and "least" in str(x.message) for x in caught)
    assert np.isfinite(fit.cov).all()


def test_the_summaries_are_networkxs():
    family = lrm.ERGM("edges")
    found = family.summaries(family.read(KARATE, None))
    distances = [d for _, row in nx.all_pairs_shortest_path_length(KARATE) for d in row.values() if d]
    partners = [len(list(nx.common_neighbors(KARATE, *tie))) for tie in KARATE.edges]
    measures = {
        "degree": list(dict(KARATE.degree).values()),
        "shared partners": partners,
        "distance": distances,
    }
    for name, values in measures.items():
        for value in set(values):
            assert found[f"{name} = {value}"] == pytest.approx(values.count(value) / len(values))


def test_checks_tell_a_model_that_fits_from_one_that_does_not():
    family = lrm.ERGM("edges + gwesp(0.25)")
    observed = family.simulate(70, coef=[-4.3, 1.1], sweeps=200, random_seed=1)
    checks = []
    for own in (lrm.ERGM("edges"), family):
        model = model_of(own, observed)
        result = lrm.sample(100, model=model, **QUIET)
        checks.append(lrm.goodness_of_fit(result, model, replicates=100, **QUIET))
    assert [check.passed for check in checks] == [False, True]
    labels = [axis.get_xlabel() for axis in checks[0].plot().axes]
    plt.close("all")
    assert labels[:3] == ["degree", "shared partners", "distance"]
    networks = draws_of(
        lrm.sample_posterior_predictive(result, model, draws=10, **QUIET), "y", "posterior_predictive"
    )
    np.testing.assert_array_equal(networks, networks.swapaxes(-1, -2))
    assert abs(networks.sum((2, 3)).mean() - observed.sum()) < networks.sum((2, 3)).std()

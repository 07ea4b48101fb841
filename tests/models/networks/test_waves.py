"""Networks over time: pairing the waves, the fit, and forecasts."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, logit
from support import QUIET, assert_mean, doubtful, draws_of, load

import pymc_lrm as lrm

PLAIN = "Form(~edges) + Persist(~edges)"
NAMES = list("abcdefghijklmnop")


def wave(seed, names=NAMES):
    return nx.relabel_nodes(nx.gnp_random_graph(len(names), 0.3, seed), dict(enumerate(names)))


def transition_counts(waves):
    """By whether a dyad was a tie, and whether it is one, among the nodes of both waves."""
    counts = np.zeros((2, 2))
    for before, after in pairwise(waves):
        for a, b in nx.complete_graph(set(before) & set(after)).edges:
            counts[int(before.has_edge(a, b)), int(after.has_edge(a, b))] += 1
    return counts


def assert_plain_fit(observed, waves, **options):
    counts = transition_counts(waves)
    fit = lrm.fit(lrm.ERGM(PLAIN, **options), observed, prior_cov=1e8)
    np.testing.assert_allclose(fit.mean, logit(counts[:, 1] / counts.sum(axis=1)), atol=1e-4)


def test_nodes_are_paired_by_name_as_they_come_and_go():
    waves = [wave(1, NAMES[:13]), wave(2, NAMES[:1:-1]), wave(3, NAMES[4:] + NAMES[:2])]
    everyone = pd.DataFrame({"age": range(16)}, NAMES)
    assert_plain_fit(waves, waves)
    assert_plain_fit(waves, waves, nodes=everyone)
    assert_plain_fit([nx.to_pandas_adjacency(x) for x in waves], waves, nodes=everyone)


def test_an_isolate_in_an_edge_list_has_not_left():
    waves = [wave(1), wave(2)]
    waves[0].remove_edges_from(list(waves[0].edges("a")))
    assert_plain_fit([nx.to_pandas_edgelist(x) for x in waves], waves)


def test_attributes_and_covariates_are_those_of_the_modelled_wave(rng):
    matrices = [nx.to_numpy_array(wave(seed)) for seed in range(3)]
    ages = rng.normal(size=(3, 16))
    near = [np.add.outer(x, x) ** 2 for x in ages]
    expected = [
        sum(matrices[t].sum(axis=0) @ ages[t] for t in (1, 2)),
        sum(np.sum(matrices[t] * matrices[t - 1] * near[t]) / 2 for t in (1, 2)),
    ]
    for given in (near, near[1:]):
        nodes = [{"age": own} for own in ages]
        family = lrm.ERGM("nodecov(age) + Persist(~edgecov(near))", nodes, edge_covariates={"near": given})
        np.testing.assert_allclose(family.statistics(matrices), expected)


def test_one_plain_covariate_cannot_serve_waves_in_other_orders():
    family = lrm.ERGM("memory + edgecov(near)", edge_covariates={"near": np.ones((16, 16))})
    with pytest.raises(ValueError, match="'near' has no labels"):
        family.statistics([wave(1), wave(2, NAMES[::-1])])


def test_a_longer_memory_conditions_on_more_waves():
    matrices = [nx.to_numpy_array(wave(seed)) for seed in range(4)]
    expected = [sum(x.sum() for x in matrices[2:]), np.sum(np.multiply(matrices[2:], matrices[:2]))]
    found = lrm.ERGM("edges + memory('autoregression', lag=2)").statistics(matrices)
    np.testing.assert_allclose(2 * found, expected)


def test_two_mode_waves_are_paired_within_each_mode(rng):
    first, second = (pd.DataFrame(rng.integers(2, size=(6, 4)), range(1, 7), range(1, 5)) for _ in range(2))
    found = lrm.ERGM("Persist(~edges)").statistics([first, second.iloc[:0:-1, ::-1]])
    assert found == (first * second).iloc[1:].sum().sum()


def test_the_monks_fit_is_tergms(further_answers):
    listed = further_answers["monks_over_time"]
    waves = [load(f"samplk{k}_edges.csv") for k in (1, 2, 3)]
    family = lrm.ERGM(listed["formula"])
    assert family.coords(waves)["coef_dim"] == listed["terms"]
    np.testing.assert_allclose(family.statistics(waves), listed["observed"])
    fit = lrm.fit(family, waves, random_seed=1)
    np.testing.assert_allclose((fit.mean - listed["estimate"]) / listed["se"], 0, atol=0.35)


def test_a_forecast_follows_the_last_wave():
    waves = [wave(1), wave(2, NAMES[::-1])]
    with pm.Model() as model:
        coef = pm.Normal("coef", [-2.0, 1.5], 1e-3)
        pm.LRMPotential("y", lrm.ERGM(PLAIN), coef=coef, observed=waves)
    future = lrm.forecast(lrm.sample(60, model=model, **QUIET), 2, model, random_seed=1)
    assert list(future.predictions["y"].source.values) == NAMES[::-1]
    draws = draws_of(future, "y", "predictions")
    last = nx.to_numpy_array(waves[-1])
    forms, persists = expit([-2, 1.5])
    for was_tie in (0, 1):
        chance = was_tie
        for step in range(2):
            chance = chance * persists + (1 - chance) * forms
            assert_mean(draws[:, :, step, (last == was_tie) & ~np.eye(16, dtype=bool)].mean(axis=-1), chance)


@doubtful
def test_a_forecast_takes_new_attributes():
    waves = [wave(1), wave(2)]
    nodes = pd.DataFrame({"team": np.arange(16) % 2}, NAMES)
    with pm.Model() as model:
        family = lrm.ERGM("Cross(~edges + nodematch(team))", nodes)
        pm.LRMPotential("y", family, coef=pm.Normal("coef", [-20, 40], 1e-3), observed=waves, beta=1e-9)
    teams = np.arange(16) // 4
    result = lrm.sample(2, model=model, **QUIET)
    future = lrm.forecast(result, model=model, X=pd.DataFrame({"team": teams}, NAMES)[::-1], random_seed=1)
    np.testing.assert_array_equal(
        draws_of(future, "y", "predictions")[0, 0, 0], (teams[:, None] == teams) - np.eye(16)
    )


@doubtful
def test_a_forecast_keeps_each_coefficient_with_its_node_and_level():
    waves = [wave(1), wave(2), wave(3, NAMES[:3:-1])]
    nodes = pd.DataFrame({"team": np.arange(16) // 4}, NAMES)
    family = lrm.ERGM("Cross(~edges + nodefactor(team, levels=2) + sociality(nodes=16))", nodes)
    with pm.Model() as model:
        pm.LRMPotential("y", family, coef=pm.Normal("coef", [-20, 40, 40], 1e-3), observed=waves, beta=1e-9)
    result = lrm.sample(2, model=model, **QUIET)
    degrees = (
        lrm.forecast(result, 2, model, random_seed=1).predictions["y"][0, 0, 1].sum("target").to_series()
    )
    assert sorted(degrees.index[degrees == 11]) == list("efghp")


def test_a_level_without_a_coefficient_cannot_be_forecast():
    family = lrm.ERGM("Cross(~edges + nodefactor(team))", pd.DataFrame({"team": np.arange(16) % 2}, NAMES))
    with pm.Model() as model:
        pm.LRMPotential("y", family, coef=pm.Normal("coef", shape=2), observed=[wave(1), wave(2)])
    with pytest.raises(ValueError, match=r"differ in Cross~nodefactor\.team\.2"):
        lrm.forecast(
            lrm.sample(2, model=model, **QUIET),
            model=model,
            X=pd.DataFrame({"team": np.arange(16) % 3}, NAMES),
        )


def test_simulate_draws_the_wave_after_a_network():
    graph = wave(1)
    after = lrm.ERGM(PLAIN).simulate(graph, coef=[-30, 30], as_graph=True, random_seed=1)
    assert nx.utils.edges_equal(after.edges, graph.edges)
    with pytest.raises(ValueError, match="simulate needs one in the place of a size"):
        lrm.ERGM(PLAIN).simulate(16, coef=[-1, 1])


@pytest.mark.parametrize(
    ("waves", "message"),
    [
        ([np.zeros((4, 4)), np.zeros((5, 5))], "no labels by which to pair"),
        ([np.full((4, 4), np.nan), np.zeros((4, 4))], "Wave 1 has ties that were not observed"),
        ([wave(1, NAMES[:8]), wave(1, NAMES[8:])], "Wave 2 has no pair of nodes in common"),
    ],
)
def test_bad_waves_name_their_cause(waves, message):
    with pytest.raises(ValueError, match=message):
        lrm.ERGM(PLAIN).statistics(waves)

"""Two-mode networks in every form."""

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy
from support import QUIET

import pymc_lrm as lrm

DAVIS = nx.davis_southern_women_graph()
WOMEN, EVENTS = DAVIS.graph["top"], DAVIS.graph["bottom"]
TABLE = nx.to_pandas_adjacency(DAVIS).loc[WOMEN, EVENTS].astype(int)
PAIRS = pd.DataFrame([(a, b) for a in WOMEN for b in DAVIS[a]], columns=["woman", "event"])
AGES = pd.DataFrame({"age": 20.0 + np.arange(18) ** 1.5}, WOMEN)
SIZES = pd.DataFrame({"size": np.arange(14.0) % 5}, EVENTS)
BOTH = pd.concat([AGES, SIZES])
DISTANCE = pd.DataFrame(np.sin(np.arange(18 * 14)).reshape(18, 14), WOMEN, EVENTS)
FORMULA = "edges + b1cov('age') + b2cov('size') + b1star(2) + edgecov(distance)"


def shuffled(graph):
    other = nx.Graph()
    other.add_nodes_from(sorted(graph.nodes(data=True), key=lambda node: node[0][::-1]))
    other.add_edges_from(graph.edges)
    return other


FORMS = {
    "graph": (DAVIS, {"nodes": BOTH}),
    "graph in another order": (shuffled(DAVIS), {"nodes": BOTH}),
    "graph with a table for each mode": (DAVIS, {"nodes": (AGES, SIZES), "bipartite": True}),
    "ties that run one way": (
        nx.DiGraph(PAIRS.to_numpy().tolist()),
        {"nodes": BOTH.assign(bipartite=BOTH.age.isna())},
    ),
    "table": (TABLE, {"nodes": BOTH[::-1]}),
    "table from a file": (TABLE.reset_index(), {"nodes": BOTH}),
    "table with a table for each mode": (TABLE[::-1], {"nodes": (AGES, SIZES), "bipartite": True}),
    "array": (TABLE.to_numpy(), {"nodes": BOTH.reset_index(drop=True)}),
    "sparse": (scipy.sparse.csr_array(TABLE), {"nodes": BOTH}),
    "adjacency": (
        nx.to_pandas_adjacency(DAVIS),
        {"nodes": BOTH.assign(type=BOTH.age.isna()), "bipartite": "type"},
    ),
    "edge list": (PAIRS, {"nodes": BOTH, "bipartite": True}),
    "edge list with a table for each mode": (PAIRS, {"nodes": (AGES, SIZES), "bipartite": True}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_statistics(form):
    observed, options = FORMS[form]
    distance = DISTANCE.to_numpy() if form == "array" else DISTANCE.iloc[::-1, ::-1]
    family = lrm.ERGM(FORMULA, **options, edge_covariates={"distance": distance})
    degrees = TABLE.sum(axis=1)
    expected = [89, degrees @ AGES.age, TABLE.sum() @ SIZES["size"], degrees @ (degrees - 1) / 2]
    np.testing.assert_allclose(family.statistics(observed), [*expected, (TABLE * DISTANCE).sum().sum()])


def test_only_dyads_between_the_modes_count():
    numbered = np.argwhere(TABLE.to_numpy())  # both modes count from 0
    for observed, bipartite, dyads in (
        (DAVIS, None, 18 * 14),
        (numbered, True, 18 * 14),
        (DAVIS, False, 496),
    ):
        fit = lrm.fit(lrm.ERGM("edges", bipartite=bipartite), observed, prior_cov=1e8)
        assert fit.mean[0] == pytest.approx(np.log(89 / (dyads - 89)), abs=1e-4)


def test_an_unobserved_entry_is_left_out():
    table = TABLE.astype(float)
    table.iloc[0, :4] = np.nan
    fit = lrm.fit(lrm.ERGM("edges"), table, prior_cov=1e8)
    assert fit.mean[0] == pytest.approx(np.log(85 / (252 - 89)), abs=1e-4)


def test_an_edge_list_that_looks_like_two_modes_is_not_one_in_silence():
    with pytest.warns(lrm.LRMWarning, match="No node is in both columns"):
        lrm.fit(lrm.ERGM("edges"), PAIRS)


def test_the_fit_is_ergms(further_answers):
    listed = further_answers["davis"]
    family = lrm.ERGM(listed["formula"])
    assert family.coords(DAVIS)["coef_dim"] == listed["terms"]
    np.testing.assert_allclose(family.statistics(DAVIS), listed["observed"])
    fit = lrm.fit(family, DAVIS, random_seed=1)
    np.testing.assert_allclose((fit.mean - listed["estimate"]) / listed["se"], 0, atol=0.35)


def test_results_have_the_modes_names_and_statistics():
    family = lrm.ERGM("edges")
    with pm.Model():
        pm.LRMPotential("y", family, coef=pm.Normal("coef"), observed=DAVIS)
        draws = lrm.sample_posterior_predictive(lrm.sample(10, **QUIET), **QUIET).posterior_predictive["y"]
    assert [list(draws[dim].values) for dim in draws.dims[2:]] == [WOMEN, EVENTS]
    found = family.summaries(family.read(DAVIS, None))
    shared = (TABLE @ TABLE.T).to_numpy()[np.triu_indices(18, 1)]
    assert found["b1 degree = 4"] == pytest.approx(np.mean(TABLE.sum(axis=1) == 4))
    assert found["b2 degree = 3"] == pytest.approx(np.mean(TABLE.sum() == 3))
    assert found["b1 shared partners = 2"] == pytest.approx(np.mean(shared[shared > 0] == 2))


def test_simulated_networks_keep_the_modes():
    family = lrm.ERGM("edges", bipartite=True)
    assert family.simulate((40, 40), coef=-1, random_seed=1).mean() == pytest.approx(0.269, abs=0.05)
    graph = family.simulate(DAVIS, coef=30, as_graph=True, random_seed=1)
    assert dict(graph.nodes(data=True)) == dict(DAVIS.nodes(data=True))
    assert set(graph.edges) == {(woman, event) for woman in WOMEN for event in EVENTS}


@pytest.mark.parametrize(
    ("formula", "observed", "options", "message"),
    [
        ("edges", nx.compose(DAVIS, nx.Graph([WOMEN[:2]])), {}, "Evelyn .* Laura .* the same mode"),
        ("edges", nx.path_graph(4), {"bipartite": True}, "every node needs the attribute 'bipartite'"),
        ("edges", nx.DiGraph(DAVIS), {}, "no direction"),
        ("edges", PAIRS[:40], {"bipartite": True, "nodes": BOTH}, "does not show the mode of"),
        ("edges + gwesp(0.5)", DAVIS, {}, "gwesp needs a one-mode network"),
        ("b1cov('size')", DAVIS, {"nodes": BOTH}, "'size' is missing for node Evelyn"),
        ("edges", [DAVIS, nx.path_graph(4)], {}, "Some of the networks have two modes"),
    ],
)
def test_a_bad_two_mode_network_names_its_cause(formula, observed, options, message):
    with pytest.raises(ValueError, match=message):
        lrm.ERGM(formula, **options).statistics(observed)

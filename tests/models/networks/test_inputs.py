"""Every way to hold a network gives the same one."""

import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import pymc_lrm as lrm

FORMULA = "edges + nodematch('club') + isolates + gwesp(0.5)"
GRAPH = nx.relabel_nodes(nx.Graph(nx.karate_club_graph().edges), lambda k: f"m{k}")
nx.set_node_attributes(GRAPH, {f"m{k}": club for k, club in nx.karate_club_graph().nodes("club")}, "club")
GRAPH.add_node("alone", club="Officer")
TABLE = pd.DataFrame(list(GRAPH.nodes("club")), columns=["id", "club"])
SHUFFLED = TABLE.sample(frac=1, random_state=0)
MATRIX = nx.to_numpy_array(GRAPH)
EDGES = nx.to_pandas_edgelist(GRAPH)
FORMS = {
    "matrix": (MATRIX, TABLE),
    "booleans": (MATRIX > 0, {"club": list(TABLE.club)}),
    "lists": (MATRIX.tolist(), TABLE),
    "sparse": (sparse.csr_matrix(MATRIX), TABLE),
    "labelled": (nx.to_pandas_adjacency(GRAPH), SHUFFLED),
    "edges": (EDGES, SHUFFLED),
    "both ways": (nx.to_pandas_edgelist(GRAPH.to_directed()), SHUFFLED.set_index("id")),
    "pairs": (list(GRAPH.edges), SHUFFLED),
    "polars": (pl.DataFrame(EDGES.to_dict("list")), pl.DataFrame(TABLE.to_dict("list"))),
    "bare graph": (nx.from_dict_of_lists(nx.to_dict_of_lists(GRAPH)), SHUFFLED),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_graphs_statistics(form):
    observed, nodes = FORMS[form]
    found = lrm.ERGM(FORMULA, nodes).statistics(observed)
    np.testing.assert_allclose(found, lrm.ERGM(FORMULA).statistics(GRAPH))
    np.testing.assert_array_equal(found[:3], [78, 67, 1])


def test_several_networks_add_their_statistics_and_have_no_dyads_between_them():
    part = GRAPH.subgraph(list(GRAPH)[:20])
    family = lrm.ERGM(FORMULA)
    np.testing.assert_allclose(family.statistics([GRAPH, part]), sum(map(family.statistics, (GRAPH, part))))
    ties = len(GRAPH.edges) + len(part.edges)
    fit = lrm.fit(lrm.ERGM("edges"), [GRAPH, part], prior_cov=1e8)
    assert fit.mean[0] == pytest.approx(np.log(ties / (35 * 17 + 190 - ties)), abs=1e-5)


def test_a_masked_dyad_is_neither_a_tie_nor_its_absence():
    hidden = np.add.outer(range(35), range(35)) % 4 == 0
    seen = MATRIX[np.triu(~hidden, 1)]
    for observed in (np.ma.array(MATRIX, mask=hidden), np.where(hidden, np.nan, MATRIX)):
        fit = lrm.fit(lrm.ERGM("edges"), observed, prior_cov=1e8)
        assert fit.mean[0] == pytest.approx(np.log(seen.mean() / (1 - seen.mean())), abs=1e-5)


def test_weights_are_ignored_with_a_warning_and_the_graph_is_left_alone():
    weighted = nx.karate_club_graph()
    before = copy.deepcopy(weighted)
    for observed in (weighted, nx.to_numpy_array(weighted), nx.to_pandas_edgelist(weighted)):
        with pytest.warns(lrm.LRMWarning, match="weights are ignored"):
            fit = lrm.fit(lrm.ERGM("edges"), observed, prior_cov=1e8)
        assert fit.mean[0] == pytest.approx(np.log(78 / (561 - 78)), abs=1e-5)
    assert nx.utils.graphs_equal(weighted, before)


def test_an_edge_covariate_may_be_a_graph_in_another_order():
    other = nx.Graph(list(GRAPH.edges)[:-20:-1])
    family = lrm.ERGM("edgecov('other')", edge_covariates={"other": other})
    assert family.statistics(GRAPH) == [19]


def test_a_family_and_its_data_survive_pickling():
    family = lrm.ERGM(FORMULA)
    copied, data = pickle.loads(pickle.dumps((family, family.read(GRAPH, None))))
    np.testing.assert_array_equal(copied.total_statistics(data), family.statistics(GRAPH))


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (nx.Graph([(0, 1), (1, 1)]), {}, "loop at node 1"),
        (np.eye(3), {}, "loop at node 0"),
        (nx.MultiGraph([(0, 1), (0, 1), (1, 2)]), {}, "multiple edges between 0 and 1"),
        ([(0, 1), (0, 1), (1, 2)], {}, "multiple edges between 0 and 1"),
        (np.tri(3, k=-1), {"directed": False}, r"not symmetric at \[0, 1\]"),
        (nx.path_graph(3), {"directed": True}, "observed is a Graph"),
        (np.full((4, 3), 2), {}, "square adjacency matrix"),
        (-MATRIX, {}, "negative entry"),
        (EDGES, {"nodes": TABLE[1:]}, "nodes that are not in .*: m0"),
        (MATRIX, {"nodes": TABLE[1:]}, "34 rows, but the network has 35"),
        (sparse.csr_array((30_000, 30_000)), {}, "the limit is 20,000"),
        (np.full((3, 3), np.nan), {}, "masked everywhere"),
    ],
)
def test_a_bad_network_names_its_cause(observed, options, message):
    with pytest.raises(ValueError, match=message):
        lrm.fit(lrm.ERGM("edges", **options), observed)

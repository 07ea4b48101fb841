"""Degeneracy that stops short of the complete network."""

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom, entropy
from support import all_states, load

import pymc_lrm as lrm
from pymc_lrm.likelihood.phases import has_two_phases
from pymc_lrm.models.networks import degeneracy


def second_ties(ties, i, j, values, out):
    out.add(0, (ties.out_degrees[i] == 1) + (ties.out_degrees[j] == 1))


TERMS = {"concurrent": lambda nodes: lrm.NetworkTerm(["concurrent"], second_ties, depends_on="degrees")}


@pytest.mark.filterwarnings("ignore:At the estimate the simulator jumps")  # as it may, or not
def test_couples_with_few_second_ties_are_outweighed_by_a_dense_phase():
    graph = nx.empty_graph(80)
    graph.add_edges_from([(2 * k, 2 * k + 1) for k in range(30)] + [(2 * k, 60 + k) for k in range(3)])
    with pytest.warns(lrm.LRMWarning, match="degenerate: networks of about .* remove concurrent"):
        coef = lrm.fit(lrm.ERGM("edges + concurrent", terms=TERMS), graph, random_seed=1).mean
    # Jensen's bound from independent ties, in closed form.
    p = np.linspace(0.001, 0.9, 900)
    least_log_z = np.max(3160 * (coef[0] * p + entropy([p, 1 - p])) + coef[1] * 80 * binom.sf(1, 79, p))
    assert coef @ [33, 3] - least_log_z < -3160 * entropy([33, 3127])


def test_the_bound_is_below_the_enumerated_normaliser(rng):
    family = lrm.ERGM("edges + kstar(2)")
    space = family.read(nx.Graph({0: [1], 2: [], 3: [], 4: [], 5: []}), None).states
    first, second = np.triu_indices(6, 1)
    degrees = all_states([0, 1], 15) @ (np.eye(6)[first] + np.eye(6)[second])
    statistics = np.column_stack([degrees.sum(1) / 2, (degrees * (degrees - 1) / 2).sum(1)])
    _, growths, entropies = degeneracy._dense_phases(space)
    for eta in rng.normal([-1, 0], [1, 0.3], (20, 2)):
        bound = np.max((growths + np.array([1, 0])) @ eta + entropies)
        assert bound < logsumexp(statistics @ eta)
    # With half the ties likely, the bound from about that many is nearly all of Z.
    assert entropies.max() > 15 * np.log(2) - 2


@pytest.mark.parametrize("share", [0.0, 0.01, 0.1, 0.5])
def test_visits_to_another_phase_are_noticed_however_long(share, rng):
    ties = rng.poisson(np.where(rng.random(2000) < share, 290, 88))
    assert has_two_phases(ties) == (share > 0)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_monks_triples_are_not_given_narrow_intervals_in_silence(seed):
    """An exchange sampler gives ttriple a standard deviation of 0.06, and the closed form about 0.013."""
    family = lrm.ERGM("edges + mutual + ttriple + ctriple", load("samplike_nodes.csv"))
    with pytest.warns(lrm.LRMWarning, match="degenerate"):
        lrm.fit(family, load("samplike_edges.csv"), random_seed=seed)

"""What constraints, offsets and curved terms refuse, and their fits beside other programs'."""

import networkx as nx
import numpy as np
import pymc as pm
import pytest
from support import QUIET, doubtful, load

import pymc_lrm as lrm

CLUB = nx.relabel_nodes(nx.karate_club_graph(), lambda node: f"m{node}")
nx.set_edge_attributes(CLUB, 1, "weight")
CHOICES = nx.gnm_random_graph(12, 30, seed=1, directed=True)


@pytest.mark.parametrize(
    ("formula", "observed", "options", "message"),
    [
        ("edges", CLUB, {"constraints": "bd(maxout=16)"}, "Node m33 .* degree is 17, and must be at most 16"),
        ("edges", CLUB, {"constraints": "~bd(minout=2)"}, "Node m11 .* must be at least 2"),
        ("edges", CLUB, {"constraints": "blockdiag('club')"}, "nodes m0 and m31 breaks .* blockdiag"),
        ("edges + triangle", CLUB, {"constraints": "edges"}, "hold edges constant"),
        (
            "nodefactor(club) + kstar(2) + triangle",
            CLUB,
            {"constraints": "degrees"},
            "Officer, kstar2 constant",
        ),
        ("mutual + istar(2) + ostar(2)", CHOICES, {"constraints": "odegrees"}, "hold ostar2 constant"),
        ("edges + degree(18)", CLUB, {"constraints": "bd(maxout=17)"}, "hold degree18 constant"),
        ("triangle", CLUB, {"constraints": "odegrees"}, "odegrees needs a directed network"),
        ("triangle", CLUB, {"constraints": "degres"}, "unknown constraint 'degres'. Did you mean 'degrees'"),
        (
            "triangle",
            np.where(np.eye(5, k=1), np.nan, 0),
            {"constraints": "edges", "directed": True},
            "every tie observed",
        ),
        ("edges + offset(nodematch(club))", CLUB, {"offset_coef": -np.inf}, "nodes m0 and m1 cannot exist"),
        ("edges + offset(degree(1))", CLUB, {"offset_coef": -np.inf}, "a new tie can lower, here degree1"),
        ("edges + offset(concurrent)", CLUB, {"offset_coef": -np.inf}, "cannot exist|must be 0"),
        ("edges + offset(triangle)", CLUB, {"offset_coef": np.inf}, "may be -inf"),
        ("edges + gwdegree(0.5, fixed=FALSE, cutoff=10)", CLUB, {}, "counts above 10.* larger cutoff"),
        ("edges", CLUB, {"response": "weight"}, "Valued ties are not offered"),
        ("edges", CLUB, {"target_stats": [70]}, "Target statistics .* not offered"),
    ],
)
def test_the_cause_is_named(formula, observed, options, message):
    with pytest.raises(ValueError, match=message):
        lrm.fit(lrm.ERGM(formula, **options), observed, random_seed=1)


def test_a_statistic_that_no_single_move_raises_is_not_called_extreme():
    family = lrm.ERGM("nodematch(club)", constraints="degrees")
    fit = lrm.fit(family, CLUB, random_seed=1)
    assert not fit.diagnostics["warnings"]
    assert family.statistics(family.simulate(CLUB, coef=5, as_graph=True, random_seed=1)) > family.statistics(
        CLUB
    )


@pytest.mark.parametrize("is_bounded", [True, False])
def test_degeneracy_is_still_found_beside_a_least_degree_or_a_forbidden_tie(is_bounded):
    kin = nx.Graph([("m0", "m33")])
    family = lrm.ERGM(
        "edges + triangle + offset(edgecov(kin))", offset_coef=-np.inf, edge_covariates={"kin": kin}
    )
    if is_bounded:
        family = lrm.ERGM("edges + triangle", constraints="bd(minout=1)")
    boundary = family.tracer(family.read(CLUB, None)).boundary
    assert list(boundary.is_beyond(np.array([[-3, 1], [-2, 0]]))) == [True, False]


def test_an_offset_shifts_the_estimate_by_its_coefficient():
    plain = lrm.fit(lrm.ERGM("edges + nodematch(club)"), CLUB, prior_cov=1e8)
    family = lrm.ERGM("edges + nodematch(club) + offset(edges)", offset_coef=[-np.log(34)])
    np.testing.assert_allclose(
        lrm.fit(family, CLUB, prior_cov=1e8).mean - plain.mean, [np.log(34), 0], atol=1e-5
    )


def test_blocks_and_forbidden_ties_are_the_same_model_as_separate_networks():
    parts = [
        CLUB.subgraph(x for x, own in CLUB.nodes(data="club") if own == club)
        for club in ("Mr. Hi", "Officer")
    ]
    whole = nx.union(*parts)
    apart = lrm.fit(lrm.ERGM("edges"), parts)
    families = [
        lrm.ERGM("edges", constraints="blockdiag(~club)"),
        lrm.ERGM("edges + offset(nodemix(club, levels2=2))", offset_coef=-np.inf),
    ]
    for family in families:
        np.testing.assert_allclose(lrm.fit(family, whole).mean, apart.mean, atol=1e-6)
        with pm.Model():
            pm.LRMPotential("y", family, coef=pm.Normal("coef"), observed=whole)
            result = lrm.sample(5, idata_kwargs={"log_likelihood": True}, **QUIET)
        assert result["log_likelihood"]["y"].shape[-1] == 2 * 17 * 16 / 2


def test_the_monks_bounded_fit_is_ergms(further_answers):
    listed = further_answers["monks_bounded"]
    family = lrm.ERGM(listed["formula"], constraints=listed["constraints"])
    fit = lrm.fit(family, load("samplk3_edges.csv"), random_seed=1)
    np.testing.assert_allclose((fit.mean - listed["estimate"]) / listed["se"], 0, atol=0.35)


@doubtful
def test_the_lawyers_curved_fit_is_ergmxs():
    """Its estimate is from ergmx 0.5."""
    formula = (
        "edges + nodecov('Years') + nodematch('Office') + nodematch('Practice') + gwesp(0.5, fixed=FALSE)"
    )
    fit = lrm.fit(lrm.ERGM(formula, load("lazega_nodes.csv")), load("lazega_edges.csv"), random_seed=1)
    assert fit.names[-2:] == ["coef[gwesp]", "decay[gwesp.decay]"]
    gaps = fit.mean - [-4.077, -0.014, 0.937, 0.609, 0.977, 0.769]
    np.testing.assert_allclose(gaps / np.sqrt(fit.cov.diagonal()), 0, atol=0.35)


@doubtful
def test_a_decay_that_is_given_as_a_number_is_a_fixed_one():
    results = []
    for term, given in (("gwesp(0.2)", {}), ("gwesp(fixed=FALSE)", {"decay": 0.2})):
        with pm.Model():
            coef = pm.Normal("coef", 0, 5, shape=2)
            pm.LRMPotential(
                "y", lrm.ERGM(f"edges + {term}"), coef=coef, **given, observed=CLUB, random_seed=1
            )
            results.append(lrm.sample(**QUIET).posterior["coef"].values.reshape(-1, 2))
    fixed, curved = results
    np.testing.assert_allclose((curved.mean(axis=0) - fixed.mean(axis=0)) / fixed.std(axis=0), 0, atol=0.35)
    np.testing.assert_allclose(curved.std(axis=0), fixed.std(axis=0), rtol=0.2)


def test_evidences_that_hold_other_statistics_are_not_compared():
    evidences = {}
    for constraints in ("edges", None):
        with pm.Model():
            family = lrm.ERGM("nodematch(club)" if constraints else "edges", constraints=constraints)
            pm.LRMPotential("y", family, coef=pm.Normal("coef", 0, 2), observed=CLUB, random_seed=1)
            evidences[str(constraints)] = lrm.evidence(**QUIET)
    with pytest.raises(ValueError, match="held statistics differ"):
        lrm.compare_evidence(evidences)


def test_a_simulation_keeps_what_its_network_holds():
    family = lrm.ERGM("nodematch(club)", constraints="degrees")
    graph = family.simulate(CLUB, coef=0, as_graph=True, random_seed=1)
    assert dict(graph.degree) == dict(CLUB.degree)
    assert dict(graph.nodes(data=True)) == dict(CLUB.nodes(data=True))
    assert nx.intersection(graph, CLUB).number_of_edges() < 45
    with pytest.raises(ValueError, match="simulate needs one in the place of a size"):
        family.simulate(34, coef=0)


@pytest.mark.slow
def test_a_simulation_runs_until_it_has_settled(rng):
    """A sweep seldom proposes a tie within a pair, so those take hundreds of sweeps to fill in."""
    family = lrm.ERGM("edges + nodematch(pair)", {"pair": np.arange(1000) // 2})
    early, settled = (
        family.statistics(family.simulate(coef=[-9, 10], sweeps=sweeps, random_seed=rng))[1]
        for sweeps in (40, None)
    )
    expected, sd = 500 * 0.731, np.sqrt(500 * 0.731 * 0.269)
    assert early < expected - 5 * sd
    assert settled == pytest.approx(expected, abs=4 * sd)

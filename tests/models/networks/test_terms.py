"""Each statistic against its definition on the adjacency matrix, and against ergm's values."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import comb
from support import load

import pymc_lrm as lrm
from pymc_lrm.models.networks.formula import BUILT_IN

SIZE = 9
NODES = pd.DataFrame({"g": list("bacabcabb"), "x": np.linspace(-1, 3, SIZE) ** 2})
IN = (NODES.g.to_numpy()[:, None] == ["a", "b", "c"]).astype(float)
X = NODES.x.to_numpy()
NEAR = np.abs(np.subtract.outer(range(SIZE), range(SIZE))) % 3 * 0.5
RANKS = IN @ [1, 2, 0]
ALIKE = IN @ IN.T
OTHERS = 1 - np.eye(SIZE)


def weighted(counts, decay):
    return np.exp(decay) * (1 - (1 - np.exp(-decay)) ** counts)


def tally(counts, where=1):
    """How many have the counts 0, 1 and 2."""
    return np.array([np.sum(where * (counts == k)) for k in range(3)])


# From an adjacency matrix. Those of the first kind count a symmetric one's ties twice.
EITHER = {
    "edges": lambda y: y.sum(),
    "nodematch('g')": lambda y: np.trace(IN.T @ y @ IN),
    "nodematch('g', diff=TRUE)": lambda y: np.diag(IN.T @ y @ IN),
    "nodematch('g', levels=c('a', 'c'))": lambda y: np.diag(IN.T @ y @ IN)[::2].sum(),
    "nodefactor('g')": lambda y: ((y.sum(0) + y.sum(1)) @ IN)[1:],
    "nodecov('x')": lambda y: (y.sum(0) + y.sum(1)) @ X,
    "absdiff('x')": lambda y: np.sum(y * np.abs(X[:, None] - X)),
    "absdiff('x', 2)": lambda y: np.sum(y * (X[:, None] - X) ** 2),
    "edgecov(near)": lambda y: np.sum(y * NEAR),
    "gwesp(0.7, fixed=TRUE)": lambda y: np.sum(y * weighted(y @ y, 0.7)),
    "gwesp(0)": lambda y: np.sum(y * (y @ y > 0)),
    "gwdsp(0.4)": lambda y: np.sum(OTHERS * weighted(y @ y, 0.4)),
    "twopath": lambda y: np.sum(OTHERS * (y @ y)),
    "esp(0:2)": lambda y: tally(y @ y, y),
    "dsp(0:2)": lambda y: tally(y @ y, OTHERS),
    "nsp(0:2)": lambda y: tally(y @ y, OTHERS - y),
    "gwnsp(0.4)": lambda y: np.sum((OTHERS - y) * weighted(y @ y, 0.4)),
    "transitiveties": lambda y: np.sum(y * (y @ y > 0)),
    "cyclicalties": lambda y: np.sum(y.T * (y @ y > 0)),
    "absdiffcat(~(g == 'a') + 2 * (g == 'b'))": lambda y: tally(np.abs(RANKS[:, None] - RANKS), y)[1:],
}
PARTNERS = {
    "ITP": lambda y: (y @ y).T,
    "OSP": lambda y: y @ y.T,
    "ISP": lambda y: y.T @ y,
    "RTP": lambda y: (y * y.T) @ (y * y.T),
}
UNDIRECTED = {
    **{term: lambda y, own=own: own(y) / 2 for term, own in EITHER.items()},
    "nodemix('g')": lambda y: (IN.T @ y @ IN / (1 + np.eye(3)))[np.tril_indices(3)][1:],
    "degree(0:3)": lambda y: np.bincount(y.sum(0), minlength=4)[:4],
    "isolates": lambda y: np.sum(y.sum(0) == 0),
    "kstar(c(2, 3))": lambda y: comb(y.sum(0), [[2], [3]]).sum(1),
    "gwdegree(0.6)": lambda y: weighted(y.sum(0), 0.6).sum(),
    "triangle": lambda y: np.trace(y @ y @ y) / 6,
    "sociality": lambda y: y.sum(0)[1:],
    "concurrent(by='g')": lambda y: (y.sum(0) >= 2) @ IN,
    "degree(0:2, by='g')": lambda y: np.ravel([tally(y.sum(0), level) for level in IN.T]),
    "degree(0:2, 'g', homophily=TRUE)": lambda y: tally((y * ALIKE).sum(0)),
    "degree1.5": lambda y: np.sum(y.sum(0) ** 1.5),
    "altkstar(3)": lambda y: sum((-1 / 3) ** (k - 2) * comb(y.sum(0), k).sum() for k in range(2, SIZE)),
}
DIRECTED = {
    **EITHER,
    "mutual": lambda y: np.sum(y * y.T) / 2,
    "nodemix('g')": lambda y: (IN.T @ y @ IN).T.ravel()[1:],
    "nodeifactor('g')": lambda y: (y.sum(0) @ IN)[1:],
    "nodeofactor('g', levels=TRUE)": lambda y: y.sum(1) @ IN,
    "nodeicov('x')": lambda y: y.sum(0) @ X,
    "nodeocov('x')": lambda y: y.sum(1) @ X,
    "idegree(1)": lambda y: np.sum(y.sum(0) == 1),
    "odegree(0)": lambda y: np.sum(y.sum(1) == 0),
    "isolates": lambda y: np.sum(y.sum(0) + y.sum(1) == 0),
    "istar(2)": lambda y: comb(y.sum(0), 2).sum(),
    "ostar(3)": lambda y: comb(y.sum(1), 3).sum(),
    "gwidegree(0.6)": lambda y: weighted(y.sum(0), 0.6).sum(),
    "gwodegree(0.6)": lambda y: weighted(y.sum(1), 0.6).sum(),
    "ttriple": lambda y: np.sum(y * (y @ y)),
    "ctriple": lambda y: np.trace(y @ y @ y) / 3,
    "triangle": lambda y: np.sum(y * (y @ y)) + np.trace(y @ y @ y) / 3,
    "sender": lambda y: y.sum(1)[1:],
    "receiver(nodes=TRUE)": lambda y: y.sum(0),
    "diff('x')": lambda y: np.sum(y * (X[:, None] - X)),
    "diff('x', 2, 'h-t', 'posonly')": lambda y: np.sum(y * np.maximum(X - X[:, None], 0) ** 2),
    "mutual(by='g')": lambda y: (y * y.T).sum(0) @ IN,
    "mutual(same='g')": lambda y: np.sum(y * y.T * ALIKE) / 2,
    "idegree1.5": lambda y: np.sum(y.sum(0) ** 1.5),
    "odegree1.5": lambda y: np.sum(y.sum(1) ** 1.5),
    "m2star": EITHER["twopath"],
    **{f"esp(0:2, '{x}')": lambda y, own=own: tally(own(y), y) for x, own in PARTNERS.items()},
    **{f"nsp(0:2, '{x}')": lambda y, own=own: tally(own(y), OTHERS - y) for x, own in PARTNERS.items()},
    **{
        f"gwdsp(0.4, type='{x}')": lambda y, own=own: np.sum(OTHERS * weighted(own(y), 0.4))
        for x, own in PARTNERS.items()
    },
}
MODES = {"b1": slice(5), "b2": slice(5, None)}


def of_a_mode(name, part):
    """From the rows of the adjacency matrix that are in that mode."""
    pairs, alike = OTHERS[part, part] / 2, ALIKE[part, part]
    each = {
        "#factor('g', levels=TRUE)": lambda b: b.sum(1) @ IN[part],
        "#cov('x')": lambda b: b.sum(1) @ X[part],
        "#degree(0:2)": lambda b: tally(b.sum(1)),
        "#star(2)": lambda b: comb(b.sum(1), 2).sum(),
        "#nodematch('g')": lambda b: np.sum(pairs * alike * (b @ b.T)),
        "#nodematch('g', alpha=0.5)": lambda b: np.sum(pairs * alike * (b @ b.T) ** 0.5),
        "#nodematch('g', beta=0.5)": lambda b: np.sum(b * (2 * pairs * alike @ b) ** 0.5) / 2,
        "#sociality": lambda b: b.sum(1)[1:],
        "#concurrent": lambda b: np.sum(b.sum(1) >= 2),
        "#dsp(0:2)": lambda b: tally(b @ b.T, pairs),
        "gw#degree(0.6)": lambda b: weighted(b.sum(1), 0.6).sum(),
        "gw#dsp(0.6)": lambda b: np.sum(pairs * weighted(b @ b.T, 0.6)),
    }
    return {term.replace("#", name): lambda y, own=own: own(y[part]) for term, own in each.items()}


TWO_MODES = of_a_mode("b1", MODES["b1"]) | of_a_mode("b2", MODES["b2"])
KINDS = {"undirected": UNDIRECTED, "directed": DIRECTED, "two-mode": TWO_MODES}
# From the wave before and the wave itself.
WAVES = {
    "Form(~edges + gwesp(0.7))": lambda x, y: edges_and_gwesp(x | y),
    "Persist(~edges + gwesp(0.7))": lambda x, y: edges_and_gwesp(x & y),
    "Diss(~edges + gwesp(0.7))": lambda x, y: -edges_and_gwesp(x & y),
    "Cross(~edges + gwesp(0.7))": lambda x, y: edges_and_gwesp(y),
    "Change(~edges + gwesp(0.7))": lambda x, y: edges_and_gwesp(x ^ y),
    "Change(~edges) + Form(~edges) + Diss(~dsp(0:2))": lambda x, y: np.r_[
        (x ^ y).sum(), (x | y).sum(), -EITHER["dsp(0:2)"](x & y)
    ],
    "memory": lambda x, y: np.sum(y * (2 * x - 1)),
    "memory('autoregression')": lambda x, y: np.sum(y * x),
    "memory('innovation')": lambda x, y: np.sum(y * (1 - x)),
    "memory('loss')": lambda x, y: -np.sum(y * x),
    "delrecip": lambda x, y: np.sum(y * x.T),
    "delrecip(mutuality=TRUE)": lambda x, y: np.sum(y * (2 * x.T - 1)),
}


def edges_and_gwesp(y):
    return np.array([y.sum(), EITHER["gwesp(0.7, fixed=TRUE)"](y)])


def random_matrix(rng, size, density, directed):
    ties = (rng.random((size, size)) < density) * (1 - np.eye(size, dtype=int))
    return ties if directed else np.triu(ties) + np.triu(ties).T


def test_every_term_is_checked():
    checked = {re.match(r"[\w.]+", term)[0] for term in DIRECTED | UNDIRECTED | TWO_MODES | WAVES}
    assert checked >= set(BUILT_IN)


def assert_changes(family, observed, matrix, definition):
    np.testing.assert_allclose(family.statistics(observed), definition(matrix), atol=1e-10)
    space = family.read(observed, None).states
    dyads = space.blocks.dyads_at(np.arange(space.dyads))
    changes = space.toggles(space.holding(space.observed)[0], dyads).changes
    for (i, j), change in zip(dyads, changes, strict=True):
        both = np.array([matrix, matrix])
        both[:, i, j] = both[:, *((i, j) if space.nodes.is_directed else (j, i))] = 0, 1
        np.testing.assert_allclose(change, definition(both[1]) - definition(both[0]), atol=1e-10)


@pytest.mark.parametrize(("kind", "term"), [(kind, term) for kind, terms in KINDS.items() for term in terms])
def test_statistics_and_their_changes_are_those_of_the_definition(kind, term, rng):
    family = lrm.ERGM(term, NODES, kind == "directed", edge_covariates={"near": NEAR})
    for density in (0, 0.15, 0.5, 1):
        observed = matrix = random_matrix(rng, SIZE, density, kind == "directed")
        if kind == "two-mode":
            for part in MODES.values():
                matrix[part, part] = 0
            observed = matrix[*MODES.values()]
        assert_changes(family, observed, matrix, KINDS[kind][term])


@pytest.mark.parametrize("formula", WAVES)
def test_the_statistics_of_a_wave_are_those_of_the_definition(formula, rng):
    for directed in (True, False)[: 1 if "delrecip" in formula else 2]:
        for densities in ((0.3, 0.3), (0.5, 0), (0, 0.5), (1, 0.5)):
            waves = [random_matrix(rng, SIZE, density, directed) for density in densities]

            def definition(y, earlier=waves[0], directed=directed):
                return WAVES[formula](earlier, y) / (2 - directed)

            assert_changes(lrm.ERGM(formula, directed=directed), waves, waves[1], definition)


@pytest.mark.parametrize("kind", KINDS)
def test_spellings_labels_and_values_are_rs(kind):
    listed = json.loads(Path(__file__).with_name("ergm_statistics.json").read_text())
    matrix = np.array([list(map(int, row)) for row in listed["networks"][kind]])
    for term, expected in listed["statistics"][kind].items():
        family = lrm.ERGM(term, listed["nodes"])
        found = dict(zip(family.coords(matrix)["coef_dim"], family.statistics(matrix), strict=True))
        assert list(found) == list(expected), term
        assert found == pytest.approx(expected), term


@pytest.mark.parametrize("term", ["gwesp", "gwdegree", "gwnsp"])
def test_a_curved_term_is_the_fixed_one_at_every_decay(term, rng):
    matrix = random_matrix(rng, 12, 0.4, False)
    family = lrm.ERGM(f"{term}(0.5, fixed=FALSE)")
    assert family.coords(matrix) == {"coef_dim": [term], "decay_dim": [f"{term}.decay"]}
    space = family.read(matrix, None).states
    statistics = space.statistics(space.observed)
    for decay in (0.1, 1.3):
        below, at, above = (lrm.ERGM(f"{term}({decay + x})").statistics(matrix)[0] for x in (-1e-4, 0, 1e-4))
        assert statistics @ space.decays.natural(np.array([2, decay])) == pytest.approx(2 * at)
        slopes = statistics @ space.decays.jacobian(np.array([2, decay]))
        np.testing.assert_allclose(slopes, [at, (above - below) / 1e-4], rtol=1e-6)


@pytest.mark.parametrize("size", [130, 600])
@pytest.mark.parametrize("directed", [False, True])
def test_partners_are_counted_alike_in_larger_networks(size, directed, rng):
    matrix = random_matrix(rng, size, 0.05, directed)
    expected = EITHER["gwesp(0.7, fixed=TRUE)"](1.0 * matrix) / (2 - directed)
    np.testing.assert_allclose(lrm.ERGM("gwesp(0.7)").statistics(matrix), expected)


@pytest.mark.parametrize("name", ["flomarriage", "samplike", "samplk3", "lazega"])
def test_statistics_and_labels_are_ergms(name, answers):
    listed = answers["statistics"][name]
    terms = [
        x for x in listed["formula"].split("+") if re.match(r"[\w.]+", x)[0] in set(BUILT_IN) - {"edgecov"}
    ]
    family = lrm.ERGM("+".join(terms), load(f"{name}_nodes.csv"), name.startswith("sampl"))
    edges = load(f"{name}_edges.csv")
    expected = [listed["statistics"][label] for label in family.coords(edges)["coef_dim"]]
    assert len(expected) >= 15
    np.testing.assert_allclose(family.statistics(edges), expected, rtol=1e-8)


def test_labels_name_the_levels():
    family = lrm.ERGM("nodematch(g, diff=T) + nodemix(g, levels2=2:3) + sociality(nodes=c(1, 9))", NODES)
    assert family.coords(np.zeros((SIZE, SIZE)))["coef_dim"] == [
        *("nodematch.g.a", "nodematch.g.b", "nodematch.g.c"),
        *("mix.g.a.b", "mix.g.b.b", "sociality1", "sociality9"),
    ]


def test_a_users_term_is_like_any_other(rng):
    def change(ties, i, j, values, out):
        out.add(0, (ties.out_degrees[i] == values[0] - 1) + (ties.out_degrees[j] == values[0] - 1))

    def at_least(nodes, k):
        return lrm.NetworkTerm([f"at_least{k}"], change, [k], "degrees")

    matrix = random_matrix(rng, 12, 0.25, False)
    family = lrm.ERGM("edges + at_least(3)", terms={"at_least": at_least})
    np.testing.assert_allclose(family.statistics(matrix), [matrix.sum() / 2, np.sum(matrix.sum(0) >= 3)])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edges + triangel", "unknown term 'triangel'. Did you mean 'triangle'"),
        ("edges +", "Cannot read the formula"),
        ("edges + print('ran')", "unknown term 'print'"),
        ("edges + nodecov(print('ran'))", "a term takes numbers"),
        ("edges + nodematch", "missing a required argument"),
        ("edges + nodematch('age')", "no attribute 'age'. They have g, x"),
        ("edges + nodecov('forecast')", "no attribute 'forecast'"),
        ("edges + mutual", "mutual needs a directed network"),
        ("istar(2)", "istar needs a directed network"),
        ("gwesp(fixed=TRUE)", "A fixed decay needs a value"),
        ("edges + b1star(2)", "b1star needs a two-mode network"),
        ("sum + nonzero", "Valued ties are not offered"),
        ("nodematch(g, form='sum')", "Valued ties are not offered"),
        ("L(~edges, ~a)", "Layers are not offered"),
        ("net ~ edges, target.stats=c(20)", "Target statistics .* not offered"),
        ("edges + nodecov(x):nodefactor(g)", "Interactions .* are not offered"),
        ("edges + offset(nodecov(x))", "offset_coef must have a number for each .* nodecov.x"),
        ("Form(~edges)", "a list of at least 2 waves"),
        ("Form(~Persist(~edges))", "Persist cannot stand inside Form"),
        ("degree(2*1:3)", "Put parentheses"),
        ("nodecov(~x.__class__())", "Cannot read"),
        ("gwesp(-1)", "must not be negative"),
        ("edges + edges", "edges more than once"),
        ("nodefactor(g, levels=7)", "positions or names among a, b, c"),
        ("edgecov(far)", "Pass edge_covariates"),
    ],
)
def test_a_bad_formula_names_its_cause(formula, message, capsys):
    with pytest.raises(ValueError, match=message):
        lrm.ERGM(formula, NODES).statistics(np.zeros((SIZE, SIZE)))
    assert not capsys.readouterr().out

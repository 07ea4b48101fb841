"""Each sample space against a list of its networks: in the simulator, exact posterior and evidence."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm
import pytest
from known_evidences import normal, on_grid
from scipy.special import logsumexp, softmax
from support import (
    QUIET,
    SIGMAS,
    assert_close_posterior,
    assert_frequencies,
    doubtful,
    draws_of,
    grid_moments,
)

import pymc_lrm as lrm


def matrix_of(size, ties, directed=False):
    matrix = np.zeros((size, size), int)
    matrix[*np.transpose(ties)] = 1
    return matrix if directed else matrix + matrix.T


SIX = matrix_of(6, [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (4, 5)])
BEFORE = matrix_of(6, [(0, 1), (1, 2), (1, 3), (2, 3), (0, 5), (4, 5)])
FOUR = matrix_of(4, [(0, 1), (1, 0), (1, 2), (0, 2), (2, 3), (3, 1)], directed=True)
FIVE = matrix_of(5, [(0, 1), (1, 0), (1, 2), (0, 2), (2, 3), (3, 4), (4, 2), (3, 1)], directed=True)
INCIDENCE = np.array([[1, 1, 0, 0], [1, 1, 1, 0], [0, 0, 1, 1]])
X = np.array([0, 1, 3, 0, 2, 1.0])
SCHOOL = np.array([0, 0, 0, 1, 0, 1])
IN_SCHOOLS = matrix_of(6, [(0, 1), (1, 2), (0, 2), (2, 4), (3, 5)])
FORBIDDEN = matrix_of(6, [(0, 3)])


def ties(y, weights=1):
    return np.sum(y * weights, axis=(-2, -1))


def weighted(counts, decay=0.5):
    return np.exp(decay) * (1 - (1 - np.exp(-decay)) ** counts)


def closure(y):
    return ties(y, weighted(y @ y))


def gaps(y):
    return ties(y, np.abs(X[:, None] - X)[: y.shape[-1], : y.shape[-1]])


def pair_of(first, second, times=1.0):
    return lambda y: times * np.stack([first(y), second(y)], axis=-1)


def same(axes, observed):
    return lambda y: np.all([(y.sum(k) == observed.sum(k)).all(-1) for k in axes], axis=0)


@dataclass
class Case:
    formula: str
    observed: np.ndarray
    statistics: Callable
    allowed: Callable = lambda y: np.ones(len(y), bool)
    options: dict = field(default_factory=dict)
    log_base: Callable = lambda y: 0 * ties(y)
    before: np.ndarray | None = None

    @property
    def family(self):
        size = sum(self.observed.shape) if self.observed is INCIDENCE else len(self.observed)
        nodes = {"x": np.resize(X, size), "school": np.resize(SCHOOL, size)}
        return lrm.ERGM(self.formula, nodes, **self.options)

    @property
    def data(self):
        return self.observed if self.before is None else [self.before, self.observed]

    @cached_property
    def networks(self):
        size = len(self.observed)
        is_symmetric = np.array_equal(self.observed, self.observed.T)
        is_dyad = np.tri(size, k=-1) if is_symmetric else 1 - np.eye(size)
        places = np.nonzero(np.ones(INCIDENCE.shape) if self.observed is INCIDENCE else is_dyad)
        every = np.zeros((2 ** len(places[0]), *self.observed.shape), np.int8)
        every[:, *places] = np.arange(len(every))[:, None] >> np.arange(len(places[0])) & 1
        every = every + every.transpose(0, 2, 1) if is_symmetric else every
        return every[self.allowed(every)].astype(int)

    @cached_property
    def table(self):
        """The distinct statistics, and the log of their measure."""
        distinct, kinds = np.unique(self.statistics(self.networks).round(9), axis=0, return_inverse=True)
        return distinct, np.log(np.bincount(kinds.ravel(), np.exp(self.log_base(self.networks))))

    def log_joint(self, etas):
        statistics, log_measure = self.table
        own = etas @ self.statistics(self.observed) + self.log_base(self.observed)
        return own - logsumexp(etas @ statistics.T + log_measure, axis=1) + normal(etas, 1)

    def model(self):
        with pm.Model() as model:
            coef = pm.Normal("coef", 0, 1, shape=2)
            pm.LRMPotential("y", self.family, coef=coef, observed=self.data, random_seed=1)
        return model


PLAIN = "edges + gwesp(0.5)"
HELD = "absdiff('x') + gwesp(0.5)"


def undirected(formula, constraints, allowed, observed=SIX, **options):
    statistics = pair_of(ties if formula == PLAIN else gaps, closure, 0.5)
    return Case(formula, observed, statistics, allowed, {"constraints": constraints, **options})


def directed(formula, constraints, allowed, observed=FOUR):
    statistics = pair_of(ties if formula == PLAIN else gaps, closure)
    return Case(formula, observed, statistics, allowed, {"constraints": constraints})


def shared_by_rows(y):
    return ties(weighted(y @ np.swapaxes(y, -1, -2)), np.tri(3, k=-1))


CASES = {
    "two modes": Case("edges + gwb1dsp(0.5)", INCIDENCE, pair_of(ties, shared_by_rows)),
    "two modes, degrees": Case(
        "absdiff('x') + gwb1dsp(0.5)",
        INCIDENCE,
        pair_of(lambda y: ties(y, np.abs(X[:3, None] - X[[3, 4, 5, 0]])), shared_by_rows),
        same((-1, -2), INCIDENCE),
        {"constraints": "degrees"},
    ),
    "form and persist": Case(
        "Form(~gwesp(0.5)) + Persist(~edges)",
        SIX,
        pair_of(lambda y: closure(y | BEFORE), lambda y: ties(y & BEFORE), 0.5),
        before=BEFORE,
    ),
    "change and memory": Case(
        "Change(~gwesp(0.5)) + memory",
        SIX,
        pair_of(lambda y: closure(y ^ BEFORE), lambda y: ties(y, 2 * BEFORE - 1), 0.5),
        before=BEFORE,
    ),
    "summed waves": Case(
        "Form(~edges) + Diss(~mutual)",
        FOUR,
        pair_of(lambda y: ties(y | FOUR.T), lambda y: -ties(y & np.swapaxes(y, -1, -2), FOUR & FOUR.T) / 2),
        before=FOUR.T,
    ),
    "edges": undirected(HELD, "edges", lambda y: ties(y) == 14),
    "degrees": undirected(HELD, "degrees", same([-1], SIX)),
    "directed degrees": directed(HELD, "degrees", same((-1, -2), FIVE), FIVE),
    "odegrees": directed(HELD, "odegrees", same([-1], FOUR)),
    "idegrees and a bound": directed(
        HELD, "idegrees + bd(maxout=2)", lambda y: same([-2], FOUR)(y) & (y.sum(-1) <= 2).all(-1)
    ),
    "most degrees": directed(
        PLAIN, "bd(maxout=2, maxin=2)", lambda y: ((y.sum(-1) <= 2) & (y.sum(-2) <= 2)).all(-1)
    ),
    "least degrees": undirected(
        PLAIN, "bd(minout=1, maxout=4)", lambda y: np.isin(y.sum(-1), [1, 2, 3, 4]).all(-1)
    ),
    "least out-degrees": directed(PLAIN, "bd(minout=1)", lambda y: (y.sum(-1) >= 1).all(-1)),
    "blocks": undirected(
        PLAIN, "blockdiag('school')", lambda y: ties(y, SCHOOL[:, None] != SCHOOL) == 0, IN_SCHOOLS
    ),
    "blocks and edges": undirected(
        HELD,
        "blockdiag('school') + edges",
        lambda y: (ties(y, SCHOOL[:, None] != SCHOOL) == 0) & (ties(y) == 10),
        IN_SCHOOLS,
    ),
    "offsets": Case(
        "offset(edgecov(no)) + edges + offset(kstar(2)) + gwesp(0.5) + offset(absdiff('x'))",
        SIX,
        pair_of(ties, closure, 0.5),
        lambda y: ties(y, FORBIDDEN) == 0,
        {"offset_coef": [-np.inf, -0.3, 0.2], "edge_covariates": {"no": FORBIDDEN}},
        lambda y: 0.1 * gaps(y) - 0.15 * np.sum(y.sum(-1) * (y.sum(-1) - 1), axis=-1),
    ),
    "no triangles": Case(
        "edges + absdiff('x') + offset(triangle)",
        matrix_of(6, [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4)]),
        pair_of(ties, gaps, 0.5),
        lambda y: ties(y, y @ y) == 0,
        {"offset_coef": -np.inf},
    ),
    "summed offsets": Case(
        "edges + absdiff('x') + offset(edgecov(no))",
        SIX,
        pair_of(ties, gaps, 0.5),
        lambda y: ties(y, FORBIDDEN) == 0,
        {"offset_coef": -np.inf, "edge_covariates": {"no": FORBIDDEN}},
    ),
    "degrees around forbidden ties": undirected(
        HELD + " + offset(edgecov(no))",
        "degrees",
        lambda y: same([-1], SIX)(y) & (ties(y, FORBIDDEN) == 0),
        offset_coef=-np.inf,
        edge_covariates={"no": FORBIDDEN},
    ),
}
QUICK = "two modes", "form and persist", "degrees", "most degrees", "offsets"


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_scan", [True, False])
def test_the_simulator_agrees_with_enumeration(name, is_scan, rng, monkeypatch):
    case = CASES[name]
    if not is_scan:
        monkeypatch.setattr("pymc_lrm.models.networks.chain.Chain._scanned", None)
    eta = np.array([-0.4, 0.3])
    statistics, log_measure = case.table
    simulator = case.family.tracer(case.family.read(case.data, None))
    path = simulator.run(simulator.start, eta, rng, 40_000).statistics[19::20]
    distances = np.abs(path[:, None] - statistics).sum(axis=2)
    assert distances.min(axis=1).max() < 1e-6
    seen = np.bincount(distances.argmin(axis=1), minlength=len(statistics))
    assert_frequencies(seen, softmax(statistics @ eta + log_measure))


@doubtful
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in CASES]
)
def test_the_exact_posterior_and_the_evidence_agree_with_enumeration(name):
    case = CASES[name]
    model = case.model()
    result = lrm.sample(3000, model=model, exact=True, **QUIET)
    grid = [(-5, 5, 70)] * 2
    assert_close_posterior(draws_of(result, "coef"), *grid_moments(case.log_joint, *grid))
    found = lrm.evidence(model, idata=result, **QUIET)
    assert found.error < 0.1
    assert found.log == pytest.approx(on_grid(case.log_joint, *grid), abs=SIGMAS * found.error + 0.002)


def test_a_triangle_is_reversed_though_no_swap_can(rng):
    family = lrm.ERGM(
        "edgecov(forth)", constraints="degrees", edge_covariates={"forth": np.roll(np.eye(3), 1, 1)}
    )
    simulator = family.tracer(family.read(np.roll(np.eye(3), 1, 1), None))
    path = simulator.run(simulator.start, np.array([0.2]), rng, 20_000).statistics[::10, 0]
    assert_frequencies(np.bincount((path > 0).astype(int)), softmax([0, 0.6]))


@doubtful
def test_a_curved_model_agrees_with_enumeration():
    every = Case("", SIX, ties).networks
    counts = np.stack([ties(every, every @ every == k) / 2 for k in range(5)], axis=1)
    distinct, repeats = np.unique(counts, axis=0, return_counts=True)
    observed = [ties(SIX, k == SIX @ SIX) / 2 for k in range(5)]

    def joint(x):
        etas = x[:, :1] * weighted(np.arange(5), x[:, 1:]) - 0.5
        prior = normal(x, 1) + np.log(2)
        return etas @ observed - logsumexp(etas @ distinct.T, b=repeats, axis=1) + prior

    family = lrm.ERGM("offset(edges) + gwesp(0.5, fixed=FALSE)", offset_coef=-0.5)
    with pm.Model() as model:
        coef, decay = pm.Normal("coef", 0, 1), pm.HalfNormal("decay", 1)
        pm.LRMPotential("y", family, coef=coef, decay=decay, observed=SIX, random_seed=1)
    result = lrm.sample(3000, model=model, exact=True, **QUIET)
    draws = np.stack([draws_of(result, name) for name in ("coef", "decay")], axis=-1)
    assert_close_posterior(draws, *grid_moments(joint, (-4, 4, 100), (0.02, 4.5, 113)))
    found = lrm.evidence(model, idata=result, **QUIET)
    assert found.log == pytest.approx(on_grid(joint, (-4, 4, 100), (0, 4.5, 100)), abs=SIGMAS * found.error)

"""What the rewriter proves, checked against the model's own log-density, and what it must decline."""

import re

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import graph_replace
from pytensor.tensor.optimize import root
from scipy.sparse import csr_matrix
from support import QUIET, doubtful, draws_of, poisson_counts

import pymc_lrm as lrm
from pymc_lrm.rewriter.plan import Analysis

pytestmark = [doubtful, pytest.mark.usefixtures("uncompiled")]
MIXING = np.array([[1.0, 0.5, -2.0], [0.0, 3.0, 1.0]])


def term(eta, name="y", counts=None):
    pm.LRMPotential(
        name, lrm.CMP(), eta=eta, observed=poisson_counts() if counts is None else counts, beta=1.0
    )


def normal(name="a", shape=2, **options):
    return pm.Normal(name, 0.3, 2.0, shape=shape, **options)


def two_terms():
    shared = normal("shared", ())
    term([normal("a", ()), shared])
    term([normal("b", ()), shared], "z", poisson_counts(50))


def with_dims():
    pm.modelcontext(None).add_coord("k", list("xyz"))
    term(MIXING @ pm.Normal("a", pm.Data("centre", [1.0, 2, 3], dims="k"), [1, 2, 3], dims="k"))


def tilted_uniform():
    x = pm.Uniform("x", 0, 3, shape=2)
    pm.Potential("tilt", x * np.log(0.8) + (1 - x) * np.log(0.2))
    term(x)


ANALYTIC = {
    "stack": lambda: term([normal("a", ()), 2 - normal("b", ()) / 3]),
    "slices": lambda: term(normal(shape=(3, 4))[::2, -1]),
    "indexing": lambda: term(normal(shape=3)[[2, 2]] * [1, 2]),
    "concatenation": lambda: term(pt.concatenate([normal(shape=1), pt.ones(1)])),
    "dot": lambda: term(pt.dot(MIXING, normal(shape=3)) + 1),
    "transposed dot": lambda: term(normal(shape=3) @ MIXING.T),
    "sums": lambda: term(pt.cumsum(normal(shape=(2, 3)).mean(axis=1))),
    "set": lambda: term(pt.ones(2)[1].set(normal(shape=())) + pt.zeros_like(normal("b"))),
    "reshape": lambda: term(normal(shape=(2, 1)).T.ravel()),
    "deterministic": lambda: term(pm.Deterministic("d", -pm.Deterministic("e", normal() - 1))),
    "tau": lambda: term(pm.Normal("a", 1, tau=4, shape=2, initval=[0.5, 0.5])),
    "mvnormal": lambda: term(pm.MvNormal("a", [1, 2], chol=np.array([[1, 0], [0.5, 2]]))),
    "mvnormal precision": lambda: term(
        pm.MvNormal("a", [1, 2], tau=np.array([[2, 1], [1, 2.0]]), shape=(2, 2))[1]
    ),
    "flat": lambda: term(pm.Flat("a", shape=2)),
    "lognormal": lambda: term([pm.math.log(2 * pm.LogNormal("a", 1, 2)), normal("b", ())]),
    "lognormal entry": lambda: term(pt.log(pm.LogNormal("a", 1, 2, shape=3)[1:])),
    "packaged graph": lambda: term(OpFromGraph([x := pt.dvector()], [2 * x[::-1] + 1])(normal())),
    "sparse dot": lambda: term(sparse.dot(sparse.as_sparse(csr_matrix(MIXING)), normal(shape=(3, 1)))[:, 0]),
    "structured dot": lambda: term(sparse.structured_dot(csr_matrix(MIXING), normal(shape=(3, 1)))[:, 0]),
    "einsum": lambda: term(pt.einsum("ij,j->i", MIXING, normal(shape=3))),
    "unread NaN": lambda: term(pt.where([True, False], normal(), np.array([np.nan, 1.0]))),
    "two terms": two_terms,
    "dims and data": with_dims,
}
TRUNCATED = {
    "uniform": lambda: term(pm.Uniform("a", [0, 0.5], 3)),
    "exponential": lambda: term(pm.Exponential("a", [2, 0.5])),
    "mixed": lambda: term([normal("a", ()), pm.HalfNormal("b", 0.5)]),
    "negated": lambda: term(2 - pm.HalfFlat("a", shape=2)),
    "truncated normal": lambda: term(pm.TruncatedNormal("a", 1, 2, lower=-1, upper=[2, 3])),
    "upper bound": lambda: term(pm.Truncated("a", pm.Normal.dist(1, 2), upper=1.2, shape=2)),
    "truncated exponential": lambda: term(pm.Truncated("a", pm.Exponential.dist(2), upper=1.2, shape=2)),
    "continuous bernoulli": lambda: term(lrm.ContinuousBernoulli("a", 0.8, upper=10, shape=2)),
    "tilted uniform": tilted_uniform,
}


@pytest.mark.parametrize("name", [*ANALYTIC, *TRUNCATED])
def test_the_closed_form_is_the_models_own_density(name):
    with pm.Model() as model:
        (ANALYTIC | TRUNCATED)[name]()
    assert set(lrm.explain(model).routes.values()) == {"analytic" if name in ANALYTIC else "truncated"}
    (block,), result = Analysis(model).blocks, lrm.sample(6, chains=1, model=model, **QUIET)
    structure, posterior, gaps = block.structure, block.posterior, []
    logp = model.compile_logp(jacobian=False)
    for k in range(6):
        values = {variable: draws_of(result, variable.name)[0, k] for variable in model.free_RVs}
        point = {
            model.rvs_to_values[v].name: structure.forms[v].transform.forward(x) for v, x in values.items()
        }
        theta = structure.atoms_at(values, structure.blank_atoms())[block.prior.coefficients]
        jacobian = sum(np.log(x).sum() for v, x in values.items() if v.owner.op.name == "lognormal")
        gaps.append(
            logp(point) + jacobian + 0.5 * np.sum(((theta - posterior.location) @ posterior.root) ** 2)
        )
    assert np.ptp(gaps) < 1e-6


def child_before():
    a = normal()
    pm.Poisson("other", pt.exp(a[0]), observed=[3])
    term(a)


def child_after(make):
    a = normal()
    term(a)
    make(a)


def scaled_term():
    with pm.Model(model=None):
        term([1.0, 1.0])
    a = normal()
    term(a)
    pm.Potential("twice", 2 * pm.modelcontext(None)["y"])


def root_of(value):
    x = pt.dscalar()
    return graph_replace(root(pt.exp(x) - value, x)[0], {x: pt.constant(1.0, dtype="float64")})


class DimShuffle(ViewOp):
    """It has the name of one linear Op and the parent of another."""

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.exp(inputs[0])


DECLINED = {
    "exp": (lambda: term(pt.exp(normal())), "exp"),
    "square": (lambda: term(normal() ** 2), "power 2"),
    "product with itself": (lambda: term((a := normal()) * a[::-1]), "multiplies|power"),
    "reciprocal": (lambda: term(1 / normal()), "power -1"),
    "abs": (lambda: term(abs(normal())), "negative"),
    "maximum": (lambda: term(pt.maximum(normal(), 0)), "maximum"),
    "switch": (lambda: term(pt.switch((a := normal()) > 0, a, 0)), "not linear"),
    "sort": (lambda: term(pt.sort(normal())), "Sort"),
    "cumprod": (lambda: term(pt.cumprod(normal())), "not linear"),
    "rounding": (lambda: term(normal().astype("int64")), "whole number"),
    "integer base": (lambda: term(pt.as_tensor([0, 1])[0].set(normal(shape=()))), "whole number"),
    "half precision": (lambda: term(normal().astype("float16")), "narrow number"),
    "root finder": (lambda: term([root_of(normal(shape=())), 1.0]), "Root"),
    "namesake": (lambda: term(DimShuffle()(normal())), "DimShuffle"),
    "lopsided covariance": (
        lambda: term(pm.MvNormal("a", [1, 0], cov=np.array([[0.1, 0], [0.09, 0.1]]))),
        "not symmetric",
    ),
    "log of a uniform": (lambda: term(pt.log(pm.Uniform("a", 1, 4, shape=2))), "LogNormal"),
    "plain lognormal": (lambda: term(pm.LogNormal("a", shape=2)), "other than through its log"),
    "gamma": (lambda: term(pm.Gamma("a", 2, 1, shape=2)), "not Gaussian"),
    "skewed": (lambda: term(pm.SkewNormal("a", alpha=2, shape=2)), "SkewNormal"),
    "ordered": (
        lambda: term(normal(transform=pm.distributions.transforms.ordered, initval=[0, 1])),
        "ordered",
    ),
    "log transform": (
        lambda: term(normal(transform=pm.distributions.transforms.log, initval=[1, 1])),
        "restricts",
    ),
    "narrower interval": (
        lambda: term(
            pm.Uniform("a", 0, 9, shape=2, default_transform=pm.distributions.transforms.Interval(4, 5))
        ),
        "restricts",
    ),
    "random bound": (lambda: term(pm.Uniform("a", 0, pm.HalfNormal("top"), shape=2)), "random bound"),
    "truncated with a random mean": (
        lambda: term(pm.TruncatedNormal("a", normal("m", ()), 1, lower=0, shape=2)),
        "truncated",
    ),
    "random degrees of freedom": (
        lambda: term(pm.StudentT("a", nu=pm.Gamma("nu", 2, 0.1), shape=2)),
        "random ν",
    ),
    "child before": (child_before, "also feeds other"),
    "observed child after": (
        lambda: child_after(lambda a: pm.Normal("other", a[1], observed=[1.0])),
        "also feeds other",
    ),
    "free child after": (lambda: child_after(lambda a: pm.Poisson("other", pt.exp(a))), "other"),
    "potential after": (lambda: child_after(lambda a: pm.Potential("other", 3 * a[0])), "also feeds other"),
    "rescaled term": (scaled_term, "also feeds twice"),
}


@pytest.mark.parametrize("name", DECLINED)
def test_near_misses_go_to_pymc(name):

    with pm.Model() as model:
        DECLINED[name][0]()
    plan = lrm.explain(model)
    assert set(plan.routes.values()) == {"mcmc"}
    assert re.search(DECLINED[name][1], plan.reasons["a"])
    assert plan.reasons["a"] in str(plan)


@pytest.mark.parametrize(
    ("build", "routes"),
    [
        (lambda: term(pm.Normal("a", normal("m", ()), 1, shape=2)), {"m": "gibbs", "a": "gibbs"}),
        (lambda: term(pm.Normal("a", 0, pm.HalfNormal("s"), shape=2)), {"s": "gibbs", "a": "gibbs"}),
        (lambda: term(pm.Normal("a", 0, pt.exp(normal("s", ())), shape=2)), {"s": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.Normal("a", 0, pm.LogNormal("s"), shape=2)), {"s": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.HalfNormal("a", pm.Uniform("s", 0, 5), shape=2)), {"s": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.HalfNormal("a", normal("s", ()), shape=2)), {"s": "mcmc", "a": "gibbs"}),
        (lambda: term([normal("a", ()), pt.exp(normal("b", ()))]), {"a": "gibbs", "b": "mcmc"}),
        (lambda: term(normal("b", ()) * normal()), {"b": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.HalfNormal("s") * normal()), {"s": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.Bernoulli("g", 0.5) * normal()), {"g": "mcmc", "a": "gibbs"}),
        (lambda: term(pm.Bernoulli("g", 0.5, shape=2).astype(bool) * normal()), {"g": "gibbs", "a": "gibbs"}),
        (
            lambda: term((200 * pm.Bernoulli("g", 0.5, shape=2)).astype("int8") * normal()),
            {"g": "mcmc", "a": "gibbs"},
        ),
        (
            lambda: term(normal(shape=3)[pm.DiscreteUniform("k", 0, 1) + np.arange(2)]),
            {"k": "mcmc", "a": "mcmc"},
        ),
        (lambda: (term(normal()), pm.Normal("apart")), {"a": "analytic", "apart": "mcmc"}),
        (
            lambda: (term(normal()), term(pm.Laplace("b", 0, 1, shape=2), "z")),
            {"a": "analytic", "b": "gibbs"},
        ),
    ],
)
def test_random_hyperparameters_are_never_analytic(build, routes):
    with pm.Model():
        build()
        assert lrm.explain().routes == routes


def test_the_term_survives_copying_nesting_pickling_and_do():
    with pm.Model() as model, pm.Model("inner"):
        term([normal("a", ()), normal("b", ())])
        term([normal("c", ()), 1.0], "z", poisson_counts(50))
    expected = draws_of(lrm.sample(model=model, **QUIET), "inner::c")
    for other in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        assert set(lrm.explain(other).routes.values()) == {"analytic"}
        assert draws_of(lrm.sample(model=other, **QUIET), "inner::c").mean() == pytest.approx(
            expected.mean(), abs=0.01
        )
    assert lrm.explain(pm.do(model, {"inner::b": 1.0})).routes == {
        "inner::a": "analytic",
        "inner::c": "analytic",
    }
    assert lrm.explain(pm.observe(model, {"inner::b": 1.0})).routes == {
        "inner::a": "analytic",
        "inner::c": "analytic",
    }

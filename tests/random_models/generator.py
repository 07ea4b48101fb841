"""A seed gives a recipe, and a recipe gives a model.

η is the sum of two vectors. Each has a prior, whose location and scale may be random, and passes through an
operation. Further variables and factors hang on whatever came before.
"""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor import sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import graph_replace
from pytensor.tensor.optimize import root
from scipy.sparse import csr_matrix

import pymc_lrm as lrm
from pymc_lrm.distributions.covariance import group_covariance

COUNTS = np.random.default_rng(0).poisson(3, 60)
MATRIX = np.array([[1.0, 0.4], [-0.3, 0.8]])
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
TRIANGLE = 1 - np.eye(3, dtype=int)
TRANSFORMS = pm.distributions.transforms


def _start():
    return pm.Normal.dist(0, 1)


def _lkj(name, scale):
    factor, *_ = pm.LKJCholeskyCov(f"{name}_l", n=2, eta=3, sd_dist=pm.Gamma.dist(4, 4), store_in_trace=False)
    return pm.MvNormal(name, np.zeros(2), chol=scale * factor)


def _tied(name, location, scale):
    covariance = group_covariance(scale * np.array([1.0, 0.5]), pm.Beta(f"{name}_c", 3, 2, shape=1), 2)
    return pm.MvNormal(name, location + np.zeros(2), covariance, shape=(2, 2)).sum(axis=0)


def _root(x):
    unknown = pt.dscalar()
    solution, _ = root(pt.exp(unknown) + unknown - x[0], unknown)
    return pt.stack([graph_replace(solution, {unknown: pt.constant(0.0, dtype="float64")}), x[1]])


def _packaged(x):
    inner = pt.dvector()
    return OpFromGraph([inner], [2 * inner[::-1] + 1])(x)


# Each takes a name.
LOCATIONS = {
    "fixed": lambda name: 0.0,
    "offset": lambda name: 0.4,
    "normal": lambda name: pm.Normal(name, 0.2, 0.7),
    "in a range": lambda name: pm.Uniform(name, -1, 1),
    "bent": lambda name: pt.tanh(pm.Normal(name)),
}
SCALES = {
    "fixed": lambda name: pt.constant(0.8, dtype="float64"),
    "data": lambda name: pm.Data(name, 1.3),
    "half-normal": lambda name: pm.HalfNormal(name, 0.8),
    "half-t": lambda name: pm.HalfStudentT(name, 5, 0.6),
    "variance": lambda name: pt.sqrt(pm.InverseGamma(name, 4, 2)),
    "precision": lambda name: pm.Gamma(name, 4, 3) ** -0.5,
    "nested": lambda name: pm.Exponential(name, scale=pm.Gamma(f"{name}_b", 6, 8)),
    "log-normal": lambda name: pm.LogNormal(name, 0, 0.4),
    "under a random bound": lambda name: pm.Uniform(name, 0.2, 1 + pm.Exponential(f"{name}_b", 2)),
    "count of indicators": lambda name: (1.0 + pm.Bernoulli(name, 0.4, shape=3).nonzero()[0].size) ** -1.0,
}
# Each takes a name, a location and a scale, and gives a vector of two.
PRIORS = {
    "normal": lambda name, m, s: pm.Normal(name, m, s, shape=2),
    "non-centred": lambda name, m, s: m + s * pm.Normal(name, shape=2),
    "student": lambda name, m, s: pm.StudentT(name, nu=5, mu=m, sigma=s, shape=2),
    "laplace": lambda name, m, s: pm.Laplace(name, m, s, shape=2),
    "half-normal": lambda name, m, s: m + pm.HalfNormal(name, s, shape=2),
    "exponential": lambda name, m, s: m - pm.Exponential(name, scale=s, shape=2),
    "truncated": lambda name, m, s: pm.TruncatedNormal(name, m, s, lower=-0.5, upper=2, shape=2),
    "uniform": lambda name, m, s: pm.Uniform(name, m - s, m + 2 * s, shape=2),
    "log of log-normal": lambda name, m, s: pt.log(pm.LogNormal(name, m, s, shape=2)),
    "horseshoe": lambda name, m, s: pm.Normal(name, m, s * pm.HalfCauchy(f"{name}_l", 1, shape=2)),
    "spike and slab": lambda name, m, s: (
        pm.Bernoulli(f"{name}_g", pm.Beta(f"{name}_p", 2, 2), shape=2) * pm.Normal(name, m, s, shape=2)
    ),
    "switch": lambda name, m, s: pt.switch(
        pm.Bernoulli(f"{name}_g", pm.math.sigmoid(m), shape=2), pm.Normal(name, 0, s, shape=2), 0.0
    ),
    "mvnormal": lambda name, m, s: pm.MvNormal(name, m + np.zeros(2), s * COVARIANCE),
    "lopsided": lambda name, m, s: pm.MvNormal(name, m + np.zeros(2), np.tril(COVARIANCE)),
    "lkj": lambda name, m, s: m + _lkj(name, s),
    "tied": _tied,
    "zero sum": lambda name, m, s: m + pm.ZeroSumNormal(name, s, shape=3)[1:],
    "walk": lambda name, m, s: pm.GaussianRandomWalk(name, m, s, init_dist=_start(), shape=3)[1:],
    "ar": lambda name, m, s: pm.AR(name, [pt.tanh(m + 0.5)], s, init_dist=_start(), shape=3)[1:],
    "icar": lambda name, m, s: m + pm.ICAR(name, TRIANGLE, s, zero_sum_stdev=0.1)[1:],
    "car": lambda name, m, s: pm.CAR(name, m + np.zeros(3), TRIANGLE, 0.5, s)[1:],
    "ordered": lambda name, m, s: pm.Normal(
        name, m, s, shape=2, transform=TRANSFORMS.ordered, initval=[0, 1]
    ),
    "wider interval": lambda name, m, s: pm.Uniform(name, 0, 2, shape=2, default_transform=TRANSFORMS.log),
}
OPERATIONS = {
    "none": lambda x: x,
    "reverse": lambda x: 1 - x[::-1],
    "dot": lambda x: MATRIX @ x,
    "sparse dot": lambda x: sparse.dot(sparse.as_sparse(csr_matrix(MATRIX)), x[:, None])[:, 0],
    "solve": lambda x: pt.linalg.solve(MATRIX, x),
    "sums": lambda x: pt.cumsum(x) - x.mean(),
    "set": lambda x: pt.ones(2)[1].set(x.sum()),
    "set in integers": lambda x: pt.as_tensor([0, 1])[0].set(x.sum()),
    "fill in": lambda x: pt.where([True, False], x, np.array([np.nan, 1.0])),
    "packaged": _packaged,
    "root": _root,
    "square": lambda x: 0.3 * x**2,
    "over the count of positives": lambda x: x / (1 + x[x > 0].size),
    "over its length": lambda x: x / pt.exp(x).shape[0],
}


def _bounded_child(name, parent):
    child = pm.Uniform(name, -pt.exp(0.3 * parent), pt.exp(0.3 * parent))
    pm.Normal(f"{name}_seen", child, 0.4, observed=1.0)


def _chain_of_bounds(name, parent):
    first = pm.TruncatedNormal(f"{name}_first", lower=pt.tanh(parent))
    second = pm.TruncatedNormal(name, upper=first)
    pm.Potential(f"{name}_pull", -((second - 0.5) ** 2))


# Each takes a name and a scalar made from an earlier variable.
CHILDREN = {
    "observed": lambda name, parent: pm.Normal(name, pt.tanh(parent), 0.5, observed=0.3),
    "regression": lambda name, parent: pm.Normal(name, parent + pm.Normal(f"{name}_b"), observed=0.3),
    "free": lambda name, parent: pm.Normal(name, pt.tanh(parent)),
    "potential": lambda name, parent: pm.Potential(name, -0.5 * pt.tanh(parent)),
    "bounded": _bounded_child,
    "chain of bounds": _chain_of_bounds,
    "branch": lambda name, parent: pm.Deterministic(name, pytensor.ifelse(parent > 0.5, parent, -parent)),
    "count": lambda name, parent: pm.Deterministic(name, (parent > pt.arange(3) / 2).nonzero()[0].size),
}


# Some recipes do without these, or nearly all would need NUTS.
NEEDING_NUTS = {
    *("bent", "log-normal", "under a random bound", "count of indicators"),
    *("truncated", "uniform", "lopsided", "lkj", "ordered"),
    *("set in integers", "root", "square", "over the count of positives"),
    *("observed", "regression", "free", "potential", "bounded", "chain of bounds"),
}


class Vector(NamedTuple):
    location: str
    scale: str
    prior: str
    operation: str


class Child(NamedTuple):
    kind: str
    parent: float  # how far along the earlier variables it is


class Recipe(NamedTuple):
    vectors: tuple[Vector, ...]
    children: tuple[Child, ...]
    series: bool  # with a random feedback
    nested: bool
    calibrated: bool  # so that the term reads the prior

    def mentions(self, name):
        return any(name in part for part in (*self.vectors, *self.children)) or getattr(self, name, False)


def recipe(seed):
    rng = np.random.default_rng(seed)

    tame = rng.random() < 0.3

    def pick(table, plain=0.0):
        """The first entry of a table is the plainest, and gets this much extra weight."""
        names = [name for name in table if not (tame and name in NEEDING_NUTS)]
        return names[0] if rng.random() < plain else str(rng.choice(names))

    vectors = [
        Vector(pick(LOCATIONS, 0.4), pick(SCALES), pick(PRIORS, 0.1), pick(OPERATIONS, 0.3)) for _ in "ab"
    ]
    children = [Child(pick(CHILDREN), rng.random()) for _ in range(rng.integers(3))]
    return Recipe(tuple(vectors), tuple(children), *(rng.random(3) < [0.15, 0.3, 0.3]))


def build(recipe, term_first=True):
    with pm.Model() as model:
        eta = 0.7
        for name, vector in zip("ab", recipe.vectors, strict=True):
            location = LOCATIONS[vector.location](f"{name}_m")
            scale = SCALES[vector.scale](f"{name}_s")
            eta = eta + 0.5 * OPERATIONS[vector.operation](PRIORS[vector.prior](name, location, scale))
        feedback = pm.Uniform("phi", -0.5, 0.5) if recipe.series else None
        earlier = list(model.free_RVs)

        def add_term():
            options = {"observed": COUNTS, "ratios": lrm.Direct(), "beta": 0.05}
            options |= {"observed": COUNTS[:12], "beta": "auto"} if recipe.calibrated else {}
            with pm.Model("inner") if recipe.nested else nullcontext():
                if recipe.series:
                    stacked = pt.stack([eta[0], 0.1, eta[1]])
                    pm.LRMPotential("y", lrm.CMPINGARCH(), eta=stacked, feedback=feedback, **options)
                else:
                    pm.LRMPotential("y", lrm.CMP(), eta=eta, **options)

        def add_children():
            for k, child in enumerate(recipe.children):
                parent = earlier[int(child.parent * len(earlier))]
                CHILDREN[child.kind](f"child{k}", parent.ravel()[0].astype("float64"))

        for add in (add_term, add_children) if term_first else (add_children, add_term):
            add()
    return model

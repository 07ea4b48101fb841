"""One prior on two coefficients for each kind that has a Gibbs sampler."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def makalic_schmidt(one, two):
    local = pm.InverseGamma("local", 0.5, 1 / pm.InverseGamma("psi", 0.5, 1, shape=two))
    return pm.Normal("x", 0, pt.sqrt(local * pm.InverseGamma("tau", 2, 1, shape=one)))


def one_of_each(one, two):
    parts = [
        pm.Normal("level", 1, 1, shape=one),
        pm.Bernoulli("g", 0.4, shape=one) * pm.TruncatedNormal("x", 0.5, 1, lower=0.2, shape=one),
    ]
    return pt.concatenate(parts, axis=-1)


# Each takes the shapes of a shared and of a local variable, so that it can also be drawn in bulk.
PRIORS = {
    "horseshoe": lambda one, two: pm.Normal(
        "x", 0, pm.HalfCauchy("tau", 0.7, shape=one) * pm.HalfCauchy("local", 1, shape=two)
    ),
    "non-centred horseshoe": lambda one, two: (
        pm.Normal("x", shape=two)
        * pm.HalfStudentT("local", 3, 2, shape=two)
        * pm.HalfNormal("tau", 0.5, shape=one)
    ),
    "positive horseshoe": lambda one, two: pm.HalfNormal(
        "x", pm.HalfCauchy("local", pm.HalfCauchy("tau", 0.5, shape=one), shape=two)
    ),
    "inverse gamma horseshoe": makalic_schmidt,
    "lasso": lambda one, two: pm.Laplace("x", 0.5, 1 / pm.Gamma("rate", 3, 2, shape=one), shape=two),
    "positive lasso": lambda one, two: pm.Exponential(
        "x", scale=pm.Exponential("tau", 1.5, shape=one), shape=two
    ),
    "student and half-cauchy": lambda one, two: pt.concatenate(
        [pm.StudentT("x", nu=3, mu=0.5, sigma=0.4, shape=one), pm.HalfCauchy("c", 0.5, shape=one)], axis=-1
    ),
    "cauchy": lambda one, two: pm.Cauchy("x", 0.2, 0.3, shape=two),
    "spike and slab": lambda one, two: (
        pm.Bernoulli("g", pm.Beta("p", 2, 3, shape=one), shape=two)
        * pm.Normal("x", 0, pm.HalfNormal("tau", 2, shape=one), shape=two)
    ),
    "switched slab with a mean": lambda one, two: pt.switch(
        pm.Bernoulli("g", 0.6, shape=two), pm.Normal("x", 0.7, 0.5, shape=two), 0
    ),
    "positive spike and slab": lambda one, two: (
        pm.Bernoulli("g", 0.5, shape=two) * pm.HalfNormal("x", 1.2, shape=two)
    ),
    "truncated slab": one_of_each,
    "hierarchical": lambda one, two: pm.Normal(
        "x", pm.Normal("mu", 0.5, 1, shape=one), tau=pm.Gamma("precision", 2, 0.5, shape=one), shape=two
    ),
    "non-centred hierarchical": lambda one, two: (
        pm.HalfNormal("mu", 1, shape=one) + pm.HalfNormal("tau", 1, shape=one) * pm.Normal("x", shape=two)
    ),
}


def prior_draws(name, size):
    with pm.Model() as model:
        theta = pm.Deterministic("theta", PRIORS[name]((size, 1), (size, 2)))
    variables = [*model.free_RVs, theta]
    return dict(zip([v.name for v in variables], pm.draw(variables, random_seed=5), strict=True))


def features(values):
    """Bounded functions of every variable."""
    flat = np.concatenate(list(values.values()), axis=-1)
    return np.concatenate([np.arctan(flat), np.arctan(flat) ** 2, np.arctan(flat * flat[..., -1:])], axis=-1)

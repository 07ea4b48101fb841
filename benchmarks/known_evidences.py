"""Models whose evidence is known by quadrature, enumeration or a transfer matrix, without the package.

Each function returns a model and its log evidence. The tests use them too.
"""

from itertools import combinations, product

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

import pymc_lrm as lrm

_COUNTS = np.arange(120)


def midpoints(low, high, points):
    """With the log of each one's width."""
    return low + (high - low) * (np.arange(points) + 0.5) / points, np.log((high - low) / points)


def on_grid(log_density, *ranges):
    """The log of an integral. ``log_density`` takes a matrix with a row for each point."""
    axes, widths = zip(*(midpoints(*each) for each in ranges), strict=True)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return logsumexp(log_density(points)) + sum(widths)


def normal(points, sd):
    return stats.norm.logpdf(points, 0, sd).sum(axis=-1)


def cmp_log_likelihood(counts, log_rate, dispersion):
    log_z = logsumexp(np.outer(log_rate, _COUNTS) - np.outer(dispersion, gammaln(_COUNTS + 1)), axis=1)
    return log_rate * counts.sum() - dispersion * gammaln(counts + 1).sum() - len(counts) * log_z


def few_counts():
    """Near the bound of their dispersion, where the posterior is skewed."""
    counts = np.random.default_rng(0).geometric(0.35, 25) - 1
    with pm.Model() as model:
        log_rate, dispersion = pm.Normal("log_rate", -0.5, 0.3), pm.HalfNormal("dispersion", 1)
        pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=dispersion, observed=counts)

    def joint(x):
        prior = stats.norm.logpdf(x[:, 0], -0.5, 0.3) + stats.halfnorm.logpdf(x[:, 1])
        return prior + cmp_log_likelihood(counts, *x.T)

    return model, on_grid(joint, (-2, 1.2, 160), (0, 1.6, 160))


def groups():
    """Thirty groups of four Poisson counts, each group integrated by itself."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(rng.normal(0.8, 0.5, (30, 1))), (30, 4))
    table = {"y": counts.ravel(), "g": np.repeat(np.arange(30), 4)}
    priors = {"coef": pm.Normal.dist(0, 2), "sd_g": pm.HalfNormal.dist(1)}
    model = lrm.regression("y ~ 1 + (1 | g)", pd.DataFrame(table), family="poisson", priors=priors)
    levels, width = midpoints(-3, 4, 350)
    each = stats.poisson.logpmf(counts[..., None], np.exp(levels)).sum(axis=1)

    def joint(x):
        marginals = stats.norm.pdf(levels, x[:, :1], x[:, 1:]) @ np.exp(each + width).T
        return np.log(marginals).sum(axis=1) + normal(x[:, :1], 2) + stats.halfnorm.logpdf(x[:, 1])

    return model, on_grid(joint, (0, 1.6, 60), (0.03, 1.3, 60))


def in_cells(effects, each=12):
    """Poisson counts with a log rate for each cell, and each cell's likelihood on a grid."""
    counts = np.random.default_rng(2).poisson(np.exp(effects)[:, None], (len(effects), each))
    levels, width = midpoints(-3, 3, 1200)
    likelihoods = np.exp(stats.poisson.logpmf(counts[..., None], np.exp(levels)).sum(axis=1) + width)
    family = lrm.CMPRegression(np.repeat(np.eye(len(effects)), each, axis=0))
    return family, counts, levels, likelihoods


def indicators():
    """Eight effects, each in or out with a learnt chance: a sum over 256 models."""
    family, counts, levels, likelihoods = in_cells(np.array([0, 0, 0, 0, 0.4, -0.5, 0.6, 1.0]))
    with pm.Model() as model:
        included = pm.Bernoulli("included", pm.Beta("chance", 2, 3), shape=8)
        slab = pm.Normal("slab", 0, 0.7, shape=8)
        pm.LRMPotential("y", family, coef=included * slab, dispersion=1.0, observed=counts.ravel())
    on, off = (
        np.log(likelihoods @ stats.norm.pdf(levels, 0, 0.7)),
        stats.poisson.logpmf(counts, 1).sum(axis=1),
    )
    models = np.array(list(product([0, 1], repeat=8)))
    sizes = models.sum(axis=1)
    return model, logsumexp(models @ on + (1 - models) @ off + betaln(2 + sizes, 11 - sizes) - betaln(2, 3))


def beside_a_normal_likelihood():
    """A rate that is also measured with noise, which leaves it to PyMC's samplers."""
    rng = np.random.default_rng(3)
    counts, readings = rng.poisson(3, 40), rng.normal(1.1, 0.4, 12)
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", 0, 2)
        pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=1.0, observed=counts)
        pm.Normal("readings", log_rate, pm.HalfNormal("noise", 1), observed=readings)

    def joint(x):
        total = stats.poisson.logpmf(counts, np.exp(x[:, :1])).sum(axis=1) + normal(x[:, :1], 2)
        return total + normal(readings - x[:, :1], x[:, 1:]) + stats.halfnorm.logpdf(x[:, 1])

    return model, on_grid(joint, (0.4, 1.8, 100), (0.05, 2, 100))


def ising_log_z(side, field, coupling):
    """With free edges, by a transfer matrix that adds one site at a time."""
    spins = np.array([-1.0, 1.0])
    bond = np.exp(coupling * np.outer(spins, spins))
    row = 2.0 * (np.arange(2**side)[:, None] >> np.arange(side) & 1) - 1
    within = np.exp(field * row.sum(axis=1) + coupling * np.sum(row[:, 1:] * row[:, :-1], axis=1))
    weights, total = within, 0.0
    for _ in range(side - 1):
        for _ in range(side):
            weights = (bond @ weights.reshape(2, -1)).T.ravel()
        weights = weights * within
        total += np.log(weights.max())
        weights /= weights.max()
    return total + np.log(weights.sum())


def ising(coupling, side=16):
    """Its transition is at a coupling of 0.44."""
    grid = lrm.Ising().simulate((side, side), field=0, coupling=coupling, random_seed=4, sweeps=300)
    with pm.Model() as model:
        pm.LRMPotential("y", lrm.Ising(), field=0.0, coupling=pm.Normal("coupling", 0, 1), observed=grid)
    agreement = np.sum(grid[1:] * grid[:-1]) + np.sum(grid[:, 1:] * grid[:, :-1])

    def joint(x):
        return agreement * x[:, 0] - [ising_log_z(side, 0, each) for each in x[:, 0]] + normal(x, 1)

    return model, on_grid(joint, (coupling - 0.3, coupling + 0.45, 30))


def small_network():
    """Six nodes, and so 32,768 networks."""
    graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 5), (1, 3)])
    pairs = list(combinations(range(6), 2))
    ties = np.arange(2**15)[:, None] >> np.arange(15) & 1
    sides = [[pairs.index(pair) for pair in combinations(triple, 2)] for triple in combinations(range(6), 3)]
    every = np.column_stack([ties.sum(axis=1), ties[:, sides].prod(axis=2).sum(axis=1)])
    statistics, counts = np.unique(every, axis=0, return_counts=True)
    with pm.Model() as model:
        coef = pm.Normal("coef", 0, 1, shape=2)
        pm.LRMPotential("y", lrm.ERGM("edges + triangle"), coef=coef, observed=graph, random_seed=0)

    def joint(x):
        return x @ [7, 2] - logsumexp(x @ statistics.T, b=counts, axis=1) + normal(x, 1)

    return model, on_grid(joint, (-5, 5, 120), (-5, 4, 120))


def one_coupling(items=24, rows=150):
    """Binary items that all share a field and a coupling, so that log Z is a sum over the score."""
    family = lrm.IsingNetwork()
    answers = family.simulate((rows, items), field=-0.1, coupling=0.025, random_seed=5)
    with pm.Model() as model:
        field, coupling = pm.Normal("field", 0, 1), pm.Normal("coupling", 0, 0.1)
        pm.LRMPotential("y", family, field=field, coupling=coupling, observed=answers)
    return model, on_grid(
        lambda x: score_log_likelihoods(answers, x).sum(axis=1) + normal(x, [1, 0.1]),
        (-0.3, 0.1, 80),
        (0.005, 0.045, 80),
    )


def score_log_likelihoods(answers, points):
    """By point, which is a field and a coupling, and by row."""
    items = answers.shape[1]
    ups = np.arange(items + 1)
    scores = 2 * ups - items
    energies = points @ [scores, (scores**2 - items) / 2]
    log_z = logsumexp(energies - gammaln(ups + 1) - gammaln(items - ups + 1), axis=1) + gammaln(items + 1)
    return energies[:, np.sum(answers > 0, axis=1)] - log_z[:, None]


# With the error that each is allowed.
KINDS = {
    "25 counts, near a bound": (few_counts, 0.05),
    "Beside a normal likelihood": (beside_a_normal_likelihood, 0.05),
    "30 groups": (groups, 0.15),
    "8 indicators": (indicators, 0.15),
    "Ising 16², coupling 0.25": (lambda: ising(0.25), 0.3),
    "Ising 16², coupling 0.55": (lambda: ising(0.55), 0.3),
    "Network of 6, with triangles": (small_network, 0.3),
    "24 binary items": (one_coupling, 0.3),
}

"""Data, and slow obvious versions of what the package computes."""

import re
from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit, gammaln, logsumexp, softmax
from scipy.stats import chi2

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
QUIET = {"progressbar": False, "random_seed": 1}
SIGMAS = 4.5  # Monte Carlo standard errors: a true check fails once in 150,000

doubtful = pytest.mark.filterwarnings("ignore::pymc_lrm.LRMWarning")


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not distributed with the project; it is read from ../shared if that exists")
    return SHARED / name


def python_blocks(markdown):
    return re.findall(r"^```python\n(.*?)^```", markdown, re.S | re.M)


def load(name):
    if name in ("ice.csv", "ising60.csv"):
        return np.loadtxt(shared_file(f"data/{name}"), delimiter=",", dtype=int)
    table = pd.read_csv(shared_file(f"data/{name}"))
    return table.get("count", table)


def poisson_counts(size=400):
    return np.random.default_rng(size).poisson(3.0, size)


def draws_of(result, name, group="posterior"):
    return np.asarray(result[group][name].values)


def assert_mean(draws, expected, expected_error=0.0):
    """Within Monte Carlo error. ``draws`` are by chain and draw."""
    draws = np.asarray(draws, dtype=float)
    error = draws.std() / np.sqrt(az.ess(draws, method="mean")) if np.ptp(draws) else 0.0
    assert abs(draws.mean() - expected) <= SIGMAS * np.hypot(error, expected_error) + 1e-9, (
        draws.mean(),
        expected,
    )


def assert_gaussian(draws, mean, covariance):
    """The first and second moments of draws whose last axis is the coordinate."""
    centred = draws - mean
    for i in range(len(mean)):
        assert_mean(centred[..., i], 0.0)
        for j in range(i + 1):
            assert_mean(centred[..., i] * centred[..., j], covariance[i, j])


def assert_close_posterior(draws, mean, covariance):
    """What exact draws promise: means within 0.1 standard deviations, and widths within 10%."""
    draws = np.reshape(draws, (-1, len(mean)))
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=0.1)


def assert_same_posterior(first, second, names):
    for name in names:
        one, other = (draws_of(result, name) for result in (first, second))
        for index in np.ndindex(one.shape[2:]):
            ours, theirs = one[:, :, *index], other[:, :, *index]
            for power in (1, 2):
                target = (theirs - theirs.mean()) ** power
                error = target.std() / np.sqrt(az.ess(target, method="mean"))
                assert_mean((ours - theirs.mean()) ** power, target.mean(), error)


def assert_frequencies(observed, probabilities):
    """Pearson's test, with the rare cells pooled."""
    expected = probabilities * observed.sum()
    rare = expected < 8
    observed, expected = (np.append(x[~rare], x[rare].sum()) for x in (observed, expected))
    statistic = np.sum((observed - expected) ** 2 / np.maximum(expected, 1))
    assert chi2.sf(statistic, len(observed) - 1) > 1e-5


def grid_moments(log_density, *axes):
    """The mean and covariance of a density on a grid of midpoints. Each axis is (low, high, points)."""
    mesh = np.meshgrid(*(low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in axes))
    points = np.column_stack([axis.ravel() for axis in mesh])
    weights = softmax(log_density(points))
    return weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))


def loss_density(loss, etas, beta=1.0):
    return -beta * loss.n * (np.einsum("...i,ij,...j->...", etas, loss.matrix, etas) - 2 * etas @ loss.vector)


def gaussian_posterior(loss, prior_precision, prior_mean=0.0, beta=1.0):
    covariance = np.linalg.inv(prior_precision + 2 * beta * loss.n * loss.matrix)
    mean = np.broadcast_to(prior_mean, len(covariance))
    return covariance @ (prior_precision @ mean + 2 * beta * loss.n * loss.vector), covariance


def cmp_log_probability(counts, log_rate, dispersion, states=300):
    def energy(k):
        return k * np.asarray(log_rate)[..., None] - np.asarray(dispersion)[..., None] * gammaln(k + 1)

    return energy(np.asarray(counts)[..., None])[..., 0] - logsumexp(energy(np.arange(states)), axis=-1)


def graph_statistic(x):
    pairs = [-x[i] * x[j] for i in range(len(x)) for j in range(i + 1, len(x))]
    return np.array([*x, *pairs, *-gammaln(np.asarray(x) + 1)])


def network_statistic(s):
    return np.array([*s, *(s[i] * s[j] for i in range(len(s)) for j in range(i + 1, len(s)))], dtype=float)


def neighbours_of(site, shape, periodic, diagonal=False):
    """In a fixed order, with None beyond a free boundary."""
    found = []
    for step in product((-1, 0, 1), repeat=len(shape)):
        if any(step) and (diagonal or np.abs(step).sum() == 1):
            other = np.add(site, step)
            inside = np.all((other >= 0) & (other < shape))
            found.append(tuple(other % shape) if periodic or inside else None)
    return found


def lattice_edges(shape, periodic, diagonal=False):
    pairs = (
        (site, other)
        for site in np.ndindex(shape)
        for other in neighbours_of(site, shape, periodic, diagonal)
    )
    return np.array(
        [
            [np.ravel_multi_index(end, shape) for end in pair]
            for pair in pairs
            if pair[1] and pair[0] < pair[1]
        ]
    )


def lattice_statistics(grids, edges, ising):
    """Of flattened grids."""
    first, second = grids[..., edges[:, 0]], grids[..., edges[:, 1]]
    return np.stack(
        [grids.sum(-1), (first * second).sum(-1)] if ising else [(first == second).sum(-1)], axis=-1
    )


def all_states(values, sites):
    return np.array(list(product(values, repeat=sites)))


def maximum_likelihood(statistics, observed):
    """The estimate and its covariance. ``statistics`` is (units, states, p) and ``observed`` (units, p)."""
    eta = np.zeros(observed.shape[1])

    def value(eta):
        return observed.sum(axis=0) @ eta - len(observed) * logsumexp(statistics @ eta, axis=1).mean()

    for _ in range(200):
        chances = softmax(statistics @ eta, axis=1)
        centred = statistics - chances[:, None] @ statistics
        information = (
            np.einsum("uk,uki,ukj->ij", chances, centred, centred, optimize=True)
            * len(observed)
            / len(statistics)
        )
        gradient = observed.sum(axis=0) - len(observed) * (statistics - centred)[:, 0].mean(axis=0)
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 1e-14:
            break
        while value(eta + step) < value(eta) - 1e-9:
            step /= 2
        eta += step
    return eta, np.linalg.inv(information)


def cmp_regression_fit(design, counts, largest=80, dispersion_design=None):
    design, counts = np.asarray(design, dtype=float), np.asarray(counts)
    spread = np.ones((len(counts), 1)) if dispersion_design is None else dispersion_design
    states = np.arange(largest)[:, None]
    statistics = np.concatenate([states * design[:, None], -gammaln(states + 1) * spread[:, None]], axis=2)
    return maximum_likelihood(statistics, statistics[np.arange(len(counts)), counts])


def cmp_probabilities(location, dispersion, by_mean):
    """Of the counts from 0 to 149, by the definition."""
    states = np.arange(150)

    def at(log_rate):
        return softmax(states * log_rate - dispersion * gammaln(states + 1))

    if by_mean:
        return at(brentq(lambda log_rate: np.log(at(log_rate) @ states) - location, -40, 40, xtol=1e-13))
    return at(location)


def with_zeros(weights, log_odds, truncated):
    """The probabilities of counts from 0 on, once zeros are removed and then added."""
    is_zero = np.arange(len(weights)) == 0
    weights = weights * ~(truncated & is_zero)
    return expit(log_odds) * is_zero + expit(-log_odds) * weights / weights.sum()

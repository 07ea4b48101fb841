"""The posterior of a hidden field of 3 × 4 sites, by summing over all its labellings."""

from functools import cache

import numpy as np
from scipy.special import logsumexp, softmax
from support import all_states, assert_mean, draws_of, lattice_edges

import pymc_lrm as lrm

SHAPE = 3, 4


@cache
def labellings():
    """Of two classes, with the number of agreeing edges in each."""
    states = all_states([0, 1], 12)
    first, second = lattice_edges(SHAPE, periodic=False).T
    return states, np.sum(states[:, first] == states[:, second], axis=1)


def midpoints(low, high, points):
    return low + (high - low) * (np.arange(points) + 0.5) / points


def mesh(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


class Enumerated:
    """On a grid of the field's parameters, times a grid of the others. Each has a log prior.

    ``evidence`` is the log-likelihood by point of the second grid, site and class.
    """

    def __init__(self, couplings, fields, field_prior, evidence, prior):
        states, agreements = labellings()
        energies = np.outer(couplings, agreements) + np.outer(fields + 0 * couplings, states.sum(axis=1))
        chances = softmax(energies, axis=1) * softmax(field_prior + 0 * couplings)[:, None]
        evidence = np.maximum(evidence.reshape(-1, 12, 2), -1e4)
        logs = evidence[..., 0] @ (1 - states.T) + evidence[..., 1] @ states.T + np.reshape(prior, (-1, 1))
        likelihoods = np.exp(logs - logsumexp(logs))
        total = chances.sum(axis=0) @ likelihoods.sum(axis=0)
        self.of_field = chances @ likelihoods.sum(axis=0) / total
        self.of_others = likelihoods @ chances.sum(axis=0) / total
        self.second_class = chances.sum(axis=0) * likelihoods.sum(axis=0) @ states / total

    def check(self, result, of_field, of_others):
        """Each is a list of draws, with their values on the grid."""
        key = "z_monte_carlo_error"
        error = (
            result.attrs[key] if key in result.attrs else draws_of(result, key, "sample_stats")[:, -1].max()
        )
        assert error < 0.05
        for weights, pairs in ((self.of_field, of_field), (self.of_others, of_others)):
            for draws, values in pairs:
                mean = weights @ values
                variance = weights @ (values - mean) ** 2
                assert_mean(draws, mean, error * variance**0.5)
                assert_mean((draws - mean) ** 2, variance, 2 * error * variance)
        labels = draws_of(result, "z").reshape(*draws_of(result, "z").shape[:2], 12)
        np.testing.assert_allclose(
            lrm.label_probabilities(result, "z")[..., 1].values.ravel(), labels.mean((0, 1))
        )
        for site, chance in enumerate(self.second_class):
            # A rare class may never be drawn, which leaves no error to measure.
            assert_mean(
                labels[..., site], chance, np.sqrt(chance * (1 - chance) / labels[..., 0].size + 1e-12)
            )

"""The negative binomial far from everyday values, against arithmetic of fifty digits."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy import special, stats
from support import assert_frequencies

from pymc_lrm.laws.base import Links, count_totals
from pymc_lrm.laws.distributions import RowDistributions
from pymc_lrm.laws.negative_binomial import NegativeBinomialLaw

BY_LOG_SIZE = Links(NegativeBinomialLaw, by_mean=True, log_dispersion=True)


def at(means, sizes, links=BY_LOG_SIZE):
    return RowDistributions(links, np.log(np.array(np.broadcast_arrays(means, sizes), float)))


def test_log_probabilities_and_scores_keep_their_digits():
    cases = list(
        itertools.product([1e-6, 0.7, 40, 3e5], [1e-4, 0.25, 30, 1e4, 1e11], [0, 1, 16, 17, 400, 300_000])
    )
    means, sizes, counts = np.transpose(cases)
    values, scores = at(means, sizes).with_scores(count_totals(counts))
    with mpmath.workdps(50):
        for case, value, score in zip(cases, values, scores.T, strict=True):
            mean, k, y = map(mpmath.mpf, case)
            share = k / (k + mean)
            choose = mpmath.loggamma(y + k) - mpmath.loggamma(k) - mpmath.loggamma(y + 1)
            in_size = mpmath.digamma(y + k) - mpmath.digamma(k) + mpmath.log(share) + (mean - y) / (k + mean)
            expected = (
                choose + k * mpmath.log(share) + y * mpmath.log(1 - share),
                share * (y - mean),
                k * in_size,
            )
            np.testing.assert_allclose([value, *score], np.array(expected, float), rtol=1e-8, atol=2e-8)


def test_no_overdispersion_is_the_poisson_law_and_less_is_none():
    counts = np.array([0, 3, 25, 3])
    links = BY_LOG_SIZE._replace(log_dispersion=False)
    rows = RowDistributions(links, np.array([[np.log(9.0)] * 4, [0, 0, 0, -1e-9]]))
    values, scores = rows.with_scores(count_totals(counts))
    np.testing.assert_allclose(values[:3], stats.poisson.logpmf(counts[:3], 9))
    np.testing.assert_allclose(scores[1, :3], ((counts[:3] - 9) ** 2 - counts[:3]) / 2)
    np.testing.assert_allclose(rows.cdf(counts)[:3], stats.poisson.cdf(counts[:3], 9), atol=1e-9)
    assert not np.isfinite(values[3])


@pytest.mark.parametrize(("mean", "size"), list(itertools.product([0.01, 2, 300], [0.02, 0.25, 5, 200])))
def test_the_information_of_the_size_is_its_series(mean, size):
    counts = np.arange(400_000)
    scores = special.digamma(counts + size) - special.digamma(size) - np.log1p(mean / size)
    scores += (mean - counts) / (size + mean)
    expected = stats.nbinom.pmf(counts, size, size / (size + mean)) @ (size * scores) ** 2
    assert at([mean], size).law.information[1, 1, 0] == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(("mean", "size"), [(0.01, 0.002), (3, 0.25), (3, 1e9)])
def test_positive_draws(mean, size, rng):
    draws = at(np.full(20_000, mean), size, BY_LOG_SIZE._replace(is_truncated=True)).draw(rng)
    law = stats.nbinom(size, size / (size + mean))
    assert draws.min() == 1
    assert_frequencies(
        np.bincount(np.minimum(draws, 9))[1:], np.r_[law.pmf(range(1, 9)), law.sf(8)] / law.sf(0)
    )

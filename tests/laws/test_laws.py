"""Each row's distribution, and a regression's likelihood, against sums over the counts."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import binom
from support import assert_frequencies, cmp_probabilities, with_zeros

from pymc_lrm.laws.base import Links
from pymc_lrm.laws.choice import LAWS
from pymc_lrm.laws.distributions import RowDistributions
from pymc_lrm.laws.likelihood import CountLikelihood
from pymc_lrm.laws.rows import CountRows

STATES = np.arange(150)
BY_MEAN = {
    "plain": {},
    "log dispersion": {"log_dispersion": True},
    "inflated": {"adds_zeros": True},
    "hurdle": {"log_dispersion": True, "adds_zeros": True, "is_truncated": True},
    "truncated": {"is_truncated": True},
}
VARIANTS = {
    f"{name}, {variant}": Links(law, by_mean=True, **options)
    for name, law in LAWS.items()
    for variant, options in BY_MEAN.items()
} | {"rate": Links(LAWS["cmp"]), "truncated rate": Links(LAWS["cmp"], is_truncated=True)}
pytestmark = pytest.mark.parametrize("links", VARIANTS.values(), ids=VARIANTS)


@pytest.fixture
def obvious(links):
    def at(predictors):
        location, spread = predictors[:2]
        if links.law.name == "poisson":
            chances = stats.poisson.pmf(STATES, np.exp(location))
        elif links.law.name == "negative_binomial":
            size = np.exp(spread) if links.log_dispersion else 1 / np.expm1(spread)
            odds = np.exp(location) / size
            chances = binom(STATES + size - 1, STATES) * (odds / (1 + odds)) ** STATES
        else:
            chances = cmp_probabilities(
                location, np.exp(spread) if links.log_dispersion else spread, links.by_mean
            )
        return with_zeros(chances, predictors[2] if links.adds_zeros else -np.inf, links.is_truncated)

    return at


def law_at(links, predictors, rows):
    return RowDistributions(links, np.repeat(np.array(predictors[: links.predictors])[:, None], rows, axis=1))


def slopes_of(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / 2e-5 for step in steps])


@pytest.mark.parametrize("location", [-17.0, -2.0, 1.1])
def test_probabilities_means_and_draws(links, obvious, location, rng):
    predictors = np.array([location, 0.6, -0.8])[: links.predictors]
    expected = obvious(predictors)
    law = law_at(links, predictors, 12)
    np.testing.assert_allclose(np.exp(law.log_probability(STATES[:12])), expected[:12], rtol=1e-5)
    np.testing.assert_allclose(law.cdf(STATES[:12] - 1), np.r_[0, expected.cumsum()[:11]], atol=1e-6)
    np.testing.assert_allclose(law.mean, expected @ STATES, rtol=1e-5)
    slopes = slopes_of(lambda x: np.log(obvious(x) @ STATES), predictors)
    np.testing.assert_allclose(law.log_mean_slopes[:, 0], slopes, atol=1e-5)
    draws = np.bincount(law_at(links, predictors, 5000).draw(rng), minlength=150)
    assert not draws[expected == 0].any()
    if location > -10:  # below, nearly every draw is the least count
        assert_frequencies(draws, expected)


def test_the_information_is_the_variance_of_the_score(links, obvious):
    predictors = np.array([0.4, 0.6, -0.8])[: links.predictors]
    seen = obvious(predictors) > 1e-14
    chances = obvious(predictors)[seen]
    scores = slopes_of(lambda x: np.log(obvious(x)[seen]), predictors)
    zero = obvious(predictors)[:1]
    interpolated = 1e-4 if links.law.name == "negative_binomial" else 1e-7
    found = law_at(links, predictors, 1).information(zero, 1 - zero)[..., 0]
    np.testing.assert_allclose(found, (scores * chances) @ scores.T, atol=1e-6, rtol=interpolated)


@pytest.mark.parametrize("width", [4, 900])
def test_the_likelihood_of_weighted_rows_of_which_some_are_alike(links, obvious, width, rng):
    covariates = rng.integers(2, size=(links.predictors, 40, 3)) * 0.3
    designs = [sparse.hstack([x, sparse.csr_array((40, width - 3))]) for x in covariates]
    rows = CountRows.of(links, designs, [0.2, 0.7, -0.5][: links.predictors])
    counts = rng.poisson(1.5, 40) + (links.is_truncated and not links.adds_zeros)
    weights = rng.uniform(0, 2, 40) * (rng.random(40) < 0.9)
    likelihood = CountLikelihood.of(rows, counts, weights)

    def padded(eta):
        return np.pad(eta, (0, width - 3))

    def total(eta):
        each = zip(rows.predictors(padded(eta)).T, counts, strict=True)
        return weights @ [np.log(obvious(predictors)[count]) for predictors, count in each]

    eta = np.array([0.5, -0.4, 0.9])
    value, gradient, information = likelihood.second_order(padded(eta))
    assert value == pytest.approx(total(eta), abs=1e-5)
    np.testing.assert_allclose(gradient, padded(slopes_of(total, eta)), atol=1e-3)
    each = rows.at(padded(eta)).information(weights * (counts == 0), weights * (counts > 0))
    expected = np.einsum("aij,abi,bik->jk", covariates, each, covariates)
    assert sparse.issparse(information) == (width > 4)
    np.testing.assert_allclose(sparse.csr_array(information).toarray()[:3, :3], expected, rtol=1e-6)

"""Data simulated from a large questionnaire's closed form."""

import warnings

import numpy as np
import pymc as pm
import pytest
from support import QUIET, assert_mean

import pymc_lrm as lrm


def fitted(family, answers, threshold_sd=20.0):
    with pm.Model(coords=family.coords(answers)) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coupling = pm.Normal("coupling", 0, 0.5, dims="coupling_dim")
        scale = pm.HalfNormal("scale", 5) if threshold_sd is None else threshold_sd
        threshold = pm.Normal("threshold", 0, scale, dims="threshold_dim")
        pm.LRMPotential("y", family, threshold=threshold, coupling=coupling, observed=answers)
        return lrm.sample(100, chains=2, **QUIET), model


def predicted(idata, model, draws):
    return (
        lrm.sample_posterior_predictive(idata, model, draws=draws, **QUIET).posterior_predictive["y"].values
    )


@pytest.mark.slow
def test_a_fitted_statistic_varies_by_root_two_standard_errors():
    """One for the posterior of its mean, and one for the new sample."""
    family = lrm.OrdinalNetwork(levels=3)
    answers = family.simulate((300, 24), threshold=np.tile([-1.4, -3.2], 24), coupling=0.075, random_seed=1)
    totals = answers.sum(axis=1)
    means = predicted(*fitted(family, answers), 50).sum(axis=-1).mean(axis=-1)
    scores = (means - totals.mean()) / (totals.std() / np.sqrt(300))
    assert_mean(scores, 0.0)
    assert_mean(scores**2, 2.0)


@pytest.fixture
def four_levels(rng):
    return np.digitize(0.5 * rng.normal(size=(300, 1)) + 0.87 * rng.normal(size=(300, 12)), [-0.7, 0, 0.7])


@pytest.mark.parametrize("unused", [0, 4])
def test_a_level_that_nobody_chose_stays_rare(unused, four_levels):
    family = lrm.OrdinalNetwork(levels=[0, 1, 2, 3, 4])
    assert np.mean(predicted(*fitted(family, four_levels + (unused == 0)), 5) == unused) < 1 / 300


@pytest.mark.slow
def test_thresholds_that_cannot_be_redrawn_warn(four_levels):
    idata, model = fitted(lrm.OrdinalNetwork(), four_levels, None)
    with pytest.warns(lrm.LRMWarning, match="vary too much in their totals"):
        predicted(idata, model, 1)


def test_an_unused_level_has_no_simulated_likelihood(four_levels):
    _, model = fitted(lrm.OrdinalNetwork(levels=5), four_levels)
    with pytest.raises(ValueError, match=r"some level is unused.*threshold\[0: 4\]"):
        lrm.sample(model=model, exact=True, **QUIET)

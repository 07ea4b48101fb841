"""``regression(family=)``, from the posterior to what a user does next."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import shared_file

import pymc_lrm as lrm

NB = "negative_binomial"


def counts_of(size, rows, rng, mean=3.0):
    x = rng.normal(size=rows)
    means = mean * np.exp(0.4 * x)
    y = rng.poisson(means) if size is None else rng.negative_binomial(size, size / (size + means))
    return pd.DataFrame({"x": x, "y": y})


def fitted(formula, frame, draws=500, **options):
    model = lrm.regression(formula, frame, **options)
    return lrm.sample(draws, model=model, exact=True, random_seed=1, progressbar=False), model


def flat(idata, name, group="posterior"):
    values = idata[group][name].values
    return values.reshape(-1, *values.shape[2:])


def assert_mean(idata, name, expected):
    error = az.mcse(idata, var_names=[name])[name].values
    assert np.all(np.abs(flat(idata, name).mean(axis=0) - expected) < 4 * error)


@pytest.mark.parametrize(("size", "truncated"), [(0.25, False), (None, False), (1.0, True)])
def test_the_posterior_is_that_of_quadrature(size, truncated, rng):
    y = counts_of(size, 80, rng).y.to_numpy() if size else rng.poisson(3, 80)
    y = y[y > 0] if truncated else y
    priors = {"coef": pm.Normal.dist(0, 1)}
    idata, _ = fitted("y ~ 1", {"y": y}, 1000, family=NB, truncated=truncated, priors=priors)

    location, spread = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(0.002, 4, 1000))
    k = 1 / np.expm1(spread)
    law = stats.nbinom(k, k / (k + np.exp(location)))
    values, repeats = np.unique(y, return_counts=True)
    total = np.tensordot(repeats, law.logpmf(values[:, None, None]) - truncated * law.logsf(0), 1)
    weights = special.softmax(total - location**2 / 2 - spread**2 / 8)
    assert_mean(idata, "coef", np.sum(weights * location))
    assert_mean(idata, "overdispersion", np.sum(weights * spread))
    np.testing.assert_allclose(flat(idata, "dispersion"), 1 / np.expm1(flat(idata, "overdispersion")))


def test_the_poisson_posterior_is_a_gamma(rng):
    y = rng.poisson(0.4, 30)
    flat_prior = {"coef": lambda name, dims: pm.Flat(name, dims=dims)}
    idata, _ = fitted("y ~ 1", {"y": y}, family="poisson", priors=flat_prior)
    assert list(idata.posterior.data_vars) == ["coef"]
    assert_mean(idata, "coef", special.digamma(y.sum()) - np.log(30))


@pytest.mark.parametrize("mean", [0.5, 200])
def test_near_its_poisson_limit_it_mixes_and_says_nothing(mean, rng):
    frame = counts_of(None, 400, rng, mean).assign(g=np.arange(400) % 20)
    idata, _ = fitted("y ~ x + (1 | g)", frame, 1000, family=NB)
    assert not idata.sample_stats["diverging"].any()
    assert az.ess(idata)["dispersion"] > 400
    assert np.median(flat(idata, "dispersion")) > 5 * mean


@pytest.mark.parametrize("family", ["poisson", NB])
def test_everything_that_follows_a_fit(family, rng, tmp_path):
    frame = counts_of(2.0 if family == NB else None, 300, rng).assign(w=rng.integers(1, 3, 300))
    frame["y"] *= rng.random(300) > 0.2
    options = {"dispersion": "x"} if family == NB else {}
    idata, model = fitted("y ~ x", frame, 100, family=family, zero_inflation="1", weights="w", **options)
    idata.to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")

    rows = frame.loc[frame.index.repeat(frame.w)]
    design = np.array([np.ones(len(rows)), rows.x])
    means = np.exp(flat(idata, "coef") @ design)
    law = stats.poisson(means)
    if family == NB:
        k = np.exp(flat(idata, "dispersion_coef") @ design)
        law = stats.nbinom(k, k / (k + means))
    added = special.expit(flat(idata, "zero_coef"))
    y = rows.y.to_numpy()

    pointwise = flat(lrm.compute_log_likelihood(idata, model), "y", "log_likelihood")
    np.testing.assert_allclose(pointwise, np.log(added * (y == 0) + (1 - added) * law.pmf(y)))
    predicted = lrm.predict(idata, rows, model, random_seed=1)
    np.testing.assert_allclose(flat(predicted, "y_mean", "predictions"), (1 - added) * means)
    assert flat(predicted, "y", "predictions").mean() == pytest.approx(np.mean((1 - added) * means), rel=0.02)
    effects = lrm.mean_effects(idata, model)
    np.testing.assert_allclose(
        flat(effects, "mean_ratio")[:, 0], np.exp(flat(idata, "coef")[:, 1]), rtol=1e-6
    )
    residuals = lrm.quantile_residuals(idata, model, random_seed=1).residual
    assert np.all(special.ndtr(residuals) < np.mean(added + (1 - added) * law.cdf(y), axis=0) + 0.01)
    assert np.all(
        special.ndtr(residuals) > (y > 0) * np.mean(added + (1 - added) * law.cdf(y - 1), axis=0) - 0.01
    )

    bars = lrm.plot_rootogram(idata, model, max_count=6, random_seed=1).axes[0].patches
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in bars], np.bincount(np.minimum(y, 7)))
    expected = [np.mean(added * (j == 0) + (1 - added) * law.pmf(j), axis=0).sum() for j in range(7)]
    np.testing.assert_allclose([bar.get_y() ** 2 for bar in bars[:7]], expected, atol=2)


def test_a_fixed_size(rng):
    frame = counts_of(0.5, 200, rng)
    idata, model = fitted("y ~ x", frame, 20, family=NB, priors={"dispersion": 0.5})
    means = np.exp(flat(idata, "coef") @ [np.ones(200), frame.x])
    pointwise = flat(lrm.compute_log_likelihood(idata, model), "y", "log_likelihood")
    np.testing.assert_allclose(pointwise, stats.nbinom.logpmf(frame.y, 0.5, 0.5 / (0.5 + means)))


@pytest.mark.slow
def test_a_prior_on_the_size(rng):
    y = counts_of(0.5, 60, rng).y.to_numpy()
    idata, _ = fitted("y ~ 1", {"y": y}, family=NB, priors={"dispersion": pm.Gamma.dist(8, 8), "coef": 1.0})
    k = np.linspace(0.01, 4, 2000)
    total = stats.nbinom.logpmf(y[:, None], k, k / (k + np.e)).sum(axis=0) + stats.gamma.logpdf(
        k, 8, scale=1 / 8
    )
    assert_mean(idata, "dispersion", special.softmax(total) @ k)


@pytest.mark.parametrize(
    ("family", "size", "named"),
    [
        ("cmp", 0.25, 'family="negative_binomial"'),
        ("poisson", 3, 'family="negative_binomial"'),
        ("poisson", None, 'family="cmp"'),
        (NB, None, 'family="cmp"'),
    ],
)
@pytest.mark.parametrize("hurdle", [None, "1"])
def test_counts_beyond_a_law_name_another(family, size, named, hurdle, rng):
    frame = counts_of(size, 500, rng)
    if size is None:
        frame["y"] = rng.binomial(6, 0.5, 500)
    with pytest.warns(lrm.LRMWarning, match=named):
        lrm.sample(200, model=lrm.regression("y ~ x", frame, family=family, hurdle=hurdle), random_seed=1)


def test_the_check_sees_a_heavy_tail_among_means_that_vary_widely(rng):
    x = rng.normal(size=1500)
    bursts = np.where((rng.random(1500) < 0.015) & (x < 0), 8, 1)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + x) * bursts)})
    idata, model = fitted("y ~ x", frame, 100)
    with pytest.warns(lrm.LRMWarning, match='family="negative_binomial"'):
        check = lrm.goodness_of_fit(idata, model, random_seed=1)
    assert check.table.z.idxmax() == "upper tail"
    assert "negative_binomial" in repr(check)
    assert check.table.p_value["maximum"] > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "nbinom2"}, "family must be one of 'cmp', 'negative_binomial', 'poisson'"),
        ({"family": "poisson", "dispersion": "x"}, "has no dispersion"),
        ({"family": "poisson", "priors": {"dispersion": 1}}, "this model's are coef"),
        ({"family": NB, "link": "rate"}, "is for family='cmp'"),
        ({"family": NB, "priors": {"dispersion": 1, "overdispersion": 1}}, "not both"),
    ],
)
def test_options_that_make_no_sense(options, message, rng):
    with pytest.raises(ValueError, match=message):
        lrm.regression("y ~ x", counts_of(1, 50, rng), **options)


@pytest.mark.filterwarnings("ignore:The counts are more spread than Poisson")
@pytest.mark.parametrize("name", ["salamanders_poisson", "salamanders", "salamanders_hurdle", "owls_zero"])
def test_the_fits_of_glmmtmb(name):
    fit = json.loads(shared_file("answers.json").read_text())["count_laws"]["fits"][name]
    options = {key: fit[key] for key in ("family", "hurdle", "zero_inflation") if key in fit}
    idata, _ = fitted(fit["formula"], pd.read_csv(shared_file(f"data/{fit['data']}")), 4000, **options)
    assert np.abs((flat(idata, "coef").mean(axis=0) - fit["estimate"]) / fit["se"]).max() < 0.35

"""Every Python block of the README and the manual runs, and gives what the text around it says."""

import re
import warnings
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pymc as pm
import pytest
from scipy.special import expit
from scipy.stats import chi2
from support import (
    QUIET,
    ROOT,
    assert_mean,
    assert_same_posterior,
    cmp_regression_fit,
    doubtful,
    draws_of,
    maximum_likelihood,
    python_blocks,
)

import pymc_lrm as lrm

PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def stated(page, pattern):
    """The number in a sentence of the manual, which ``pattern`` marks with #."""
    expression = re.escape(pattern).replace(r"\#", r"([\d,.]*\d)")
    return float(re.search(expression, " ".join(PAGES[page].split()))[1].replace(",", ""))


def assert_near(mean, sd, expected_mean, expected_covariance):
    """A closed form may be as far from the maximum as the manual lets smoothed counts move it."""
    promised = stated("calibration.md", "by more than # standard errors")
    np.testing.assert_allclose((mean - expected_mean) / sd, 0, atol=promised)
    # A sandwich estimates its variances from the data's fourth moments, to about a tenth here.
    np.testing.assert_allclose(sd / np.sqrt(np.diag(expected_covariance)), 1, atol=0.15)


def assert_fit_near(fit, expected):
    assert_near(fit.mean, np.sqrt(fit.cov.diagonal()), *expected)


def side_by_side(result, names):
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in map(partial(draws_of, result), names)])


def assert_draws_near(result, names, expected):
    draws = side_by_side(result, names)
    assert_near(draws.mean(axis=0), draws.std(axis=0), *expected)


def by_nuts(names, result):
    """PyMC's own chains on the model that gave a result."""
    model = next(model for model, own in names["sampled"] if own is result)
    return lrm.sample_reference(500, chains=2, cores=1, model=model, **QUIET)


def assert_finds_the_truth(mean, sd, truth):
    """Where no quick reference exists: the errors, in posterior sds, pass a χ² test at 1%."""
    assert chi2.sf(np.sum(((mean - truth) / sd) ** 2), np.size(mean)) > 0.01


def maximum_of_counts(counts):
    return cmp_regression_fit(np.ones((len(counts), 1)), counts)


def maximum_pseudo_likelihood(statistics, states):
    """``statistics`` are by site, state and parameter."""
    return maximum_likelihood(statistics, statistics[np.arange(len(states)), states])


def tallies_of_neighbours(states, classes):
    """By site and class. A state outside the classes counts for none."""
    padded = np.pad(states[..., None] == np.arange(classes), [(1, 1), (1, 1), (0, 0)]).astype(float)
    return padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]


def assert_fit_at(fit, expected):
    """In the pseudo-likelihood's own standard errors, which the promise is in. They are not the fit's."""
    mean, covariance = expected
    assert_near(fit.mean, np.sqrt(covariance.diagonal()), mean, covariance)


def readme(names):
    assert_draws_near(names["idata"], ["log_rate", "dispersion"], maximum_of_counts(names["counts"]))


def index(names):
    assert set(lrm.explain(names["model"]).routes.values()) == {"truncated"}
    readme(names)
    assert_fit_near(names["fit"], maximum_of_counts(names["counts"]))


def families(names):
    states = np.ma.filled((names["clouded"] > 0).astype(int), 2)
    down, up, unseen = np.moveaxis(tallies_of_neighbours(states, 3), -1, 0)
    used = (states < 2) & (unseen == 0)
    design = np.column_stack([np.ones(used.sum()), (up - down)[used]])
    expected = maximum_pseudo_likelihood(np.stack([-design, design], axis=1), states[used])
    assert_fit_at(lrm.fit(lrm.Ising(), names["clouded"]), expected)


def regression(names):
    idata = names["idata"]
    assert_same_posterior(idata, by_nuts(names, idata), ["coef", "zero_coef", "dispersion", "sd_clinic"])
    ratios = draws_of(names["effects"], "mean_ratio")
    kept = draws_of(idata, "coef")[:, names["effects"].posterior.draw.values, 1:]
    np.testing.assert_allclose(ratios, np.exp(kept), rtol=1e-4)  # the link is the log of the mean
    assert stated("regression.md", "exp(−0.4) = #") == round(np.exp(-0.4), 2)
    assert list(az.compare(names["fits"]).index) == ["negative_binomial", "cmp", "poisson"]
    assert set(lrm.explain(names["poisson"]).routes.values()) == {"gibbs"}
    assert_same_posterior(names["by_rate"], by_nuts(names, names["by_rate"]), ["coef", "nu", "sigma"])
    ours = lrm.sample(model=lrm.regression("visits ~ arm", names["data"][:100]), **QUIET)
    for own, theirs in (
        (draws_of(ours, "coef")[..., 1], "arm"),
        (draws_of(ours, "dispersion"), "dispersion"),
    ):
        error = own.std() / np.sqrt(az.ess(own))
        assert_mean(draws_of(names["by_bambi"], theirs).squeeze(), own.mean(), error)


def series(names):
    cases, season = names["cases"], names["season"].to_numpy()
    rows = np.column_stack(
        [np.ones(178), np.log1p(cases[1:-1]), np.log1p(cases[:-2]), season[2:180], cases[2:]]
    )
    rows = rows[~np.isnan(rows).any(axis=1)]
    mean, covariance = cmp_regression_fit(rows[:, :-1], rows[:, -1].astype(int))
    shrunk = np.linalg.inv(np.linalg.inv(covariance) + np.diag(np.array([2, 0.5, 0.5, 1, 1, 2]) ** -2.0))
    expected = shrunk @ np.linalg.solve(covariance, mean), shrunk
    assert_draws_near(names["idata"], ["intercept", "past_count", "coef", "dispersion"], expected)
    assert names["check"].passed


def questionnaires(names):
    chances = names["chances"]
    assert min(chances["party"]["vote"], chances["party"]["own views"], chances["vote"]["Clinton's"]) > 0.99
    assert names["check"].passed


def networks(names):
    match = draws_of(names["idata"], "coef")[..., 1]
    assert match.mean() == pytest.approx(stated("networks.md", "about exp(#)"), abs=0.3 * match.std())
    assert not names["check"].passed
    assert list(names["counted"]) == [78, sum(degree >= 3 for _, degree in names["club"].degree)]
    assert abs(names["conditional"].mean[1]) < np.sqrt(names["conditional"].cov[1, 1])
    draws = side_by_side(names["over_time"], ["coef"])
    assert_finds_the_truth(draws.mean(axis=0), draws.std(axis=0), [-4.5, 1.5, 1.2])
    is_tie = nx.to_numpy_array(names["waves"][-1]) > 0
    assert names["chances"].values[0][is_tie].mean() == pytest.approx(expit(draws[:, 2]).mean(), abs=0.01)


def images(names):
    draws = side_by_side(names["idata"], ["coupling", "mu", "sigma"])
    assert_finds_the_truth(draws.mean(axis=0), draws.std(axis=0), [0.95, 0, 2, 4, 0.8])
    guesses = {
        "right at #%": names["chances"].values.argmax(-1),
        "against #%": (names["image"] / 2).round().clip(0, 2),
    }
    for pattern, classes in guesses.items():
        assert 100 * np.mean(classes == names["truth"]) == pytest.approx(stated("images.md", pattern), abs=1)
    states = np.unique(names["cover"], return_inverse=True)[1].reshape(60, 60)
    tallies = tallies_of_neighbours(states, 3).reshape(-1, 3, 1)
    statistics = np.concatenate([np.broadcast_to(np.eye(3)[:, 1:], (3600, 3, 2)), tallies], axis=2)
    assert_fit_at(names["scattered"], maximum_pseudo_likelihood(statistics, states.ravel()))


def priors(names):
    assert set(re.findall(r": (\w+)", names["idata"].attrs["routes"])) == {"gibbs"}
    model = names["sampled"][0][0]
    exact = side_by_side(lrm.sample(model=model, exact=True, **QUIET), ["slopes", "nu"])
    assert_draws_near(names["idata"], ["slopes", "nu"], (exact.mean(axis=0), np.cov(exact.T)))
    assert lrm.explain(names["seasonal"]).routes == dict.fromkeys(["level", "sigma", "month", "nu"], "gibbs")


def calibration(names):
    assert names["paper"].diagnostics["coverage"] == pytest.approx(0.95, abs=0.01)
    clean, spoiled = (
        lrm.fit(lrm.CMP(), names[x], weights=lrm.PoissonWeights()) for x in ("counts", "spoiled")
    )
    assert_fit_near(spoiled, (clean.mean, clean.cov))


def custom(names):
    statistics = names["family"].statistic(np.arange(11))
    expected = maximum_likelihood(statistics[None], statistics[names["successes"]])
    assert_fit_near(lrm.fit(names["family"], names["successes"]), expected)
    x = names["readings"]
    statistics = names["Ring"]().with_each_state(np.roll(x, 1), np.roll(x, -1))
    assert_fit_at(names["ring"], maximum_pseudo_likelihood(statistics, x))


def exact_bayes(names):
    assert names["idata"].attrs["method"] == "exact"
    draws = draws_of(names["field"], "coupling")
    assert_finds_the_truth(draws.mean(), draws.std(), 0.9)
    assert names["field"].attrs["monte_carlo_error"] < stated("exact-bayes.md", "settles for up to # as")
    table = lrm.compare(names["results"])
    assert table["shift"].abs().max() < 0.3
    assert table.overlap.min() > 0.8


def which_model(names):
    factors = names["ranking"]["log_bayes_factor"]
    assert list(factors.index) == ["closure", "factions", "chance"]
    assert -factors["factions"] == pytest.approx(stated("which-model.md", "alone by # in the log"), abs=0.3)
    assert az.compare(names["fits"]).index[0] == lrm.compare_evidence(names["support"]).index[0]


def large_data(names):
    fit = lrm.fit(lrm.Potts(4, "periodic"), names["grid"])
    assert_finds_the_truth(fit.mean, np.sqrt(fit.cov.diagonal()), 0.0)


ANNOUNCED_WARNINGS = {
    "regression.md": ['family="negative_binomial"'] * 2,
    "networks.md": ["decay of gwesp uncertain"],
}
CLAIMS = {
    "README.md": readme,
    "calibration.md": calibration,
    "custom.md": custom,
    "exact-bayes.md": exact_bayes,
    "families.md": families,
    "images.md": images,
    "index.md": index,
    "large-data.md": large_data,
    "networks.md": networks,
    "priors.md": priors,
    "questionnaires.md": questionnaires,
    "regression.md": regression,
    "series.md": series,
    "which-model.md": which_model,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if python_blocks(text)])
def test_a_pages_code_runs_with_no_unannounced_warning_and_bears_out_its_text(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"sampled": []}
    sample = lrm.sample

    def recording(*arguments, model=None, **settings):
        names["sampled"].append((pm.modelcontext(model), sample(*arguments, model=model, **settings)))
        return names["sampled"][-1][1]

    monkeypatch.setattr(lrm, "sample", recording)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lrm.LRMWarning)
        for block in python_blocks(PAGES[page]):
            exec(compile(block, page, "exec"), names)
    plt.close("all")
    raised = [str(each.message) for each in caught if each.category is lrm.LRMWarning]
    announced = ANNOUNCED_WARNINGS.get(page, [])
    assert len(raised) == len(announced), raised
    assert all(part in message for part, message in zip(announced, raised, strict=True)), raised
    CLAIMS[page](names)


@doubtful
def test_a_network_is_one_site_up_to_the_stated_size(rng):
    items = int(stated("calibration.md", "questionnaire of up to # binary items"))
    assert 2**items == stated("calibration.md", "a row with at most # states")
    reasons = [
        lrm.fit(lrm.IsingNetwork(), rng.random((200, d)) < 0.5).diagnostics["ratios_reason"]
        for d in (items, items + 1)
    ]
    assert ["one site" in reason for reason in reasons] == [True, False]


@doubtful
def test_a_network_is_summed_up_to_the_stated_size(rng):
    items = int(stated("exact-bayes.md", "questionnaires of up to # binary items"))
    family = lrm.IsingNetwork()
    summed = [
        family.summed_likelihood(family.read(rng.random((9, d)) < 0.5, None)) for d in (items, items + 1)
    ]
    assert [likelihood is not None for likelihood in summed] == [True, False]


@doubtful
def test_lattices_have_the_stated_numbers_of_states():
    for neighbours, ndim, pattern in ((8, 2, ": # states with 8"), (26, 3, "neighbours, # with 26")):
        most = int(stated("large-data.md", pattern))
        grid = np.arange(3**ndim).reshape((3,) * ndim) % 2
        assert np.isfinite(lrm.fit(lrm.Potts(most, neighbours=neighbours, ndim=ndim), grid).mean).all()
        with pytest.raises(ValueError, match="too many patterns"):
            lrm.fit(lrm.Potts(most + 1, neighbours=neighbours, ndim=ndim), grid)


def test_graphs_have_about_the_stated_number_of_columns():
    columns = int(stated("large-data.md", "About # columns"))
    assert len(lrm.CMPGraph().coords(np.ones((10, columns)))["linear_dim"]) == columns
    with pytest.raises(ValueError, match=f"limit of {stated('large-data.md', 'over # GB'):g} GB"):
        lrm.CMPGraph().coords(np.ones((10, round(1.05 * columns))))


@doubtful
def test_correlated_priors_have_the_stated_size(uncompiled):
    most = int(stated("priors.md", "more than # correlated entries"))
    for length, route in ((most, "analytic"), (most + 1, "mcmc")):
        with pm.Model():
            pm.LRMPotential(
                "y", lrm.CMP(), eta=pm.ZeroSumNormal("x", shape=length)[:2], observed=[1, 2, 4], beta=1.0
            )
            assert lrm.explain().routes == {"x": route}


def test_the_readmes_headlines_are_the_manuals_figures():
    marginals = [float(x) for x in re.findall(r"^\| [^|]+ \| ([\d.]+)% \|", PAGES["calibration.md"], re.M)]
    assert len(marginals) == stated("README.md", "In # simulated settings")
    assert round(min(marginals)) == stated("README.md", "held the truth #–")
    assert round(max(marginals)) == stated("README.md", "–#% of the time")
    first_table = PAGES["performance.md"].split("\n\n| Model |")[1].split("\n\n")[0]
    ratios = [float(re.sub(r"\D", "", line.split("|")[5])) for line in first_table.splitlines()[2:]]
    assert min(ratios) == stated("README.md", "closed form is # to")
    assert max(ratios) > stated("README.md", "to over # times")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: pymc_lrm\S*\.(\w+)$", PAGES["api.md"], re.M)
    assert set(lrm.__all__) <= set(listed)

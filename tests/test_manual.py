"""Every Python block of the README and the manual runs, and gives what the text around it says."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from support import QUIET, ROOT, SIGMAS, assert_mean, doubtful, draws_of, python_blocks

import pymc_lrm as lrm

PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def stated(page, pattern):
    """The number in a sentence of the manual, which ``pattern`` marks with #."""
    expression = re.escape(pattern).replace(r"\#", r"([\d,.]*\d)")
    return float(re.search(expression, " ".join(PAGES[page].split()))[1].replace(",", ""))


def assert_covers(result, **truths):
    for name, truth in truths.items():
        draws = draws_of(result, name)
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - truth) < SIGMAS * draws.std(axis=(0, 1)))


def assert_fit_covers(fit, truth):
    assert np.all(np.abs(fit.mean - truth) < SIGMAS * np.sqrt(fit.cov.diagonal()))


def readme(names):
    assert_covers(names["idata"], log_rate=1.4, dispersion=0.75)


def index(names):
    assert set(lrm.explain(names["model"]).routes.values()) == {"truncated"}
    assert_covers(names["idata"], log_rate=1.4, dispersion=0.75)
    assert_fit_covers(names["fit"], [1.4, 0.75])


def families(names):
    assert_fit_covers(lrm.fit(lrm.Ising(), names["clouded"]), [0.1, 0.3])


def regression(names):
    assert_covers(names["idata"], coef=[0.5, 0.02, -0.4], zero_coef=np.log(0.15 / 0.85), sd_clinic=0.3)
    assert_covers(names["effects"], mean_ratio=[np.exp(0.02), stated("regression.md", "exp(−0.4) = #")])
    assert set(lrm.explain(names["poisson"]).routes.values()) == {"gibbs"}
    assert_covers(names["by_rate"], coef=[2, 0.4], nu=1.5)
    ours = lrm.sample(model=lrm.regression("visits ~ arm", names["data"][:100]), **QUIET)
    for own, theirs in (
        (draws_of(ours, "coef")[..., 1], "arm"),
        (draws_of(ours, "dispersion"), "dispersion"),
    ):
        assert_mean(draws_of(names["by_bambi"], theirs).squeeze(), own.mean(), own.std() / 30)


def series(names):
    assert_covers(names["idata"], intercept=0.3, past_count=[0.3, 0.1], coef=[0.35, 0], dispersion=0.7)
    assert names["check"].passed


def questionnaires(names):
    chances = names["chances"]
    assert min(chances["party"]["vote"], chances["party"]["own views"], chances["vote"]["Clinton's"]) > 0.99
    assert names["check"].passed


def networks(names):
    match = draws_of(names["idata"], "coef")[..., 1]
    assert match.mean() == pytest.approx(stated("networks.md", "about exp(#)"), abs=0.3 * match.std())
    assert not names["check"].passed
    assert list(names["counted"]) == [78, sum(degree >= 2 for _, degree in names["club"].degree)]


def images(names):
    assert_covers(names["idata"], coupling=0.95, mu=[0, 2, 4], sigma=0.8)
    guesses = {
        "right at #%": names["chances"].values.argmax(-1),
        "against #%": (names["image"] / 2).round().clip(0, 2),
    }
    for pattern, classes in guesses.items():
        assert 100 * np.mean(classes == names["truth"]) == pytest.approx(stated("images.md", pattern), abs=1)
    assert_fit_covers(names["scattered"], np.log([3.5, 0.5, 1]))


def priors(names):
    assert set(re.findall(r": (\w+)", names["idata"].attrs["routes"])) == {"gibbs"}
    assert_covers(names["idata"], slopes=[0.4, *[0] * 7], nu=1.0)
    assert lrm.explain(names["seasonal"]).routes == dict.fromkeys(["level", "sigma", "month", "nu"], "gibbs")


def calibration(names):
    assert names["paper"].diagnostics["coverage"] == pytest.approx(0.95, abs=0.01)
    assert_fit_covers(lrm.fit(lrm.CMP(), names["spoiled"], weights=lrm.PoissonWeights()), [1.4, 1.25])


def custom(names):
    assert_fit_covers(lrm.fit(names["family"], names["successes"]), [0.1, 0.5])
    assert_fit_covers(names["ring"], [0.3, 0.6])


def exact_bayes(names):
    assert names["idata"].attrs["method"] == "exact"
    assert_covers(names["field"], coupling=0.9)
    assert names["field"].attrs["monte_carlo_error"] < stated("exact-bayes.md", "settles for up to # as")
    table = lrm.compare(names["results"])
    assert table["shift"].abs().max() < 0.3
    assert table.overlap.min() > 0.8


def large_data(names):
    assert_fit_covers(lrm.fit(lrm.Potts(4, "periodic"), names["grid"]), 0.0)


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
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if python_blocks(text)])
def test_a_pages_code_runs_without_warnings_and_bears_out_its_text(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in python_blocks(PAGES[page]):
        exec(compile(block, page, "exec"), names)
    plt.close("all")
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

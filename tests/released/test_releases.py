"""Programs written against a release keep working, and what they stored still opens."""

import json
import re
import runpy
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import support
import xarray as xr
from support import QUIET, draws_of, python_blocks

import pymc_lrm as lrm

RELEASE = Path(__file__).parent / "be38e58"
STORED = runpy.run_path(str(Path(__file__).parent / "stored_model.py"))
_, *SECTIONS = re.split(r"^## (\S+)$", (RELEASE / "manual.md").read_text(), flags=re.M)
PAGES = dict(zip(SECTIONS[::2], SECTIONS[1::2], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_released_manual_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in python_blocks(PAGES[page]):
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    assert names["lrm"] is lrm


def test_released_arguments_keep_their_names_places_and_defaults():
    today = STORED["signatures"]()
    for name, arguments in json.loads((RELEASE / "signatures.json").read_text()).items():
        positional = [argument for argument in arguments if "POSITIONAL" in argument]
        assert today[name][: len(positional)] == positional, name
        assert set(arguments) <= set(today[name]), name


@pytest.mark.parametrize("file", ["pymc5.nc", "pymc6.nc"])
def test_a_stored_result_opens_whole_and_can_be_used(file):
    stored = az.from_netcdf(RELEASE / file)
    model = STORED["build"]()
    fresh = lrm.sample(model=model, idata_kwargs={"log_likelihood": True}, **QUIET)

    assert set(xr.open_groups(RELEASE / file)) == {
        "/",
        "/posterior",
        "/observed_data",
        "/constant_data",
        "/log_likelihood",
    }
    assert set(stored.posterior.attrs) - {"arviz_version"} <= set(fresh.posterior.attrs)
    assert stored.posterior.attrs["visits_beta"] == pytest.approx(fresh.attrs["visits_beta"])
    np.testing.assert_array_equal(draws_of(stored, "visits", "observed_data"), STORED["VISITS"])

    shifts = lrm.compare({"stored": stored, "fresh": fresh})["shift"]
    assert "coef[dose]" in shifts.index
    assert shifts.abs().max() < support.SIGMAS / np.sqrt(40)

    before = {name: draws_of(stored, name, "log_likelihood").copy() for name in ("visits", "series")}
    lrm.compute_log_likelihood(stored, model)
    for name, values in before.items():
        np.testing.assert_allclose(draws_of(stored, name, "log_likelihood"), values)

    means = draws_of(lrm.predict(stored, STORED["DESIGN"], model), "visits_mean", "predictions")
    assert means.mean() == pytest.approx(STORED["VISITS"].mean(), rel=0.03)
    assert draws_of(lrm.forecast(stored, 3, model), "series", "predictions").shape == (2, 20, 3)
    simulated = lrm.sample_posterior_predictive(stored, model, **QUIET)
    assert draws_of(simulated, "series", "posterior_predictive").shape == (2, 20, 240)

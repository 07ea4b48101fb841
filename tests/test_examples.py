"""Every example runs, and prints the estimates that the manual reports for it."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest
from support import ROOT, SHARED, shared_file

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_lrm.LRMWarning")]
SCRIPTS = [script.stem for script in sorted((ROOT / "examples").glob("*.py")) if script.stem != "common"]
SECTIONS = (ROOT / "docs" / "examples.md").read_text().split("\n## ")[1:]
WITHOUT_CHAINS = ("ising", "robust_weights", "sensitivity")  # run in full, and so match to the last digit
ESTIMATE = re.compile(r"(-?\d+\.\d+) \((\d+\.\d+)\)")


def estimates(markdown):
    """For each row of its tables, from the row's labels to its means and standard deviations."""
    found = {}
    for line in markdown.splitlines():
        if line.startswith("|") and (first := ESTIMATE.search(line)):
            found[line[: first.start()]] = [tuple(map(float, pair)) for pair in ESTIMATE.findall(line)]
    return found


def percentages(markdown):
    return [
        float(share)
        for row in re.findall(r"^\|.*", markdown, re.M)
        for share in re.findall(r"([\d.]+)%", row)
    ]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *data):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(
            sys, "argv", [name, *data, "--out", ".", *["--quick"] * (name not in WITHOUT_CHAINS)]
        )
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        return capsys.readouterr().out

    return run


def section_of(name):
    """Its part of the manual, and the data file that it names."""
    for section in SECTIONS:
        if command := re.search(rf"`{name}\.py ?(\S*?)`", section):
            return section, command[1]
    return None, ""


@pytest.mark.parametrize("name", [name for name in SCRIPTS if section_of(name)[0]])
def test_the_manual_reports_what_an_example_prints(name, run):
    section, file = section_of(name)
    output = run(name, *([str(shared_file(f"data/{file}"))] if file else []))
    printed = estimates(output)
    assert printed.keys() == estimates(section).keys()
    # Short chains give an effective size near 80, so 4.5 standard errors are half an sd, and 35% of one.
    mean_share, sd_share = (0.0, 0.0) if name in WITHOUT_CHAINS else (0.5, 0.35)
    for label, reported in estimates(section).items():
        for (mean, sd), (own_mean, own_sd) in zip(reported, printed[label], strict=True):
            assert abs(own_mean - mean) <= mean_share * sd + 0.0011, label
            assert abs(own_sd - sd) <= sd_share * sd + 0.0011, label
    assert printed or percentages(output) == pytest.approx(percentages(section), abs=5)


@pytest.mark.parametrize("name", [name for name in SCRIPTS if section_of(name)[1] or not section_of(name)[0]])
def test_an_example_runs_without_the_real_data(name, run):
    if name == "potts" and SHARED.exists():
        pytest.skip("it takes half a minute, and has run on the real data")
    assert re.search(r"\d\.\d\d", run(name))

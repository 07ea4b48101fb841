"""Regressions with group effects: beside glmmTMB (Debian: r-cran-glmmtmb), and as the groups grow.

The first table needs a folder with salamanders.csv and owls.csv, which are glmmTMB's own data sets.
"""

import argparse
import resource
import shutil
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from timing import duration, header, row, worst_mixing

import pymc_lrm as lrm

SALAMANDERS = "count ~ spp + mined + (1 | site)"
OWLS = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(logBroodSize) + (1 | Nest)"
REAL = {
    "Salamanders": ("salamanders.csv", SALAMANDERS, None),
    "Salamanders, added zeros": ("salamanders.csv", SALAMANDERS, "mined"),
    "Owls, added zeros": ("owls.csv", OWLS, "1"),
}
SEEDS = 5
R_CODE = """
suppressMessages(library(glmmTMB))
table <- read.csv("{path}")
cat(system.time(glmmTMB({formula}, table, ziformula = ~{zeros}, family = compois))[["elapsed"]])
"""
TRUTH = {"coef": [1.0, 0.3], "dispersion": 1.2, "sd_g": 0.5}


class Timed(NamedTuple):
    seconds: float
    result: Any


def ours(formula: str, table: pd.DataFrame, zeros: str | None, seed: int) -> Timed:
    start = time.perf_counter()
    model = lrm.regression(formula, table, zero_inflation=zeros)
    result = lrm.sample(model=model, random_seed=seed, progressbar=False)
    assert result.attrs["method"] == "exact"
    return Timed(time.perf_counter() - start, result)


def beside_glmmtmb(folder: Path) -> None:
    header("Model", "Exact posterior", "Least ESS", "Most R-hat", "glmmTMB's estimate", "Ratio")
    for name, (file, formula, zeros) in REAL.items():
        runs = [ours(formula, pd.read_csv(folder / file), zeros, seed) for seed in range(1 + SEEDS)][1:]
        sizes, r_hats = np.transpose([worst_mixing(run.result) for run in runs])
        elapsed = float(np.median([run.seconds for run in runs]))
        code = R_CODE.format(path=folder / file, formula=formula, zeros=zeros or 0)
        theirs = float(subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout)
        mixing = (
            f"{np.median(sizes):,.0f} ({sizes.min():,.0f})",
            f"{np.median(r_hats):.3f} ({r_hats.max():.3f})",
        )
        row(name, duration(elapsed), *mixing, duration(theirs), f"{theirs / elapsed:.0f}")


def simulated(groups: int, each: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(np.arange(groups), each), "x": rng.normal(size=groups * each)})
    log_means = np.polyval(TRUTH["coef"][::-1], table.x) + rng.normal(0, TRUTH["sd_g"], groups)[table.g]
    law = lrm.ConwayMaxwellPoisson.dist(mu=np.exp(log_means), dispersion=TRUTH["dispersion"])
    return table.assign(y=pm.draw(law, random_seed=rng))


def one_size(table: pd.DataFrame) -> list[str]:
    """In a process of its own, so that the memory is its own."""
    ours("y ~ x + (1 | g)", table[:1500], None, 0)
    seconds, result = ours("y ~ x + (1 | g)", table, None, 1)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    ends = {name: np.quantile(result.posterior[name], [0.025, 0.975], axis=(0, 1)) for name in TRUTH}
    intervals = [*ends["coef"].T, ends["dispersion"], ends["sd_g"]]
    size, r_hat = worst_mixing(result, list(TRUTH))
    cells = [duration(seconds), f"{gigabytes:.1f} GB", f"{size:,.0f}", f"{r_hat:.3f}"]
    return cells + [f"{low:.3f}–{high:.3f}" for low, high in intervals]


def growth() -> None:
    header("Groups × rows", "Time", "Memory", "ESS", "R-hat", "Intercept 1", "Slope 0.3", "ν 1.2", "sd 0.5")
    for groups, each in ((1000, 10), (10_000, 10), (10_000, 3)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row(f"{groups:,} × {each}", *pool.submit(one_size, simulated(groups, each)).result())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--no-growth", action="store_true")
    arguments = parser.parse_args()
    if arguments.folder is None or shutil.which("Rscript") is None:
        print("Without the data and R, glmmTMB was not run.")
    else:
        beside_glmmtmb(arguments.folder.resolve())
    if not arguments.no_growth:
        growth()

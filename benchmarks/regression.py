"""CMP regression with 10 covariates, against glmmTMB's ``compois`` (Debian: r-cran-glmmtmb).

glmmTMB models the log of the mean and this package the log of the rate, so only times and fitted means
are comparable.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import duration, header, row, seconds

import pymc_lrm as lrm

R_SCRIPT = """
library(glmmTMB)
table <- read.table(commandArgs(TRUE)[1])
elapsed <- system.time(fit <- glmmTMB(reformulate(names(table)[-1], "V1"), table, family = compois))
cat(elapsed[["elapsed"]], fitted(fit))
"""


def data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 10))])
    coef = np.r_[1.2, np.linspace(-0.12, 0.12, 10)]
    return design, lrm.CMPRegression(design).simulate(coef=coef, dispersion=0.8, random_seed=rng)


def time_fit(design: np.ndarray, counts: np.ndarray) -> float:
    return seconds(lambda: lrm.fit(lrm.CMPRegression(design), counts), 7)


def glmmtmb(design: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "fit.R")
        table = Path(folder, "table.txt")
        script.write_text(R_SCRIPT)
        np.savetxt(table, np.column_stack([counts, design[:, 1:]]))
        output = subprocess.run(["Rscript", script, table], capture_output=True, check=True).stdout
    elapsed, *means = map(float, output.split())
    return elapsed, np.array(means)


if __name__ == "__main__":
    header("Rows", "lrm.fit", "For each row")
    for rows in (4_500, 45_000, 450_000):
        elapsed = time_fit(*data(rows))
        row(f"{rows:,}", duration(elapsed), f"{1e6 * elapsed / rows:.1f} µs")
    if shutil.which("Rscript") is None:
        print("\nR is not installed, so glmmTMB was not run.")
    else:
        design, counts = data(2000)
        family = lrm.CMPRegression(design)
        ours = time_fit(design, counts)
        theirs, means = glmmtmb(design, counts)
        gaps = np.abs(family.mean(eta=lrm.fit(family, counts).mean) / means - 1)
        header("Rows", "lrm.fit", "glmmTMB", "Ratio", "Fitted means differ by: median, most")
        row(
            "2,000",
            duration(ours),
            duration(theirs),
            f"{theirs / ours:,.0f}",
            f"{np.median(gaps):.2%}, {gaps.max():.1%}",
        )

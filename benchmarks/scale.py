"""Time and memory on large data, and how they grow in n, d and p."""

import resource
import time
import warnings
from functools import partial

import numpy as np
from timing import duration, header, peak_megabytes, row, seconds

import pymc_lrm as lrm

rng = np.random.default_rng(0)


def wide_graph() -> None:
    """First, so that the process's peak memory is its own."""
    counts = rng.poisson(4, (1000, 100))
    header("Count graph, d = 100, p = 5,150, n = 1,000", "Time", "Peak memory of the process")
    for name, options in (("default", {}), ("Laplace, β = 1", {"ratios": lrm.Laplace(0.1), "beta": 1.0})):
        start = time.perf_counter()
        assert np.isfinite(lrm.fit(lrm.CMPGraph(), counts, **options).cov).all()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(name, duration(time.perf_counter() - start), f"{peak:.1f} GB")


def against_bincount() -> None:
    grid = np.tile(
        lrm.Potts(4, "periodic").simulate((250, 250), coupling=0.9, random_seed=0).astype(np.uint8), (40, 40)
    )
    counts = np.tile(
        lrm.CMP().simulate(10**6, log_rate=1.4, dispersion=0.75, random_seed=0).astype(np.uint8), 100
    )
    header("10⁸ uint8 values (100 MB)", "lrm.fit", "np.bincount", "Ratio", "Extra memory")
    for name, family, data in (("Potts lattice", lrm.Potts(), grid), ("CMP counts", lrm.CMP(), counts)):
        job = partial(lrm.fit, family, data)
        ours = seconds(job)
        theirs = seconds(partial(np.bincount, data.ravel()))
        row(name, duration(ours), duration(theirs), f"{ours / theirs:.2f}", f"{peak_megabytes(job):.0f} MB")


def graph(rows: int, nodes: int) -> float:
    return seconds(partial(lrm.fit, lrm.CMPGraph(), rng.poisson(5, (rows, nodes))))


def regression(rows: int, covariates: int) -> float:
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, covariates))])
    counts = rng.poisson(np.exp(1 + 0.3 * design[:, 1]))
    return seconds(lambda: lrm.fit(lrm.CMPRegression(design), counts))


def ising(sites: int) -> float:
    return seconds(partial(lrm.fit, lrm.Ising(), rng.random((300, sites // 300)) < 0.5))


def growth() -> None:
    header("Ten times the", "From", "Time", "To", "Time", "Ratio")
    for name, timer, small, large in (
        ("sites of an Ising lattice", ising, 90_000, 900_000),
        ("rows of a regression, 10 covariates", partial(regression, covariates=10), 45_000, 450_000),
        ("covariates of a regression, n = 45,000", partial(regression, 45_000), 10, 100),
        ("rows of a graph, d = 10", partial(graph, nodes=10), 878, 8_780),
        (
            "parameters of a graph, n = 878 (d = 10 to 35)",
            lambda p: graph(878, round((2 * p + 2.25) ** 0.5 - 1.5)),
            65,
            665,
        ),
    ):
        before = timer(small)
        after = timer(large)
        row(name, f"{small:,}", duration(before), f"{large:,}", duration(after), f"{after / before:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lrm.LRMWarning)
    wide_graph()
    against_bincount()
    growth()

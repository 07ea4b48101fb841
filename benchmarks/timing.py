"""What the benchmarks share."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np


def seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    """The median time, after one run to warm up."""
    job()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_megabytes(job: Callable[[], Any]) -> float:
    """The most memory that the job's arrays hold at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def worst_mixing(result: Any, names: list[str] | None = None) -> tuple[float, float]:
    """The least bulk ESS and the largest R-hat, over the entries that move."""
    import arviz as az

    names = names or list(result.posterior.data_vars)
    sizes, r_hats = (measure(result, var_names=names) for measure in (az.ess, az.rhat))
    return min(float(sizes[name].min()) for name in names), max(float(r_hats[name].max()) for name in names)


def header(*columns: str) -> None:
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def duration(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"

"""A Potts lattice of 10⁹ sites on two Dask workers with 1 GB each."""

import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from timing import duration, header, row

import pymc_lrm as lrm

SIDE = 32_000
CHUNK = 4_000
PERIOD = 250


def chunk(tile: np.ndarray) -> np.ndarray:
    return np.tile(tile, (CHUNK // PERIOD, CHUNK // PERIOD))


def peak_gigabytes() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6


if __name__ == "__main__":
    family = lrm.Potts(4, "periodic")
    tile = family.simulate((PERIOD, PERIOD), coupling=0.9, random_seed=0).astype(np.uint8)
    grid = da.map_blocks(chunk, tile, chunks=((CHUNK,) * (SIDE // CHUNK),) * 2, meta=tile[:0, :0])
    settings = {
        "threads_per_worker": 1,
        "memory_limit": "1GB",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        fit = lrm.fit(family, grid, ratios=lrm.Direct())
        elapsed = time.perf_counter() - start
        peak = max(client.run(peak_gigabytes).values())
    # The lattice repeats its tile, so both have the same estimate.
    expected = lrm.fit(family, tile, ratios=lrm.Direct(), prior_cov=1e12).mean[0]
    header("Sites", "Time", "Peak memory of a worker", "Difference from the tile's estimate")
    row(f"{grid.size:,}", duration(elapsed), f"{peak:.2f} GB", f"{abs(fit.mean[0] - expected):.0e}")

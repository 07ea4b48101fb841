"""Dask arrays on a real cluster give the in-memory result."""

import threading

import dask.array as da
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, Event, LocalCluster
from support import QUIET, doubtful, draws_of

import pymc_lrm as lrm

pytestmark = [doubtful, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def client():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def assert_same(family, data, lazy, lazy_family=None, **options):
    expected, found = lrm.fit(family, data, **options), lrm.fit(lazy_family or family, lazy, **options)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-8)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_lattices_with_uneven_chunks(client, boundary, rng):
    grid = lrm.Potts(3, boundary).simulate((41, 37), coupling=0.7, random_seed=rng) + 1
    lazy = da.from_array(grid, ((1, 17, 23), (30, 2, 5)))
    assert_same(lrm.Potts(boundary=boundary), grid, xr.DataArray(lazy))
    assert_same(
        lrm.Potts(boundary=boundary),
        grid,
        lazy,
        ratios=lrm.Laplace(pool=False),
        beta=lrm.Bootstrap(),
        random_seed=0,
    )
    stack, family = (
        np.stack([grid > 1, grid > 2]),
        lrm.Ising(boundary, neighbours=8, mask=rng.random(grid.shape) < 0.1),
    )
    assert_same(family, stack, da.from_array(stack, (1, 20, 19)))


def test_counts_series_and_rows(client, rng):
    counts, rows = rng.poisson(4, 500), rng.poisson(2, (300, 3))
    for family in (lrm.CMP(), lrm.CMPINGARCH()):
        assert_same(family, counts, da.from_array(counts, ((1, 120, 379),)))
    assert_same(lrm.CMPGraph(), rows, da.from_array(rows, (77, 2)))
    assert_same(lrm.IsingNetwork(), rows > 1, da.from_array(rows > 1, (77, 2)))


def test_a_regression_reduces_at_each_newton_step(client, rng):
    X = np.c_[np.ones(600), rng.normal(size=600)]
    counts = rng.poisson(np.exp(X @ [1, 0.3]))
    lazy = lrm.CMPRegression(da.from_array(X, (250, 1)))
    assert_same(lrm.CMPRegression(X), counts, da.from_array(counts, 170), lazy)


def test_a_model_samples_and_a_bad_chunk_names_its_position(client, rng):
    counts = rng.poisson(4, 500)
    with pm.Model():
        pm.LRMPotential(
            "y", lrm.CMP(), eta=pm.Normal("eta", 0, 10, shape=2), observed=da.from_array(counts, 99)
        )
        means = draws_of(lrm.sample(**QUIET), "eta").mean(axis=(0, 1))
    assert means == pytest.approx(lrm.fit(lrm.CMP(), counts).mean, abs=0.01)
    counts[333] = -1
    with pytest.raises(ValueError, match=r"negative count: -1 at position \[333\]"):
        lrm.fit(lrm.CMP(), da.from_array(counts, 99))


def test_a_worker_that_stops_mid_run_changes_nothing(client, rng):

    def hold(block, block_id=None):
        if block_id == (3, 3):
            Event("reached").set()
            Event("stopped").wait(60)
        return block

    def stop_a_worker():
        Event("reached", client).wait(60)
        busy = client.processing()
        victim = min(busy, key=lambda address: len(busy[address]))
        nanny = next(w for w in client.cluster.workers.values() if w.worker_address == victim)
        client.sync(nanny.close)
        stopped.append(victim)
        Event("stopped", client).set()

    grid, stopped = rng.integers(3, size=(60, 60)), []
    stopper = threading.Thread(target=stop_a_worker)
    stopper.start()
    assert_same(lrm.Potts(3, "periodic"), grid, da.from_array(grid, 13).map_blocks(hold, meta=grid[:0, :0]))
    stopper.join()
    assert stopped[0] not in client.scheduler_info()["workers"]

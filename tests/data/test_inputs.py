"""Data as people hold them give the result of a clean array, and bad data a clear error."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from support import doubtful

import pymc_lrm as lrm

pytestmark = doubtful
RNG = np.random.default_rng(0)
COUNTS = np.r_[0, RNG.poisson(40, 200), 127]
ROWS = RNG.poisson(30, (80, 3)) * (RNG.random((80, 3)) < 0.9)
BITS = (RNG.random((90, 4)) < 0.4).astype(int)
GRID = lrm.Potts(3).simulate((12, 15), coupling=0.6, random_seed=0)


def read_only(x):
    return np.broadcast_to(x, x.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "float": lambda x: x.astype(float),
    "float16": lambda x: x.astype(np.float16),
    "uint8": lambda x: x.astype(np.uint8),
    "int8": lambda x: x.astype(np.int8),
    "uint64": lambda x: x.astype(np.uint64),
    "big-endian": lambda x: x.astype(">i2"),
    "object": lambda x: x.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=0)[::2],
    "read-only": read_only,
    "unmasked": np.ma.array,
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).astype("Int64"),
    "categorical": lambda x: pd.DataFrame(x).astype("category"),
    "polars": lambda x: pl.DataFrame(x.reshape(len(x), -1), orient="row"),
    "xarray": xr.DataArray,
}
CASES = [
    (lrm.CMP(), COUNTS),
    (lrm.CMPINGARCH(), COUNTS),
    (lrm.CMPRegression(np.c_[np.ones(202), RNG.normal(size=202)]), COUNTS),
    (lrm.CMPGraph(), ROWS),
    (lrm.IsingNetwork(), BITS),
    (lrm.Ising(), BITS),
    (lrm.Potts(), GRID),
]


def assert_same(family, one, other, other_family=None, **options):
    for ratios in (lrm.Laplace(), "auto"):
        first = lrm.fit(family, one, ratios=ratios, beta="auto" if ratios == "auto" else 1.0)
        second = lrm.fit(
            other_family or family, other, ratios=ratios, beta="auto" if ratios == "auto" else 1.0, **options
        )
        np.testing.assert_allclose(second.mean, first.mean, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(second.cov, first.cov, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    for family, data in CASES:
        before = data.copy()
        assert_same(family, data, FORMS[form](data))
        np.testing.assert_array_equal(data, before)


def test_series_and_booleans():
    for series in (
        pd.Series(COUNTS, dtype="UInt8"),
        pd.Categorical(COUNTS),
        pl.Series(COUNTS),
        COUNTS[:, None],
    ):
        assert_same(lrm.CMP(), COUNTS, series)
    for family in (lrm.Ising(), lrm.IsingNetwork()):
        for coded in (BITS > 0, 2 * BITS - 1, 2.0 * BITS - 1, pd.DataFrame(BITS).astype("boolean")):
            assert_same(family, BITS, coded)
    assert_same(lrm.CMP(), BITS[:, 0], BITS[:, 0] > 0)


def test_potts_labels_do_not_matter(rng):
    for labels in (
        [1, 2, 3],
        [-7, 40, 3],
        [10**9, 5, 0],
        [2.0, 0.0, 7.0],
        ["ice", "rock", "sea"],
        rng.permutation(3),
    ):
        assert_same(lrm.Potts(), GRID, np.array(labels)[GRID])
    assert_same(lrm.Potts(), GRID, np.array([-128, 0, 127], np.int8)[GRID])
    assert_same(lrm.Potts(), GRID, pd.DataFrame(np.array(list("abc"))[GRID]))
    assert_same(lrm.Potts(4), GRID, np.array(list("cab"))[GRID], lrm.Potts(list("abcd")))
    assert_same(lrm.Potts(4), GRID, GRID + 1)


@pytest.mark.parametrize("seed", range(4))
def test_order_transposition_and_frequencies_change_nothing(seed):
    rng = np.random.default_rng(seed)
    for family, data in (
        (lrm.CMP(), rng.poisson(3, 300)),
        (lrm.CMPGraph(), rng.poisson(2, (200, 3))),
        (lrm.IsingNetwork(), BITS),
    ):
        assert_same(family, data, rng.permutation(data))
        table, frequencies = np.unique(data, axis=0, return_counts=True)
        assert_same(family, data, np.concatenate([table, table[:1]]), frequencies=np.r_[frequencies, 0])
    for family in (lrm.Potts(), lrm.Potts(boundary="periodic", neighbours=8)):
        grid = rng.integers(3, size=(9, 14))
        assert_same(family, grid, grid.T)
        assert_same(family, grid, rng.permutation(3)[grid][::-1])
    X, counts, repeats = np.c_[np.ones(40), rng.normal(size=40)], rng.poisson(3, 40), rng.integers(1, 4, 40)
    expanded = lrm.CMPRegression(np.repeat(X, repeats, axis=0))
    assert_same(expanded, np.repeat(counts, repeats), counts, lrm.CMPRegression(X), frequencies=repeats)


def test_column_names_label_the_parameters():
    for table in (
        pd.DataFrame(BITS[:, :3], columns=list("abc")),
        xr.DataArray(BITS[:, :3], dims=("i", "j"), coords={"j": list("abc")}),
    ):
        assert lrm.fit(lrm.IsingNetwork(), table).names[2:4] == ["field[c]", "coupling[a-b]"]
    assert lrm.IsingNetwork().coords(table)["coupling_dim"] == ["a-b", "a-c", "b-c"]


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (lrm.CMP(), [1, 2, -3], r"negative count: -3 at position \[2\]"),
        (lrm.CMP(), [1, 2.5], r"fractional.*2.5 at position \[1\]"),
        (lrm.CMP(), [np.inf, 1], r"infinite.*position \[0\]"),
        (lrm.CMP(), [1, np.nan], r"missing.*position \[1\]"),
        (lrm.CMP(), [1, None], r"missing.*position \[1\]"),
        (lrm.CMP(), pd.Series([1, None], dtype="Int64"), r"missing.*position \[1\]"),
        (lrm.CMP(), pl.Series([1, None]), r"missing.*position \[1\]"),
        (lrm.CMP(), np.ma.array([1, 2], mask=[0, 1]), r"missing.*position \[1\]"),
        (lrm.CMP(), [], "empty"),
        (lrm.CMP(), np.ones((3, 2)), r"shape \(3, 2\)"),
        (lrm.CMP(), [[1], [1, 2]], "ragged"),
        (lrm.CMPINGARCH(), [4], "at least 2"),
        (lrm.CMPGraph(3), [[1, 2], [0, 4]], r"max_count=3: 4 at position \[1, 1\]"),
        (lrm.CMPGraph(), np.ones((2, 400)), "GB"),
        (lrm.CMPRegression(np.ones(3)), [1, 2], "2 rows, but X has 3"),
        (lrm.Ising(), [[1, -1], [0, 1]], r"third value.*0 at position \[1, 0\]"),
        (lrm.Ising(), [[1, np.nan], [0, 1]], r"missing.*position \[0, 1\].*masked_invalid"),
        (lrm.Ising(), [1, -1], "2-D grid"),
        (lrm.Ising("periodic"), np.ones((2, 5)), "at least 3"),
        (lrm.Potts(), np.ones((3, 3)), "one colour"),
        (lrm.Potts(2), GRID, "3 labels"),
        (lrm.Potts([0, 1]), GRID, "outside states"),
        (lrm.Potts(), GRID / 4, "fractional"),
        (lrm.Potts(), pd.DataFrame([["a", None], ["b", "a"]]), r"missing.*position \[0, 1\]"),
    ],
)
def test_bad_data_are_named_with_their_position(family, data, message):
    with pytest.raises(ValueError, match=message):
        lrm.fit(family, data)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lrm.fit(lrm.CMP(), ["a"]), TypeError, "numbers"),
        (lambda: lrm.fit(lrm.CMP, COUNTS), TypeError, r"CMP\(\.\.\.\)"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, beta=0), ValueError, "beta must be positive"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, beta="best"), ValueError, "beta"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, ratios="laplace"), ValueError, "ratios"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, matching=[1]), TypeError, "Offsets"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, prior_cov=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, prior_cov=[1, -1]), ValueError, r"position \[1\]"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, prior_mean=[1, 2, 3]), ValueError, "length 2"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, lower=[0, 2], upper=1), ValueError, "dispersion"),
        (lambda: lrm.fit(lrm.CMP(), [1, 2], frequencies=[1]), ValueError, "length 1"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, feedback=0.1), TypeError, "CMPINGARCH"),
        (lambda: lrm.Laplace(-1), ValueError, "alpha"),
        (lambda: lrm.Ising("open"), ValueError, "boundary"),
        (lambda: lrm.CMPRegression([[1, np.nan]]), ValueError, r"X has a missing.*\[0, 1\]"),
        (lambda: lrm.Autologistic([[0, 1], [0, 0]]), ValueError, "symmetric"),
        (lambda: lrm.Autologistic(np.ones((2, 2))), ValueError, "diagonal"),
        (lambda: lrm.CMP().simulate(5, log_rate=1, dispresion=1), TypeError, "Did you mean 'dispersion'"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()

"""Sparse, graph and formula inputs; two-level codings; and what labels pair with what."""

import formulaic
import networkx as nx
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pymc as pm
import pytest
from scipy import sparse
from support import QUIET, draws_of, load

import pymc_lrm as lrm

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"one": 1.0, "dose": RNG.normal(size=400)})
COUNTS = pd.Series(RNG.poisson(np.exp(1 + 0.4 * FRAME.dose)), name="visits")
BITS = (lrm.IsingNetwork().simulate((400, 3), field=0.3, coupling=0.2, random_seed=0) + 1) // 2
GRAPH = nx.relabel_nodes(nx.grid_2d_graph(20, 20), "{0[0]}_{0[1]}".format)
MATRIX = nx.to_numpy_array(GRAPH)
SPINS = lrm.Autologistic(MATRIX, FRAME).simulate(coef=[0.1, 0.5], coupling=0.25, random_seed=0)
SICK = pd.Series(SPINS, list(GRAPH))
SITES = FRAME.set_axis(list(GRAPH))


def assert_same(fit, expected):
    np.testing.assert_allclose(fit.mean, expected.mean, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, expected.cov, rtol=1e-7)


def shuffled(table, seed=0):
    return table.sample(frac=1, random_state=seed)


@pytest.mark.parametrize(
    ("design", "names"),
    [
        (sparse.csr_matrix(FRAME), ["0", "1"]),
        (sparse.coo_array(FRAME), ["0", "1"]),
        (patsy.dmatrix("dose", FRAME), ["Intercept", "dose"]),
        *(
            (formulaic.model_matrix("dose", FRAME, output=x), ["Intercept", "dose"])
            for x in ("pandas", "numpy", "sparse")
        ),
    ],
    ids=["csr", "coo", "patsy", "formulaic", "formulaic numpy", "formulaic sparse"],
)
def test_design_matrices_keep_their_values_and_names(design, names):
    fit = lrm.fit(lrm.CMPRegression(design), COUNTS)
    assert_same(fit, lrm.fit(lrm.CMPRegression(FRAME.to_numpy()), COUNTS))
    assert fit.names[:2] == [f"coef[{name}]" for name in names]


def words(down, up):
    return np.array([down, up])[BITS]


@pytest.mark.parametrize(
    ("items", "coding"),
    [
        (sparse.csr_matrix(BITS), "1 is +1 and 0 is −1"),
        (BITS + 1.0, "2 is +1 and 1 is −1"),
        (BITS - 1, "0 is +1 and -1 is −1"),
        (pl.DataFrame(words("no", "yes")), "'yes' is +1 and 'no' is −1"),
        (pd.DataFrame(words("low", "high")).astype(pd.CategoricalDtype(["low", "high"])), "'high' is +1"),
        (pl.DataFrame(words("low", "high")).cast(pl.Enum(["low", "high"])), "'high' is +1"),
        (
            pd.DataFrame({"a": words("f", "m")[:, 0], "b": BITS[:, 1] + 9, "c": BITS[:, 2] > 0}),
            "column 'a': 'm' is +1 and 'f' is −1; column 'b': 10 is +1",
        ),
    ],
    ids=["sparse", "1/2", "-1/0", "text", "categories", "enum", "mixed"],
)
def test_any_two_levels_are_spins_and_the_coding_is_stated(items, coding):
    fit = lrm.fit(lrm.IsingNetwork(), items)
    assert_same(fit, lrm.fit(lrm.IsingNetwork(), 2 * BITS - 1))
    assert coding in fit.diagnostics["coding"]
    assert coding in repr(fit)


@pytest.mark.parametrize(
    ("family", "shape"),
    [(lrm.Ising(), (20, 20)), (lrm.Autologistic(MATRIX), 400)],
    ids=["ising", "autologistic"],
)
def test_fields_take_text_and_predict_in_it(family, shape, tmp_path):
    text = np.where(SPINS > 0, "yes", "no").reshape(shape)
    assert_same(lrm.fit(family, text), lrm.fit(family, SPINS.reshape(shape)))
    with pm.Model():
        pm.LRMPotential("y", family, eta=pm.Normal("eta", shape=2), observed=text)
        assert "coding  'yes' is +1" in str(lrm.explain())
        result = lrm.sample(2, **QUIET)
        lrm.sample_posterior_predictive(result, extend_inferencedata=True, **QUIET)
    assert set(draws_of(result, "y", "posterior_predictive").ravel()) == {"no", "yes"}
    result.to_netcdf(tmp_path / "text.nc")


@pytest.mark.parametrize(
    ("adjacency", "X", "observed"),
    [
        (GRAPH, FRAME.to_numpy(), SPINS),
        (GRAPH, shuffled(SITES, 1), shuffled(SICK)),
        (GRAPH, shuffled(SITES).to_numpy(), shuffled(SICK)),
        (GRAPH, shuffled(SITES), shuffled(SICK).to_numpy()),
        (GRAPH, SITES, shuffled(SICK).to_frame().T),
        (shuffled(nx.to_pandas_adjacency(GRAPH), 2), SITES, SICK),
    ],
    ids=["in order", "both shuffled", "X follows", "observed follows", "stack", "rows of the table shuffled"],
)
def test_a_labelled_adjacency_is_aligned(adjacency, X, observed):
    assert_same(
        lrm.fit(lrm.Autologistic(adjacency, X), observed), lrm.fit(lrm.Autologistic(MATRIX, FRAME), SPINS)
    )


@pytest.mark.filterwarnings("ignore:The prior has moved")
def test_predictive_sites_are_in_the_order_of_the_data():
    observed = shuffled(SICK)
    with pm.Model():
        family = lrm.Autologistic(GRAPH, SITES)
        pm.LRMPotential(
            "y", family, coef=pm.Normal("coef", [0, 1e6], 1e-6), coupling=0, observed=observed, beta=1e-30
        )
        simulated = lrm.sample_posterior_predictive(lrm.sample(1, chains=1), var_names=["y"], **QUIET)
    np.testing.assert_array_equal(
        draws_of(simulated, "y", "posterior_predictive")[0, 0], np.sign(shuffled(SITES).dose)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lrm.fit(lrm.CMPRegression(shuffled(FRAME)), COUNTS), "rows of observed and X have the same"),
        (lambda: lrm.fit(lrm.CMPRegression(FRAME, shuffled(FRAME.dose / 9)), COUNTS.values), "X and offset"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, frequencies=shuffled(COUNTS)), "observed and frequencies"),
        (lambda: lrm.fit(lrm.Autologistic(MATRIX, shuffled(SITES)), SICK), "observed and X"),
        (
            lambda: lrm.fit(lrm.Autologistic(pd.DataFrame(MATRIX)), shuffled(pd.Series(SPINS))),
            "only count its rows",
        ),
        (lambda: lrm.fit(lrm.Autologistic(GRAPH), SICK.rename({"0_0": "x"})), "Only 399 of the labels"),
        (
            lambda: lrm.fit(lrm.Autologistic(nx.path_graph(range(399, -1, -1))), SPINS),
            "numbered, but not in order",
        ),
        (
            lambda: lrm.fit(lrm.CMPRegression(FRAME.assign(day=pd.Categorical(np.arange(400) % 4))), COUNTS),
            "column 'day' is a category with 4 levels, but is read as a number",
        ),
    ],
)
def test_a_doubtful_pairing_is_kept_and_named(call, message):
    with pytest.warns(lrm.LRMWarning, match=message):
        fit = call()
    assert len(fit.diagnostics["warnings"]) == 1


def test_rows_in_another_order_are_still_paired_by_position():
    with pytest.warns(lrm.LRMWarning):
        fit = lrm.fit(lrm.CMPRegression(shuffled(FRAME)), COUNTS)
    assert_same(fit, lrm.fit(lrm.CMPRegression(shuffled(FRAME).to_numpy()), COUNTS))


def items_with(value):
    table = pd.DataFrame(words("no", "yes"), columns=list("abc"))
    table.loc[7, "b"] = value
    return table


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lrm.CMPRegression(FRAME.assign(sex="f")), TypeError, "column 'sex' holds text, such as 'f'"),
        (
            lambda: lrm.CMPRegression(pl.DataFrame({"a": [1], "sex": ["f"]})),
            TypeError,
            "column 'sex' holds text",
        ),
        (
            lambda: lrm.CMPRegression(FRAME.assign(day=pd.Timestamp(0))),
            TypeError,
            "column 'day' holds values",
        ),
        (
            lambda: lrm.CMPRegression(FRAME.assign(age=np.nan)),
            ValueError,
            r"\[0, 2\], in column 'age'. Remove",
        ),
        (lambda: lrm.fit(lrm.CMP(), -COUNTS), ValueError, "negative.*in column 'visits'"),
        (lambda: lrm.fit(lrm.CMPGraph(), FRAME), ValueError, "fractional.*in column 'dose'"),
        (
            lambda: lrm.fit(lrm.IsingNetwork(), items_with("Yes")),
            ValueError,
            r"Yes at position \[7, 1\], in column 'b'",
        ),
        (lambda: lrm.fit(lrm.IsingNetwork(), items_with(None)), ValueError, "missing.*in column 'b'"),
        (lambda: lrm.fit(lrm.Ising(), np.full((3, 3), "a")), ValueError, "only 'a'"),
        (
            lambda: lrm.fit(lrm.IsingNetwork(), np.ma.masked_less([SPINS, -SPINS], 0)),
            ValueError,
            "missing='impute'",
        ),
        (lambda: lrm.Autologistic(nx.DiGraph([("a", "b")])), ValueError, "symmetric.*from 'a' to 'b'"),
        (lambda: lrm.fit(lrm.CMP(), COUNTS, weights=RNG.random(400)), TypeError, r"^[^0-9]*frequencies=\.$"),
    ],
)
def test_errors_name_the_column_and_the_way_out(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_pepper_field_in_any_order():
    field = load("pepper.csv").query("field == 'F2'").set_index(["row", "quadrat"])
    family = lrm.Autologistic(nx.grid_2d_graph(range(1, 21), range(1, 21)))
    assert lrm.fit(family, shuffled(field.disease)).mean[-1] == pytest.approx(0.32, abs=0.005)

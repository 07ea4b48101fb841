"""Predictions beyond the data: a series' future, and a regression at new covariates."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Seed, generator, whole_number
from pymc_lrm._compat import Result, make_result
from pymc_lrm.diagnostics.simulation import TermDraws, kept_draws, with_draw_coords
from pymc_lrm.families.base import Data
from pymc_lrm.families.counts.regression import CMPRegression
from pymc_lrm.families.counts.series.family import CMPINGARCH
from pymc_lrm.rewriter.terms import pick_term
from pymc_lrm.sampling.results import Labeller
from pymc_lrm.symbolic.reader import Graphs


def forecast(
    idata: Result,
    steps: int,
    model: pm.Model | None = None,
    *,
    term: str | None = None,
    random_seed: Seed = None,
) -> Result:
    """Continue a `CMPINGARCH` series from its last count, once for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
    steps : int
    model : Model, optional
    term : str, optional
        Which series, if the model has several.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        The group ``predictions``, with the dimension ``step``, counted from 1.
    """
    model, steps = pm.modelcontext(model), whole_number(steps, "steps", 1)
    chosen, kept = pick_term(model, term, (CMPINGARCH,)), kept_draws(idata, None, steps)
    family, labeller = chosen.record.family, Labeller(model)
    assert isinstance(family, CMPINGARCH)
    paths = TermDraws.read(idata, chosen, Graphs(model), kept).map(
        partial(family._forecast, rng=generator(random_seed), steps=steps)
    )
    labeller.dims[chosen.name], labeller.coords["step"] = ("step",), np.arange(1, steps + 1)
    return make_result({"predictions": with_draw_coords(labeller.dataset({chosen.name: paths}), idata, kept)})


def predict(
    idata: Result,
    X: Any,
    model: pm.Model | None = None,
    *,
    offset: Any = None,
    Z: Any = None,
    groups: Any = None,
    term: str | None = None,
    random_seed: Seed = None,
) -> Result:
    """Counts and their means from a `CMPRegression` at new covariates, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
    X, offset, Z, groups
        For the new rows, as for `CMPRegression`. Columns with names are matched by name.
    model, term, random_seed
        As for `forecast`.

    Returns
    -------
    InferenceData or DataTree
        The group ``predictions``, with ``<term>`` and ``<term>_mean`` along the dimension ``row``.
    """
    model, rng = pm.modelcontext(model), generator(random_seed)
    chosen, labeller = pick_term(model, term, (CMPRegression,)), Labeller(model)
    assert isinstance(chosen.record.family, CMPRegression)
    family = chosen.record.family._at(X, offset, Z, groups)
    blank, kept = Data(np.zeros(family._length)), kept_draws(idata, None, family._length, 10)
    draws = TermDraws.read(idata, chosen, Graphs(model), kept)
    arrays = {
        chosen.name: draws.map(lambda _, eta: family._replicate(blank, eta, rng, 0)),
        f"{chosen.name}_mean": draws.map(lambda _, eta: family._moments(eta)[1]),
    }
    labeller.dims |= dict.fromkeys(arrays, ("row",))
    return make_result({"predictions": with_draw_coords(labeller.dataset(arrays), idata, kept)})

"""Predictions beyond the data: a series' future, and a regression at new covariates."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Seed, generator, whole_number
from pymc_lrm._compat import Result, make_result
from pymc_lrm.diagnostics.thinning import COST_OF_A_MEAN, kept_draws, with_draw_coords
from pymc_lrm.families.capabilities import HasCovariates, HasFuture
from pymc_lrm.rewriter.terms import pick_term
from pymc_lrm.sampling.draws import TermDraws
from pymc_lrm.sampling.labelling import Labeller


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
    model = pm.modelcontext(model)
    steps = whole_number(steps, "steps", 1)
    chosen, family = pick_term(model, term, HasFuture, "CMPINGARCH")
    kept = kept_draws(idata, None, steps)
    simulate = partial(family.forecast, rng=generator(random_seed), steps=steps)
    paths = TermDraws.read(idata, chosen, model, kept).map(simulate, chosen.record.data.expanded())
    labeller = Labeller(model)
    labeller.dims[chosen.name] = ("step",)
    labeller.coords["step"] = np.arange(1, steps + 1)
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
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    chosen, fitted = pick_term(model, term, HasCovariates, "CMPRegression")
    family = fitted.at_rows(X, offset, Z, groups)
    blank = family.blank(None, rng)
    kept = kept_draws(idata, None, len(blank.values), COST_OF_A_MEAN)
    draws = TermDraws.read(idata, chosen, model, kept)
    arrays = {
        chosen.name: draws.map(partial(family.replicate, rng=rng, sweeps=0), blank),
        f"{chosen.name}_mean": draws.map(lambda _, eta: family.means(eta), blank),
    }
    labeller = Labeller(model)
    labeller.dims |= dict.fromkeys(arrays, ("row",))
    return make_result({"predictions": with_draw_coords(labeller.dataset(arrays), idata, kept)})

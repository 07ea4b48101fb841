"""A regression at new rows."""

from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, listing, warn
from pymc_lrm._compat import Result, group
from pymc_lrm.diagnostics.thinning import COST_OF_A_MEAN, kept_draws
from pymc_lrm.inference.checks import warn_if_spoilt
from pymc_lrm.inference.results.draws import TermDraws, flat_draws
from pymc_lrm.inference.results.labelling import derived_result
from pymc_lrm.models.regression.base import Regression, Unseen
from pymc_lrm.models.regression.formula_family import FormulaRegression
from pymc_lrm.rewriter.graph.reader import ModelReader
from pymc_lrm.rewriter.terms import Term, pick_term

REGRESSIONS = "CMPRegression, or from lrm.regression"


def predict(
    idata: Result,
    X: Any = None,
    model: pm.Model | None = None,
    *,
    new_groups: Literal["draw", "zero", "raise"] = "draw",
    offset: Any = None,
    Z: Any = None,
    groups: Any = None,
    term: str | None = None,
    random_seed: Seed = None,
) -> Result:
    """Counts and their means at new rows or the fitted ones, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
    X : DataFrame or array, optional
        For a model from `regression`, a frame with the columns that its formulas use. A row whose group is
        missing, or has no column, is a new group. For a `CMPRegression`, its ``X``. The default is the
        fitted rows, which keep their positions in the data.
    model : Model, optional
    new_groups : {"draw", "zero", "raise"}
        The effect of a group that the fit never saw: drawn from the population of groups, that of a typical
        group, or an error. A `CMPRegression` does not know the population, so it cannot draw.
    offset, Z, groups
        For the new rows of a `CMPRegression`. Columns with names are matched by name.
    term : str, optional
        Which regression, if the model has several.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        The group ``predictions``, with ``<term>`` and ``<term>_mean`` along the dimension ``row``. The mean
        allows for added zeros and truncation.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> lrm.predict(idata, {"age": [25, 65]}, model).predictions["visits_mean"].shape
    (4, 1000, 2)
    """
    if isinstance(X, pm.Model) and model is None:  # in the place that it has in the other summaries
        X, model = None, X
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    if new_groups not in ("draw", "zero", "raise"):
        raise ValueError(f"new_groups must be 'draw', 'zero' or 'raise', not {new_groups!r}.")
    chosen, family = pick_term(model, term, Regression, REGRESSIONS)
    if X is not None:
        rows, unseen = family.at_rows(X, offset, Z, groups)
        places = np.arange(len(rows))
    elif offset is None and Z is None and groups is None:
        rows, _, places = family.modelled(chosen.record.data)
        unseen = ()
    else:
        raise TypeError("offset, Z and groups belong to new rows, so they need X.")
    kept = kept_draws(idata, None, max(len(rows), rows.design.shape[1]), COST_OF_A_MEAN)
    draws = TermDraws.read(idata, chosen, model, kept)
    draws.require_distributions(chosen.record.data)

    warn_if_another_fit(idata, chosen)
    warn_if_spoilt(draws, "predict", None)
    parts = [draws.etas]
    for each in unseen:
        if new_groups == "zero":
            parts.append(np.zeros((len(draws.etas), len(each.labels) * each.width)))
        elif new_groups == "draw" and each.variable is not None:
            parts.append(_new_effects(rng, each, idata, model, kept))
        else:
            raise ValueError(_refusal(each))
    counts = np.empty((len(draws.etas), len(rows)), np.int64)
    means = np.empty(counts.shape)
    for k, eta in enumerate(np.hstack(parts)):
        distributions = rows.at(eta)
        counts[k] = distributions.draw(rng)
        means[k] = distributions.mean

    shape = draws.chains, -1, len(rows)
    arrays = {chosen.name: counts.reshape(shape), f"{chosen.name}_mean": means.reshape(shape)}
    return derived_result(idata, kept, "predictions", arrays, {"row": places})


def warn_if_another_fit(idata: Result, term: Term) -> None:
    """A formula's draws mean something only beside the centres, knots and offsets of their own fit."""
    family, own = term.record.family, term.record.loss.diagnostics
    if not isinstance(family, FormulaRegression):
        return
    attributes = group(idata, "posterior").attrs
    fitted, rows = (attributes.get(f"{term.name}_{key}", own[key]) for key in ("family", "n"))
    is_another_formula = "".join(fitted.split()) != "".join(own["family"].split())
    if is_another_formula or (rows != own["n"] and family.design.remembers_its_rows):
        warn(
            f"These draws are of {fitted} on {rows:,} rows, but the model is {own['family']} on "
            f"{own['n']:,}. Build the model again from the formula and the data that were fitted."
        )


def _refusal(unseen: Unseen) -> str:
    ways = "'zero'" if unseen.variable is None else "'draw' or 'zero'"
    if unseen.labels[0] is None:
        return (
            f"Some rows have no value, or no column for {unseen.factor}. Add it, or pass new_groups={ways}."
        )
    return (
        f"{unseen.factor} has labels that the fit never saw: {listing(unseen.labels)}. To predict for new "
        f"groups, pass new_groups={ways}."
    )


def _new_effects(
    rng: np.random.Generator, unseen: Unseen, idata: Result, model: pm.Model, kept: Array
) -> Array:
    """From the Gaussian prior of the known groups, at each draw of its parameters."""
    variable = model[unseen.variable]
    if variable not in model.free_RVs:
        raise ValueError(f"{unseen.variable} is no longer a random variable, so pass new_groups='zero'.")
    reader = ModelReader(model)
    spread = variable.owner.op.dist_params(variable.owner)[1]
    draws = flat_draws(idata, reader.sources(spread), model, kept)
    (values,) = reader.over_draws([spread], draws.values, draws.size)
    values = values.reshape(draws.size, -1, unseen.width)
    noise = rng.standard_normal((draws.size, len(unseen.labels), unseen.width))
    is_covariance = variable.owner.op.ndim_supp > 0
    effects = noise @ np.linalg.cholesky(values).mT if is_covariance else noise * values
    return effects.reshape(draws.size, -1)

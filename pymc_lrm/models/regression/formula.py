"""``lrm.regression``."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lrm._common import Array, listing
from pymc_lrm._threads import threads_for
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import order_notes, row_labels
from pymc_lrm.inference.terms.potential import LRMPotential
from pymc_lrm.laws.base import Law, Links
from pymc_lrm.laws.choice import law_named
from pymc_lrm.models.regression import frames
from pymc_lrm.models.regression.base import offset_notes
from pymc_lrm.models.regression.crossing import require_room_for_effects
from pymc_lrm.models.regression.formula_family import FormulaDesign, FormulaRegression
from pymc_lrm.models.regression.parsing import RightSide, parse_right_side, split_response, with_dot_expanded
from pymc_lrm.models.regression.predictors import Predictor, covariate_columns, offset_columns
from pymc_lrm.models.regression.variables import Variables, check_prior_names, term_name, unchosen
from pymc_lrm.models.regression.weak_priors import WeakPrior, location_prior, zero_prior

_CONSTANT = RightSide("1 + 1", [], [])


def regression(
    formula: str,
    data: Any,
    *,
    family: Literal["cmp", "negative_binomial", "poisson"] = "cmp",
    dispersion: str = "1",
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    truncated: bool = False,
    link: Literal["mean", "rate"] = "mean",
    priors: Mapping[str, Any] | None = None,
    weights: Any = None,
    missing: Literal["raise", "drop"] = "raise",
) -> pm.Model:
    """A regression of counts, as a PyMC model for `sample`.

    Its one term is a second-order expansion of the likelihood about the fit. `sample` corrects the draws by
    the likelihood itself wherever the two differ.

    Parameters
    ----------
    formula : str
        ``"count ~ terms"``, as formulaic reads it, and with ``offset(column)`` and the bar terms
        ``(1 | g)``, ``(1 + x | g)``, ``(1 + x || g)``, ``(1 | a:b)`` and ``(1 | a/b)``. Put a name that has
        spaces between backticks. R's ``.``, ``factor()``, ``log()``, ``sqrt()`` and ``ns()`` are understood.
        It is evaluated as Python, so never take one from a stranger.
    data : DataFrame of pandas or polars
    family : {"cmp", "negative_binomial", "poisson"}
        The law of the counts. The Conway-Maxwell-Poisson ``dispersion`` ν is 1 for Poisson counts, and at 0
        they are geometric. The negative binomial's is the size k, with variance μ + μ²/k, so it can have a
        far heavier tail. In both, lower means more spread.
    dispersion : str
        The terms of log ν or log k.
    zero_inflation, hurdle : str, optional
        The terms of the log odds of a zero that is added to the counts' own, or that is the only kind.
    truncated : bool
        Whether a zero could not have been seen.
    link : {"mean", "rate"}
        Whether the formula is for the log of the mean, before any zeros are added or removed, or of CMP's λ.
    priors : dict, optional
        From a variable's name to a distribution such as ``pm.Normal.dist(0, 1)``, a function of the name and
        the dims that makes the variable, or a number that fixes it. ``corr_g`` takes LKJ's concentration.
    weights : str or array_like, optional
        A column or a vector of factors on each row's log-likelihood. They need not be whole.
    missing : {"raise", "drop"}
        What to do about rows with a missing value in a column that is used.

    Returns
    -------
    Model
        With ``coef``, ``dispersion``, any ``zero_coef``, and ``sd_g``, ``effect_g`` and any ``corr_g`` for a
        factor g. Factors have treatment coding, with the first level as the base. If the dispersion has
        terms, they are ``dispersion_coef``, and ``dispersion`` is its exponential. Otherwise a negative
        binomial's follows from the free ``overdispersion``, log(1 + 1/k), unless it has a prior of its own.

    References
    ----------
    Hilbe (2011). Negative Binomial Regression, second edition.

    Huang (2017). Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed counts.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 6, "age": range(48), "clinic": list("abcdef") * 8}
    >>> model = lrm.regression("visits ~ age + (1 | clinic)", table)
    >>> [variable.name for variable in model.free_RVs]
    ['coef', 'dispersion', 'sd_clinic', 'effect_clinic']
    >>> idata = lrm.sample(model=model, random_seed=1)
    """
    left, right = split_response(formula)
    response = left.strip("`")
    sides = _sides(right, dispersion, zero_inflation, hurdle)
    links = _links(law_named(family), link, sides, hurdle is not None, truncated)
    present = frames.column_names(data, "data")
    offsets = [name for side in sides.values() for name in offset_columns(side, present)]
    factors = [name for side in sides.values() for bar in side.bars for name in bar.columns]
    taken = {response, *offsets, *factors, *([weights] if isinstance(weights, str) else [])}
    others = [name for name in present if name not in taken]
    sides = {prefix: with_dot_expanded(side, others) for prefix, side in sides.items()}
    used = [each for side in sides.values() for each in covariate_columns(side, present)]
    covariates = [name for each in used for name in each.every]
    alone = [name for each in used for name in each.alone]
    columns = [response, *covariates, *offsets, *factors]
    frame, case_weights, notes, dropped = _complete(data, columns, alone, weights, missing)
    counts = _counts(frame[response], links)

    predictors = {prefix: Predictor.fitted(prefix, side, frame) for prefix, side in sides.items()}
    design = FormulaDesign(links, predictors[""], predictors.get("dispersion_"), predictors.get("zero_"))
    chosen = check_prior_names(priors, design)
    require_room_for_effects(design.groupings, frame)
    if codes := sides[""].offsets:
        notes += offset_notes(design.location.offset(frame), counts, f"offset({' + '.join(codes)})")
    with threads_for(0):
        defaults = _default_priors(design, frame, counts)
    regression = FormulaRegression(
        description=_description(formula, family, dispersion, zero_inflation, hurdle, truncated, link),
        design=design,
        frame=frame,
        covariate_names=list(dict.fromkeys(covariates)),
        offset_names=offsets,
        priors=defaults,
        pools={each.name("effect"): each.pool(frame) for each in design.groupings},
        unchosen=unchosen(defaults, chosen, design),
        notes=notes + _unidentified(design, defaults),
        dropped=dropped,
    )
    with threads_for(0), pm.Model(model=None) as model:
        parameters = Variables(regression, chosen, response).parameters()
        name = term_name(response, model)
        LRMPotential(name, regression, observed=counts, frequencies=case_weights, **parameters)
    return model


def _sides(location: str, dispersion: str, inflation: str | None, hurdle: str | None) -> dict[str, RightSide]:
    """By the prefix of their variables' names."""
    if inflation is not None and hurdle is not None:
        raise ValueError("Give zero_inflation or hurdle, not both: a hurdle accounts for every zero already.")
    sides = {"": parse_right_side(location, "formula")}
    if (side := parse_right_side(dispersion, "dispersion")) != _CONSTANT:
        sides["dispersion_"] = side
    for argument, text in (("zero_inflation", inflation), ("hurdle", hurdle)):
        if text is not None:
            sides["zero_"] = parse_right_side(text, argument)
    return sides


def _links(
    law: type[Law], link: str, sides: Mapping[str, RightSide], is_hurdle: bool, truncated: bool
) -> Links:
    if link not in ("mean", "rate"):
        raise ValueError(f"link must be 'mean' or 'rate', not {link!r}.")
    if link == "rate" and not law.has_a_rate:
        raise ValueError(f"link='rate' is for family='cmp'. The formula of {law.name!r} is for the log mean.")
    if "dispersion_" in sides and law.parameter is None:
        raise ValueError(
            f"family={law.name!r} has no dispersion to give terms to. Leave out dispersion=, or pass "
            "family='negative_binomial' or 'cmp'."
        )
    if not isinstance(truncated, bool | np.bool_):
        raise TypeError(f"truncated must be True or False, not {truncated!r}.")
    if truncated and "zero_" in sides:
        raise ValueError(
            "truncated=True says that there are no zeros, so it cannot go with a model for them."
        )
    return Links(law, link == "mean", "dispersion_" in sides, "zero_" in sides, bool(truncated) or is_hurdle)


class _Complete(NamedTuple):
    frame: pd.DataFrame
    weights: Array | None
    notes: tuple[str, ...]
    dropped: Array  # the positions of the other rows


def _complete(data: Any, names: list[str], alone: list[str], weights: Any, missing: str) -> _Complete:
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
    is_named = isinstance(weights, str)
    columns = [*names, weights] if is_named else names
    frame = frames.copied_columns(data, list(dict.fromkeys(columns)), "data")
    rows, where = frames.incomplete_rows(frame)
    if len(rows) and missing == "raise":
        raise ValueError(
            f"data has missing values in {where}, first in row {rows[0]}. Fill them in, or pass "
            "missing='drop' to leave out those rows."
        )
    if len(rows) == len(frame):
        raise ValueError(f"Every row of data has a missing value: they are in {where}.")
    notes = frames.covariate_notes(frame.drop(index=rows), alone)
    notes += order_notes(data=row_labels(data), weights=row_labels(weights))
    kept = frames.plain_types(frame.drop(index=rows))
    if is_named:
        weights = inputs.case_weights(kept[weights], len(kept), "weights")
    elif weights is not None:
        weights = np.asarray(inputs.case_weights(weights, len(frame), "weights"))[kept.index]
    if len(rows):
        notes += (f"Dropped {len(rows):,} of {len(frame):,} rows for missing values in {where}.",)
    return _Complete(kept, weights, notes, rows)


def _counts(column: pd.Series, links: Links) -> Array:
    counts = inputs.counts(column, "The response").astype(np.int64)
    if not counts.any():
        raise ValueError(f"Every count in {column.name!r} is 0, so there is nothing to fit.")
    if links.is_truncated and not links.adds_zeros and not counts.all():
        raise ValueError(
            f"truncated=True, but {column.name!r} is 0 in row {column.index[counts.argmin()]}. To model the "
            "zeros as well, pass hurdle='1'."
        )
    return counts


def _default_priors(design: FormulaDesign, frame: pd.DataFrame, counts: Array) -> dict[str, WeakPrior]:
    links = design.links
    offset = design.location.offset(frame)
    priors = {"coef": location_prior(design.location.fixed.matrix(frame), counts, offset, links.by_mean)}
    if design.shared:
        priors[design.shared.name] = WeakPrior.of_dispersion(design.shared.reach(counts))
    if design.dispersion is not None:
        matrix = design.dispersion.fixed.matrix(frame)
        priors["dispersion_coef"] = WeakPrior.of(matrix, *links.law.log_dispersion_prior(counts))
    if design.zeros is not None:
        offset = design.zeros.offset(frame)
        priors["zero_coef"] = zero_prior(design.zeros.fixed.matrix(frame), counts, offset, links.is_truncated)
    return {name: prior for name, prior in priors.items() if name in design.layout.labels}


def _unidentified(design: FormulaDesign, priors: Mapping[str, WeakPrior]) -> tuple[str, ...]:
    layout = design.layout
    names = [layout.names[layout.place(x).start + j] for x, prior in priors.items() for j in prior.dependent]
    note = (
        f"The data do not identify {listing(names)}: its column is zero, or all but a combination of earlier "
        "ones. Only the prior tells them apart. Remove a term, or centre a covariate before taking powers."
    )
    return (note,) if names else ()


def _description(
    formula: str, family: str, dispersion: str, inflation: Any, hurdle: Any, truncated: bool, link: str
) -> str:
    given = {"dispersion": dispersion, "zero_inflation": inflation, "hurdle": hurdle, "truncated": truncated}
    if dispersion == "1":
        del given["dispersion"]
    if family != "cmp":
        given = {"family": family} | given
    options = [f"{name}={value!r}" for name, value in given.items() if value]
    return f"regression({', '.join([repr(formula), *options, f'link={link!r}'])})"

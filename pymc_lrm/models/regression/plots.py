"""Figures of a regression. Each function returns a matplotlib ``Figure``."""

from typing import Any

import numpy as np
import pymc as pm
import scipy

from pymc_lrm._common import Array, Seed, listing, probability
from pymc_lrm._compat import Result
from pymc_lrm.diagnostics.figures import Figure, new_figure
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.inference.checks import warn_if_spoilt
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.models.regression.base import Covariate, Regression
from pymc_lrm.models.regression.prediction import REGRESSIONS, warn_if_another_fit
from pymc_lrm.models.regression.residuals import quantile_residuals
from pymc_lrm.rewriter.terms import pick_term

_GRID = 30  # values of a number
_MOST_AVERAGED = 1000  # rows
_DRAWS = 100  # of each chain
_MOST_CURVES = 10  # as many as there are colours
_MOST_DOTS = 5000
_BINS = 8


def plot_mean(
    idata: Result,
    covariate: str,
    model: pm.Model | None = None,
    *,
    by: str | None = None,
    term: str | None = None,
    prob: float = 0.95,
) -> Figure:
    """A regression's expected count against one covariate, over the observed counts.

    At each value it is averaged over the rows, which keep their other covariates, offsets and groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
    covariate : str
    model : Model, optional
    by : str, optional
        A factor, for one curve at each of its levels.
    term : str, optional
        Which regression, if the model has several.
    prob : float
        The probability of the intervals.

    Returns
    -------
    matplotlib.figure.Figure
        Not yet shown or saved.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> figure = lrm.plot_mean(idata, "age", model)
    """
    model = pm.modelcontext(model)
    tails = 0.5 + np.array([-0.5, 0, 0.5]) * probability(prob, "prob")
    chosen, family = pick_term(model, term, Regression, REGRESSIONS)
    data = chosen.record.data
    along = _named(family, covariate, "covariate")
    grid = _levels(along) or list(np.linspace(along.values.min(), along.values.max(), _GRID))
    draws = TermDraws.read(idata, chosen, model, kept_draws(idata, _DRAWS, 1))
    draws.require_distributions(data)
    warn_if_another_fit(idata, chosen)
    warn_if_spoilt(draws, "plot_mean", None)
    averaged = _some_rows(len(data.values), _MOST_AVERAGED, data.frequencies)
    weights = None if data.frequencies is None else data.frequencies[averaged]

    def band(values: dict[str, Any]) -> Array:
        rows = family.rows_with(values).take(averaged)
        return np.quantile([np.average(rows.at(eta).mean, weights=weights) for eta in draws.etas], tails)

    curves = _curves(family, by, along)
    shown = _some_rows(len(data.values), _MOST_DOTS, data.frequencies)
    figure, ((axis,),) = new_figure(1, 1, (6.4, 4.2))
    for k, (label, (level, members)) in enumerate(curves.items()):
        bands = np.transpose([band({covariate: value} | level) for value in grid])
        dots = shown[members[shown]]
        if along.levels is None:
            _draw_curve(axis, np.array(grid), bands, along.values[dots], data.values[dots], f"C{k}", label)
        else:
            places = np.arange(len(grid)) + 0.7 * ((k + 0.5) / len(curves) - 0.5)
            own = np.array([places[grid.index(value)] for value in along.values[dots].tolist()])
            jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(dots)) / len(curves)
            _draw_levels(axis, places, bands, own + jitter, data.values[dots], f"C{k}", label)
    if along.levels is not None:
        axis.set_xticks(range(len(grid)), [_text(level) for level in grid])
    if by is not None:
        axis.legend(title=by, frameon=False)
    axis.set(xlabel=covariate, ylabel=chosen.name, title=f"Expected count, with its {prob:.0%} interval")
    return figure


def _named(family: Regression, name: str, argument: str) -> Covariate:
    known = {each.name: each for each in family.covariates()}
    if name not in known:
        raise ValueError(
            f"{argument} must be one of the covariates that vary, {listing(known, 20)}, not {name!r}."
        )
    return known[name]


def _levels(covariate: Covariate) -> list[Any]:
    return list((covariate.levels or {}).values())


def _text(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _some_rows(rows: int, most: int, frequencies: Array | None) -> Array:
    """The same ones every time."""
    seen = np.arange(rows) if frequencies is None else np.flatnonzero(frequencies)
    return np.random.default_rng(0).permutation(seen)[:most]


def _curves(family: Regression, by: str | None, along: Covariate) -> dict[str, tuple[dict[str, Any], Array]]:
    """For each curve's label, the value that it sets, and which rows have that value."""
    if by is None:
        return {"": ({}, np.ones(len(along.values), bool))}
    factor = _named(family, by, "by")
    if by == along.name or not 0 < len(_levels(factor)) <= _MOST_CURVES:
        raise ValueError(
            f"by must be another covariate that is a factor of at most {_MOST_CURVES} levels, not {by!r}."
        )
    return {_text(level): ({by: level}, factor.values == level) for level in _levels(factor)}


def _draw_dots(axis: Any, x: Array, y: Array, colour: str) -> None:
    axis.scatter(x, y, 10, colour, alpha=min(0.45, 8 / np.sqrt(len(x) + 1)), linewidths=0)


def _draw_curve(axis: Any, grid: Array, bands: Array, x: Array, y: Array, colour: str, label: str) -> None:
    _draw_dots(axis, x, y, colour)
    axis.fill_between(grid, bands[0], bands[2], color=colour, alpha=0.25, linewidth=0)
    axis.plot(grid, bands[1], color=colour, label=label)


def _draw_levels(axis: Any, places: Array, bands: Array, x: Array, y: Array, colour: str, label: str) -> None:
    _draw_dots(axis, x, y, colour)
    axis.errorbar(places, bands[1], np.diff(bands, axis=0), fmt="none", color="black", capsize=3)
    axis.scatter(places, bands[1], 45, colour, edgecolors="black", zorder=3, label=label)


def plot_residuals(
    idata: Result, model: pm.Model | None = None, *, term: str | None = None, random_seed: Seed = None
) -> Figure:
    """The `quantile_residuals` against normal quantiles, and against the expected count.

    If the model is right they follow the diagonal, mostly within its 95% band, and their quartiles follow the
    dashed lines at every expected count.

    Parameters
    ----------
    idata, model, term, random_seed
        As for `quantile_residuals`.

    Returns
    -------
    matplotlib.figure.Figure
        Not yet shown or saved.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> figure = lrm.plot_residuals(idata, model)
    """
    table = quantile_residuals(idata, model, term=term, random_seed=random_seed)
    figure, ((left, right),) = new_figure(1, 2, (9, 3.8), sharey=True)
    ranks = np.arange(1, len(table) + 1)
    low, expected, high = scipy.special.ndtri(
        scipy.special.betaincinv(ranks, ranks[::-1], np.array([[0.025], [0.5], [0.975]]))
    )
    left.fill_between(expected, low, high, color="0.85", linewidth=0)
    left.plot(expected, expected, color="0.4", linewidth=1)
    left.scatter(expected, np.sort(table.residual), 8, "C0", linewidths=0, zorder=3)
    left.set(xlabel="normal quantile", ylabel="quantile residual")

    shown = table.iloc[_some_rows(len(table), _MOST_DOTS, None)]
    _draw_dots(right, shown.fitted, shown.residual, "C0")
    bins = table.groupby(table.fitted.rank(method="min") * _BINS // (len(table) + 1))
    for quartile in (0.25, 0.5, 0.75):
        right.axhline(scipy.special.ndtri(quartile), color="0.4", linewidth=1, linestyle="--")
        right.plot(bins.fitted.median(), bins.residual.quantile(quartile), "o-", color="C1", markersize=3)
    is_wide = table.fitted.max() > 30 * table.fitted.min()
    right.set(xlabel="expected count", xscale="log" if is_wide else "linear")
    return figure

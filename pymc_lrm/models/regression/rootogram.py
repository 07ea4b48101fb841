"""The hanging rootogram (Tukey, 1977; Kleiber and Zeileis, 2016)."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, probability, whole_number
from pymc_lrm._compat import Result
from pymc_lrm.data.observations import Data
from pymc_lrm.diagnostics.figures import Figure, new_figure
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.family.protocols import HasCountRows
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.rewriter.terms import pick_term

_DRAWS = 100  # of each chain
_SHOWN = 0.99  # the share of the counts that have a bar, unless asked
_MOST_BARS = 50


def plot_rootogram(
    idata: Result,
    model: pm.Model | None = None,
    *,
    term: str | None = None,
    max_count: int | None = None,
    prob: float = 0.95,
    ax: Any = None,
    random_seed: Seed = None,
) -> Figure:
    """How often each count was seen, as a bar that hangs from how often the model expects it.

    The scale is the square root of the frequency. If the model is right, the bars end near 0, mostly within
    the band. One that ends below it is a count that was seen too often.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which counts, regression or series, if the model has several.
    max_count : int, optional
        The last bar holds all larger counts. The default is the 99th percentile. Beyond 50 bars,
        neighbouring counts share one.
    prob : float
        The probability of the band, for each bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw, so that several models can stand side by side.
    random_seed : int or Generator, optional

    Returns
    -------
    matplotlib.figure.Figure
        Not yet shown or saved.

    References
    ----------
    Kleiber and Zeileis (2016). Visualizing count data regressions using rootograms. The American Statistician
    70, 296–303.

    Examples
    --------
    >>> table = {"visits": [2, 0, 3, 1, 5, 4, 7, 3] * 10, "age": [20, 30, 40, 50, 60, 70, 80, 90] * 10}
    >>> model = lrm.regression("visits ~ age", table)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> figure = lrm.plot_rootogram(idata, model)
    """
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    tails = 0.5 + np.array([-0.5, 0.5]) * probability(prob, "prob")
    chosen, family = pick_term(model, term, HasCountRows, "CMP, CMPRegression or CMPINGARCH")
    data = chosen.record.data.expanded()
    fixed, counts, _ = family.modelled(data)
    edges = _edges(counts, max_count)
    weights = data.frequencies

    def frequencies(values: Array) -> Array:
        return np.bincount(np.maximum(edges.searchsorted(values, "right") - 1, 0), weights, len(edges))

    def simulated(own: Data, eta: Array) -> Array:
        return frequencies((family.modelled(own).rows if chosen.conditioning else fixed).at(eta).draw(rng))

    affordable = len(kept_draws(idata, None, len(counts)))
    draws = TermDraws.read(idata, chosen, model, kept_draws(idata, min(affordable, _DRAWS), len(counts)))
    replicates = draws.map(simulated, data).reshape(-1, len(edges))
    if ax is None:
        ax = new_figure(1, 1, (6.4, 4.0))[1].item()
    _hang(ax, edges, frequencies(counts), replicates.mean(axis=0), np.quantile(replicates, tails, axis=0))
    ax.set(xlabel=chosen.name, ylabel="square root of the frequency")
    return ax.figure


def _edges(counts: Array, max_count: int | None) -> Array:
    """The least count of each bar. The first also holds any below it."""
    last = int(np.quantile(counts, _SHOWN)) if max_count is None else whole_number(max_count, "max_count", 0)
    first = min(int(counts.min()), last) if counts.min() > _MOST_BARS else 0
    width = 1 + (last - first) // _MOST_BARS
    return np.arange(first, last + 1 + width, width)


def _hang(axis: Any, edges: Array, observed: Array, expected: Array, band: Array) -> None:
    width = edges[1] - edges[0]
    middles = edges + (width - 1) / 2
    tops = np.sqrt(expected)
    colours = ["0.75"] * (len(edges) - 1) + ["0.5"]
    for bar in axis.bar(middles, -np.sqrt(observed), 0.85 * width, tops, color=colours):
        bar.sticky_edges.y.clear()  # or the axis would end at the highest one
    axis.fill_between(middles, *(tops - np.sqrt(band)), color="C0", alpha=0.3, linewidth=0, zorder=2)
    axis.plot(middles, tops, "C3.-", markersize=4, linewidth=1)
    axis.axhline(0, color="0.2", linewidth=0.8)
    axis.annotate(f"≥{edges[-1]}", (middles[-1], tops[-1]), (0, 5), textcoords="offset points", ha="center")
    axis.locator_params("x", integer=True)

"""Figures of lattices, networks and series. Each function returns a matplotlib ``Figure``."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, probability, whole_number
from pymc_lrm._compat import Result, group
from pymc_lrm.diagnostics.edges import edge_draws
from pymc_lrm.diagnostics.figures import Figure, new_figure
from pymc_lrm.diagnostics.forecasts import forecast
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.families.capabilities import HasFuture, HasImage
from pymc_lrm.rewriter.terms import pick_term
from pymc_lrm.sampling.draws import TermDraws

_MOST_SERIES = 6


def plot_lattice(
    idata: Result,
    model: pm.Model | None = None,
    *,
    term: str | None = None,
    draws: int = 2,
    random_seed: Seed = None,
) -> Figure:
    """The observed lattice beside lattices simulated at posterior draws.

    Of a stack or a volume, the first grid or slice is shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Model, optional
    term : str, optional
        Which lattice, if the model has several.
    draws : int
    random_seed : int or Generator, optional
    """
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    chosen, family = pick_term(model, term, HasImage, "Ising or Potts")
    data = chosen.record.data.expanded()
    kept = kept_draws(idata, draws, 1)
    grids = [data]
    for eta in TermDraws.read(idata, chosen, model, kept).etas[: len(kept)]:
        grids.append(replace(data, values=family.replicate(data, eta, rng, family.sweeps), missing=None))
    figure, (axes,) = new_figure(1, len(grids), (3.2 * len(grids), 3.2))
    for k, (axis, grid) in enumerate(zip(axes, grids, strict=True)):
        axis.imshow(family.image(grid), vmin=0, vmax=len(data.states) - 1, interpolation="nearest")
        axis.set(title="simulated" if k else "observed", xticks=[], yticks=[])
    return figure


def plot_network(
    idata: Result, model: pm.Model | None = None, *, term: str | None = None, prob: float = 0.95
) -> Figure:
    """The edges of an `IsingNetwork` or `CMPGraph`: blue attracts, red repels, and width is the mean.

    Under a spike-and-slab prior an edge is drawn if it is more likely present than not, and otherwise if
    its interval excludes zero.

    Parameters
    ----------
    idata, model, term
        As for `plot_lattice`.
    prob : float
        The probability of that interval.
    """
    prob = probability(prob, "prob")
    chosen, edges = edge_draws(idata, pm.modelcontext(model), term)
    nodes = chosen.record.data.columns
    means = edges.mean(axis=0)
    low, high = np.quantile(edges, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    shown = low * high > 0 if edges.all() else np.mean(edges != 0, axis=0) > 0.5
    rule = f"{prob:.0%} interval excludes 0" if edges.all() else "inclusion probability above ½"
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    figure, ((axis,),) = new_figure(1, 1, (6, 5.6))
    for pair, mean in zip(np.transpose(np.triu_indices(len(nodes), 1))[shown], means[shown], strict=True):
        width = 0.5 + 4.5 * abs(mean) / np.abs(means[shown]).max()
        axis.plot(*places[pair].T, color="C0" if mean > 0 else "C3", linewidth=width, alpha=0.75)
    axis.scatter(*places.T, 90, "white", edgecolors="black", zorder=3)
    for name, (x, y) in zip(nodes, places, strict=True):
        axis.text(
            1.09 * x,
            1.09 * y,
            name,
            ha="center" if abs(x) < 0.1 else "left" if x > 0 else "right",
            va="center",
        )
    title = f"{shown.sum()} of {len(shown)} edges: {rule}\nblue attracts, red repels"
    axis.set(aspect="equal", xlim=(-1.45, 1.45), ylim=(-1.2, 1.2), title=title)
    axis.set_axis_off()
    return figure


def plot_series(
    idata: Result,
    model: pm.Model | None = None,
    *,
    term: str | None = None,
    steps: int = 0,
    X: Any = None,
    random_seed: Seed = None,
) -> Figure:
    """A series, or the first six, with one-step-ahead 50% and 95% predictive bands.

    Parameters
    ----------
    idata, model, term, random_seed
        As for `plot_lattice`.
    steps, X
        How far to extend the bands by `forecast`, and any covariates there.
    """
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    chosen, family = pick_term(model, term, HasFuture, "CMPINGARCH")
    data = chosen.record.data.expanded()
    draws = TermDraws.read(idata, chosen, model, kept_draws(idata, 500, 1))
    past = draws.map(partial(family.predictive, rng=rng, sweeps=0), data)
    observed = np.ma.array(data.values, mask=data.missing)
    runs = family.runs(data)
    future = None
    if whole_number(steps, "steps", 0):
        ahead = group(forecast(idata, steps, model, X=X, term=term, random_seed=rng), "predictions")
        future = ahead[chosen.name].values.reshape(draws.chains, -1, len(runs), steps)
    shown = min(len(runs), _MOST_SERIES)
    figure, axes = new_figure(shown, 1, (9, 1.6 + 1.8 * shown), sharex=True)
    for k, (axis, (label, run)) in enumerate(zip(axes[:, 0], runs.items(), strict=False)):
        times = np.flatnonzero(np.ptp(past[..., run], axis=(0, 1)))  # not those that are conditioned on
        _draw_bands(axis, times, past[..., run[times]], "C0", "one step ahead")
        if future is not None:
            _draw_bands(axis, len(run) + np.arange(steps), future[:, :, k], "C1", "forecast")
        axis.plot(observed[run], ".", color="black", markersize=3, label="observed")
        axis.set(ylabel=chosen.name if label is None else f"{chosen.name}, {label}")
    axis.set(xlabel="time")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _draw_bands(axis: Any, times: Array, paths: Array, colour: str, label: str) -> None:
    lowest, low, high, highest = np.quantile(paths, [0.025, 0.25, 0.75, 0.975], axis=(0, 1))
    axis.fill_between(times, lowest, highest, color=colour, alpha=0.2, linewidth=0, label=f"{label}, 95%")
    axis.fill_between(times, low, high, color=colour, alpha=0.45, linewidth=0, label=f"{label}, 50%")

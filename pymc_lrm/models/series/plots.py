"""The figure of a series."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrm._common import Array, Seed, generator, whole_number
from pymc_lrm._compat import Result, group
from pymc_lrm.diagnostics.figures import Figure, new_figure
from pymc_lrm.diagnostics.forecasts import forecast
from pymc_lrm.diagnostics.thinning import kept_draws
from pymc_lrm.inference.results.draws import TermDraws
from pymc_lrm.models.series.ingarch import CMPINGARCH
from pymc_lrm.rewriter.terms import pick_term

_MOST_SERIES = 6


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

    Returns
    -------
    matplotlib.figure.Figure
        Not yet shown or saved.

    Examples
    --------
    >>> counts = lrm.CMPINGARCH().simulate(300, eta=[0.5, 0.4, 1.0], random_seed=1)
    >>> with pm.Model() as model:
    ...     y = pm.LRMPotential("y", lrm.CMPINGARCH(), eta=pm.Normal("eta", 0, 2, shape=3), observed=counts)
    >>> idata = lrm.sample(model=model, random_seed=1)
    >>> figure = lrm.plot_series(idata, model, steps=20)
    """
    model = pm.modelcontext(model)
    rng = generator(random_seed)
    chosen, family = pick_term(model, term, CMPINGARCH, "CMPINGARCH")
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

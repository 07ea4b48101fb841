"""Observed statistics against their simulated spread."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_lrm.diagnostics.figures import Figure, new_figure

_MOST_STATISTICS = 14  # the worst are shown
_MOST_TICKS = 12
_BOXES = {"whis": (2.5, 97.5), "showfliers": False, "manage_ticks": False, "medianprops": {"color": "0.3"}}


def plot_statistics(observed: pd.Series, simulated: pd.DataFrame) -> Figure:
    """Names such as ``"degree = 3"`` are the bins of a distribution, and the others share the last panel."""
    binned = [name for name in observed.index if " = " in name]
    measures = pd.Series(binned, dtype=str).groupby(lambda k: binned[k].partition(" = ")[0], sort=False)
    panels = measures.ngroups + 1
    columns = min(panels, 2 if panels == 4 else 3)
    rows = -(-panels // columns)
    figure, axes = new_figure(rows, columns, (2 + 3.6 * columns, 0.6 + 3 * rows))
    for axis, (measure, names) in zip(axes.flat, measures, strict=False):
        _draw_distribution(axis, str(measure), observed[names], simulated[names])
    _draw_statistics(axes.flat[panels - 1], observed.drop(binned), simulated.drop(columns=binned))
    for axis in axes.flat[panels:]:
        axis.set_axis_off()
    figure.suptitle("Observed (red) against simulated: boxes hold 50%, and whiskers 95%", fontsize="medium")
    return figure


def _draw_distribution(axis: Any, measure: str, observed: pd.Series, simulated: pd.DataFrame) -> None:
    places = np.arange(len(observed))
    axis.boxplot(simulated, positions=places, **_BOXES)
    axis.plot(places, observed, "C3.-")
    ticks = places[:: -(-len(places) // _MOST_TICKS)]
    axis.set_xticks(ticks, [name.partition(" = ")[2] for name in observed.index[ticks]])
    axis.set(xlabel=measure, ylabel="share")


def _draw_statistics(axis: Any, observed: pd.Series, simulated: pd.DataFrame) -> None:
    spread = simulated.std().replace(0.0, 1.0)
    scores = (observed - simulated.mean()) / spread
    names = scores.index[np.sort(np.argsort(-scores.abs().to_numpy())[:_MOST_STATISTICS])]
    places = -np.arange(len(names))
    standardised = (simulated - simulated.mean()) / spread
    axis.boxplot(standardised[names], positions=places, orientation="horizontal", **_BOXES)
    axis.plot(scores[names], places, "C3o")
    axis.set_yticks(places, names, fontsize="small")
    axis.set(xlabel="simulated standard deviations")

"""Run a simulation at posterior draws, within a budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from rich.progress import track

from pymc_lrm._common import Array, whole_number
from pymc_lrm._compat import Result, group
from pymc_lrm.families.base import Data
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.sampling.results import parameter_draws
from pymc_lrm.symbolic.reader import Graphs

_MOST_UPDATES = 5e8  # of single sites: some tens of seconds
_MOST_VALUES = 1e8


def kept_draws(idata: Result, draws: int | None, values: float, sweeps: int = 1) -> Array:
    """Evenly spaced positions in each chain: as many as asked for, or as the budget allows."""
    sizes = group(idata, "posterior").sizes
    affordable = min(_MOST_VALUES / values, _MOST_UPDATES / (values * max(sweeps, 1))) // sizes["chain"]
    wanted = max(int(affordable), 1) if draws is None else whole_number(draws, "draws", 1)
    return np.unique(np.linspace(0, sizes["draw"] - 1, min(wanted, sizes["draw"])).round().astype(int))


def with_draw_coords(dataset: xr.Dataset, idata: Result, kept: Array) -> xr.Dataset:
    posterior = group(idata, "posterior")
    return dataset.assign_coords(chain=posterior.chain.values, draw=posterior.draw.values[kept])


@dataclass(frozen=True)
class TermDraws:
    """A term's parameters at some posterior draws, by chain and draw."""

    term: Term
    etas: Array
    feedbacks: Array

    @classmethod
    def read(cls, idata: Result, term: Term, graphs: Graphs, kept: Array) -> "TermDraws":
        if term.record.energy is not None:
            raise ValueError(
                f"{term.name} is Unnormalized, which has no simulator. Use ExponentialFamily if it is one."
            )
        etas, feedbacks = parameter_draws(idata, term, graphs)
        etas, family = etas[:, kept], term.record.family
        if share := family._divergent(term.record.data, etas.reshape(-1, etas.shape[-1])).mean():
            raise ValueError(
                f"{share:.1%} of the posterior draws lie where {term.name} cannot be normalised, so nothing "
                f"can be simulated from them. {family._divergence_advice}"
            )
        return cls(term, etas, feedbacks[:, kept])

    def map(self, function: Callable[[Data, Array], Any], progressbar: bool = False) -> Array:
        """``function(data, eta)`` at each draw, where the data carry that draw's feedback."""
        data, pairs = self.term.record.data.expanded(), list(np.ndindex(self.feedbacks.shape))
        slow = progressbar and len(pairs) * data.values.size * max(self.term.record.family._sweeps, 1) > 2e7
        results = np.array(
            [
                function(replace(data, feedback=float(self.feedbacks[k])), self.etas[k])
                for k in track(pairs, f"Simulating {self.term.name}", disable=not slow)
            ]
        )
        return results.reshape(*self.feedbacks.shape, *results.shape[1:])

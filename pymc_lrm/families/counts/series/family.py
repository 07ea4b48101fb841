"""The family of an autoregressive series of Conway-Maxwell-Poisson counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_lrm._common import Array, NoDistributionError, real_number
from pymc_lrm.data.chunks import is_lazy, side_by_side
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.families.base import shape_of
from pymc_lrm.families.capabilities import HasFuture
from pymc_lrm.families.counts.cmp import count_summaries, read_counts
from pymc_lrm.families.counts.series.loss import draft_with_feedback
from pymc_lrm.families.counts.series.recursion import continue_series, unrolled
from pymc_lrm.families.rows import RowFamily
from pymc_lrm.sites.base import Sites
from pymc_lrm.sites.cmp.draws import draw_counts, require_drawn
from pymc_lrm.sites.counts import CountSites
from pymc_lrm.terms.drafts import Draft, DraftsTerm, Request, plain_draft


class CMPINGARCH(RowFamily, HasFuture, DraftsTerm):
    """Counts with log λₜ = intercept + feedback·log λₜ₋₁ + past_count·log(1 + xₜ₋₁).

    η is ``intercept``, ``past_count`` and ``dispersion``. The further parameter ``feedback`` (φ, default 0)
    is not part of η: the loss is quadratic only for a given φ. The first count is conditioned on, so a
    series of length T has n = T − 1.

    Parameters
    ----------
    initial_log_rate : float
        log λ₀, which matters only when ``feedback`` is not zero.
    """

    offsets = (-1, 1)
    given_names = ("feedback",)

    def __init__(self, initial_log_rate: float = 0.0) -> None:
        self.initial_log_rate = real_number(initial_log_rate, "initial_log_rate")

    def __repr__(self) -> str:
        return f"CMPINGARCH(initial_log_rate={self.initial_log_rate})"

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a series, whose order matters.")
        data = read_counts(observed, None)
        if len(data.values) < 2:
            raise ValueError("observed needs at least 2 counts, since the first is only conditioned on.")
        return data

    def condition(self, data: Data, givens: Mapping[str, Any]) -> Data:
        if "feedback" not in givens:
            return data
        feedback = real_number(givens["feedback"], "feedback")
        if abs(feedback) > 1:
            raise NoDistributionError(
                f"feedback must lie between -1 and 1, or the log rate explodes; it is {feedback}."
            )
        return super().condition(data, {"feedback": feedback})

    def draft(self, request: Request) -> Draft:
        if "feedback" not in request.givens:
            return plain_draft(self, request)
        return draft_with_feedback(self, self.initial_log_rate, request)

    def layout(self, data: Data) -> Layout:
        return Layout({"intercept": None, "past_count": None, "dispersion": None})

    def _design(self, data: Data) -> Array:
        """For each time after the first, the multipliers of intercept and past_count, and the offset."""
        if is_lazy(data.values):
            raise ValueError("feedback makes each rate depend on the whole past, so observed cannot be Dask.")
        return unrolled(np.log1p(data.values[:-1].astype(float)), _feedback(data), self.initial_log_rate)

    def _log_rates(self, data: Data, eta: Array) -> Array:
        return self._design(data) @ np.array([eta[0], eta[1], 1.0])

    def rows(self, data: Data) -> Any:
        """The count and the one before; with feedback, the design too."""
        pairs = [data.values[1:], data.values[:-1]]
        return side_by_side([*pairs, self._design(data)] if _feedback(data) else pairs)

    def blocks(self, rows: Array) -> list[Sites]:
        design = rows[:, 2:] if rows.shape[1] > 2 else unrolled(np.log1p(rows[:, 1]), 0.0, 0.0)
        ones = np.ones((len(rows), 1))
        return [CountSites(np.arange(3), rows[:, 0], rows[:, 1], design[:, :2], ones, design[:, 2])]

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        first = draw_counts(rng, np.array([self.initial_log_rate]), np.ones(1))[0]
        return Data(np.full(shape_of(size, (1,), "the length of the series"), first))

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        first = int(data.values[0])
        steps = len(data.values) - 1
        path = continue_series(rng, steps, first, self.initial_log_rate, eta.copy(), _feedback(data))
        return np.r_[first, require_drawn(path)]

    def predictive(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """One step ahead of the observed past at every time."""
        log_rates = self._log_rates(data, eta)
        draws = draw_counts(rng, log_rates, np.full(len(log_rates), eta[2]))
        return np.r_[int(data.values[0]), require_drawn(draws)]

    def forecast(self, data: Data, eta: Array, rng: np.random.Generator, steps: int) -> Array:
        count = int(data.values[-1])
        log_rate = float(self._log_rates(data, eta)[-1])
        return require_drawn(continue_series(rng, steps, count, log_rate, eta.copy(), _feedback(data)))

    def summaries(self, data: Data) -> dict[str, float]:
        centred = data.values - data.values.mean()
        variance = max(centred @ centred, 1e-300)
        lags = {f"autocorrelation at lag {k}": centred[k:] @ centred[:-k] / variance for k in (1, 2, 3)}
        return count_summaries(data.values) | lags

    def floors(self, data: Data) -> Array:
        return np.array([-np.inf, -np.inf, 0.0])

    def divergent(self, data: Data, etas: Array) -> Array:
        return etas[:, 2] < 0


def _feedback(data: Data) -> float:
    return data.givens.get("feedback", 0.0)

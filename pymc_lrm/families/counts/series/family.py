"""An autoregressive series of Conway-Maxwell-Poisson counts."""

from typing import Any

import numpy as np

from pymc_lrm._common import Array, real_number
from pymc_lrm._jit import kernel
from pymc_lrm.data.chunks import is_lazy, side_by_side
from pymc_lrm.data.layout import Layout
from pymc_lrm.families.base import Data, RowFamily, shape_of
from pymc_lrm.families.counts.cmp import count_summaries, read_counts
from pymc_lrm.sites.cmp_draws import draw_counts, draw_series, require_drawn
from pymc_lrm.sites.kinds import CountSites, Sites


class CMPINGARCH(RowFamily):
    """Counts with log λₜ = intercept + feedback·log λₜ₋₁ + past_count·log(1 + xₜ₋₁).

    η is ``intercept``, ``past_count`` and ``dispersion``. The further parameter ``feedback`` (φ, default 0)
    is not part of η: the loss is quadratic only for a given φ. The first count is conditioned on, so a
    series of length T has n = T − 1.

    Parameters
    ----------
    initial_log_rate : float
        log λ₀, which matters only when ``feedback`` is not zero.
    """

    _offsets = (-1, 1)

    def __init__(self, initial_log_rate: float = 0.0) -> None:
        self.initial_log_rate = real_number(initial_log_rate, "initial_log_rate")

    def __repr__(self) -> str:
        return f"CMPINGARCH(initial_log_rate={self.initial_log_rate})"

    def _read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a series, whose order matters.")
        data = read_counts(observed, None)
        if len(data.values) < 2:
            raise ValueError("observed needs at least 2 counts, since the first is only conditioned on.")
        return data

    def _blank(self, size: Any, rng: np.random.Generator, parameters: dict[str, Any]) -> Data:
        first = draw_counts(rng, np.array([self.initial_log_rate]), np.ones(1))[0]
        values = np.full(shape_of(size, (1,), "the length of the series"), first)
        return Data(values, feedback=stable_feedback(parameters.pop("feedback", 0.0)))

    def _layout(self, data: Data) -> Layout:
        return Layout({"intercept": None, "past_count": None, "dispersion": None})

    def _design(self, data: Data) -> Array:
        """For each time after the first, the multipliers of intercept and past_count, and the offset."""
        if is_lazy(data.values):
            raise ValueError("feedback makes each rate depend on the whole past, so observed cannot be Dask.")
        return unrolled(np.log1p(data.values[:-1].astype(float)), data.feedback, self.initial_log_rate)

    def _rows(self, data: Data) -> Any:
        """The count and the one before; with feedback, the design too."""
        pairs = [data.values[1:], data.values[:-1]]
        return side_by_side([*pairs, self._design(data)] if data.feedback else pairs)

    def _blocks(self, rows: Array) -> list[Sites]:
        design = rows[:, 2:] if rows.shape[1] > 2 else unrolled(np.log1p(rows[:, 1]), 0.0, 0.0)
        ones = np.ones((len(rows), 1))
        return [CountSites(np.arange(3), rows[:, 0], rows[:, 1], design[:, :2], ones, design[:, 2])]

    def _log_rates(self, data: Data, eta: Array) -> Array:
        return self._design(data) @ np.array([eta[0], eta[1], 1.0])

    def _replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        first = int(data.values[0])
        path = draw_series(rng, len(data.values) - 1, first, self.initial_log_rate, eta.copy(), data.feedback)
        return np.r_[first, require_drawn(path)]

    def _predict(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        """One step ahead of the observed past at every time."""
        log_rates = self._log_rates(data, eta)
        draws = draw_counts(rng, log_rates, np.full(len(log_rates), eta[2]))
        return np.r_[int(data.values[0]), require_drawn(draws)]

    def _forecast(self, data: Data, eta: Array, rng: np.random.Generator, steps: int) -> Array:
        last = int(data.values[-1]), float(self._log_rates(data, eta)[-1])
        return require_drawn(draw_series(rng, steps, *last, eta.copy(), data.feedback))

    def _summaries(self, data: Data) -> dict[str, float]:
        centred = data.values - data.values.mean()
        variance = max(centred @ centred, 1e-300)
        lags = {f"autocorrelation at lag {k}": centred[k:] @ centred[:-k] / variance for k in (1, 2, 3)}
        return count_summaries(data.values) | lags

    def _divergent(self, data: Data, etas: Array) -> Array:
        return etas[:, 2] < 0


def stable_feedback(value: Any) -> float:
    feedback = real_number(value, "feedback")
    if abs(feedback) > 1:
        raise ValueError(f"feedback must lie between -1 and 1, or the log rate explodes; it is {feedback}.")
    return feedback


@kernel
def unrolled(log_past: Array, feedback: float, initial_log_rate: float) -> Array:
    """The recursion solved: log λₜ = intercept·out[t, 0] + past_count·out[t, 1] + out[t, 2]."""
    out = np.empty((log_past.size, 3))
    level, past, start = 0.0, 0.0, initial_log_rate
    for time in range(log_past.size):
        level, past, start = 1 + feedback * level, log_past[time] + feedback * past, feedback * start
        out[time, 0], out[time, 1], out[time, 2] = level, past, start
    return out

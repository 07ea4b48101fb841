"""Independent Conway-Maxwell-Poisson counts."""

from typing import Any

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.data import inputs
from pymc_lrm.data.layout import Layout
from pymc_lrm.families.base import Data, RowFamily, shape_of
from pymc_lrm.sites.cmp_draws import draw_counts, require_drawn
from pymc_lrm.sites.kinds import CountSites, Sites


class CMP(RowFamily):
    """Conway-Maxwell-Poisson counts, p(x) ∝ exp(log_rate·x − dispersion·log x!).

    The parameters are ``log_rate`` and ``dispersion``. A dispersion of 1 is the Poisson distribution; a
    smaller one spreads the counts more, down to the geometric distribution at 0.
    """

    _offsets = (1,)

    def _read(self, observed: Any, frequencies: Any) -> Data:
        return read_counts(observed, frequencies)

    def _blank(self, size: Any, rng: np.random.Generator, parameters: dict[str, Any]) -> Data:
        return Data(np.zeros(shape_of(size, (1,), "the number of counts")))

    def _layout(self, data: Data) -> Layout:
        return Layout({"log_rate": None, "dispersion": None})

    def _rows(self, data: Data) -> Any:
        return data.values[:, None]

    def _blocks(self, rows: Array) -> list[Sites]:
        ones, zeros = np.ones((len(rows), 1)), np.zeros(len(rows))
        return [CountSites(np.arange(2), rows[:, 0], zeros, ones, ones, zeros)]

    def _replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        size = len(data.values)
        return require_drawn(draw_counts(rng, np.full(size, eta[0]), np.full(size, eta[1])))

    def _summaries(self, data: Data) -> dict[str, float]:
        return count_summaries(data.values)

    def _divergent(self, data: Data, etas: Array) -> Array:
        return (etas[:, 1] < 0) | ((etas[:, 1] == 0) & (etas[:, 0] >= 0))


def read_counts(observed: Any, frequencies: Any) -> Data:
    values = inputs.vector(inputs.counts(observed, "observed"), "observed")
    return Data(values, inputs.frequency_vector(frequencies, len(values)))


def count_summaries(values: Array) -> dict[str, float]:
    values = values.astype(float)
    return {
        "mean": values.mean(),
        "mean log factorial": scipy.special.gammaln(values + 1).mean(),
        "standard deviation": values.std(),
        "share of zeros": np.mean(values == 0),
        "maximum": values.max(),
    }

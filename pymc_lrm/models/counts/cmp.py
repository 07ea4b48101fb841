"""Independent Conway-Maxwell-Poisson counts."""

from typing import Any

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.cmp.draws import draw_counts, require_drawn
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data, read_counts
from pymc_lrm.family.base import shape_of
from pymc_lrm.family.count_sites import count_summaries, plain_counts
from pymc_lrm.family.protocols import HasCountRows, Modelled
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.family.sites import Sites
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.rows import CountRows, placed


class CMP(RowFamily, HasCountRows):
    """Conway-Maxwell-Poisson counts, p(x) ∝ exp(log_rate·x − dispersion·log x!).

    The parameters are ``log_rate`` and ``dispersion``. A dispersion of 1 is the Poisson distribution; a
    smaller one spreads the counts more, down to the geometric distribution at 0.

    References
    ----------
    Shmueli, Minka, Kadane, Borle and Boatwright (2005). A useful distribution for fitting discrete data:
    revival of the Conway-Maxwell-Poisson distribution.

    Examples
    --------
    >>> counts = lrm.CMP().simulate(2000, log_rate=1.4, dispersion=0.75, random_seed=1)
    >>> fit = lrm.fit(lrm.CMP(), counts)
    >>> np.allclose(fit.mean, [1.4, 0.75], atol=0.15)
    True
    """

    offsets = (1,)

    def read(self, observed: Any, frequencies: Any) -> Data:
        return read_counts(observed, frequencies)

    def layout(self, data: Data) -> Layout:
        return Layout({"log_rate": None, "dispersion": None})

    def rows(self, data: Data) -> Any:
        return data.values[:, None]

    def blocks(self, rows: Array, data: Data) -> list[Sites]:
        zeros = np.zeros(len(rows))
        return [plain_counts(rows[:, 0], contexts=zeros, offset=zeros)]

    def modelled(self, data: Data) -> Modelled:
        ones = np.ones((len(data.values), 1))
        rows = CountRows.of(Links(CMPLaw), [placed(ones, 0, 2), placed(ones, 1, 2)], [0.0, 0.0])
        return Modelled(rows, data.values, data.places)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        return Data(np.zeros(shape_of(size, (1,), "the number of counts")))

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        size = len(data.values)
        return require_drawn(draw_counts(rng, np.full(size, eta[0]), np.full(size, eta[1])))

    def summaries(self, data: Data) -> dict[str, float]:
        return count_summaries(data.values)

    def floors(self, data: Data) -> Array:
        return np.array([-np.inf, 0.0])

    def divergent(self, data: Data, etas: Array) -> Array:
        log_rate, dispersion = etas.T
        return (dispersion < 0) | ((dispersion == 0) & (log_rate >= 0))

"""What the networks of a questionnaire's items share: their edges, and their missing answers."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data import inputs
from pymc_lrm.data.arguments import Argument
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.data.observations import Data, read_rows
from pymc_lrm.family.multivariate import MultivariateFamily
from pymc_lrm.family.patterns import AnyPatterns, Patterns
from pymc_lrm.family.protocols import HasEdges, HasMargins, Imputable, SummedLikelihood
from pymc_lrm.family.sites import Sites, StateStatistics
from pymc_lrm.likelihood.normalised import Normaliser
from pymc_lrm.likelihood.simulator import StatisticsChain
from pymc_lrm.models.items.incomplete import IncompleteRows, clamped_chain
from pymc_lrm.models.items.items import Items

_HINT = "Fill it, or give the family missing='drop' or missing='impute'."
_LAZY_HINT = "Fill it, or pass the answers in memory, where missing= applies."


class ItemNetwork(MultivariateFamily, HasMargins, HasEdges, Imputable):
    sweeps = 200

    def __init__(self, missing: str) -> None:
        if missing not in ("raise", "drop", "impute"):
            raise ValueError(f"missing must be 'raise', 'drop' or 'impute', not {missing!r}.")
        self._missing = missing

    @abstractmethod
    def coded(self, data: Data, observed: Any) -> Data:
        """With each item's levels found. Where ``data.missing``, the values are mere stand-ins."""

    @abstractmethod
    def items(self, data: Data) -> Items: ...

    @abstractmethod
    def answers(self, rows: Array, data: Data) -> Array:
        """The inverse of `rows`."""

    def read(self, observed: Any, frequencies: Any) -> Data:
        filled, missing = observed, None
        if self._missing != "raise":
            filled, missing = inputs.with_gaps(observed, "observed")
        argument = replace(
            Argument.of(observed, "observed"), if_missing=_LAZY_HINT if is_lazy(observed) else _HINT
        )
        data = read_rows(inputs.labels(filled, argument), observed, frequencies)
        if len(data.columns) < 2:
            raise ValueError(f"observed needs at least 2 columns, but has shape {np.shape(observed)}.")
        if missing is not None and self._missing == "drop":
            data = _complete_rows(data, missing)
        elif missing is not None:
            data = replace(data, missing=missing)
        return self.coded(data, observed)

    def supports(self, data: Data) -> Sequence[Array]:
        return self.items(data).scores

    def blocks(self, rows: Array, data: Data) -> list[Sites]:
        return self.items(data).sites(rows)

    def row_statistics(self, rows: Array, data: Data) -> StateStatistics:
        return self.items(data).statistics(rows)

    def margin_statistics(self, data: Data) -> Array:
        items = self.items(data)
        levels = items.levels(np.asarray(self.rows(data)))
        return np.hstack([table[own] for table, own in zip(items.tables, levels.T, strict=True)])

    def attractions(self, data: Data, etas: Array) -> Array:
        return etas[..., self.layout(data).place("coupling")]

    def patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        _require_complete(data)
        return super().patterns(data, pool)

    def total_statistics(self, data: Data) -> Array:
        _require_complete(data)
        return super().total_statistics(data)

    def imputed(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        return self.answers(self.items(data).sweep(rng, self.rows(data), eta, sweeps, data.missing), data)

    def each_row(self, data: Data) -> Patterns:
        return self.tabulate(np.asarray(self.rows(data), dtype=float), data.counts, data)

    def likelihood_under(self, data: Data, normaliser: Normaliser) -> SummedLikelihood | None:
        if data.missing is None:
            return super().likelihood_under(data, normaliser)
        return IncompleteRows.of(self.items(data), self.rows(data), data, normaliser)

    def tracer(self, data: Data) -> StatisticsChain:
        if data.missing is None:
            return super().tracer(data)
        data = data.expanded()
        clamped = clamped_chain(self.items(data), np.asarray(self.rows(data), dtype=float), data.missing)
        return replace(self.free_tracer(data, clamped.width), clamped=clamped)


def _complete_rows(data: Data, missing: Array) -> Data:
    kept = ~missing.any(axis=1)
    if not data.counts[kept].any():
        raise ValueError("Every row of observed has a missing answer, so none is left. Use missing='impute'.")
    note = f"Dropped {data.counts[~kept].sum():,.0f} of {data.counts.sum():,.0f} rows for missing answers."
    frequencies = None if data.frequencies is None else data.frequencies[kept]
    return replace(data, values=data.values[kept], frequencies=frequencies, notes=(*data.notes, note))


def _require_complete(data: Data) -> None:
    if data.missing is not None:
        raise ValueError("This needs every answer, but some are imputed. Use missing='drop' for it.")

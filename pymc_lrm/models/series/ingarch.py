"""The family of autoregressive series of Conway-Maxwell-Poisson counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array, NoDistributionError, listing, real_number
from pymc_lrm.cmp.draws import draw_counts
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import in_fitted_order, row_labels
from pymc_lrm.data.chunks import is_lazy, side_by_side
from pymc_lrm.data.fingerprints import Fingerprint, key_of_rows
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data, read_counts
from pymc_lrm.data.tables import count_table, row_keys
from pymc_lrm.family.base import shape_of
from pymc_lrm.family.count_sites import count_summaries
from pymc_lrm.family.protocols import Forecaster, HasCountRows, HasFingerprint, HasFuture, Modelled
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.family.sites import Sites
from pymc_lrm.inference.terms.drafts import Draft, DraftsTerm, Request, plain_draft
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.rows import CountRows, placed
from pymc_lrm.models.series import paths
from pymc_lrm.models.series.feedback import draft_with_feedback
from pymc_lrm.models.series.forecasts import SeriesForecaster
from pymc_lrm.models.series.timeline import Timeline, order_of_time_notes, read_lags, series_sites


class CMPINGARCH(RowFamily, HasFingerprint, HasFuture, HasCountRows, DraftsTerm):
    """Counts with log λₜ = intercept + feedback·log λₜ₋₁ + Σₗ past_countₗ·log(1 + xₜ₋ₗ) + Xₜ·coef.

    η is ``intercept``, ``past_count``, any ``coef``, and ``dispersion``. The further parameter ``feedback``
    (φ, default 0) is not part of η: the loss is quadratic only for a given φ. A count is modelled if it and
    all its lags were seen, and is otherwise only conditioned on. Mark a gap with NaN, a null or a mask.

    Parameters
    ----------
    initial_log_rate : float
        log λ before each series' first step, which matters only when ``feedback`` is not zero.
    X : array or DataFrame, optional
        Covariates, with a row for each count and no column of ones.
    lags : int or list of int
        How many, or which, such as ``[1, 12]``. With more than one, ``past_count`` is a vector.
    series : array of labels, optional
        The series of each count, for several that share their parameters. Each must be in the order of time.

    References
    ----------
    Laplante, Altamirano, Knoblauch, Duncan and Briol. arXiv 2511.23275.

    Liboschik, Fokianos and Fried (2017). tscount: an R package for analysis of count time series following
    generalized linear models. Journal of Statistical Software 82(5).

    Examples
    --------
    >>> family = lrm.CMPINGARCH()
    >>> counts = family.simulate(2000, intercept=0.5, past_count=0.4, dispersion=1.0, random_seed=1)
    >>> np.allclose(lrm.fit(family, counts).mean, [0.5, 0.4, 1.0], atol=0.2)
    True
    """

    offsets = (-1, 1)
    given_names = ("feedback",)

    def __init__(
        self, initial_log_rate: float = 0.0, *, X: Any = None, lags: Any = 1, series: Any = None
    ) -> None:
        self.initial_log_rate = real_number(initial_log_rate, "initial_log_rate")
        self._lags = read_lags(lags)
        self._covariates = None if X is None else inputs.covariates(X, "X")
        self._row_labels = {"X": row_labels(X), "series": row_labels(series)}
        self._lengths = {} if self._covariates is None else {"X": len(self._covariates.matrix)}
        self._runs: dict[Any, Array] | None = None
        if series is not None:
            labels = np.asarray(inputs.vector(inputs.labels(series, "series"), "series"))
            distinct, sizes = np.unique(labels, return_counts=True)
            runs = np.split(np.argsort(labels, kind="stable"), sizes.cumsum()[:-1])
            self._runs = dict(zip(distinct.tolist(), runs, strict=True))
            self._lengths["series"] = len(labels)

    def __repr__(self) -> str:
        parts = [f"initial_log_rate={self.initial_log_rate}"]
        if self._lags.tolist() != [1]:
            parts.append(f"lags={self._lags.tolist()}")
        if self._names:
            parts.append(f"covariates {listing(self._names)}")
        if self._runs is not None:
            parts.append(f"{len(self._runs)} series")
        return f"CMPINGARCH({', '.join(parts)})"

    @property
    def _names(self) -> tuple[str, ...]:
        return () if self._covariates is None else self._covariates.names

    def read(self, observed: Any, frequencies: Any) -> Data:
        if frequencies is not None:
            raise ValueError("frequencies do not apply to a series, whose order matters.")
        filled, missing = inputs.with_gaps(observed, "observed")
        data = read_counts(filled, None, **self._row_labels)
        self._check_length(len(data.values), "observed")
        notes = data.notes + (() if self._covariates is None else self._covariates.notes)
        if (times := row_labels(observed)) is not None:  # `runs` numbers every count, even of a Dask array
            notes += order_of_time_notes(times, self.runs(data).values())
        data = replace(data, missing=None if missing is None else missing.ravel(), notes=notes)
        memory = self._lags.max()
        if len(data.values) <= memory or not (self._is_plain(data) or len(self.timeline(data).places)):
            raise ValueError(
                f"observed needs at least {memory + 1} counts in a row, since a count is modelled only if "
                "all its lags were seen."
            )
        return data

    def _check_length(self, length: int, name: str) -> None:
        for argument, own in self._lengths.items():
            if own != length:
                raise ValueError(f"{name} has {length} rows, but {argument} has {own}.")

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
        if "feedback" not in request.conditioning:
            return plain_draft(self, request)
        return draft_with_feedback(self, self.timeline(request.data), request)

    def layout(self, data: Data) -> Layout:
        lags = None if len(self._lags) == 1 else [f"lag {lag}" for lag in self._lags]
        coef = {"coef": self._names} if self._names else {}
        return Layout({"intercept": None, "past_count": lags, **coef, "dispersion": None})

    def runs(self, data: Data) -> dict[Any, Array]:
        """The positions in the data of each series, by its label. A lone series has the label None."""
        return self._runs or {None: np.arange(len(data.values))}

    def timeline(self, data: Data) -> Timeline:
        if is_lazy(data.values):
            raise ValueError("With a feedback or several series, observed cannot be Dask: pass it in memory.")
        X = np.empty((len(data.values), 0))
        if self._covariates is not None:
            X = np.asarray(self._covariates.matrix)
        return Timeline(data, list(self.runs(data).values()), self._lags, X, self.initial_log_rate)

    def _is_plain(self, data: Data) -> bool:
        """Whether slices of the counts give the lags, so that they may be Dask."""
        return self._runs is None and data.missing is None and not paths.feedback_of(data)

    def rows(self, data: Data) -> Any:
        """The count, its lags and its covariates; with feedback, the design too."""
        if self._is_plain(data):
            memory = self._lags.max()
            lagged = [data.values[memory - lag : len(data.values) - lag] for lag in (0, *self._lags)]
            if self._covariates is not None:
                lagged.append(self._covariates.matrix[memory:])
            return side_by_side(lagged)
        timeline = self.timeline(data)
        columns = [timeline.counts, timeline.conditions]
        if feedback := paths.feedback_of(data):
            columns.append(timeline.design(feedback))
        return side_by_side(columns)

    def blocks(self, rows: Array, data: Data) -> list[Sites]:
        counts, lagged, X, design = np.split(rows, np.cumsum([1, len(self._lags), len(self._names)]), axis=1)
        if not design.size:
            design = np.hstack([np.ones_like(counts), np.log1p(lagged), X, np.zeros_like(counts)])
        conditions = np.hstack([lagged, X])
        contexts = conditions[:, 0] if conditions.shape[1] == 1 else row_keys(conditions)
        return [series_sites(counts[:, 0], contexts, design)]

    def modelled(self, data: Data) -> Modelled:
        timeline = self.timeline(data)
        design = timeline.design(paths.feedback_of(data))
        size = design.shape[1]
        designs = placed(design[:, :-1], 0, size), placed(np.ones((len(design), 1)), size - 1, size)
        rows = CountRows.of(Links(CMPLaw), designs, [design[:, -1], 0.0])
        return Modelled(rows, data.values[timeline.places], timeline.places)

    def fingerprint(self, data: Data) -> Fingerprint:
        """Each modelled count is paired with the one before it, which may be only conditioned on."""
        if is_lazy(data.values):
            memory = self._lags.max()
            pairs = side_by_side([data.values[memory:], data.values[memory - 1 : -1]])
        else:
            before = np.zeros(len(data.values))
            for run in self.runs(data).values():
                before[run[1:]] = data.values[run[:-1]]
            pairs = np.column_stack([data.values, before])[self.timeline(data).places]
        table, counts = count_table(pairs, None)
        return Fingerprint.of(table[:, 0], counts, orders_or_first_counts=key_of_rows(table, counts))

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        known = next(iter(self._lengths.values()), None)
        (length,) = shape_of(known if size is None else size, (1,), "the length of the series")
        self._check_length(length, "size")
        data = Data(np.zeros(length, np.int64))
        firsts = np.concatenate([run[: self._lags.max()] for run in self.runs(data).values()])
        data.values[firsts] = draw_counts(
            rng, np.full(len(firsts), self.initial_log_rate), np.ones(len(firsts))
        )
        return data

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        return paths.replicate(self.timeline(data), eta, rng)

    def predictive(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        return paths.one_step_ahead(self.timeline(data), eta, rng)

    def future(self, steps: int, X: Any) -> Array:
        """The checked covariates of a forecast, by series, step and column."""
        series = 1 if self._runs is None else len(self._runs)
        if (X is None) != (self._covariates is None):
            fitted = "without" if X is not None else "with"
            raise ValueError(f"The series was fitted {fitted} X, so forecast {fitted} X too.")
        if X is None:
            return np.empty((series, steps, 0))
        matrix, names, _, _ = inputs.covariates(X, "X")
        if len(matrix) not in (steps, series * steps):
            raise ValueError(
                f"X must have a row for each of the {steps} steps, for all series or for each in turn, but "
                f"has {len(matrix)}."
            )
        ordered = np.asarray(in_fitted_order(matrix, names, self._names, "X"))
        return np.broadcast_to(ordered.reshape(-1, steps, len(names)), (series, steps, len(names)))

    def forecast(self, data: Data, eta: Array, rng: np.random.Generator, future: Array) -> Array:
        """Continue each series from its last value."""
        return paths.forecast(self.timeline(data), eta, rng, future)

    def forecaster(self, data: Data, steps: int, X: Any, eta: Array, rng: np.random.Generator) -> Forecaster:
        return SeriesForecaster(
            self.forecast, self.future(steps, X), list(self.runs(data)), data.values.max()
        )

    def summaries(self, data: Data) -> dict[str, float]:
        seen = np.ones(len(data.values), bool) if data.missing is None else ~data.missing
        centred = (data.values - data.values[seen].mean()) * seen
        runs = [centred[run] for run in self.runs(data).values()]
        variance = max(centred @ centred, 1e-300)
        lags = sorted({1, 2, 3, *self._lags.tolist()})
        return count_summaries(data.values[seen]) | {
            f"autocorrelation at lag {k}": sum(run[k:] @ run[:-k] for run in runs) / variance for k in lags
        }

    def floors(self, data: Data) -> Array:
        return np.append(super().floors(data)[:-1], 0.0)

    def divergent(self, data: Data, etas: Array) -> Array:
        return etas[:, -1] < 0

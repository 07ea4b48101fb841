"""Conway-Maxwell-Poisson counts with covariates."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing, require_memory, warn
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import are_names, order_notes, row_labels
from pymc_lrm.data.chunks import delayed_rows, is_lazy, side_by_side
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data
from pymc_lrm.data.tables import distinct_rows, row_keys
from pymc_lrm.families.capabilities import HasCovariates, MeanSlopes
from pymc_lrm.families.counts.cmp import count_summaries, read_counts
from pymc_lrm.families.rows import RowFamily
from pymc_lrm.sites.base import Sites
from pymc_lrm.sites.cmp.draws import draw_counts, require_drawn
from pymc_lrm.sites.cmp.sums import Moments, moments
from pymc_lrm.sites.counts import CountSites
from pymc_lrm.sites.dependence import IndependentSites
from pymc_lrm.sites.patterns import AnyPatterns, Patterns, ScatteredPatterns

_DRAWS_AT_ONCE = 100  # whose dispersions are held for every row


class CMPRegression(RowFamily, HasCovariates):
    """Counts with log rate ``X @ coef + offset`` and dispersion ``Z @ dispersion``.

    The coefficients act on the log *rate*, which is about the dispersion times the log of the mean. Read
    them on the scale of the mean with `mean_effects`.

    Parameters
    ----------
    X : array, DataFrame, sparse matrix, or a matrix of patsy or formulaic, shape (n, k)
        Covariates of the log rate, on any scale. Include a column of ones for an intercept.
    offset : array, shape (n,), optional
        Added to the log rate.
    Z : array or DataFrame, shape (n, j), optional
        Covariates of the dispersion, which is then a vector. The link is the identity.
    groups : array of labels, shape (n,), optional
        Adds the parameter ``group_effect`` after ``coef``: one shift of the log rate for each label, in
        sorted order.
    """

    offsets = (-1, 1)

    def __init__(self, X: Any, offset: Any = None, Z: Any = None, *, groups: Any = None) -> None:
        self._X, self._covariates, _, self._notes = inputs.covariates(X, "X")
        arguments = {"X": X, "offset": offset, "Z": Z, "groups": groups}
        self._row_labels = {name: row_labels(value) for name, value in arguments.items()}
        self._length = len(self._X)
        self._offset = self._Z = self._members = None
        self._dispersion_labels: tuple[str, ...] | None = None
        self._groups: Array = np.empty(0)
        if offset is not None:
            offset = np.full(self._length, offset) if np.isscalar(offset) else offset
            self._offset = inputs.vector(inputs.numbers(offset, "offset"), "offset").astype(float)
        if Z is not None:
            self._Z, self._dispersion_labels, _, notes = inputs.covariates(Z, "Z")
            self._notes += notes
        if groups is not None:
            labels = inputs.vector(inputs.labels(groups, "groups"), "groups")
            self._groups, self._members = np.unique(np.asarray(labels), return_inverse=True)
        for name, array in (("offset", self._offset), ("Z", self._Z), ("groups", self._members)):
            self._check_length(name, array)

    def __repr__(self) -> str:
        return f"CMPRegression({self._length} rows of {listing(self._covariates)})"

    def mean(self, **parameters: Any) -> Array:
        """The expected count of each row, at parameters given by name or stacked as ``eta``."""
        return self.means(self.layout(None).stack(parameters, self))

    def _check_length(self, name: str, array: Any) -> None:
        if array is not None and len(array) != self._length:
            raise ValueError(f"{name} has {len(array)} rows, but X has {self._length}.")

    def read(self, observed: Any, frequencies: Any) -> Data:
        data = read_counts(observed, frequencies, **self._row_labels)
        self._check_length("observed", data.values)
        return replace(data, notes=data.notes + self._notes)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        if size not in (None, self._length, (self._length,)):
            raise ValueError(f"size is {size}, but X has {self._length} rows. Leave size out.")
        return Data(np.zeros(self._length))

    def layout(self, data: Data | None) -> Layout:
        groups = {"group_effect": [str(label) for label in self._groups]} if len(self._groups) else {}
        return Layout({"coef": self._covariates, **groups, "dispersion": self._dispersion_labels})

    def rows(self, data: Data) -> Any:
        """The count, the offset, the group, X and Z."""
        zeros = np.zeros_like(data.values, dtype=float)
        offset, members = (zeros if part is None else part for part in (self._offset, self._members))
        return side_by_side(
            [data.values, offset, members, self._X, zeros + 1 if self._Z is None else self._Z]
        )

    def blocks(self, rows: Array) -> list[Sites]:
        return [_sites(rows, len(self._covariates), len(self._groups))]

    def patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        size = self.layout(data).size
        if not any(map(is_lazy, (data.values, self._X, self._Z, self._offset))):
            require_memory(
                10.0 * self._length * size, f"A regression of {self._length:,} rows on {size:,} columns"
            )
            return _piece(self.rows(data), len(self._covariates), len(self._groups), data.frequencies)
        if data.frequencies is not None:
            raise ValueError("frequencies cannot be combined with a regression on Dask arrays.")
        from dask import delayed

        shape = len(self._covariates), len(self._groups)
        pieces = [delayed(_piece)(rows, *shape) for rows in delayed_rows(self.rows(data))]
        return ScatteredPatterns(pieces, float(self._length), size)

    def _natural(self, eta: Array) -> tuple[Array, Array]:
        """Each row's log rate and dispersion."""
        coef, effects, dispersion = np.split(eta, np.cumsum([len(self._covariates), len(self._groups)]))
        log_rate = np.asarray(self._X @ coef + (0.0 if self._offset is None else self._offset))
        if self._members is not None:
            log_rate = log_rate + effects[self._members]
        spread = np.full(self._length, dispersion[0]) if self._Z is None else self._Z @ dispersion
        return log_rate, np.asarray(spread)

    def _moments(self, eta: Array) -> Moments:
        found = moments(*self._natural(eta))
        if not np.isfinite(found.log_sum).all():
            raise ValueError(f"The model has no mean at these parameters. {self.divergence_advice}")
        return found

    def means(self, eta: Array) -> Array:
        return self._moments(eta).mean

    @cached_property
    def _varying(self) -> Array:
        return np.flatnonzero(np.ptp(np.asarray(self._X), axis=0))

    def varying_covariates(self) -> list[str]:
        return [self._covariates[j] for j in self._varying]

    def mean_slopes(self, eta: Array) -> MeanSlopes:
        """d mean = Var k·(d log rate − slope·dν), where a name in both X and Z acts through both."""
        labels = self._dispersion_labels or ()
        in_z = dict(zip(labels, eta[len(eta) - len(labels) :], strict=True))
        # A number is not a name: unlabelled columns of X and Z are unrelated.
        on_dispersion = [0.0 if name.isdigit() else in_z.get(name, 0.0) for name in self.varying_covariates()]
        found = self._moments(eta)
        moves = eta[self._varying] - np.outer(found.slope, on_dispersion)
        return MeanSlopes(found.mean, found.variance[:, None] * moves)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        return require_drawn(draw_counts(rng, *(_repeated(part, data) for part in self._natural(eta))))

    def summaries(self, data: Data) -> dict[str, float]:
        products = data.values @ _repeated(np.asarray(self._X), data) / len(data.values)
        named = {f"mean of count × {name}": x for name, x in zip(self._covariates, products, strict=True)}
        return count_summaries(data.values) | named

    def floors(self, data: Data) -> Array:
        return np.append(super().floors(data)[:-1], 0.0 if self._Z is None else -np.inf)

    def divergent(self, data: Data, etas: Array) -> Array:
        if self._Z is None:
            return etas[:, -1] < 0
        design = self._Z if is_lazy(self._Z) else distinct_rows(self._Z)[0]
        batches = np.array_split(
            etas[:, -design.shape[1] :], 1 if is_lazy(design) else 1 + len(etas) // _DRAWS_AT_ONCE
        )
        return np.concatenate([np.asarray((design @ batch.T).min(axis=0)) < 0 for batch in batches])

    def at_rows(self, X: Any, offset: Any, Z: Any, groups: Any) -> "CMPRegression":
        for name, old, new in (
            ("offset", self._offset, offset),
            ("Z", self._Z, Z),
            ("groups", self._members, groups),
        ):
            if (old is None) != (new is None):
                fitted = "without" if old is None else "with"
                raise ValueError(f"The regression was fitted {fitted} {name}, so predict {fitted} it too.")
        family = CMPRegression(X, offset, Z, groups=groups)
        for note in order_notes(**family._row_labels):
            warn(note)
        family._X, family._covariates = _matched(family._X, family._covariates, self._covariates, "X")
        if self._dispersion_labels and family._dispersion_labels:
            labels = family._dispersion_labels, self._dispersion_labels
            family._Z, family._dispersion_labels = _matched(family._Z, *labels, "Z")
        if family._members is not None:
            if unknown := set(family._groups.tolist()) - set(self._groups.tolist()):
                raise ValueError(f"groups has labels that the fit never saw: {listing(sorted(unknown))}.")
            family._members = np.searchsorted(self._groups, family._groups)[family._members]
            family._groups = self._groups
        return family


def _repeated(rows: Array, data: Data) -> Array:
    return rows if data.repeats is None else np.repeat(rows, data.repeats, axis=0)


def _matched(design: Any, labels: tuple[str, ...], wanted: tuple[str, ...], name: str) -> tuple[Any, Any]:
    """New covariates in the fitted order: by name where both have names, else by position."""
    if sorted(labels) == sorted(wanted):
        return design[:, [labels.index(label) for label in wanted]], wanted
    if len(labels) == len(wanted) and not (are_names(labels) and are_names(wanted)):
        return design, wanted
    raise ValueError(f"{name} has the columns {listing(labels)}, but the fit had {listing(wanted)}.")


def _sites(rows: Array, covariates: int, groups: int) -> CountSites:
    rate_design = rows[:, 3 : 3 + covariates]
    dispersion_design = rows[:, 3 + covariates :]
    if groups:
        rate_design = np.hstack([rate_design, rows[:, 2:3] == np.arange(groups)])
    columns = np.arange(rate_design.shape[1] + dispersion_design.shape[1])
    designs = np.ascontiguousarray(rate_design), np.ascontiguousarray(dispersion_design)
    return CountSites(columns, rows[:, 0].copy(), row_keys(rows[:, 1:]), *designs, rows[:, 1].copy())


def _piece(rows: Array, covariates: int, groups: int, frequencies: Array | None = None) -> Patterns:
    rows, counts = distinct_rows(rows, frequencies)
    sites = _sites(rows, covariates, groups)
    return Patterns([sites], counts, len(sites.columns), IndependentSites())

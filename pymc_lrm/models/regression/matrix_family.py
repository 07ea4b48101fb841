"""Conway-Maxwell-Poisson counts with covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrm._common import Array, listing, require_memory, warn
from pymc_lrm.cmp.sums import moments
from pymc_lrm.data.alignment import order_notes
from pymc_lrm.data.chunks import delayed_rows, is_lazy, side_by_side
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data, read_counts
from pymc_lrm.data.tables import distinct_rows, row_keys
from pymc_lrm.family.count_sites import CountSites
from pymc_lrm.family.dependence import IndependentSites
from pymc_lrm.family.patterns import AnyPatterns, Patterns, ScatteredPatterns
from pymc_lrm.family.protocols import SummedLikelihood
from pymc_lrm.family.rows import RowFamily
from pymc_lrm.family.sites import Sites
from pymc_lrm.inference.terms.drafts import Draft, Request, plain_draft
from pymc_lrm.laws.cmp import dispersion_reach
from pymc_lrm.laws.rows import CountRows
from pymc_lrm.models.regression.base import Covariate, NewRows, Regression, exposure_cautions, offset_notes
from pymc_lrm.models.regression.expansion import expanded_draft
from pymc_lrm.models.regression.matrices import Matrices
from pymc_lrm.models.regression.weak_priors import (
    RandomEffects,
    WeakPrior,
    location_prior,
    working_prior,
)

_DRAWS_AT_ONCE = 100  # whose dispersions are held for every row


class CMPRegression(Regression, RowFamily):
    """Counts with log rate ``X @ coef + offset`` and dispersion ``Z @ dispersion``.

    The coefficients act on the log *rate*, which is about the dispersion times the log of the mean. Read
    them on the scale of the mean with `mean_effects`, or model the mean itself with `regression`.

    Parameters
    ----------
    X : array, DataFrame, sparse matrix, or a matrix of patsy or formulaic, shape (n, k)
        Covariates of the log rate. Include a column of ones for an intercept.
    offset : array, shape (n,), optional
        Added to the log rate. That is an exposure only at a dispersion of 1.
    Z : array or DataFrame, shape (n, j), optional
        Covariates of the dispersion, which is then a vector. The link is the identity.
    groups : array of labels, shape (n,), optional
        Adds the parameter ``group_effect`` after ``coef``: one shift of the log rate for each label, in
        sorted order. With default options the term is then the expansion that `regression` makes, whose time
        and memory are linear in their number.

    References
    ----------
    Sellers and Shmueli (2010). A flexible regression model for count data.

    Examples
    --------
    >>> family = lrm.CMPRegression(np.column_stack([np.ones(2000), np.linspace(-1, 1, 2000)]))
    >>> counts = family.simulate(coef=[1.0, 0.5], dispersion=1.2, random_seed=1)
    >>> np.allclose(lrm.fit(family, counts).mean, [1.0, 0.5, 1.2], atol=0.2)
    True
    """

    offsets = (-1, 1)

    def __init__(self, X: Any, offset: Any = None, Z: Any = None, *, groups: Any = None) -> None:
        self._matrices = Matrices.read(X, offset, Z, groups)

    def __repr__(self) -> str:
        return f"CMPRegression({len(self._matrices)} rows of {listing(self._matrices.x_labels)})"

    def mean(self, **parameters: Any) -> Array:
        """The expected count of each row, at parameters given by name or stacked as ``eta``."""
        log_rates, dispersions = self._rows.predictors(self.layout(None).stack(parameters, self))
        found = moments(log_rates, dispersions)
        if not np.isfinite(found.log_sum).all():
            raise ValueError(f"The model has no mean at these parameters. {self.divergence_advice}")
        return found.mean

    def read(self, observed: Any, frequencies: Any) -> Data:
        data = read_counts(observed, frequencies, fractions=True, **self._matrices.row_labels)
        self._matrices.check_length("observed", data.values)
        notes = data.notes + self._matrices.notes
        if self._matrices.offset is not None and not self._is_lazy(data):
            notes += offset_notes(self._matrices.offset, data.values, "offset")
        return replace(data, notes=notes)

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        length = len(self._matrices)
        if size not in (None, length, (length,)):
            raise ValueError(f"size is {size}, but X has {length} rows. Leave size out.")
        return Data(np.zeros(length))

    def layout(self, data: Data | None) -> Layout:
        return self._matrices.layout

    def rows(self, data: Data) -> Any:
        """The count, the offset, the group, X and Z."""
        matrices = self._matrices
        zeros = np.zeros_like(data.values, dtype=float)
        offset, members = (zeros if part is None else part for part in (matrices.offset, matrices.members))
        spread = zeros + 1 if matrices.Z is None else matrices.Z
        return side_by_side([data.values, offset, members, matrices.X, spread])

    @property
    def _widths(self) -> tuple[int, int]:
        return len(self._matrices.x_labels), len(self._matrices.groups)

    def blocks(self, rows: Array, data: Data) -> list[Sites]:
        return [_sites(rows, *self._widths)]

    def _is_lazy(self, data: Data) -> bool:
        return is_lazy(data.values) or self._matrices.is_lazy

    def patterns(self, data: Data, pool: bool = True) -> AnyPatterns:
        size = self.layout(data).size
        length = len(self._matrices)
        if not self._is_lazy(data):
            require_memory(10.0 * length * size, f"A regression of {length:,} rows on {size:,} columns")
            return _piece(self.rows(data), *self._widths, data.frequencies)
        if data.frequencies is not None:
            raise ValueError("frequencies cannot be combined with a regression on Dask arrays.")
        from dask import delayed

        pieces = [delayed(_piece)(rows, *self._widths) for rows in delayed_rows(self.rows(data))]
        return ScatteredPatterns(pieces, float(length), size)

    def draft(self, request: Request) -> Draft:
        data = request.data
        matrices = self._matrices
        if matrices.members is None or self._is_lazy(data) or not request.options.suits_likelihood:
            return plain_draft(self, request)
        offset = 0.0 if matrices.offset is None else matrices.offset
        priors = {"coef": location_prior(matrices.X, data.values, offset, by_mean=False)}
        if matrices.Z is None:
            priors["dispersion"] = WeakPrior.of_dispersion(dispersion_reach(data.values))
        else:
            priors["dispersion"] = WeakPrior.of(matrices.Z, 1.0, dispersion_reach(data.values))
        prior = working_prior(
            matrices.layout, priors, {"group_effect": RandomEffects(np.ones(1))}, self.floors(data)
        )
        return expanded_draft(self, self._rows, request, prior)

    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        if self._is_lazy(data):
            return RowFamily.summed_likelihood(self, data)
        return super().summed_likelihood(data)

    def _fixed_design(self) -> tuple[Array, Sequence[str]]:
        return np.asarray(self._matrices.X), self._matrices.x_labels

    def floors(self, data: Data) -> Array:
        return np.append(super().floors(data)[:-1], 0.0 if self._matrices.Z is None else -np.inf)

    def divergent(self, data: Data, etas: Array) -> Array:
        Z = self._matrices.Z
        if Z is None:
            return etas[:, -1] < 0
        design = Z if is_lazy(Z) else distinct_rows(Z)[0]
        count = 1 if is_lazy(design) else 1 + len(etas) // _DRAWS_AT_ONCE
        batches = np.array_split(etas[:, -design.shape[1] :], count)
        return np.concatenate([np.asarray((design @ batch.T).min(axis=0)) < 0 for batch in batches])

    def cautions(self, data: Data, eta: Array) -> list[str]:
        matrices = self._matrices
        if matrices.offset is None or matrices.is_lazy:
            return []
        typical = np.ones(1) if matrices.Z is None else matrices.Z.mean(axis=0)
        return exposure_cautions(matrices.offset, float(eta[-len(typical) :] @ typical))

    def at_rows(self, X: Any, offset: Any, Z: Any, groups: Any) -> NewRows:
        new = Matrices.read(X, offset, Z, groups, may_lack_groups=True)
        for note in order_notes(**new.row_labels):
            warn(note)
        return self._matrices.matched(new)

    def covariates(self) -> list[Covariate]:
        return self._matrices.covariates()

    def rows_with(self, values: Mapping[str, Any]) -> CountRows:
        return (self._matrices.changed(values) if values else self._matrices).rows()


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

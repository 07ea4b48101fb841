"""The one regression under ``lrm.regression`` and ``CMPRegression``, which differ in how they read input."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array
from pymc_lrm.data.observations import Data
from pymc_lrm.family.base import Family
from pymc_lrm.family.count_sites import count_summaries
from pymc_lrm.family.protocols import HasCountRows, Modelled, Simulable, Summable, SummedLikelihood
from pymc_lrm.inference.terms.drafts import DraftsTerm
from pymc_lrm.laws.likelihood import SummedCounts
from pymc_lrm.laws.rows import CountRows

_SURE = 3.0  # standard errors by which the dispersion must differ from 1; each is about √(2/n) in the log
_WIDE_OFFSET = 4.0  # its range, which is a factor of 55 in the mean
_ABSURD_OFFSET = 100.0  # no counts span that, unless a covariate undoes it
_HARMLESS = 0.1  # the error in the log of the mean, from one typical exposure to another


class Jump(NamedTuple):
    """Where a term steps as a covariate rises, between two of its values."""

    label: str
    below: float
    above: float


class Covariate(NamedTuple):
    name: str
    values: Array  # of each row
    levels: Mapping[str, Any] | None  # of a factor, by the label of their contrast; the first is the base
    jumps: Sequence[Jump] | None = ()  # of a number; None if it has some that cannot be listed


class Unseen(NamedTuple):
    """Groups that the fit never saw."""

    factor: str
    variable: str | None  # of the model, whose prior theirs is, if the family knows
    labels: Sequence[Any]
    width: int  # effects for each group


class NewRows(NamedTuple):
    rows: CountRows  # whose η is followed by the effects of the unseen groups
    unseen: Sequence[Unseen] = ()


class Regression(Family, Summable, Simulable, HasCountRows, DraftsTerm):
    """Independent counts, whose predictors are linear in η. A subclass gives their rows by `rows_with`."""

    @cached_property
    def _rows(self) -> CountRows:
        return self.rows_with({})

    @abstractmethod
    def at_rows(self, X: Any, offset: Any, Z: Any, groups: Any) -> NewRows:
        """The same regression on new rows."""

    @abstractmethod
    def covariates(self) -> list[Covariate]:
        """The covariates that vary between rows."""

    @abstractmethod
    def rows_with(self, values: Mapping[str, Any]) -> CountRows:
        """The fitted rows, with other values for some covariates: one for all rows, or one for each."""

    @abstractmethod
    def _fixed_design(self) -> tuple[Array, Sequence[str]]:
        """The covariates of the location without the groups, and their names."""

    def summed_likelihood(self, data: Data) -> SummedLikelihood | None:
        return SummedCounts(self._rows, data.values, data.frequencies)

    def modelled(self, data: Data) -> Modelled:
        return Modelled(self._rows.repeated(data.repeats), data.values, data.places)

    def replicate(self, data: Data, eta: Array, rng: np.random.Generator, sweeps: int) -> Array:
        return self._rows.at(eta, data.repeats).draw(rng)

    def summaries(self, data: Data) -> dict[str, float]:
        design, labels = self._fixed_design()
        if data.repeats is not None:
            design = np.repeat(design, data.repeats, axis=0)
        products = data.values @ design / len(data.values)
        named = {f"mean of count × {name}": x for name, x in zip(labels, products, strict=True)}
        return count_summaries(data.values) | named


def offset_notes(offset: Array, counts: Array, name: str) -> tuple[str, ...]:
    """If a wide offset fits Poisson counts worse than none, it is probably an exposure without its log."""
    if np.ptp(offset) < _WIDE_OFFSET or offset.min() < 0 or "log" in name:
        return ()
    log_shares = scipy.special.log_softmax(offset)
    if counts @ log_shares >= -counts.sum() * np.log(len(counts)):
        return ()
    note = (
        f"{name} makes some means 10^{np.ptp(offset) / np.log(10):.0f} times others, and the counts do not "
        "follow it. An offset is added to the log of the mean, so an exposure needs its log: "
        "offset(log(exposure))."
    )
    if np.ptp(offset) > _ABSURD_OFFSET:
        raise ValueError(note)
    return (note,)


def exposure_cautions(offset: Array, dispersion: float) -> list[str]:
    """The log of a mean that is not small is about the log rate over the dispersion."""
    dispersion = max(dispersion, 1e-3)
    is_poisson = abs(np.log(dispersion)) < _SURE * np.sqrt(2 / len(offset))
    if is_poisson or 2 * offset.std() * abs(1 / dispersion - 1) < _HARMLESS:
        return []
    return [
        f"The offset is added to the log rate, and at a dispersion of {dispersion:.2g} the mean is not "
        f"proportional to the rate: large means go as its power {1 / dispersion:.2g}. If the offset is the "
        "log of an exposure, put it on the mean: lrm.regression('y ~ x + offset(log_exposure)', data)."
    ]

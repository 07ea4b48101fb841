"""The covariates of a regression that come as matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_lrm._common import Array
from pymc_lrm.data import inputs
from pymc_lrm.data.alignment import in_fitted_order, row_labels
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.data.layout import Layout
from pymc_lrm.laws.base import Links
from pymc_lrm.laws.cmp import CMPLaw
from pymc_lrm.laws.rows import CountRows, by_group, placed
from pymc_lrm.models.regression.base import Covariate, NewRows, Unseen
from pymc_lrm.models.regression.frames import group_positions


@dataclass(frozen=True)
class Matrices:
    X: Any
    x_labels: tuple[str, ...]
    offset: Any
    Z: Any
    z_labels: tuple[str, ...] | None
    groups: Array  # their labels, sorted
    members: Array | None  # the position in ``groups`` of each row's
    row_labels: Mapping[str, Any]  # of each argument
    notes: tuple[str, ...]

    @classmethod
    def read(cls, X: Any, offset: Any, Z: Any, groups: Any, may_lack_groups: bool = False) -> "Matrices":
        arguments = {"X": X, "offset": offset, "Z": Z, "groups": groups}
        labels = {name: row_labels(value) for name, value in arguments.items()}
        X, x_labels, _, notes = inputs.covariates(X, "X")
        read = cls(X, x_labels, None, None, None, np.empty(0), None, labels, notes)
        if offset is not None:
            offset = np.full(len(X), offset) if np.isscalar(offset) else offset
            read = replace(
                read, offset=inputs.vector(inputs.numbers(offset, "offset"), "offset").astype(float)
            )
        if Z is not None:
            Z, z_labels, _, more = inputs.covariates(Z, "Z")
            read = replace(read, Z=Z, z_labels=z_labels, notes=notes + more)
        if groups is not None:
            distinct, members = _read_groups(groups, may_lack_groups)
            read = replace(read, groups=distinct, members=members)
        for name, array in read._optional.items():
            read.check_length(name, array)
        return read

    def __len__(self) -> int:
        return len(self.X)

    @property
    def _optional(self) -> dict[str, Any]:
        return {"offset": self.offset, "Z": self.Z, "groups": self.members}

    @property
    def is_lazy(self) -> bool:
        return any(map(is_lazy, (self.X, self.Z, self.offset)))

    def check_length(self, name: str, array: Any) -> None:
        if array is not None and len(array) != len(self):
            raise ValueError(f"{name} has {len(array)} rows, but X has {len(self)}.")

    @cached_property
    def layout(self) -> Layout:
        groups = {"group_effect": [str(label) for label in self.groups]} if len(self.groups) else {}
        return Layout({"coef": self.x_labels, **groups, "dispersion": self.z_labels})

    def rows(self, unseen: int = 0) -> CountRows:
        """``members`` may go past the groups, to so many whose effects follow η."""
        size = self.layout.size + unseen
        location = placed(np.asarray(self.X), 0, size)
        if self.members is not None:
            known = self.layout.place("group_effect").start + self.members
            places = np.where(
                self.members < len(self.groups), known, self.members - len(self.groups) + self.layout.size
            )
            location += by_group(places, size, np.ones((len(self), 1)))
        spread = np.ones((len(self), 1)) if self.Z is None else np.asarray(self.Z)
        dispersion = placed(spread, self.layout.place("dispersion").start, size)
        offset = 0.0 if self.offset is None else self.offset
        rows = CountRows.of(Links(CMPLaw), [location, dispersion], [offset, 0.0])
        return replace(rows, has_barrier=spread.shape[1] > 1)

    def matched(self, new: "Matrices") -> NewRows:
        """Other rows, with their columns and groups matched to these."""
        for (name, old), value in zip(self._optional.items(), new._optional.values(), strict=True):
            if (old is None) != (value is None):
                fitted = "without" if old is None else "with"
                raise ValueError(f"The regression was fitted {fitted} {name}, so predict {fitted} it too.")
        like = replace(self, X=in_fitted_order(new.X, new.x_labels, self.x_labels, "X"), offset=new.offset)
        if self.z_labels and new.z_labels:
            like = replace(like, Z=in_fitted_order(new.Z, new.z_labels, self.z_labels, "Z"))
        if new.members is None:
            return NewRows(like.rows())
        places = group_positions(new.groups.tolist(), self.groups.tolist(), "groups")
        unseen = new.groups[places < 0].tolist()
        places[places < 0] = len(self.groups) + np.arange(len(unseen))
        like = replace(like, members=places[new.members])
        return NewRows(like.rows(len(unseen)), [Unseen("groups", None, unseen, 1)] if unseen else [])

    @cached_property
    def _in_memory(self) -> Array:
        return np.asarray(self.X)

    @cached_property
    def _factors(self) -> list[list[int]]:
        """The columns of 0 and 1, in sets of which no row has two: the levels of one factor."""
        X = self._in_memory
        factors: list[list[int]] = []
        for column in np.flatnonzero(np.isin(X, (0, 1)).all(axis=0) & (np.ptp(X, axis=0) > 0)).tolist():
            exclusive = [own for own in factors if not X[:, own][X[:, column] > 0].any()]
            if exclusive:
                exclusive[-1].append(column)
            else:
                factors.append([column])
        return factors

    def covariates(self) -> list[Covariate]:
        indicators = {column for own in self._factors for column in own}
        return [
            Covariate(name, values, {"": 0.0, name: 1.0} if column in indicators else None)
            for column, (name, values) in enumerate(zip(self.x_labels, self._in_memory.T, strict=True))
            if np.ptp(values)
        ]

    def changed(self, values: Mapping[str, Any]) -> "Matrices":
        """A name in both X and Z changes in both. An indicator of 0 puts its factor at the base."""
        X = self._in_memory.copy()
        touched: set[int] = set()
        for name, value in values.items():
            column = self.x_labels.index(name)
            levels = next((own for own in self._factors if column in own), [column])
            has_no_base = len(levels) > 1 and self._in_memory[:, levels].any(axis=1).all()
            X[:, levels] = 0.0
            X[:, column] = value
            if has_no_base:
                X[:, levels[0]] += 1 - X[:, column]
            touched.update(levels)
        Z = None if self.Z is None else np.array(self.Z)
        for column in touched:
            name = self.x_labels[column]
            # A number is not a name: unlabelled columns of X and Z are unrelated.
            if Z is not None and self.z_labels and name in self.z_labels and not name.isdigit():
                Z[:, self.z_labels.index(name)] = X[:, column]
        return replace(self, X=X, Z=Z)


def _read_groups(groups: Any, may_lack: bool) -> tuple[Array, Array]:
    """The distinct labels in order, and each row's. A row without one is a group of its own, named None."""
    is_missing = np.ravel(pd.isna(np.asarray(groups, dtype=object))) if may_lack else np.zeros(0, bool)
    if not is_missing.any():
        each = inputs.vector(inputs.labels(groups, "groups"), "groups")
        return np.unique(np.asarray(each), return_inverse=True)
    members, distinct = pd.factorize(np.ravel(np.asarray(groups, dtype=object)))
    members[is_missing] = len(distinct) + np.arange(is_missing.sum())
    return np.append(distinct, [None] * is_missing.sum()), members

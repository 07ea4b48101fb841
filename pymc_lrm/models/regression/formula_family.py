"""The family of a regression that was written as a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_lrm._common import Array, listing
from pymc_lrm.data.fingerprints import Fingerprint, key_of_rows
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.observations import Data, read_counts
from pymc_lrm.family.protocols import HasFingerprint, Modelled
from pymc_lrm.inference.terms.drafts import Draft, Request
from pymc_lrm.laws.base import Law, Links, Parameter
from pymc_lrm.laws.rows import CountRows, by_group, placed
from pymc_lrm.models.regression import frames
from pymc_lrm.models.regression.aliases import ALONE, alias
from pymc_lrm.models.regression.base import Covariate, NewRows, Regression, Unseen, exposure_cautions
from pymc_lrm.models.regression.encoding import Terms
from pymc_lrm.models.regression.expansion import expanded_draft
from pymc_lrm.models.regression.predictors import Grouping, Predictor, combinations_in, labels_of
from pymc_lrm.models.regression.steps import joined_jumps
from pymc_lrm.models.regression.weak_priors import RandomEffects, WeakPrior, working_prior


@dataclass(frozen=True)
class FormulaDesign:
    """What turns a frame into the rows of a regression."""

    links: Links
    location: Predictor
    dispersion: Predictor | None  # None without terms
    zeros: Predictor | None

    @property
    def predictors(self) -> list[Predictor]:
        return [each for each in (self.location, self.dispersion, self.zeros) if each is not None]

    @property
    def shared(self) -> Parameter | None:
        """The one dispersion of all rows, which is the last entry of η."""
        return self.links.law.parameter if self.dispersion is None else None

    @property
    def groupings(self) -> list[Grouping]:
        return [grouping for each in self.predictors for grouping in each.groupings]

    @property
    def remembers_its_rows(self) -> bool:
        """Whether some term keeps a centre, knots or another summary of the fitted rows."""
        every = [terms for each in self.predictors for terms in (*each.terms, *each.offsets)]
        return any(terms.constants or terms.spec.transform_state for terms in every)

    @cached_property
    def layout(self) -> Layout:
        """The effects come first, so that a factorisation takes them given the rest."""
        labels: dict[str, Any] = {
            each.name("effect"): [
                f"{level}, {label}" for level, label in product(each.level_labels, each.labels)
            ]
            for each in self.groupings
        }
        labels |= {each.name: each.fixed.labels for each in self.predictors if each.fixed.labels}
        return Layout(labels | ({self.shared.name: None} if self.shared else {}))

    def rows(self, frame: pd.DataFrame, groups: pd.DataFrame) -> NewRows:
        """A row whose group is missing from ``groups``, or has no column there, is a new group of its own."""
        members = {each.name("effect"): _members(each, groups) for each in self.groupings}
        unseen = [found for _, found in members.values() if found.labels]
        size = self.layout.size + sum(len(found.labels) * found.width for found in unseen)
        designs = []
        appended = self.layout.size
        for each in self.predictors:
            start = self.layout.place(each.name).start if each.fixed.labels else 0
            designs.append(placed(each.fixed.matrix(frame), start, size))
            for grouping in each.groupings:
                codes, found = members[grouping.name("effect")]
                known = self.layout.place(grouping.name("effect")).start + found.width * codes
                new = appended + found.width * (codes - len(grouping.levels))
                firsts = np.where(codes < len(grouping.levels), known, new)
                designs[-1] += by_group(firsts, size, grouping.matrix(frame))
                appended += len(found.labels) * found.width
        offsets: list[Any] = [each.offset(frame) for each in self.predictors]
        if self.dispersion is None:
            ones = np.ones((len(frame), 1 if self.shared else 0))
            designs.insert(1, placed(ones, self.layout.size - 1, size))
            offsets.insert(1, 0.0)
        return NewRows(CountRows.of(self.links, designs, offsets), unseen)


def _members(grouping: Grouping, groups: pd.DataFrame) -> tuple[Array, Unseen]:
    """Each row's level, where those that the fit never saw follow the others."""
    codes = np.full(len(groups), -1)
    labels: list[Any] = []
    if set(grouping.columns) <= set(groups):
        codes = grouping.members(groups)
    if (codes < 0).any() and set(grouping.columns) <= set(groups):
        is_new = (codes < 0) & groups[list(grouping.columns)].notna().all(axis=1).to_numpy()
        rows = combinations_in(groups[is_new], grouping.columns)
        codes[is_new] = len(grouping.levels) + rows.unique().get_indexer(rows)
        labels = labels_of(rows.unique())
    nameless = np.flatnonzero(codes < 0)
    codes[nameless] = len(grouping.levels) + len(labels) + np.arange(len(nameless))
    labels += [None] * len(nameless)
    return codes, Unseen(grouping.factor, grouping.name("effect"), labels, len(grouping.labels))


@dataclass(frozen=True, eq=False, repr=False)
class FormulaRegression(Regression, HasFingerprint):
    description: str
    design: FormulaDesign
    frame: pd.DataFrame  # complete, in plain types
    covariate_names: Sequence[str]
    offset_names: Sequence[str]
    priors: Mapping[str, WeakPrior]  # the defaults, which also place the expansion
    pools: Mapping[str, RandomEffects]
    unchosen: Sequence[str]  # the parameters that keep their default priors
    notes: tuple[str, ...]
    dropped: Array  # the positions of the rows that had missing values

    def __repr__(self) -> str:
        return self.description

    def read(self, observed: Any, frequencies: Any) -> Data:
        return replace(read_counts(observed, frequencies, fractions=True), notes=self.notes)

    def fingerprint(self, data: Data) -> Fingerprint:
        """Two models that drop other rows may well be left with the same counts."""
        own = Fingerprint.of(data.values, data.frequencies)
        return (
            own._replace(arrangements={"dropped_rows": key_of_rows(self.dropped[:, None])})
            if len(self.dropped)
            else own
        )

    @property
    def count_law(self) -> type[Law]:
        return self.design.links.law

    def layout(self, data: Data) -> Layout:
        return self.design.layout

    def patterns(self, data: Data, pool: bool = True) -> NoReturn:
        raise ValueError("This needs an exponential family, and a regression from a formula is not one.")

    def total_statistics(self, data: Data) -> NoReturn:
        self.patterns(data)

    def draft(self, request: Request) -> Draft:
        prior = working_prior(self.design.layout, self.priors, self.pools, self.floors(request.data))
        return expanded_draft(self, self._rows, request, prior, self.unchosen)

    def modelled(self, data: Data) -> Modelled:
        return super().modelled(data)._replace(places=self.frame.index.values[data.places])

    def blank(self, size: Any, rng: np.random.Generator) -> Data:
        return Data(np.zeros(len(self.frame)))

    @cached_property
    def _fixed_matrix(self) -> Array:
        return self.design.location.fixed.matrix(self.frame)

    def _fixed_design(self) -> tuple[Array, Sequence[str]]:
        return self._fixed_matrix, self.design.location.fixed.labels

    def floors(self, data: Data) -> Array:
        return np.append(super().floors(data)[:-1], 0.0 if self.design.shared else -np.inf)

    def divergent(self, data: Data, etas: Array) -> Array:
        return etas[:, -1] < self.floors(data)[-1]

    def cautions(self, data: Data, eta: Array) -> list[str]:
        if self.design.links.by_mean or not self.design.location.offsets:
            return []
        spreads = self._rows.predictors(eta)[1]
        dispersions = np.exp(spreads) if self.design.links.log_dispersion else spreads
        return exposure_cautions(self.design.location.offset(self.frame), dispersions.mean())

    def at_rows(self, X: Any, offset: Any, Z: Any, groups: Any) -> NewRows:
        if extra := [
            name for name, x in {"offset": offset, "Z": Z, "groups": groups}.items() if x is not None
        ]:
            raise TypeError(
                f"A model from a formula reads everything from the frame. Leave out {listing(extra)}."
            )
        needed = list(dict.fromkeys([*self.covariate_names, *self.offset_names]))
        present = frames.column_names(X, "The frame")
        factors = [name for each in self.design.groupings for name in each.columns if name in present]
        frames.warn_of_misplaced({name for each in self.design.groupings for name in each.columns}, X)
        new = frames.copied_columns(X, list(dict.fromkeys(needed + factors)), "The frame")
        rows, where = frames.incomplete_rows(new[needed])
        if len(rows):
            raise ValueError(f"The frame has missing values in {where}, first in row {rows[0]}.")
        groups = pd.DataFrame({x: frames.as_fitted_labels(new[x], self.frame[x]) for x in factors}, new.index)
        return self.design.rows(frames.typed_like(new[needed], self.frame, "the frame"), groups)

    def covariates(self) -> list[Covariate]:
        terms = [each for predictor in self.design.predictors for each in predictor.terms]
        categorised = set().union(*(each.categorised() for each in terms))
        columns = [self.frame[name] for name in self.covariate_names]
        columns = [x for x in columns if x.name in categorised or not _only_by_parts(x, terms)]
        return [_covariate(x, x.name in categorised, terms) for x in columns if x.nunique() > 1]

    def rows_with(self, values: Mapping[str, Any]) -> CountRows:
        if not values:
            return self.design.rows(self.frame, self.frame).rows
        changed = self.frame.assign(**values)
        changed[list(values)] = frames.typed_like(changed[list(values)], self.frame, "the data")
        return self.design.rows(changed, self.frame).rows


def _only_by_parts(column: pd.Series, terms: Sequence[Terms]) -> bool:
    """Whether it holds dates that enter only through code, such as their months."""
    return frames.holds_dates(column) and all(alias(str(column.name), ALONE) not in x.aliases for x in terms)


def _covariate(column: pd.Series, is_categorised: bool, terms: Sequence[Terms]) -> Covariate:
    name = str(column.name)
    levels = column.drop_duplicates().sort_values().tolist()
    if frames.is_factor(column) or is_categorised:
        return Covariate(name, np.asarray(column), {f"{name}[T.{level}]": level for level in levels})
    values = np.asarray(column, dtype=float)
    if levels == [0, 1]:
        return Covariate(name, values, {"": 0, name: 1})
    return Covariate(name, values, None, joined_jumps([each.jumps(name) for each in terms]))

"""How much of a Bayes factor is owed to the width of priors that nobody may have meant."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.rewriter.graph.labelled import is_labelled
from pymc_lrm.rewriter.graph.reader import ModelReader

_VAGUE = 5.0  # a prior's spread, on the scale of log rates and log odds
_DRAWS = 1000  # of a prior, which give its spread to 3%
_ALIKE = 0.2  # of that spread, within which two priors are the same


def as_default(variable: Variable) -> Variable:
    """Mark a variable whose prior the user did not choose."""
    variable.tag.has_default_prior = True
    return variable


class Entry(NamedTuple):
    """One scalar with a default or vague prior."""

    label: str
    centre: float  # of the prior, towards which it would be narrowed
    spread: float
    cost: float  # by how much the log evidence could rise if it were

    def has_the_prior_of(self, other: "Entry") -> bool:
        gap = max(abs(self.centre - other.centre), abs(self.spread - other.spread))
        return self.label == other.label and gap < _ALIKE * self.spread


@dataclass(frozen=True)
class _Summary:
    variable: Variable
    labels: Sequence[str]
    mean: Array  # of the posterior
    variance: Array

    def entries(self) -> Iterator[Entry]:
        draws = _prior_draws(self.variable)
        least, centre = np.quantile(draws, [0.01, 0.5], axis=0)
        centre = np.where((draws.min(axis=0) >= 0) & (least < 0.1 * centre), 0.0, centre)  # a scale's is 0
        spread = np.quantile(np.abs(draws - centre), 0.683, axis=0)
        centre = np.where(np.abs(centre) < _ALIKE * spread, 0.0, centre)  # which the draws only blur
        # With Gaussians, the evidence is the density of the estimate under the sum of the two variances.
        square = (self.mean - centre) ** 2
        wide = spread**2 + self.variance
        best = np.clip(square, self.variance, wide)
        cost = 0.5 * (np.log(wide / best) + square / wide - square / best)
        is_default = getattr(self.variable.tag, "has_default_prior", False)
        for k in np.flatnonzero(is_default | (spread > (1 - _ALIKE / 2) * _VAGUE)).tolist():
            yield Entry(self.labels[k], centre[k], spread[k], cost[k])


def _prior_draws(variable: Variable) -> Array:
    if is_labelled(variable):
        draws = pm.draw(variable.values, _DRAWS, random_seed=0, mode="FAST_COMPILE")
    else:
        draws = pm.draw(change_dist_size(variable, _DRAWS, expand=True), random_seed=0, mode="FAST_COMPILE")
    return draws.reshape(_DRAWS, -1)


class VaguePriors:
    """Of the continuous variables that have no random parameter. Their priors are drawn only on request."""

    def __init__(self, reader: ModelReader, draws: Mapping[Variable, Array]) -> None:
        self._summaries = []
        for variable in reader.model.free_RVs:
            if variable.dtype.startswith("float") and not reader.parents(variable):
                own = draws[variable].reshape(len(draws[variable]), -1)
                labels = _labels(variable, own.shape[1], reader.model)
                self._summaries.append(_Summary(variable, labels, own.mean(axis=0), own.var(axis=0)))

    @cached_property
    def entries(self) -> list[Entry]:
        found: list[Entry] = []
        for summary in self._summaries:
            try:
                found += summary.entries()
            except NotImplementedError:  # a density that cannot be drawn from
                continue
        return found

    def not_in(self, other: "VaguePriors") -> list[Entry]:
        return [own for own in self.entries if not any(map(own.has_the_prior_of, other.entries))]


def _labels(variable: Variable, size: int, model: pm.Model) -> list[str]:
    if not variable.ndim:
        return [variable.name]
    dim, *others = model.named_vars_to_dims.get(variable.name) or [None]
    labels = None if others else model.coords.get(dim)
    return [f"{variable.name}[{label}]" for label in labels or range(size)]

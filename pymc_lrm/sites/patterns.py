"""The compressed form of a data set. Everything downstream costs by patterns, not by observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data.chunks import add_up, reduce_lazily
from pymc_lrm.sites.kinds import CountSites, Sites


@dataclass(frozen=True)
class Patterns:
    """Distinct local patterns with their counts.

    A pattern is one site on a lattice or graph, and one whole observation elsewhere. Each of an
    observation's sites has a block, and all blocks list the patterns in the same order.
    """

    blocks: Sequence[Sites]
    counts: Array
    size: int  # of η
    # Given a vector for each pattern, sums its outer products over ordered pairs of neighbouring sites.
    neighbour_products: Callable[[Array], Array] | None = None
    # The statistics and log base measure of whole observations, where these have several sites.
    joint: Callable[[Array], tuple[Array, Array]] | None = None
    weights: Array | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def n(self) -> float:
        return float(self.counts.sum())

    @property
    def mass(self) -> Array:
        """The counts, times the robust weights if there are any."""
        return self.counts if self.weights is None else self.counts * self.weights

    @property
    def is_likelihood(self) -> bool:
        """Whether the product of the conditionals is the likelihood itself."""
        return len(self.blocks) == 1 and self.neighbour_products is None

    def observations(self) -> Array:
        """The observed values, with a column for each block."""
        columns = [s.values if isinstance(s, CountSites) else s.states[s.values] for s in self.blocks]
        return np.stack(columns, axis=1)

    def total(self, function: Callable[["Patterns"], Any]) -> Any:
        """Evaluate a function that is a sum over patterns."""
        return function(self)


@dataclass(frozen=True)
class ScatteredPatterns:
    """Independent one-site patterns that do not compress, and so stay on the Dask workers."""

    pieces: Sequence[Any]  # each a delayed `Patterns`
    n: float
    size: int
    is_likelihood = True
    neighbour_products = None
    notes = ()

    def total(self, function: Callable[[Patterns], Any]) -> Any:
        return reduce_lazily(function, self.pieces, add_up)


AnyPatterns: TypeAlias = Patterns | ScatteredPatterns

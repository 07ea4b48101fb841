"""What a regression asks of a count law.

Every law is written as P(y) = w(y) / Z with w(0) = 1, so that log Z is −log P(0). Added zeros, hurdles and
truncation need nothing else, and are the same code for all laws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm.cmp.table import LOWEST

# The rows of what a law's kernel reads: two predictors, and then those of `count_totals`.
LOCATION, SPREAD, ZEROS, POSITIVES, COUNTS, FACTORIALS = range(6)
# The rows of what it writes. Each is followed by its derivatives in the two predictors.
LOG_WEIGHT = 0  # Σ log w, over a row's counts
LOG_SUM = 3  # log Z
TERMS = 6  # rows of either

_LARGEST_MEAN = 1e15


class Links(NamedTuple):
    """What the predictors are: a location, a spread, and perhaps the log odds of a zero.

    Zeros that are added to the law's counts inflate them. If the law is truncated, they are the only ones,
    and the model is a hurdle.
    """

    law: type["Law"]
    by_mean: bool = False  # whether the location is the log of the law's mean, or of its rate
    log_dispersion: bool = False  # whether the spread is the log of the dispersion, or the law's `parameter`
    adds_zeros: bool = False
    is_truncated: bool = False  # whether the law is conditioned on a positive count

    @property
    def predictors(self) -> int:
        return 2 + self.adds_zeros


class Parameter(NamedTuple):
    """The form in which a dispersion that all rows share is sampled. Its floor is 0."""

    name: str
    reach: Callable[[Array], float]  # the scale of its default half-normal prior, from the counts
    # To and from the dispersion, on numbers or tensors, unless it is the dispersion itself.
    to_dispersion: Callable[[Any], Any] | None = None
    of_dispersion: Callable[[Any], Any] | None = None


class LawKernel(NamedTuple):
    """``function(arguments, inputs, terms)`` fills in the terms. Both arrays are `TERMS` rows, flattened."""

    function: Callable[[Any, Array, Array], float]
    arguments: Any


@dataclass(frozen=True)
class Law(ABC):
    """The law of each row's count, before zeros are added or removed."""

    links: Links
    locations: Array
    spreads: Array  # 0 for a law without a dispersion

    name: ClassVar[str]  # as ``family=`` takes it
    parameter: ClassVar[Parameter | None] = None
    has_a_rate: ClassVar[bool] = False  # whether the location can be other than the log of the mean
    can_be_narrower: ClassVar[bool] = False  # than the Poisson law
    can_be_wider: ClassVar[bool] = False
    has_a_widest: ClassVar[bool] = False  # at a dispersion of 0, against which wider counts pile its draws
    adds_up: ClassVar[bool] = True  # whether `count_totals` suffice for unequal counts of one distribution

    @classmethod
    @abstractmethod
    def kernel(cls, links: Links, is_precise: bool = False) -> LawKernel:
        """``is_precise`` forbids any interpolation, whose error a large total would multiply."""

    @staticmethod
    def log_dispersion_prior(counts: Array) -> tuple[float, float]:
        """The centre and the standard deviation of the default prior, where the dispersion has terms."""
        return 0.0, 2.0

    @cached_property
    def mean(self) -> Array:
        return np.exp(np.maximum(self.locations, LOWEST))

    @property
    def log_mean_slopes(self) -> Array:
        """The derivatives of the log of `mean` in the two predictors."""
        return np.array([np.ones(len(self.locations)), np.zeros(len(self.locations))])

    @abstractmethod
    def survival(self, counts: Array) -> Array:
        """The probability of a larger count."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def draw_positive(self, rng: np.random.Generator) -> Array:
        """Conditioned on not being 0."""

    @property
    @abstractmethod
    def information(self) -> Array:
        """Fisher's in one count, by pair of predictors and row."""

    def terms(self, totals: Array) -> Array:
        inputs = np.vstack([self.locations, self.spreads, totals], dtype=float)
        terms = np.empty(inputs.size)
        function, arguments = self.kernel(self.links)
        function(arguments, inputs.ravel(), terms)
        return terms.reshape(TERMS, -1)

    @cached_property
    def log_sum(self) -> Array:
        """log Z, and its two derivatives."""
        return self.terms(count_totals(np.zeros(len(self.locations))))[LOG_SUM:]


def count_totals(counts: Array) -> Array:
    """Rows that add up over counts: the zeros, the positive counts, Σ count, and Σ log count!."""
    return np.array([counts == 0, counts > 0, counts, scipy.special.gammaln(counts + 1.0)], dtype=float)


def poisson_draws(rng: np.random.Generator, means: Array) -> Array:
    if not np.all(means < _LARGEST_MEAN):
        raise NoDistributionError("Cannot draw counts at these parameters: they would pass 1e15.")
    return rng.poisson(means)


def outer(vectors: Array) -> Array:
    """Of each column with itself."""
    return vectors[:, None] * vectors

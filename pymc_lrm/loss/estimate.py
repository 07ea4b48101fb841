"""What the calibration asks of a loss, whichever way its ratios were estimated."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from pymc_lrm._common import Array
from pymc_lrm._densities import SecondOrder
from pymc_lrm.family.patterns import AnyPatterns, Patterns
from pymc_lrm.loss.quadratic import Prior, QuadraticLoss

# From entries of η to their names, as a phrase.
Namer = Callable[[Array], str]
# From an η to the derivatives there of what a loss expands, less those of the expansion. It is None where
# that is surely negligible, and has the value −∞ where nothing is known or there is no model.
Residual = Callable[[Array], SecondOrder | None]

TOLERATED_ERROR = 0.25  # posterior standard deviations, by which an expansion may be off

_ADVICE = (
    " Pass exact=True, which lrm.sample does by itself for a summed likelihood with default options, or "
    "check the fit with lrm.sample_reference()."
)


class ClosedFormOnly(str):
    """A warning that does not hold of the exact posterior."""

    __slots__ = ()


class PoorApproximation(str):
    """A finding that the quadratic form misses the likelihood, so that `lrm.sample` corrects its draws."""

    __slots__ = ()

    @staticmethod
    def of(fault: str) -> "PoorApproximation":
        """One that the exact posterior cures, with the advice to use it."""
        return _CorrectableApproximation(fault + _ADVICE)

    @property
    def fault(self) -> str:
        return self.removesuffix(_ADVICE)


class _CorrectableApproximation(PoorApproximation, ClosedFormOnly):
    __slots__ = ()


ON_THE_BOUNDARY = PoorApproximation(
    "The estimate is on the boundary, dispersion = 0: the counts are more overdispersed than the model can "
    'be, and exact intervals are then too narrow. Use lrm.regression(..., family="negative_binomial"), '
    "whose tail can be heavier. Otherwise give the dispersion a positive prior, and look for outliers."
)


def separation_finding(names: str) -> PoorApproximation:
    return PoorApproximation(
        f"Separation: the fit keeps improving as {names} run to infinity, because some values are predicted "
        "perfectly. The prior decides these, and their posterior is only roughly Gaussian. Merge levels, or "
        "use a prior that you believe."
    )


class Curvature(NamedTuple):
    """A loss about ``centre``, as a log-density."""

    centre: Array
    gradient: Array
    information: Array  # H
    score_variance: Array  # J
    independent: Array  # coordinates of θ


class Estimate(Protocol):
    @property
    def patterns(self) -> AnyPatterns: ...

    @property
    def prior(self) -> Prior: ...

    @property
    def n(self) -> float: ...

    @property
    def loss(self) -> QuadraticLoss: ...

    @property
    def centre(self) -> Array:
        """The η at which the loss fits best, or about which it is expanded."""

    @property
    def theta(self) -> Array:
        """A minimiser, in the prior's coordinates."""

    @property
    def unidentified(self) -> Array:
        """Entries of η."""

    @property
    def separated(self) -> Array:
        """The entries of η that run off to infinity, unless a hierarchical prior holds them."""

    def settings(self) -> dict[str, Any]:
        """For the diagnostics."""

    def findings(self, named: Namer) -> Iterator[str]:
        """What is wrong with this kind of estimate here, in plain words."""

    def against_sandwich(self) -> str | None:
        """Why the sandwich would not be valid, if it would not."""

    def curvature(self) -> Curvature: ...

    def replicates(self, counts: Array) -> tuple[Array, Array]:
        """Λ and ν for each row of pattern counts."""

    def pattern_forms(self, patterns: Patterns, eta: Array) -> tuple[Array, Array]:
        """Each of some other one-site patterns' precision and shift at β = 1, by the same method, near η."""

    def about(self, draws: Array) -> "Estimate":
        """The loss made accurate where these posterior draws lie; itself if it cannot move."""

    @property
    def can_move(self) -> bool:
        """Whether `about` may change it."""

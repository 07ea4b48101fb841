"""The loss options, checked once."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from pymc_lrm._common import real_number
from pymc_lrm.families.base import Family
from pymc_lrm.loss.calibration.bootstrap import Bootstrap
from pymc_lrm.loss.calibration.sandwich import Sandwich
from pymc_lrm.loss.counted.estimators import CountEstimator, is_count_estimator
from pymc_lrm.loss.counted.matching import Matching, Offsets
from pymc_lrm.loss.direct.loss import Direct
from pymc_lrm.loss.weights import InverseMultiquadric, PoissonWeights, Weights

Ratios: TypeAlias = CountEstimator | Direct | str
Beta: TypeAlias = float | Bootstrap | Sandwich | str

OPTION_NAMES = ("ratios", "matching", "weights", "frequencies", "beta", "random_seed")


def _require(value: Any, argument: str, valid: bool, wanted: str) -> None:
    if isinstance(value, type):
        raise TypeError(f"{argument} is the class {value.__name__}. Call it: {value.__name__}(...).")
    if not valid:
        fault = ValueError if isinstance(value, str) else TypeError
        raise fault(f"{argument} must be {wanted}, not {value!r}.")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def require_family(family: Any) -> None:
    _require(family, "family", isinstance(family, Family), "a family such as lrm.CMP()")


@dataclass(frozen=True)
class Options:
    ratios: Ratios = "auto"
    matching: Matching = None
    weights: Weights | None = None
    beta: Beta = "auto"

    def __post_init__(self) -> None:
        known = _is_auto(self.ratios) or isinstance(self.ratios, Direct) or is_count_estimator(self.ratios)
        _require(
            self.ratios,
            "ratios",
            known,
            "'auto', an estimator such as Laplace() or Direct(), or have a smooth method",
        )
        known = self.matching is None or isinstance(self.matching, Offsets) or callable(self.matching)
        _require(
            self.matching, "matching", known, "Offsets([...]) or a function from a state to a list of states"
        )
        known = self.weights is None or isinstance(self.weights, PoissonWeights | InverseMultiquadric)
        wanted = "PoissonWeights(), InverseMultiquadric() or a function of an observation"
        _require(self.weights, "weights", known or callable(self.weights), wanted)
        if not self.calibrates:
            _require(
                self.beta,
                "beta",
                not isinstance(self.beta, str),
                "a number, 'auto', Bootstrap() or Sandwich()",
            )
            if real_number(self.beta, "beta") <= 0:
                raise ValueError(f"beta must be positive, but is {self.beta}.")

    @property
    def calibrates(self) -> bool:
        return _is_auto(self.beta) or isinstance(self.beta, Bootstrap | Sandwich)

    def matching_for(self, family: Family) -> Matching:
        if self.matching is None and family._offsets is not None:
            return Offsets(family._offsets)
        return self.matching

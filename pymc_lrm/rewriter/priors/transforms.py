"""PyMC's default transforms in NumPy. A step method must read and write transformed values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from pymc.distributions.transforms import LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.rewriter.priors.rules import Law, UnsuitableError
from pymc_lrm.symbolic.dependencies import INTERVAL_TRANSFORMS
from pymc_lrm.symbolic.reader import ModelReader


@dataclass(frozen=True)
class Transform:
    """The log, log-odds or interval transform for these bounds; the identity if there are none."""

    lower: Any = -np.inf
    upper: Any = np.inf

    def forward(self, value: Array) -> Array:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        if not (np.any(has_lower) or np.any(has_upper)):
            return value
        above, below = (
            np.log(np.clip(gap, 1e-300, 1e300)) for gap in (value - self.lower, self.upper - value)
        )
        return np.where(has_lower, above - np.where(has_upper, below, 0), np.where(has_upper, below, value))

    def backward(self, value: Array) -> Array:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        if not (np.any(has_lower) or np.any(has_upper)):
            return value
        with np.errstate(all="ignore"):
            between, gap = self.lower + (self.upper - self.lower) * scipy.special.expit(value), np.exp(value)
            from_lower = np.where(has_upper, between, self.lower + gap)
            return np.where(has_lower, from_lower, np.where(has_upper, self.upper - gap, value))


def read_transform(variable: Variable, law: Law, reader: ModelReader) -> Transform:
    """The variable's transform, unless it restricts the prior's support and so changes the posterior."""
    transform = reader.model.rvs_to_transforms[variable]
    if transform is None:
        return Transform()
    bounds: Any = {LogTransform: (0.0, np.inf), LogOddsTransform: (0.0, 1.0)}.get(type(transform))
    if type(transform) in INTERVAL_TRANSFORMS:
        given = zip(transform.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
        bounds = [_bound(bound, default, reader) for bound, default in given]
    support = (0.0, np.inf) if law.exponentiated else (law.lower, law.upper)
    if bounds is None or not np.all((bounds[0] <= support[0]) & (bounds[1] >= support[1])):
        raise UnsuitableError(f"has the transform '{transform.name}', which restricts its prior")
    return Transform(*bounds)


def _bound(bound: Any, default: float, reader: ModelReader) -> Any:
    if not isinstance(bound, Variable):
        return default if bound is None else bound
    return np.nan if reader.sources(bound) else np.asarray(reader.constant(bound), dtype=float)

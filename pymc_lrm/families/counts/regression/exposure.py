"""An offset on the log rate is not an exposure, unless the counts are Poisson."""

import numpy as np

from pymc_lrm._common import Array

_SURE = 3.0  # standard errors by which the dispersion must differ from 1; each is about √(2/n) in the log
_HARMLESS = 0.1  # the error in the log of the mean, from one typical exposure to another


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

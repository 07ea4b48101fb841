"""Whether a simulator has moved between two phases."""

import numpy as np
import scipy

from pymc_lrm._common import Array

_MOST_INFLATION = 2.0  # of a statistic's standard deviation, over what its central quantiles give
_BIMODAL = 1.6  # its kurtosis less its squared skewness, which is 1.8 even for a uniform law
_LEAST_DISTINCT = 20  # values, with fewer of which it has no shape to judge


def has_two_phases(values: Array) -> bool:
    """Rare visits leave the central quantiles far narrower than the spread. Long ones make two modes.

    The kurtosis less the squared skewness is 3 for Gaussian and Poisson values, and 1 for two points.
    """
    if len(np.unique(values)) < _LEAST_DISTINCT:
        return False
    scores = (values - values.mean()) / values.std()
    low, high = np.quantile(scores, scipy.special.ndtr([-1, 1]))
    is_bimodal = np.mean(scores**4) - np.mean(scores**3) ** 2 < _BIMODAL
    return bool(is_bimodal or 0 < _MOST_INFLATION * (high - low) / 2 < 1)

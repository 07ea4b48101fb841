"""The upper tail of counts about their own means, and what to do when counts are not reproduced.

The largest counts of a regression are those with the largest means, so no statistic of the counts alone sees
a heavy tail. This one is a discrepancy: it depends on the draw at which a data set was simulated.
"""

import math

import numpy as np
import pandas as pd

from pymc_lrm._common import Array
from pymc_lrm.family.protocols import Modelled
from pymc_lrm.laws.base import Law

UPPER_TAIL = "upper tail"
_SHARE = 0.005  # of the counts, which make the tail
_SPREADS = [UPPER_TAIL, "maximum", "standard deviation"]
_ZEROS = "share of zeros"


def upper_tail(modelled: Modelled, eta: Array) -> float:
    """The log of how many times less probable than their means the most surprising large counts are."""
    fitted = modelled.rows.at(eta)
    typical = np.ceil(fitted.law.mean)
    surprises = fitted.log_probability(typical) - fitted.log_probability(np.maximum(modelled.counts, typical))
    return float(np.sort(surprises)[-math.ceil(_SHARE * len(surprises)) :].mean())


def tail_advice(law: type[Law], failed: pd.Series) -> str:
    """``failed`` are the z-scores of the statistics that were not reproduced."""
    if not (failed.reindex(_SPREADS) > 0).any():
        return ""
    if law.name != "negative_binomial":
        return (
            "The counts have a heavier upper tail than the model, so its intervals are too narrow. Use "
            'lrm.regression(..., family="negative_binomial").'
        )
    return (
        "The counts have a heavier upper tail than even the negative binomial. Look at the largest "
        "quantile_residuals. Give the dispersion terms, or each row an effect of its own, as in (1 | row)."
    )


def other_advice(law: type[Law], failed: pd.Series) -> str:
    if _ZEROS in failed:
        way = "many" if failed[_ZEROS] < 0 else "few"
        return f"The model gives too {way} zeros. Model them, with lrm.regression(..., hurdle=)."
    if not failed.index.isin(_SPREADS).any():
        return ""
    if law.can_be_narrower:
        return "The counts have a lighter upper tail than the model. Give the dispersion terms."
    return 'The counts have a lighter upper tail than the model. Compare it with family="cmp".'

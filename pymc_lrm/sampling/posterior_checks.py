"""What is wrong with where a posterior lies."""

import numpy as np

from pymc_lrm._common import Array, warn
from pymc_lrm.families.base import Data, Family
from pymc_lrm.families.counts.series.loss import SeriesLoss
from pymc_lrm.loss.pipeline import CalibratedLoss

_DIVERGENT_SHARE = 0.02


def check_posterior(family: Family, data: Data, loss: CalibratedLoss | SeriesLoss, etas: Array) -> list[str]:
    """Warn if posterior draws fall where the model is not a distribution, or far from the expansion."""
    findings, share = [], np.count_nonzero(family._divergent(data, etas)) / len(etas)
    if share > _DIVERGENT_SHARE:
        findings.append(
            f"About {share:.0%} of the posterior lies where {type(family).__name__} cannot be normalised. "
            f"{family._divergence_advice}"
        )
    elif isinstance(loss, CalibratedLoss) and loss.strays and loss.strays(etas.mean(axis=0)):
        findings.append(
            "The prior has moved the posterior so far from the data's own estimate that the quadratic form "
            "is inaccurate there. Check it with lrm.sample_reference()."
        )
    for finding in findings:
        warn(finding)
    return findings

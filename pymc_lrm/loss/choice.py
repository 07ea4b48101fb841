"""Build the loss with the ratio estimator that was asked for, or the one that the data can support."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymc_lrm.families.base import Data, Family
from pymc_lrm.families.multivariate import as_one_site
from pymc_lrm.loss.counted.estimators import Laplace, is_count_estimator
from pymc_lrm.loss.counted.loss import SPARSE, CountedLoss
from pymc_lrm.loss.counted.matching import Matching
from pymc_lrm.loss.direct.loss import Direct, DirectLoss
from pymc_lrm.loss.direct.newton import locate
from pymc_lrm.loss.options import Options
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.loss.weights import tilted, weigh
from pymc_lrm.sites.patterns import AnyPatterns, Patterns

Estimate: TypeAlias = CountedLoss | DirectLoss

# A bias of this many standard errors takes one point off the coverage of a 95% interval.
_NEGLIGIBLE_SHIFT = 0.3


@dataclass(frozen=True)
class Choice:
    estimate: Estimate
    reason: str


def choose(family: Family, data: Data, options: Options, prior: Prior) -> Choice:
    patterns = family._patterns(data, getattr(options.ratios, "pool", True))
    conditionals = patterns
    if options.weights is not None:
        patterns, log_weights = weigh(in_memory(patterns, "weights"), options.weights)
    if is_count_estimator(options.ratios) or (options.ratios == "auto" and options.matching is not None):
        estimator = options.ratios if is_count_estimator(options.ratios) else Laplace()
        estimate = CountedLoss(
            in_memory(patterns, "counted ratios"), estimator, options.matching_for(family), prior
        )
        return Choice(
            estimate, "as asked" if estimator is options.ratios else "only counts use a matching set"
        )
    if options.weights is not None:
        conditionals = tilted(in_memory(patterns, "weights"), log_weights)
    elif options.ratios == "auto" and isinstance(patterns, Patterns):
        # The pseudo-likelihood of a dense network can be a standard error away from its likelihood.
        conditionals = as_one_site(patterns) or patterns
    direct = DirectLoss(conditionals, prior, locate(conditionals, prior), patterns.n)
    if isinstance(options.ratios, Direct):
        return Choice(direct, "as asked")
    choice = _counts_if_safe(patterns, options.matching_for(family), direct)
    if choice.estimate is direct and conditionals.is_likelihood != patterns.is_likelihood:
        return Choice(direct, f"{choice.reason}; a row has so few states that it is taken as one site")
    return choice


def _counts_if_safe(patterns: AnyPatterns, matching: Matching, direct: DirectLoss) -> Choice:
    """The paper's estimator, if its bias, measured against the direct fit, is negligible."""
    if not isinstance(patterns, Patterns) or np.sum(patterns.counts == 1) > 10 * SPARSE * patterns.n:
        return Choice(direct, "the counts are sparse: too many patterns occur only once")
    counted = CountedLoss(patterns, Laplace(), matching, direct.prior)
    if counted.unseen_share > SPARSE:
        return Choice(
            direct, f"the counts are sparse: {counted.unseen_share:.1%} of compared states are never seen"
        )
    optimum = direct.optimum
    if (
        len(optimum.unbounded)
        or optimum.on_boundary
        or len(optimum.unidentified)
        or len(counted.unidentified)
    ):
        return Choice(direct, "the fit is not regular, which smoothing the counts would hide")
    errors = np.sqrt(direct.covariance().diagonal())
    shift = np.max(np.abs(counted.centre - direct.centre)[errors > 0] / errors[errors > 0], initial=0.0)
    if shift > _NEGLIGIBLE_SHIFT:
        return Choice(direct, f"smoothed counts would move the estimate by {shift:.2f} standard errors")
    return Choice(counted, f"the counts are dense, and move the estimate by only {shift:.2f} standard errors")


def in_memory(patterns: AnyPatterns, purpose: str) -> Patterns:
    if not isinstance(patterns, Patterns):
        raise ValueError(f"A regression on Dask arrays cannot use {purpose}. Keep the default loss options.")
    return patterns

"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator

import numpy as np

from pymc_lrm._common import Array, listing
from pymc_lrm._linalg import independent_columns
from pymc_lrm.data.layout import Layout
from pymc_lrm.loss.choice import Estimate
from pymc_lrm.loss.counted.loss import SPARSE, CountedLoss
from pymc_lrm.loss.direct.loss import DirectLoss
from pymc_lrm.loss.options import Options
from pymc_lrm.sites.kinds import FiniteSites
from pymc_lrm.sites.patterns import Patterns

_LEAST_GROUP = 5  # observations for each parameter
_AMPLE = 100  # sites for each parameter, above which the quadratic form is not probed


def findings(estimate: Estimate, layout: Layout, options: Options) -> Iterator[str]:
    def named(entries: Array) -> str:
        return listing(np.array(layout.names)[entries])

    yield from estimate.patterns.notes
    if isinstance(patterns := estimate.patterns, Patterns) and patterns.weights is not None:
        effective = patterns.mass.sum() ** 2 / (patterns.mass @ patterns.weights)
        if effective < min(0.2 * patterns.n, _LEAST_GROUP * patterns.size):
            yield (
                f"The weights leave an effective n of only {effective:.0f}, too few for {patterns.size} "
                "parameters. With many columns, use weights that fall off slowly: InverseMultiquadric()."
            )
    if len(unidentified := _unidentified(estimate)):
        yield (
            f"The data do not identify {named(unidentified)}: a column is constant or a combination "
            "of others, or there are too few distinct observations. Only the prior tells them apart."
        )
    if isinstance(estimate, CountedLoss):
        if estimate.unseen_share > SPARSE:
            yield (
                f"The counts are sparse: {estimate.unseen_share:.1%} of the compared states are never seen, "
                "so the estimate is biased and its intervals may miss the truth. Use ratios=lrm.Direct()."
            )
        return
    if options.matching is not None:
        yield "matching has no effect on direct ratios, which compare every pair of a site's values."
    if len(unbounded := _unpooled(estimate, estimate.optimum.unbounded)):
        yield (
            f"Separation: the fit keeps improving as {named(unbounded)} run to infinity, because some values "
            "are predicted perfectly. The prior decides these, and their posterior is only roughly "
            "Gaussian. Check it with lrm.sample_reference()."
        )
    if estimate.optimum.on_boundary:
        yield (
            "The estimate is on the boundary, dispersion = 0: the counts are more overdispersed than the "
            "model can be. Give the dispersion a positive prior, look for outliers, or use another model."
        )
    elif len(skewed := _too_few_for(estimate)):
        yield (
            f"n={estimate.n:.0f} is too small for the quadratic form: the likelihood of {named(skewed)} is "
            "far from Gaussian within two standard errors. Use lrm.sample_reference()."
        )
    if _leaks(estimate):
        yield (
            "The fitted probabilities do not fall off beyond the largest count, so the estimate is at or "
            "past the boundary of the region in which the model can be normalised."
        )


def _unpooled(estimate: Estimate, entries: Array) -> Array:
    """It is the purpose of a hierarchical prior to settle what one group's data cannot."""
    return entries if estimate.prior.pooled is None else entries[~estimate.prior.pooled[entries]]


def _unidentified(estimate: Estimate) -> Array:
    entries = _unpooled(estimate, estimate.unidentified)
    if len(entries) in (0, len(estimate.unidentified)):
        return entries
    return entries[independent_columns(estimate.loss.matrix[np.ix_(entries, entries)])[1]]


def _too_few_for(estimate: DirectLoss) -> Array:
    """The entries of η that the data inform too weakly for a quadratic form."""
    sites = estimate.n * (len(estimate.patterns.blocks) if isinstance(estimate.patterns, Patterns) else 1)
    pooled = np.flatnonzero([] if estimate.prior.pooled is None else estimate.prior.pooled)
    if len(pooled):  # the expansion follows their posterior, which is enough unless the groups are tiny
        return pooled if sites < _LEAST_GROUP * len(pooled) else pooled[:0]
    if len(estimate.optimum.unbounded) or sites >= _AMPLE * len(estimate.optimum.independent):
        return pooled
    return estimate.far_from_quadratic()


def _leaks(estimate: DirectLoss) -> bool:
    """Whether a window that stands for all the counts cuts off real probability."""
    if not isinstance(estimate.patterns, Patterns):
        return False
    windows = [s for s in estimate.patterns.blocks if isinstance(s, FiniteSites) and s.open_ended]
    return any(s.log_probabilities(estimate.centre[s.columns])[:, -1].max() > np.log(1e-4) for s in windows)

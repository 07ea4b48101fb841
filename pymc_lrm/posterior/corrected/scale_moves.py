"""Moves of scales and indicators for the corrected chain.

Any run of moves that is reversible under the closed form can be corrected by one Metropolis test on the
ratio of the likelihood to that form. A Gibbs sweep in fixed order is not reversible, so these pick their
coefficients at random.
"""

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import kernel
from pymc_lrm.posterior.hierarchy import Hierarchy, log_sds, sd_of
from pymc_lrm.posterior.local_moves import Evidence, counted_odds, draw_indicator, move_scale, slab_posterior
from pymc_lrm.posterior.shared_moves import carry, hold
from pymc_lrm.posterior.univariate import draw_truncated


@kernel
def propose_locals(
    rng: np.random.Generator,
    precision: Array,
    shift: Array,
    prior: Hierarchy,
    own_scales: Array,
    theta: Array,
    log_scales: Array,
    on: Array,
    picks: Array,
) -> None:
    """For each pick, one own scale or the indicator with the slab integrated out, and then the slab."""
    log_sd = log_sds(prior, log_scales)
    odds = counted_odds(prior, on)
    for j in picks:
        own = max(precision[j, j], 0.0)
        pull = shift[j] + own * theta[j]
        for other in range(theta.size):
            pull -= precision[j, other] * theta[other]
        evidence = Evidence(own, pull if own > 0 else 0.0, prior.mean[j], prior.lower[j], prior.upper[j])
        scales = np.sum(own_scales[j] >= 0)
        choice = int(rng.random() * (scales + (prior.group[j] >= 0)))
        if choice < scales:
            scale = own_scales[j, choice]
            exponent = prior.exponents[prior.starts[scale]]
            step = move_scale(
                rng, evidence, on[j], log_sd[j], exponent, prior.scale_priors, scale, log_scales[scale]
            )
            log_scales[scale] += step
            log_sd[j] += exponent * step
        centre, sd, marginal = slab_posterior(evidence, log_sd[j])
        if choice == scales:
            group = prior.group[j]
            on[j] = draw_indicator(rng, odds, group, prior.learnt[group], on[j], marginal)
        theta[j] = draw_truncated(rng, centre, sd, prior.lower[j], prior.upper[j]) if on[j] else 0.0


@kernel
def propose_shared(
    rng: np.random.Generator,
    precision: Array,
    shift: Array,
    prior: Hierarchy,
    own_scales: Array,
    theta: Array,
    log_scales: Array,
    on: Array,
    scale: int,
) -> None:
    carry(rng, precision, shift, prior, own_scales, theta, log_scales, on, log_sds(prior, log_scales), scale)


@kernel
def refresh_scales(
    rng: np.random.Generator, prior: Hierarchy, slab: Array, log_scales: Array, on: Array
) -> Array:
    """Draw every scale, and every slab that is off, in place. The likelihood sees none of them.

    Returns the slabs' prior precisions.
    """
    log_sd = log_sds(prior, log_scales)
    gaps = (slab - prior.mean) * on
    for scale in range(log_scales.size):
        hold(rng, prior, scale, gaps, log_scales, on, log_sd)
    precisions = np.empty(slab.size)
    for j in range(slab.size):
        sd = sd_of(log_sd[j])
        precisions[j] = sd**-2
        if not on[j]:
            slab[j] = draw_truncated(rng, prior.mean[j], sd, prior.lower[j], prior.upper[j])
    return precisions

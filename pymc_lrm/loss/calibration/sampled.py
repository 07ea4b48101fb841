"""The bootstrap for posteriors that are not Gaussian, as in the paper's appendix: each one is sampled."""

from collections.abc import Callable

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm.loss.estimate import Estimate

_POWERS = range(3, -7, -1)  # of two, times the β of the Gaussian bootstrap
_HALVINGS = 4
_RIDGE = 1e-9  # of the loss's own variance, for an entry that no draw moves


def sampled_coverage(
    estimate: Estimate, counts: Array, level: float, draws: int
) -> Callable[[float], float] | None:
    """As a function of β. None if the posterior is Gaussian, so that there is nothing to sample."""
    pilot = estimate.prior.pilot
    loss = estimate.loss
    scale = 2 * loss.n
    if pilot is None and estimate.prior.precision is None:
        raise ValueError(
            "Bootstrap(draws=) samples posteriors, so every prior on η needs a closed form or Gibbs."
        )
    if pilot is None or pilot(Quadratic(scale * loss.matrix, scale * loss.vector), always=True) is None:
        return None
    replicates = list(zip(*estimate.replicates(counts), strict=True))
    minimiser = estimate.prior.point(estimate.theta)
    ridge = np.diag(_RIDGE / np.maximum(scale * loss.matrix.diagonal(), 1e-9))

    def holds(posterior: Array | None) -> bool:
        """Half the draws shape an ellipsoid, and the other half give its size."""
        if posterior is None:
            return False
        first, second = np.array_split(posterior, 2)
        gaps = np.vstack([minimiser, second]) - first.mean(axis=0)
        distances = np.sum(gaps * np.linalg.solve(np.cov(first, rowvar=False) + ridge, gaps.T).T, axis=1)
        return bool(distances[0] <= np.quantile(distances[1:], level))

    def covered(beta: float) -> float:
        losses = (Quadratic(beta * scale * matrix, beta * scale * vector) for matrix, vector in replicates)
        return float(np.mean([holds(pilot(each, always=True, draws=draws)) for each in losses]))

    return covered


def search(covered: Callable[[float], float], start: float, level: float) -> dict[float, float]:
    """The coverage at each β that is tried: downwards until one reaches the level, and then by bisection."""
    found: dict[float, float] = {}
    for low in (start * 2.0**power for power in _POWERS):
        found[low] = covered(low)
        if found[low] >= level:
            break
    for halving in range(1, 1 + _HALVINGS * (found[low] >= level)):
        middle = low * 2 ** (0.5**halving)
        found[middle] = covered(middle)
        low = middle if found[middle] >= level else low
    return dict(sorted(found.items()))

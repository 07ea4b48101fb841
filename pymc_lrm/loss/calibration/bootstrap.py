"""The paper's calibration: the β at which resampled posteriors cover the full data's minimiser."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from pymc_lrm._common import Array, real_number, require_memory, whole_number
from pymc_lrm._linalg import lenient_cholesky
from pymc_lrm.loss.calibration.pencil import distances, tridiagonalise
from pymc_lrm.loss.quadratic import Prior, QuadraticLoss

_RARE = 16  # observations
_COARSE = np.geomspace(1e-4, 1e2, 49)
_FINE = np.geomspace(1, _COARSE[1] / _COARSE[0], 16, endpoint=False)


@dataclass(frozen=True)
class Bootstrap:
    """Choose one β by bootstrap coverage (Syring and Martin, 2019), as in the paper.

    The result is the largest β at which the ellipsoids of the resampled posteriors hold the minimiser of
    the full loss as often as ``level``. They use the Gaussian part of the prior where that can be read,
    and no prior otherwise. Sites are resampled as if independent.

    Parameters
    ----------
    replicates : int
    level : float
    """

    replicates: int = 200
    level: float = 0.95

    def __post_init__(self) -> None:
        whole_number(self.replicates, "replicates", 2)
        if not 0 < real_number(self.level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, but is {self.level}.")


@dataclass(frozen=True)
class Coverage:
    """The chosen β with its coverage, and the curve on which it was found."""

    beta: float
    reached: float
    betas: Array
    curve: Array
    fault: str | None


def resample(counts: Array, size: int, settings: Bootstrap, rng: np.random.Generator) -> Array:
    """Pattern counts of resampled data sets."""
    floats = settings.replicates * (4.0 * size**2 + 24.0 * len(counts))
    require_memory(floats, f"A bootstrap of {settings.replicates} replicates with {size:,} parameters")
    n, rare = round(counts.sum()), counts <= _RARE
    if np.count_nonzero(rare) < _RARE:
        return rng.multinomial(n, counts / n, settings.replicates).astype(float)
    # The same draw, but quicker: the rare patterns share one category, and are then picked one by one.
    pool = np.repeat(np.flatnonzero(rare), counts[rare].astype(int))
    drawn = rng.multinomial(n, np.append(counts[~rare], len(pool)) / n, settings.replicates)
    rows = np.repeat(len(counts) * np.arange(settings.replicates), drawn[:, -1])
    picked = rows + pool[rng.integers(len(pool), size=len(rows), dtype=np.uint32)]
    resampled = np.bincount(picked, minlength=settings.replicates * len(counts)).reshape(-1, len(counts))
    resampled[:, ~rare] = drawn[:, :-1]
    return resampled.astype(float)


def _pencils(loss: QuadraticLoss, theta: Array, matrices: Array, vectors: Array, prior: Prior) -> Array:
    """Each replicate's curvature, with its pull and the prior's at the minimiser, whitened by the prior."""
    # A trace of the loss itself stands in for the prior wherever that is flat.
    precision, offcentre = 2e-9 * loss.n * prior.restrict(loss.matrix), np.zeros(len(theta))
    if prior.precision is not None and prior.shift is not None:
        precision, offcentre = precision + prior.precision, prior.shift - prior.precision @ theta
    whiten = scipy.linalg.lapack.dtrtri(lenient_cholesky(precision), lower=True)[0]
    scaled = 2 * loss.n * whiten.T
    pulls = prior.pull(vectors - matrices @ prior.point(theta)) @ scaled
    from_prior = np.repeat((whiten @ offcentre)[None], len(pulls), axis=0)
    return tridiagonalise(whiten @ prior.restrict(matrices) @ scaled, from_prior, pulls)


def coverage(
    loss: QuadraticLoss, theta: Array, matrices: Array, vectors: Array, prior: Prior, level: float
) -> Coverage:
    """``theta`` minimises the loss; ``matrices`` and ``vectors`` are the replicates' Λ and ν."""
    pencils, radius = (
        _pencils(loss, theta, matrices, vectors, prior),
        scipy.special.chdtri(len(theta), 1 - level),
    )

    def covered(betas: Array) -> Array:
        return (distances(pencils, betas, 1.0, 1.0) <= radius).sum(axis=0) / len(pencils)

    # Without a prior the distances are proportional to β, which says where to look.
    unit = distances(pencils, np.ones(1), 1e-14 * pencils[:, 0].max() + 1e-300, 0.0)[:, 0]
    typical = np.sort(unit)[math.ceil(level * len(unit)) - 1]
    if not typical > 1e-12:
        fault = "Resampling does not move the loss, so the bootstrap cannot calibrate β. It is left at 1."
        return Coverage(1.0, 1.0, np.ones(1), np.ones(1), fault)
    betas = radius / typical * _COARSE
    curve = covered(betas)
    if curve.max() < level:  # coverage is not monotone in β, and a prior far from the data can cap it
        tied = np.flatnonzero(curve == curve.max())
        best = tied[np.argmin(np.abs(np.log(_COARSE[tied])))]
        fault = (
            f"No β reaches {level:.0%} bootstrap coverage: the best is {curve[best]:.0%}, at "
            f"β={betas[best]:.3g}. The prior may conflict with the data, or the counts may be too sparse."
        )
        return Coverage(betas[best], curve[best], betas, curve, fault)
    finer = betas[np.flatnonzero(curve >= level)[-1]] * _FINE
    reached = covered(finer)
    best = np.flatnonzero(reached >= level)[-1]
    return Coverage(finer[best], reached[best], betas, curve, None)

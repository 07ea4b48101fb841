"""Direct ratios: the data's log-ratios from each site's fitted conditional, with no table of counts."""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._linalg import inverse, lenient_cholesky, solve
from pymc_lrm.data.chunks import row_slices
from pymc_lrm.loss.calibration.sandwich import Curvature, with_neighbours
from pymc_lrm.loss.direct import pseudolikelihood
from pymc_lrm.loss.direct.newton import Optimum
from pymc_lrm.loss.quadratic import Prior, QuadraticLoss, minimise, submatrix
from pymc_lrm.sites.kinds import weighted_gram
from pymc_lrm.sites.patterns import AnyPatterns, Patterns

# An observation's residual gives way to its variance under the model as its leverage nears 1/this.
_DISTRUST_ONE_SITE = 10.0
_DISTRUST_SEVERAL_SITES = 3.0
_STRAY = 5.0  # in log-density


@dataclass(frozen=True)
class Direct:
    """Estimate the log-ratios from each site's fitted conditional p̃, with no table of counts.

    The log-probability of a value k is taken as log p̃(k) + (1[k observed] − p̃(k))/p̃(k), and the pair
    (k, k′) is weighted by p̃(k)·p̃(k′). The resulting quadratic loss is the second-order expansion of the
    pseudo-likelihood, and of the likelihood itself where an observation is one site. It is not in the paper.
    """


@dataclass(frozen=True)
class DirectLoss:
    """Scaled so that β = 1 gives the log pseudo-likelihood."""

    patterns: AnyPatterns
    prior: Prior
    optimum: Optimum
    n: float

    @cached_property
    def loss(self) -> QuadraticLoss:
        matrix = self.optimum.information / (2 * self.n)
        return QuadraticLoss(
            matrix, matrix @ self.centre + self.optimum.gradient / (2 * self.n), round(self.n)
        )

    @property
    def centre(self) -> Array:
        return self.optimum.eta

    @property
    def theta(self) -> Array:
        """A minimiser, in the prior's coordinates."""
        return minimise(self.loss.matrix, self.loss.vector, self.prior)[0]

    @property
    def unidentified(self) -> Array:
        return self.optimum.unidentified

    def covariance(self) -> Array:
        """The inverse information, as a matrix on η."""
        kept = self.optimum.independent
        core = inverse(lenient_cholesky(submatrix(self.prior.restrict(self.optimum.information), kept)))
        if self.prior.basis is None and len(kept) == len(self.centre):
            return core
        basis = (np.eye(len(self.centre)) if self.prior.basis is None else self.prior.basis)[:, kept]
        return basis @ core @ basis.T

    def replicates(self, counts: Array) -> tuple[Array, Array]:
        """Λ and ν for each row of pattern counts, expanded about the same point."""
        assert isinstance(self.patterns, Patterns)
        mass = counts if self.patterns.weights is None else counts * self.patterns.weights
        matrices = np.zeros((len(counts), self.patterns.size, self.patterns.size))
        for sites in self.patterns.blocks:
            roots, places = (
                sites.expand(self.centre[sites.columns]).roots,
                (sites.columns[:, None], sites.columns),
            )
            matrices[:, *places] += _weighted_grams(roots, mass)
        vectors = matrices @ self.centre + counts @ pseudolikelihood.pattern_scores(
            self.centre, self.patterns
        )
        return matrices / (2 * self.n), vectors / (2 * self.n)

    def curvature(self) -> Curvature:
        optimum = self.optimum
        # Under separation the residuals vanish, so only the model can say how variable the scores are.
        covariance = None if len(optimum.unbounded) else self.covariance()
        meat = self.patterns.total(
            partial(_meat, optimum.eta, optimum.gradient / self.patterns.n, covariance)
        )
        if optimum.boundary is not None:
            meat += optimum.boundary
        return Curvature(optimum.eta, optimum.gradient, optimum.information, meat, optimum.independent)

    def about(self, draws: Array) -> "DirectLoss":
        """The expansion about the mean of posterior draws, for parameters that the prior moves far.

        Under a likelihood the gradient is averaged over the draws, to second order. Without that, many
        group effects would bias the dispersion, as they do a variance that is not corrected by REML.
        """
        if self.optimum.on_boundary:
            return self
        mean, shrink = draws.mean(axis=0), 0.2
        moves = shrink * (draws[:: max(1, len(draws) // 12)] - mean)
        while self.strays(mean):  # go only as far as this expansion can be trusted
            mean = (mean + self.centre) / 2
        value, gradient, information = self.patterns.total(partial(pseudolikelihood.expansion, mean, 0.0))
        if value == -np.inf:
            return self
        if self.patterns.is_likelihood:
            points = [mean + sign * move for move in moves for sign in (-1, 1)]
            with np.errstate(all="ignore"):
                probes = [
                    self.patterns.total(partial(pseudolikelihood.value_and_gradient, x)) for x in points
                ]
            if all(probe[0] > -np.inf for probe in probes):
                gradient = gradient + (np.mean([probe[1] for probe in probes], axis=0) - gradient) / shrink**2
        return replace(
            self, optimum=replace(self.optimum, eta=mean, gradient=gradient, information=information)
        )

    def strays(self, eta: Array) -> bool:
        """Whether the expansion has lost the pseudo-likelihood at a point to which a prior has led."""
        move = eta - self.centre
        expected = move @ (self.optimum.gradient - 0.5 * self.optimum.information @ move)
        if abs(expected) < _STRAY or not isinstance(self.patterns, Patterns):
            return False
        return not abs(self._value(eta) - self._value(self.centre) - expected) < _STRAY + 0.4 * abs(expected)

    def far_from_quadratic(self) -> Array:
        """The entries of η along which the loss, two standard errors out, is off by a factor of 2."""
        covariance = self.covariance()
        spread, peak = np.sqrt(covariance.diagonal()), self._value(self.centre)
        # Skewness comes from few effective observations, so probe the entries that lean on others most.
        probed = np.argsort(-spread * np.sqrt(self.optimum.information.diagonal()), kind="stable")[:6]
        probed = probed[spread[probed] > 0]
        moves = 2 * covariance[probed] / spread[probed, None]
        drops = np.array(
            [[peak - self._value(self.centre + sign * move) for sign in (-1, 1)] for move in moves]
        )
        return np.sort(probed[~np.all((drops > 1) & (drops < 4), axis=-1)])

    def _value(self, eta: Array) -> float:
        with np.errstate(all="ignore"):
            return self.patterns.total(partial(pseudolikelihood.value, eta))


def _weighted_grams(roots: Array, weights: Array) -> Array:
    """`weighted_gram` for each row of ``weights``."""
    width = roots.shape[-1]
    weights = weights.sum(axis=1, keepdims=True) if len(roots) == 1 else weights
    products = (
        weights[:, part] @ (roots[part].swapaxes(1, 2) @ roots[part]).reshape(-1, width**2)
        for part in row_slices(len(roots), width**2)
    )
    return reduce(np.add, products).reshape(-1, width, width)


def _meat(eta: Array, mean_score: Array, covariance: Array | None, patterns: Patterns) -> Array:
    """The variance of the total score.

    Each observation gives a blend of its squared residual, which is right whatever the data's distribution,
    and its variance under the model, which has no noise. The higher its leverage, the more the model counts.
    """
    weights = np.ones(len(patterns.counts)) if patterns.weights is None else patterns.weights
    scores, leverage = np.zeros((len(weights), patterns.size)), np.zeros(len(weights))
    expansions = [sites.expand(eta[sites.columns]) for sites in patterns.blocks]
    for sites, (_, site_scores, roots) in zip(patterns.blocks, expansions, strict=True):
        scores[:, sites.columns] += weights[:, None] * site_scores
        if covariance is not None:
            flat = roots.reshape(-1, roots.shape[-1])
            weighted = flat @ covariance[sites.columns[:, None], sites.columns]
            leverage += weights * np.einsum("ij,ij->i", weighted, flat).reshape(len(roots), -1).sum(axis=1)
    distrust = _DISTRUST_ONE_SITE if len(patterns.blocks) == 1 else _DISTRUST_SEVERAL_SITES
    modelled_share = np.ones(len(weights)) if covariance is None else np.minimum(distrust * leverage, 1.0)
    meat = np.zeros((patterns.size, patterns.size))
    for sites, (_, _, roots) in zip(patterns.blocks, expansions, strict=True):
        meat[sites.columns[:, None], sites.columns] += weighted_gram(
            roots, patterns.mass * weights * modelled_share
        )
    _count_pairs_twice(meat, patterns)
    scores -= mean_score
    # Fitting shrinks a squared residual by about its leverage.
    scores *= np.sqrt((1 - modelled_share) / (1 - np.minimum(leverage, 1 / distrust)))[:, None]
    if modelled_share.min() < 1:
        meat += with_neighbours((scores.T * patterns.counts) @ scores, scores, patterns)
    return meat


def _count_pairs_twice(information: Array, patterns: Patterns) -> None:
    """Turn information into the score's variance under weak dependence, in place.

    An interaction appears in the conditionals of both its sites, so the part of its score that the
    single-site parameters do not explain is counted twice.
    """
    if patterns.neighbour_products is not None:
        information *= 2
    elif len(patterns.blocks) > 1:
        uses = np.bincount(
            np.concatenate([sites.columns for sites in patterns.blocks]), minlength=patterns.size
        )
        own = np.flatnonzero(uses == 1)
        cross = information[own]
        explained = cross.T @ solve(lenient_cholesky(cross[:, own]), cross)
        information *= 2
        information -= explained

"""The loss under ``ratios=Likelihood()``."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from pymc_lrm._ascent import LocalExpansion, expand_at_centre
from pymc_lrm._common import Array, NoExactPosteriorError, Seed, generator, listing
from pymc_lrm._densities import Quadratic, SecondOrder
from pymc_lrm._linalg import independent_columns
from pymc_lrm.data.observations import Data
from pymc_lrm.family import pseudolikelihood
from pymc_lrm.family.base import Family
from pymc_lrm.family.patterns import AnyPatterns, likelihood_of
from pymc_lrm.family.protocols import HasMargins, Imputable, Simulable, Summable
from pymc_lrm.likelihood.base import LogLikelihood
from pymc_lrm.likelihood.simulated import SimulatorPool
from pymc_lrm.likelihood.simulator import DegeneracyBoundary
from pymc_lrm.loss.direct.direct_loss import DirectLoss
from pymc_lrm.loss.direct.imputed import impute
from pymc_lrm.loss.direct.newton import locate, penalty
from pymc_lrm.loss.estimate import Namer, PoorApproximation
from pymc_lrm.loss.likelihood.run_design import (
    MOST_PARAMETERS,
    TOLERATED,
    SimulatedLikelihood,
    is_out_of_reach,
    simulate_likelihood,
)
from pymc_lrm.loss.likelihood.search import NewtonSearch, PredictedPosterior
from pymc_lrm.loss.quadratic import Prior, minimise

_REACH = 0.03  # of a step of the search: its squared length in local standard errors, for each site
_EVENNESS = 0.02  # the share in its metric of the information at even odds, which separation cannot wipe out
_DEGENERATE = 0.02  # the share of a posterior that may lie beyond a boundary without a warning
_MOST_FOR_PROBING = 12  # parameters
_STIFF = 1e4  # times its own curvature, which holds a parameter in place


@dataclass(frozen=True)
class Likelihood:
    """Expand the whole likelihood to second order, in place of the sites' conditionals. Its β is 1.

    The likelihood is summed where it can be, and otherwise simulated. Where the model does not fit, local
    ratios aim elsewhere than the likelihood; this aims with it, and keeps every conjugate route.

    Parameters
    ----------
    progressbar : bool
        Whether to show one once a simulation has taken two seconds.

    Examples
    --------
    >>> grid = lrm.Potts(3).simulate((30, 30), coupling=0.6, random_seed=1)
    >>> fit = lrm.fit(lrm.Potts(3), grid, ratios=lrm.Likelihood(progressbar=False), random_seed=1)
    >>> fit.diagnostics["monte_carlo_error"] < 0.1
    True
    """

    progressbar: bool = True

    def __repr__(self) -> str:
        return "Likelihood()"


@dataclass(frozen=True)
class SiteExpansion(DirectLoss):
    """Where an observation is one site, direct ratios expand the likelihood already."""

    def settings(self) -> dict[str, Any]:
        return {"ratios": repr(Likelihood())}

    @property
    def simulated(self) -> SimulatedLikelihood | None:
        return None

    def at_the_posterior(self) -> "SiteExpansion":
        """Expanded again where a Gaussian prior puts the posterior, if that is away from the estimate."""
        prior, optimum = self.prior, self.optimum
        if prior.precision is None or self.patterns.in_memory is None or not optimum.is_regular:
            return self
        assert prior.shift is not None
        centre_of = PredictedPosterior(prior, Quadratic(prior.precision, prior.shift)).gaussian_centre
        if self._residual_at(centre_of(optimum.quadratic)) is None:
            return self
        eta, found = expand_at_centre(likelihood_of(self.patterns), optimum.eta, centre_of)
        moved = replace(optimum, eta=eta, gradient=found.gradient, information=found.information)
        return replace(self, optimum=moved)


@dataclass(frozen=True)
class WholeExpansion(DirectLoss):
    """The optimum holds the likelihood's gradient and information, and the pseudo-likelihood's findings."""

    likelihood: LogLikelihood
    simulated: SimulatedLikelihood | None

    def settings(self) -> dict[str, Any]:
        error = {} if self.simulated is None else {"monte_carlo_error": self.simulated.error}
        return {"ratios": repr(Likelihood()), **error}

    @property
    def can_move(self) -> bool:
        """It was taken at the posterior's centre from the start."""
        return False

    def _value(self, eta: Array) -> float:
        return float(self.likelihood.values(eta[None])[0])

    def _weakly_informed(self) -> Array:
        return np.empty(0, int)

    def _second_order(self, eta: Array) -> SecondOrder:
        information = self.optimum.information
        if self.simulated is not None and is_out_of_reach(eta - self.centre, information):
            return SecondOrder(-np.inf, self.optimum.gradient, information)
        return self.likelihood.second_order(eta)

    def findings(self, named: Namer) -> Iterator[str]:
        yield from super().findings(named)
        probed = not len(self.optimum.unbounded) and len(self.optimum.independent) <= _MOST_FOR_PROBING
        if probed and len(skewed := self._far_from_quadratic()):
            yield PoorApproximation.of(
                f"The likelihood of {named(skewed)} is far from Gaussian within two standard errors, as "
                "it is with few data or near a phase transition."
            )
        if self.simulated is None:
            return
        yield from error_findings(self.simulated.error)
        yield from (note for note in self.simulated.notes if isinstance(note, PoorApproximation))
        if (share := self._share_beyond(self.simulated.boundary)) > _DEGENERATE:
            yield PoorApproximation.of(
                f"About {share:.0%} of this Gaussian lies where the model is degenerate."
            )

    def _share_beyond(self, boundary: DegeneracyBoundary | None) -> float:
        if boundary is None or len(self.optimum.unbounded):
            return 0.0
        slope = boundary.slope(self.centre)
        spread = np.sqrt(slope @ self.covariance() @ slope)
        return scipy.special.ndtr(boundary.excess(self.centre) / max(spread, 1e-300))


def error_findings(error: float) -> list[str]:
    if not error > TOLERATED:
        return []
    return [
        f"The simulated likelihood leaves a Monte Carlo error of {error:.2g} posterior standard deviations, "
        "after all the work that it is allowed. The simulator mixes slowly here, or the data are too many."
    ]


def summed_likelihood(family: Family, data: Data) -> LogLikelihood | None:
    if isinstance(family, Summable):
        summed = family.summed_likelihood(data)
        return None if summed is None else summed.whole
    patterns = family.patterns(data)
    if not patterns.is_likelihood:
        return None
    return likelihood_of(patterns)


def expand_likelihood(
    family: Family, data: Data, prior: Prior, seed: Seed, progressbar: bool, is_whole: bool
) -> SiteExpansion | WholeExpansion:
    """``is_whole`` says that the likelihood's own shape is wanted, and not just its expansion."""
    imputed = None
    if data.missing is not None and isinstance(family, Imputable):
        imputed = impute(family, data, prior, generator(seed), as_one_site=False)
    patterns = family.likelihood_patterns(data) if imputed is None else imputed.patterns
    if imputed is None and (one_site := patterns.as_one_site()).is_likelihood:
        by_site = SiteExpansion(one_site, prior, locate(one_site, prior), patterns.n)
        return by_site if is_whole else by_site.at_the_posterior()
    summed = summed_likelihood(family, data)
    simulable = None if summed else _simulable(family, patterns)
    local = locate(patterns, prior) if imputed is None else imputed.optimum
    expansion = local.quadratic
    gram = patterns.total(pseudolikelihood.design)[0]
    theta = minimise(gram, gram @ local.eta, prior).theta
    predicted = PredictedPosterior(prior, Quadratic(*penalty(prior, prior.restrict(gram), theta, patterns.n)))
    start = predicted.centre(expansion)

    def expanded(centre: LocalExpansion, likelihood: LogLikelihood, simulated: Any) -> WholeExpansion:
        _, gradient, information = centre.found
        optimum = replace(local, eta=centre.point, gradient=gradient, information=information)
        return WholeExpansion(patterns, prior, optimum, patterns.n, likelihood, simulated)

    if summed is not None:
        return expanded(expand_at_centre(summed, start, predicted.centre), summed, None)
    assert simulable is not None
    if is_whole and len(local.unbounded):
        _require_every_level(family, data)
    data_chain = simulable.tracer(data)
    observed = family.total_statistics(data) if data_chain.clamped is None else None
    metric = local.information + _EVENNESS * gram
    if data_chain.natural is not None:
        expansion = _held_at(data_chain.natural.curve.start, expansion)
        start = predicted.centre(expansion)
    if data_chain.boundary is not None:
        start = _back_from(data_chain.boundary, start, expansion, predicted)
    chains = SimulatorPool(data_chain, observed, generator(seed), progressbar)
    is_quick = family.prefers_likelihood and not is_whole
    search = NewtonSearch(chains, predicted, metric, _REACH * patterns.sites, is_quick)
    simulated = simulate_likelihood(search, start)
    return expanded(simulated.centre, simulated.likelihood, simulated)


def _held_at(values: Array, expansion: Quadratic) -> Quadratic:
    """With the entries whose value is not NaN all but fixed."""
    stiffness = np.where(np.isnan(values), 0.0, _STIFF * (1 + expansion.precision.diagonal()))
    return expansion.plus(Quadratic(np.diag(stiffness), stiffness * np.nan_to_num(values)))


def _back_from(
    boundary: DegeneracyBoundary, start: Array, expansion: Quadratic, predicted: PredictedPosterior
) -> Array:
    """The pseudo-likelihood's estimate may be degenerate where the likelihood's is not."""
    for stiffness in 10.0 ** np.arange(-3, 4):
        if not boundary.is_beyond(start):
            break
        held = np.diag(stiffness * boundary.culprits * expansion.precision.diagonal())
        start = predicted.centre(expansion._replace(precision=expansion.precision + held))
    return start


def _require_every_level(family: Family, data: Data) -> None:
    """A simulation near the data never gives an answer that nobody gave, so it cannot bound its odds."""
    if not isinstance(family, HasMargins):
        return
    margins = family.margin_statistics(data.expanded())
    centred = margins - margins.mean(axis=0)
    if len(unused := independent_columns(centred.T @ centred)[1]):
        raise NoExactPosteriorError(
            f"The likelihood cannot be simulated, since some level is unused and nothing bounds "
            f"{listing(np.array(family.layout(data).names)[unused])}. Merge or remove the unused levels and "
            "constant items, or keep the closed form."
        )


def _simulable(family: Family, patterns: AnyPatterns) -> Simulable:
    if not isinstance(family, Simulable):
        raise NoExactPosteriorError(
            f"{type(family).__name__} has no likelihood that can be summed, and no simulator to estimate "
            "one. Give it Simulable as a base class."
        )
    if patterns.size > MOST_PARAMETERS:
        raise NoExactPosteriorError(
            f"A likelihood is simulated for at most {MOST_PARAMETERS:,} parameters, but "
            f"{family!r} has {patterns.size:,} here. Keep the default ratios, without exact=True."
        )
    return family

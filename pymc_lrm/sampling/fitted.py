"""The two kinds of posterior behind a `Fit`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._densities import Quadratic
from pymc_lrm._threads import CORES
from pymc_lrm.loss.exact import MOST_SIMULATIONS, ExactLikelihood, uncured
from pymc_lrm.posterior.corrected.kernel import Target
from pymc_lrm.posterior.corrected.sampler import Sampler
from pymc_lrm.posterior.gaussian import Gaussian
from pymc_lrm.posterior.hierarchy import Hierarchy, walled
from pymc_lrm.sampling.chains import Schedule
from pymc_lrm.sampling.exact.chains import correct, run_chains

_TRUNCATED_DRAWS = 40_000
_EXACT_SCHEDULE = Schedule(2000, None, [{}] * 4, CORES, progressbar=False)


class Moments(NamedTuple):
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, draws: Array) -> "Moments":
        return cls(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)))


@dataclass(frozen=True)
class ClosedForm:
    gaussian: Gaussian

    @property
    def mean(self) -> Array:
        return self._sampled.mean if self.gaussian.bounds_matter else self.gaussian.location

    @property
    def covariance(self) -> Array:
        return self._sampled.covariance if self.gaussian.bounds_matter else self.gaussian.covariance

    @cached_property
    def _sampled(self) -> Moments:
        return Moments.of(self.draw(np.random.default_rng(0), _TRUNCATED_DRAWS))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.gaussian.draw(rng, size)


@dataclass(frozen=True)
class ExactPosterior:
    mean: Array
    covariance: Array
    sampler: Sampler

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """A new Markov chain."""
        if not size:
            return np.empty((0, len(self.mean)))
        (run,) = run_chains(self.sampler, rng, Schedule(size, None, [{}], 1, progressbar=False))
        return run.states.slab


def exact_posterior(
    found: ExactLikelihood,
    belief: Quadratic,
    lower: Array,
    upper: Array,
    floors: Array,
    rng: np.random.Generator,
) -> tuple[ExactPosterior, dict[str, Any]]:
    """With its diagnostics."""
    box = walled(Hierarchy.of_box(lower, upper), floors, np.eye(len(floors)))
    for remaining in reversed(range(MOST_SIMULATIONS)):
        target = Target(box, found.likelihood, belief, belief.plus(found.guide))
        states, sampler, chains = correct(target, rng, _EXACT_SCHEDULE)
        if not remaining or (redone := found.redone_for(states.slab)) is None:
            break
        found = redone
    likelihood = found.report(states.slab)
    warnings = list(
        dict.fromkeys(uncured(found.diagnostics["warnings"]) + likelihood["warnings"] + chains["warnings"])
    )
    diagnostics = found.diagnostics | likelihood | chains | {"method": "exact", "warnings": warnings}
    return ExactPosterior(*Moments.of(states.slab), sampler), diagnostics

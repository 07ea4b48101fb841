"""Which kernel samples a block of coefficients, where it starts, and what guides it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_lrm._ascent import expand_at_centre
from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm._densities import Quadratic
from pymc_lrm._linalg import lenient_cholesky, solve
from pymc_lrm.gaussian.conditional import Conditionals
from pymc_lrm.gaussian.hierarchy import Hierarchy, State
from pymc_lrm.gaussian.laplace import expand
from pymc_lrm.gaussian.scale_mode import ScaleMode
from pymc_lrm.gaussian.truncated import Gaussian
from pymc_lrm.mcmc.chains import Schedule, run_chains
from pymc_lrm.mcmc.gibbs import GibbsKernel
from pymc_lrm.mcmc.hmc import LONGEST
from pymc_lrm.mcmc.independence import IndependenceKernel, Proposal
from pymc_lrm.mcmc.sweep import HamiltonianKernel
from pymc_lrm.mcmc.target import Target, needs_pooling

LEAST_ACCEPTANCE = 0.25  # of independent proposals, below which HMC takes over
_LEAST_IF_COSTLY = 0.02  # acceptance, where the other kernel would take minutes
_PILOT = 100  # draws from the closed form, for its centre or for a start
_MOST_STARTS = 100  # that are tried before the likelihood is taken not to exist
_NOWHERE = "The model cannot be normalised anywhere near its closed-form posterior."


class _ClosedFormHMC(HamiltonianKernel):
    """Its guide is exact, so there is nothing to learn."""

    windows = ()


def closed_form_kernel(prior: Hierarchy, quadratic: Quadratic) -> GibbsKernel | HamiltonianKernel:
    """For a quadratic log-density under priors that vary."""
    if not needs_pooling(prior, quadratic):
        return GibbsKernel(prior, quadratic)
    conditionals = Conditionals.of(prior, quadratic)
    return closed_form_hmc(quadratic, conditionals, ScaleMode.found(conditionals))


def closed_form_hmc(quadratic: Quadratic, conditionals: Conditionals, mode: ScaleMode) -> HamiltonianKernel:
    target = Target.of_quadratic(conditionals.prior, quadratic)
    kernel = _ClosedFormHMC(target, _NearMode(target, conditionals, mode), mode)
    # Between two bounds the guide is made narrower than the target. Otherwise one step is a whole trajectory.
    is_boxed = np.isfinite(target.prior.upper - target.prior.lower).any()
    return kernel if is_boxed else replace(kernel, first_step=LONGEST)


def pilot_draws(
    rng: np.random.Generator, prior: Hierarchy, quadratic: Quadratic, draws: int, tune: int
) -> State:
    """A short chain on a closed form."""
    kernel = replace(closed_form_kernel(prior, quadratic), thin=1)
    return State.end_to_end(run_chains(kernel, rng, Schedule(draws, tune)).trace.draws)


def hamiltonian_kernel(rng: np.random.Generator, target: Target) -> HamiltonianKernel:
    """Guided by the likelihood's expansion where the prior puts the posterior."""
    if not target.is_pooled:
        target = _centred(rng, target)
        return HamiltonianKernel(target, partial(_typical_draw, target))

    conditionals = Conditionals.of(target.prior, target.guide)
    rough = ScaleMode.found(conditionals)
    start = _NearMode(target, conditionals, rough, spread=0.0)(rng)
    found = expand(target.likelihood, target.prior, target.fixed, start.slab, start.log_scales)
    target = target.expanded(found.quadratic)
    return HamiltonianKernel(target, _NearMode(target, found.conditionals, found.mode), found.mode)


def independence_kernel(rng: np.random.Generator, target: Target) -> IndependenceKernel | None:
    """None unless the prior is fixed and enough proposals are accepted."""
    if target.is_pooled or not target.prior.is_fixed:
        return None
    gaussian = _gaussian(target)
    proposal = Proposal(gaussian.location, gaussian.covariance)
    if gaussian.bounds_matter:
        draws = gaussian.draw(rng, _PILOT + 10 * len(gaussian.location))
        proposal = Proposal(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)))
    kernel = IndependenceKernel.tuned(rng, partial(_in_the_box, target), proposal)
    least = _LEAST_IF_COSTLY if target.likelihood.compiled.has_costly_gradients else LEAST_ACCEPTANCE
    return kernel if kernel.acceptance >= least else None


def _in_the_box(target: Target, points: Array) -> Array:
    inside = np.all((points > target.prior.lower) & (points < target.prior.upper), axis=1)
    values = np.full(len(points), -np.inf)
    if inside.any():
        values[inside] = target.values(points[inside])
    return values


@dataclass(frozen=True)
class _NearMode:
    """Draws first states at the scales' mode, at which the likelihood exists."""

    target: Target
    conditionals: Conditionals
    mode: ScaleMode
    spread: float = 1.0

    def __call__(self, rng: np.random.Generator) -> State:
        conditional = self.mode.conditional
        centre = self.conditionals.centre(conditional)
        spread = self.spread
        for _ in range(_MOST_STARTS):
            move = self.conditionals.along_walls(conditional, rng.standard_normal(len(centre)))
            theta = centre + spread * move
            if np.isfinite(self.target.likelihood.values(theta[None])[0]):
                return State(theta, conditional.log_scales, conditional.included)
            spread = rng.uniform(0, 2)
        raise NoDistributionError(_NOWHERE)


def _gaussian(target: Target) -> Gaussian:
    root = lenient_cholesky(target.guide.precision)
    return Gaussian(solve(root, target.guide.shift), root, target.prior.lower, target.prior.upper)


def _guide_draws(target: Target, rng: np.random.Generator) -> State:
    if target.prior.is_fixed:
        return State.of_slabs(_gaussian(target).draw(rng, _PILOT))
    return pilot_draws(rng, target.prior, target.guide, _PILOT, _PILOT)


def _typical_draw(target: Target, rng: np.random.Generator) -> State:
    """One at which the guide is not much too hopeful."""
    states = _guide_draws(target, rng)
    thetas = states.slab * states.included
    residuals = target.values(thetas) - target.guide.values(thetas)
    if not np.isfinite(residuals).any():
        raise NoDistributionError(_NOWHERE)
    place = np.flatnonzero(residuals >= np.median(residuals[np.isfinite(residuals)]))[-1]
    return State(*(part[place] for part in states))


def _centred(rng: np.random.Generator, target: Target) -> Target:
    seed = rng.integers(2**63)

    def centre_of(quadratic: Quadratic) -> Array:
        moved = target.expanded(quadratic)
        if target.prior.is_fixed and not (gaussian := _gaussian(moved)).bounds_matter:
            return gaussian.location
        states = _guide_draws(moved, np.random.default_rng(seed))
        return np.mean(states.slab * states.included, axis=0)

    start = _typical_draw(target, rng)
    return target.expanded(
        expand_at_centre(target.likelihood, start.slab * start.included, centre_of).quadratic
    )

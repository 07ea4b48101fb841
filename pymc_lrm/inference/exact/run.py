"""Chains on an exact posterior, and a second run where the first has not mixed.

`sample_target` expands the likelihood again where the prior puts the posterior, which gives the guide. Under
fixed priors it tries independence Metropolis from that. With random effects or shrinkage priors, or if too
few proposals would be accepted, it takes the `HamiltonianKernel`. `run_chains` runs either.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array, logger
from pymc_lrm._progress import Progress
from pymc_lrm._threads import threads_for
from pymc_lrm.gaussian.hierarchy import State
from pymc_lrm.inference.block_draws import values_of, with_moves
from pymc_lrm.mcmc.base import Kernel
from pymc_lrm.mcmc.chains import Schedule, run_chains
from pymc_lrm.mcmc.convergence import LEAST_DRAWS, Convergence, worst_convergence
from pymc_lrm.mcmc.independence import IndependenceKernel
from pymc_lrm.mcmc.routes import hamiltonian_kernel, independence_kernel
from pymc_lrm.mcmc.sweep import HamiltonianKernel
from pymc_lrm.mcmc.target import Target
from pymc_lrm.rewriter.block import Block


class _Settings(NamedTuple):
    """When a run is repeated, and how."""

    least_tune: int = 200  # draws, in which the guide is refitted twice and the step size settles

    # A run is repeated if it comes near to PyMC's warnings at the default length, or diverges often.
    least_efficiency: float = 0.125  # effective draws for each draw
    most_r_hat_excess: float = 0.01  # over 1
    most_divergent: float = 0.005  # as a share of the draws
    rerun_thinning: int = 5  # sweeps for each draw of a second run
    rerun_target_accept: float = 0.98  # after divergences

    # Chains then still disagree if an R-hat exceeds 1 by the first, and by the second over a chain's draws.
    disagreement: float = 0.02
    disagreement_noise: int = 30


_SETTINGS = _Settings()


class ExactRun(NamedTuple):
    values: dict[Any, Array]  # with the chains end to end
    statistics: dict[str, Array]  # by chain and draw
    convergence: Convergence | None  # unless the draws are too few to tell
    kernel: Kernel
    rerun: str = ""  # why a first run was thrown away

    @property
    def report(self) -> dict[str, Any]:
        """For a term's diagnostics."""
        return {
            "sampler": self.kernel.name,
            "acceptance": float(self.statistics["acceptance_rate"].mean()),
            "rerun": self.rerun,
            "warnings": self._disagreement(),
        }

    def _disagreement(self) -> list[str]:
        draws = self.statistics["lp"].shape[1]
        excess = max(_SETTINGS.disagreement, _SETTINGS.disagreement_noise / draws)
        if self.convergence is None or self.convergence.r_hat <= 1 + excess:
            return []
        return [
            f"The exact chains do not agree (R-hat {self.convergence.r_hat:.2f}), even with several steps "
            "for each draw. The posterior may have several modes, or be nearly improper. Draw more, or use "
            "narrower priors."
        ]


def sample_target(
    target: Target, rng: np.random.Generator, schedule: Schedule, values: Callable[[State], dict[Any, Array]]
) -> ExactRun:
    """``values`` gives the variables by which the chains are judged."""
    with threads_for(len(target.fixed.shift)), Progress("Finding the posterior", schedule.progressbar):
        hamiltonian = hamiltonian_kernel(rng, target)
        if schedule.target_accept is not None:
            hamiltonian = replace(hamiltonian, target_accept=schedule.target_accept)
        kernel = independence_kernel(rng, hamiltonian.target) or hamiltonian

    first = _run(kernel, rng, schedule, values)
    if not (fault := _fault(first)):
        return first
    if isinstance(first.kernel, HamiltonianKernel):
        hamiltonian = first.kernel
    if first.statistics["diverging"].mean() > _SETTINGS.most_divergent:
        hamiltonian = replace(
            hamiltonian, target_accept=max(_SETTINGS.rerun_target_accept, hamiltonian.target_accept)
        )
    thin = _SETTINGS.rerun_thinning
    rerun = f"The first run, by {kernel.name}, {fault}. These draws are a second, thinned by {thin}."
    logger.warning(rerun)
    del first
    if isinstance(kernel, IndependenceKernel) and target.likelihood.compiled.has_costly_gradients:
        return _run(replace(kernel, thin=thin), rng, schedule, values)._replace(rerun=rerun)
    return _run(replace(hamiltonian, thin=thin), rng, schedule, values)._replace(rerun=rerun)


def with_warm_up(schedule: Schedule, kernel: Kernel) -> Schedule:
    if not kernel.needs_warm_up:
        return replace(schedule, tune=0)
    return replace(schedule, tune=max(schedule.tune or 0, _SETTINGS.least_tune))


def _run(
    kernel: Kernel, rng: np.random.Generator, schedule: Schedule, values: Callable[[State], dict[Any, Array]]
) -> ExactRun:
    (draws, statistics), _, kernel = run_chains(kernel, rng, with_warm_up(schedule, kernel))
    with threads_for(0):  # BLAS's idle threads would spin on through the checks
        found = values(State.end_to_end(draws))
    convergence = None
    if schedule.draws >= LEAST_DRAWS:
        convergence = worst_convergence(schedule.by_chain(found.values()), schedule.cores)
    return ExactRun(found, statistics, convergence, kernel)


def _fault(run: ExactRun) -> str:
    """What a longer run might cure, as a phrase; or nothing."""
    diverging = run.statistics["diverging"]
    if run.convergence is None:
        return ""
    if diverging.mean() > _SETTINGS.most_divergent:
        return f"had {diverging.sum()} divergences"
    if run.convergence.ess < _SETTINGS.least_efficiency * diverging.size:
        return f"had an effective sample size of {run.convergence.ess:.0f}"
    # R-hat is noisier in shorter chains, and so is the largest of very many.
    noise = max(1, 1000 / diverging.shape[1]) ** 1.5 * max(1, math.log10(run.convergence.parameters) / 2)
    if run.convergence.r_hat > 1 + _SETTINGS.most_r_hat_excess * noise:
        return f"had an R-hat of {run.convergence.r_hat:.3f}"
    return ""


def sample_block(block: Block, rng: np.random.Generator, schedule: Schedule) -> ExactRun:
    """One that needs nothing from PyMC."""
    with threads_for(len(block.prior.lower)):
        target = block.target()
        block.structure.require_proper(target.guide.precision)
    return sample_target(target, rng, with_moves(schedule, block), partial(values_of, block, rng))

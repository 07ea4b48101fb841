"""Run corrected chains until they agree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._progress import Progress
from pymc_lrm._threads import threads_for
from pymc_lrm.posterior.corrected.chains import choose_sampler
from pymc_lrm.posterior.corrected.kernel import Target
from pymc_lrm.posterior.corrected.sampler import Batches, Run, Sampler, split_r_hat
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.block import Block
from pymc_lrm.sampling.chains import Schedule, Values, run_on_threads

_TUNE = 200  # the default, and the least
# Chains disagree if some R-hat exceeds 1 by the first, and by the second over the number of draws in a chain.
_R_HAT_EXCESS = 0.02
_R_HAT_NOISE = 30
_LEAST_JUDGED = 20  # draws

Mover = Callable[[np.random.Generator, State, Values], State]


class Corrected(NamedTuple):
    states: State  # the chains, end to end
    sampler: Sampler
    report: dict[str, Any]


def _unmoved(rng: np.random.Generator, state: State, initial: Values) -> State:
    return state


def correct(
    target: Target, rng: np.random.Generator, schedule: Schedule, move: Mover = _unmoved
) -> Corrected:
    """``move`` takes a first state to a user's initial values."""
    with threads_for(len(target.fixed.shift)):
        sampler = choose_sampler(rng, target, max(schedule.tune or 0, _TUNE))
    while True:
        runs = run_chains(sampler, rng, schedule, move)
        r_hat = split_r_hat(runs) if schedule.draws >= _LEAST_JUDGED else 1.0
        agree = r_hat <= 1 + max(_R_HAT_EXCESS, _R_HAT_NOISE / schedule.draws)
        if agree or (harder := sampler.harder()) is None:
            break
        sampler = harder
    doubt = (
        f"The exact chains do not agree (R-hat {r_hat:.2f}), even with several steps for each draw. The "
        "posterior may have several modes, or be nearly improper. Draw more, or use narrower priors."
    )
    report = {
        "sampler": sampler.name,
        "acceptance": float(np.mean([run.acceptance for run in runs])),
        "warnings": [] if agree else [doubt],
    }
    return Corrected(State.joined([run.states for run in runs]), sampler, report)


def run_chains(
    sampler: Sampler, rng: np.random.Generator, schedule: Schedule, move: Mover = _unmoved
) -> list[Run]:
    def chain(rng: np.random.Generator, initial: Values, batches: Batches) -> Run:
        return sampler.chain(rng, lambda state: move(rng, state, initial), schedule.draws, batches)

    schedule = schedule if sampler.gains_from_threads() else replace(schedule, cores=1)
    progress = Progress(f"Exact sampling, {schedule.chains} chains", schedule.progressbar)
    return run_on_threads(chain, rng, schedule, progress, sampler.length(schedule.draws))


def correct_block(
    block: Block, rng: np.random.Generator, schedule: Schedule
) -> tuple[Values, dict[str, Any]]:
    """A block that needs nothing from PyMC: its draws, and how they were made."""
    structure = block.structure
    target = block.target()
    structure.require_proper(target.surrogate.precision)
    states, _, report = correct(target, rng, schedule, structure.moved_to)
    return structure.values(rng, states, structure.blank_atoms()), report

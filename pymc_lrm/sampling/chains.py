"""Run the compiled Gibbs sampler of a block that needs nothing from PyMC."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
from pytensor.graph.basic import Variable
from rich.progress import Progress

from pymc_lrm._common import Array
from pymc_lrm._threads import threads_for
from pymc_lrm.posterior.gibbs import Gibbs
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.block import Block
from pymc_lrm.sampling.steps import SWEEPS_PER_DRAW

_BATCH = 100  # draws between updates of the progress bar, and between chances to interrupt


def run_chains(
    block: Block,
    rngs: list[np.random.Generator],
    starts: list[dict[Variable, Array]],
    draws: int,
    tune: int,
    cores: int,
    progressbar: bool,
) -> dict[Variable, Array]:
    """One chain for each generator, on threads, joined end to end. ``cores`` does not alter the draws."""
    structure, gibbs, stop = block.structure, Gibbs(block.prior.hierarchy), Event()
    blank, (precision, shift, _) = structure.blank_atoms(), block.natural()
    structure.require_proper(precision)
    odds = block.prior.odds(blank)

    def chain(rng: np.random.Generator, initial: dict[Variable, Array]) -> dict[Variable, Array]:
        state = structure.moved_to(rng, gibbs.start(rng), initial)
        for length, sweeps in ((tune, 1), (draws, SWEEPS_PER_DRAW)):
            kept: list[State] = []
            for start in range(0, length, _BATCH):
                if stop.is_set():
                    return {}
                kept.append(
                    gibbs.run(rng, precision, shift, odds, state, min(_BATCH, length - start), sweeps)
                )
                state = State(*(part[-1] for part in kept[-1]))
                progress.advance(task, len(kept[-1].slab))
        return structure.values(rng, State(*map(np.concatenate, zip(*kept, strict=True))), blank)

    # The chains fill the cores, so BLAS gets one thread whatever the size.
    with (
        Progress(disable=not progressbar) as progress,
        threads_for(0),
        ThreadPoolExecutor(cores) as pool,
    ):
        task = progress.add_task(f"Gibbs sampling, {len(rngs)} chains", total=len(rngs) * (tune + draws))
        try:
            chains = list(pool.map(chain, rngs, starts))
        finally:
            stop.set()
    return {
        variable: np.concatenate([values[variable] for values in chains]) for variable in structure.variables
    }

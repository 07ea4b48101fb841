"""Draw a block that needs nothing from PyMC: from its closed form, or by the compiled Gibbs sampler."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._progress import Progress
from pymc_lrm._threads import Crew
from pymc_lrm.posterior.corrected.sampler import Batches
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.posterior.pooled.gibbs import gibbs_for
from pymc_lrm.rewriter.block import Block

Values: TypeAlias = dict[Variable, Array]
Drawn = TypeVar("Drawn")

SWEEPS_PER_DRAW = 3
_GIBBS_TUNE = 300
_BATCH = 100  # draws between updates of the progress bar, and between chances to interrupt


@dataclass(frozen=True)
class Schedule:
    draws: int
    tune: int | None
    starts: Sequence[Values]  # the user's initial values, for each chain
    cores: int
    progressbar: bool

    @property
    def chains(self) -> int:
        return len(self.starts)

    @property
    def size(self) -> int:
        return self.chains * self.draws


def draw_block(block: Block, rng: np.random.Generator, schedule: Schedule) -> Values:
    """The chains, joined end to end. The number of cores does not alter the draws."""
    if block.route == "gibbs":
        return _joined(_gibbs_chains(block, rng, schedule))
    if block.posterior.is_independent:
        return block.draw(rng, schedule.size)
    # Separate Markov chains, so that R-hat means something.
    return _joined([block.draw(stream, schedule.draws) for stream in rng.spawn(schedule.chains)])


def _joined(chains: Sequence[Values]) -> Values:
    return {variable: np.concatenate([chain[variable] for chain in chains]) for variable in chains[0]}


def _gibbs_chains(block: Block, rng: np.random.Generator, schedule: Schedule) -> list[Values]:
    structure = block.structure
    blank = structure.blank_atoms()
    odds = block.prior.odds(blank)
    precision, shift, _ = quadratic = block.quadratic()
    structure.require_proper(precision)
    gibbs = gibbs_for(block.prior.hierarchy, quadratic)
    tune = _GIBBS_TUNE if schedule.tune is None else schedule.tune

    def chain(rng: np.random.Generator, initial: Values, batches: Batches) -> Values:
        state = structure.moved_to(rng, gibbs.start(rng), initial)
        for size in batches(tune):
            state = gibbs.run(rng, precision, shift, odds, state, size, 1).last()
        kept = []
        for size in batches(schedule.draws):
            kept.append(gibbs.run(rng, precision, shift, odds, state, size, SWEEPS_PER_DRAW))
            state = kept[-1].last()
        return structure.values(rng, State.joined(kept), blank)

    progress = Progress(f"Gibbs sampling, {schedule.chains} chains", schedule.progressbar, patience=0.0)
    return run_on_threads(chain, rng, schedule, progress, tune + schedule.draws)


def run_on_threads(
    chain: Callable[[np.random.Generator, Values, Batches], Drawn],
    rng: np.random.Generator,
    schedule: Schedule,
    progress: Progress,
    length: int,
    batch: int = _BATCH,
) -> list[Drawn]:
    crew = Crew(schedule.cores)

    def batches(draws: int) -> Iterator[int]:
        for start in range(0, draws, batch):
            crew.check()
            yield (size := min(batch, draws - start))
            progress.advance(size)

    progress.expect(schedule.chains * length)
    with progress:
        return crew.run(chain, rng.spawn(schedule.chains), schedule.starts, [batches] * schedule.chains)

"""The step method for a conjugate block."""

from dataclasses import field
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.posterior.gibbs import Gibbs
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.rewriter.block import Block
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.sampling.chains import SWEEPS_PER_DRAW
from pymc_lrm.sampling.collapsed import CollapsedMove, Point
from pymc_lrm.symbolic.reader import ModelReader


@dataclass_state
class ConjugateStepState(StepMethodState):
    tune: bool
    widths: Array = field(default_factory=lambda: np.empty(0))


class ConjugateStep(BlockedStep):
    """Draws one block from its conditional."""

    name = "lrm"
    stats_dtypes_shapes: ClassVar[dict] = {"tune": (bool, [])}
    _state_class = ConjugateStepState

    def __init__(self, vars: list[Variable], *, block: Block, reader: ModelReader, **kwargs: Any) -> None:
        self.vars, self.var_names = vars, tuple(value.name for value in vars)
        self.rng, self.tune = get_random_generator(kwargs.get("rng")), True
        self._block, self._move = block, None
        self._independent = block.route != "gibbs" and block.posterior.is_independent
        if block.givens:
            point = kwargs.get("initial_point") or reader.model.initial_point()
            self._move = CollapsedMove(block, reader, point, kwargs.get("compile_kwargs") or {})
            # Not at the initial point itself, where a given multiplier is often exactly 0.
            block.structure.require_proper(
                block.quadratic([0.25 * x + 0.37 for x in self._move.givens(point)])[0]
            )
        elif not self._independent:
            self._quadratic = block.quadratic()
            block.structure.require_proper(self._quadratic[0])
        self._gibbs = Gibbs(block.prior.hierarchy)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.tune, self.widths = True, np.ones(self._move.size if self._move else 0)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        structure = self._block.structure
        if self._independent:
            values = self._block.draw(self.rng, 1)
        else:
            point, values = self._advance(point)
        named = zip(self.var_names, structure.variables, strict=False)
        moved = {name: np.asarray(structure.transform(v).forward(values[v][0]), v.dtype) for name, v in named}
        return point | moved, [{"tune": self.tune}]

    def _advance(self, point: Point) -> tuple[Point, dict[Variable, Array]]:
        structure, prior = self._block.structure, self._block.prior
        givens = self._move.givens(point) if self._move else []
        named = zip(self.var_names, structure.variables, strict=False)
        values = {variable: structure.transform(variable).backward(point[name]) for name, variable in named}
        atoms = structure.atoms_at(values, structure.blank_atoms(givens))
        state: State = prior.read(self.rng, atoms)
        if self._move:
            point, state = self._move(self.rng, point, state, atoms, self.widths, self.tune)
            givens = self._move.givens(point)
        precision, shift, _ = self._block.quadratic(givens) if self._move else self._quadratic
        blank = structure.blank_atoms(givens)
        states = self._gibbs.run(self.rng, precision, shift, prior.odds(blank), state, 1, SWEEPS_PER_DRAW)
        return point, structure.values(self.rng, states, blank)


def conjugate_steps(analysis: Analysis, **kwargs: Any) -> list[ConjugateStep]:
    model = analysis.reader.model
    return [
        ConjugateStep(
            [model.rvs_to_values[v] for v in analysis.stepped(block)],
            block=block,
            reader=analysis.reader,
            model=model,
            **kwargs,
        )
        for block in analysis.blocks
    ]

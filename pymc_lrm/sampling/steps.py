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
        self.vars = vars
        self.var_names = tuple(value.name for value in vars)
        self.rng = get_random_generator(kwargs.get("rng"))
        self.block = block
        self.move: CollapsedMove | None = None
        self._gibbs = Gibbs(block.prior.hierarchy)
        self._independent = block.route != "gibbs" and block.posterior.is_independent
        if block.givens:
            point = kwargs.get("initial_point") or reader.model.initial_point()
            self.move = CollapsedMove(block, reader, point, kwargs.get("compile_kwargs") or {})
            # Not at the initial point itself, where a given multiplier is often exactly 0.
            nearby = [0.25 * value + 0.37 for value in self._givens(point)]
            block.structure.require_proper(block.quadratic(nearby).precision)
        elif not self._independent:
            self._quadratic = block.quadratic()
            block.structure.require_proper(self._quadratic.precision)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.tune = True
        self.widths = np.ones(len(self.move.coordinates) if self.move else 0)

    def _givens(self, point: Point) -> list[Array]:
        return self.move.surroundings(point).givens if self.move else []

    def atoms_at(self, point: Point) -> Array:
        structure = self.block.structure
        named = zip(self.var_names, structure.forms.items(), strict=False)
        values = {variable: form.transform.backward(point[name]) for name, (variable, form) in named}
        return structure.atoms_at(values, structure.blank_atoms(self._givens(point)))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self._independent:
            values = self.block.draw(self.rng, 1)
        else:
            point, values = self._advance(point)
        named = zip(self.var_names, self.block.structure.forms.items(), strict=False)
        moved = {name: np.asarray(form.transform.forward(values[v][0]), v.dtype) for name, (v, form) in named}
        return point | moved, [{"tune": self.tune}]

    def _advance(self, point: Point) -> tuple[Point, dict[Variable, Array]]:
        block = self.block
        atoms = self.atoms_at(point)
        state = block.prior.read(self.rng, atoms)
        if self.move:
            point, state = self.move(self.rng, point, state, atoms, self.widths, self.tune)
        givens = self._givens(point)
        precision, shift, _ = block.quadratic(givens) if self.move else self._quadratic
        blank = block.structure.blank_atoms(givens)
        states = self._gibbs.run(
            self.rng, precision, shift, block.prior.odds(blank), state, 1, SWEEPS_PER_DRAW
        )
        return point, block.structure.values(self.rng, states, blank)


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

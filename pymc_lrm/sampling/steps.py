"""The step method for a conjugate block."""

from dataclasses import field, replace
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm.posterior.corrected.chains import centred
from pymc_lrm.posterior.corrected.kernel import CorrectedKernel, Target
from pymc_lrm.posterior.corrected.pooled import Guided, PooledSteps
from pymc_lrm.posterior.corrected.sampler import Pace
from pymc_lrm.posterior.hierarchy import State
from pymc_lrm.posterior.pooled.conditional import Conditionals
from pymc_lrm.posterior.pooled.gibbs import gibbs_for, needs_pooling
from pymc_lrm.posterior.pooled.scales import ScaleProposal
from pymc_lrm.rewriter.block import Block
from pymc_lrm.rewriter.plan import Analysis
from pymc_lrm.sampling.chains import SWEEPS_PER_DRAW
from pymc_lrm.sampling.collapsed import CollapsedMove, Point
from pymc_lrm.symbolic.reader import ModelReader

ACCEPTANCE = "lrm_acceptance"  # in ``sample_stats``
_UNCORRECTED = 10  # tuning steps in which a chain may jump to a draw of the closed form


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
        self._independent = block.route != "gibbs" and not block.is_exact and block.posterior.is_independent
        nearby: list[Array] = []
        if block.givens:
            point = kwargs.get("initial_point") or reader.model.initial_point()
            self.move = CollapsedMove(block, reader, point, kwargs.get("compile_kwargs") or {})
            # Not at the initial point itself, where a given multiplier is often exactly 0.
            nearby = [0.25 * value + 0.37 for value in self._givens(point)]
        if not self._independent:
            self._quadratic = block.quadratic(nearby)
            block.structure.require_proper(self._quadratic.precision)
            self._gibbs = gibbs_for(block.prior.hierarchy, self._quadratic)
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
        return point | moved, [self._statistics()]

    def _statistics(self) -> dict[str, Any]:
        return {"tune": self.tune}

    def _advance(self, point: Point) -> tuple[Point, dict[Variable, Array]]:
        block = self.block
        atoms = self.atoms_at(point)
        state = block.prior.read(self.rng, atoms)
        if self.move:
            point, state = self.move(self.rng, point, state, atoms, self.widths, self.tune)
        givens = self._givens(point)
        blank = block.structure.blank_atoms(givens)
        return point, block.structure.values(
            self.rng, self._draw(state, givens, block.prior.odds(blank)), blank
        )

    def _draw(self, state: State, givens: list[Array], odds: Array) -> State:
        """One state, with a leading axis."""
        precision, shift, _ = self.block.quadratic(givens) if self.move else self._quadratic
        return self._gibbs.run(self.rng, precision, shift, odds, state, 1, SWEEPS_PER_DRAW)


@dataclass_state
class CorrectedStepState(ConjugateStepState):
    pace: Pace = field(default_factory=Pace)


class CorrectedStep(ConjugateStep):
    """Moves one block under its exact likelihood."""

    stats_dtypes_shapes: ClassVar[dict] = {"tune": (bool, []), ACCEPTANCE: (np.float64, [])}
    _state_class = CorrectedStepState

    def __init__(self, vars: list[Variable], *, block: Block, **kwargs: Any) -> None:
        super().__init__(vars, block=block, **kwargs)
        self._acceptance = 1.0
        self._target: Target | None
        self._target, self._kernel = self._changing_target() if self.move else self._fixed_target()

    def _changing_target(self) -> tuple[None, CorrectedKernel | PooledSteps]:
        prior = self.block.prior.hierarchy
        if not needs_pooling(prior, self._quadratic):
            return None, CorrectedKernel(prior)
        return None, PooledSteps(ScaleProposal.found(Conditionals(prior, self._quadratic)))

    def _fixed_target(self) -> tuple[Target, CorrectedKernel | PooledSteps]:
        target = self.block.target()
        if not target.is_pooled:
            return centred(np.random.default_rng(0), target)[0], CorrectedKernel(self.block.prior.hierarchy)
        guided = Guided.of(target)
        return replace(target, surrogate=guided.guide.plus(target.fixed)), PooledSteps(guided.proposal)

    def reset_tuning(self) -> None:
        super().reset_tuning()
        self.pace = Pace()

    def _statistics(self) -> dict[str, Any]:
        return {"tune": self.tune, ACCEPTANCE: self._acceptance}

    def _draw(self, state: State, givens: list[Array], odds: Array) -> State:
        target = self._target or self.block.target(givens)
        if self.tune and self.pace.tuned < _UNCORRECTED:
            # PyMC's initial point can lie where the likelihood is too steep for a path to leave it.
            precision, shift, _ = target.surrogate
            jumped = self._gibbs.run(self.rng, precision, shift, odds, state, 1, SWEEPS_PER_DRAW).last()
            here, there = target.likelihood.values(np.array([x.slab * x.included for x in (state, jumped)]))
            state = jumped if there > here else state
        state, self._acceptance = self._kernel.step(self.rng, target, state, self.pace, self.tune)
        return State(*(part[None] for part in state))


def conjugate_steps(analysis: Analysis, **kwargs: Any) -> list[ConjugateStep]:
    model = analysis.reader.model
    return [
        (CorrectedStep if block.is_exact else ConjugateStep)(
            [model.rvs_to_values[v] for v in analysis.stepped(block)],
            block=block,
            reader=analysis.reader,
            model=model,
            **kwargs,
        )
        for block in analysis.blocks
    ]

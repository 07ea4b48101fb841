"""The exchange algorithm (Murray, Ghahramani and MacKay, 2006) as a PyMC step method.

A proposal η′ is judged against data simulated at η′, which cancels both normalising constants. Where the
simulation is a finite Markov chain, the result is approximate. That chain continues from the last accepted
simulation: one started at the observed data would be biased by however badly the model fits them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array, NoDistributionError
from pymc_lrm._linalg import lenient_cholesky
from pymc_lrm.families.capabilities import Simulator
from pymc_lrm.sampling.collapsed import Point

_LEAST_HISTORY = 20  # draws from which to learn a proposal
_TARGET_ACCEPTANCE = 0.3
_MOST_MOVES = 10  # in one draw
_INFLATION = 1.25  # of the Gaussian about which autoregressive proposals turn
_WALK_SHARE = 0.2


@dataclass(frozen=True)
class Intractable:
    simulator: Simulator
    statistics: Array  # of the observed data
    eta: Variable
    sweeps: int


@dataclass_state
class ExchangeState(StepMethodState):
    tune: bool
    centre: Array
    root: Array
    log_steps: Array
    history: list[Array]
    simulated: list[Any]


class Exchange(BlockedStep):
    """Proposals are a random walk at first, and mostly autoregressive once tuning has found the posterior.

    The noise of the simulated data already halves a random walk's efficiency; an autoregressive proposal
    about the posterior's Gaussian approximation wins that back.
    """

    name = "exchange"
    stats_dtypes_shapes: ClassVar[dict] = {"accept": (np.float64, []), "tune": (bool, [])}
    _state_class = ExchangeState

    def __init__(
        self, vars: list[Variable], *, terms: Sequence[Intractable], pilot: Array, tune: int, **kwargs: Any
    ) -> None:
        """``pilot`` holds LRM draws of the continuous variables, transformed and flattened."""
        model = kwargs["model"]
        self.vars = vars
        self.var_names = tuple(value.name for value in vars)
        self.rng = get_random_generator(None)
        self._terms = terms
        self._names = [value.name for value in model.value_vars]
        outputs = [model.logp(), *model.replace_rvs_by_values([term.eta for term in terms])]
        self._function = pm.pytensorf.compile(
            model.value_vars, outputs, on_unused_input="ignore", **kwargs["compile_kwargs"]
        )
        self._continuous = [value.name for value in vars if value.dtype.startswith("float")]
        self._discrete = [value.name for value in vars if not value.dtype.startswith("float")]
        self._start = pilot.mean(axis=0), np.atleast_2d(np.cov(pilot, rowvar=False))
        self._moves = int(np.clip(pilot.shape[1], 2, _MOST_MOVES))
        self._checkpoints = (int(0.4 * tune), int(0.8 * tune))
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.history: list[Array] = []
        self.tune = True
        self.simulated = [term.simulator.start for term in self._terms]
        self.centre = self._start[0]
        self.root = lenient_cholesky(self._start[1])
        self.log_steps = np.full(2, np.log(1.5 / np.sqrt(max(len(self.centre), 1))))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        current = self._evaluate(point)
        chances = []
        for _ in range(self._moves * bool(self._continuous)):
            turning = int(
                len(self.history) >= self._checkpoints[0] > _LEAST_HISTORY and self.rng.random() > _WALK_SHARE
            )
            point, current, chance = self._judge(point, current, *self._propose(point, turning))
            chances.append(chance)
            if self.tune:
                self.log_steps[turning] += (chance - _TARGET_ACCEPTANCE) / np.sqrt(
                    self._moves * (10 + len(self.history))
                )
                self.log_steps[1] = min(self.log_steps[1], 0.0)
        for name in self._discrete * self._moves:
            value = np.array(point[name])
            value.flat[self.rng.integers(value.size)] += self.rng.choice([-1, 1])
            point, current, chance = self._judge(point, current, point | {name: value}, 0.0)
            chances.append(chance)
        if self.tune and self._continuous:
            self._adapt(self._flat(point))
        return point, [{"accept": np.mean(chances), "tune": self.tune}]

    def _evaluate(self, point: Point) -> list[Array]:
        return self._function(*(point[name] for name in self._names))

    def _flat(self, point: Point) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self._continuous])

    def _propose(self, point: Point, turning: int) -> tuple[Point, float]:
        """A proposal and its Hastings correction."""
        size = np.exp(self.log_steps[turning])
        noise = self.rng.standard_normal(len(self.centre))
        position = self._flat(point)
        correction = 0.0
        if turning:
            before = np.linalg.solve(_INFLATION * self.root, position - self.centre)
            after = np.sqrt(1 - min(size, 1.0) ** 2) * before + min(size, 1.0) * noise
            position = self.centre + _INFLATION * self.root @ after
            correction = 0.5 * (after @ after - before @ before)
        else:
            position = position + size * self.root @ noise
        parts = np.split(position, np.cumsum([np.size(point[name]) for name in self._continuous])[:-1])
        return point | {
            n: x.reshape(np.shape(point[n])) for n, x in zip(self._continuous, parts, strict=True)
        }, correction

    def _judge(
        self, point: Point, current: list[Array], proposal: Point, correction: float
    ) -> tuple[Point, list[Array], float]:
        proposed = self._evaluate(proposal)
        simulated = []
        log_ratio = float(proposed[0] - current[0]) + correction
        if not np.isfinite(log_ratio):
            return point, current, 0.0
        for term, state, old, new in zip(self._terms, self.simulated, current[1:], proposed[1:], strict=True):
            try:
                auxiliary = term.simulator.advance(state, new, self.rng, term.sweeps)
            except NoDistributionError:
                return point, current, 0.0
            simulated.append(auxiliary.state)
            log_ratio += (new - old) @ (term.statistics - auxiliary.statistics)
        chance = float(np.exp(min(log_ratio, 0.0)))
        if self.rng.random() >= chance:
            return point, current, chance
        self.simulated = simulated
        return proposal, proposed, chance

    def _adapt(self, position: Array) -> None:
        """At each checkpoint, blend the pilot's covariance with that of the chain's recent past."""
        self.history.append(position)
        if len(self.history) in self._checkpoints and len(self.history) > _LEAST_HISTORY:
            recent = np.array(self.history[self._checkpoints[0] // 2 :])
            trust = len(recent) * self._moves / (len(recent) * self._moves + 10.0 * len(position) ** 2)
            seen = np.atleast_2d(np.cov(recent, rowvar=False))
            self.centre = recent.mean(axis=0)
            self.root = lenient_cholesky(trust * seen + (1 - trust) * self._start[1])

"""One chain over a field's block. Both samplers run this."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.rewriter.fields.block import FieldBlock
from pymc_lrm.sampling.chains import Values
from pymc_lrm.sampling.fields.classes import Classes
from pymc_lrm.sampling.fields.couplings import Couplings
from pymc_lrm.sampling.fields.evidence import Evidence

_SEARCH = 150  # tuning steps under a rough log Z
LEAST_JUDGED = 25  # draws, from which the error of log Z can be told
_LEAST_REVIEWED = 50  # draws
_MOST_SWEEPS = 20
_TUNING_ROUNDS = 2


class Pace(NamedTuple):
    """A draw is several rounds. A round is several sweeps, and then an update of the class parameters."""

    sweeps: int
    rounds: int

    @classmethod
    def of(cls, sites: int, is_alone: bool, has_parameters: bool) -> "Pace":
        """Small fields are swept until that outweighs Python. The patches of an image drift slowly, so it
        gets as many rounds as some milliseconds allow."""
        updates = 500 if is_alone else max(4000, min(3 * sites, 100_000))
        rounds = min(1 + sites // 1500, math.ceil(70_000 / sites)) if has_parameters else 1
        return cls(min(math.ceil(updates / sites), _MOST_SWEEPS), rounds)


def checked_labels(block: FieldBlock, labels: Array) -> Array:
    """A copy that a chain may change."""
    if not 0 <= labels.min() <= labels.max() < block.record.classes:
        raise ValueError(f"The initial values of {block.field.name} must be classes, counted from 0.")
    return np.array(labels, np.int32, order="C")


class FieldKernel:
    """What the chains share. None of them changes it."""

    def __init__(self, block: FieldBlock, compile_kwargs: Mapping[str, Any]) -> None:
        self.block = block
        self.evidence = Evidence(block, compile_kwargs)
        self.classes = Classes(block, self.evidence)
        self.couplings = Couplings(block)
        is_alone = self.evidence.is_constant and block.record.normaliser is None
        self.pace = Pace.of(block.sites, is_alone, bool(block.parameters))
        self.fixed_evidence = self.evidence({}) if self.evidence.is_constant else None
        self.fixed_eta = None if block.reader.sources(block.eta) else self.couplings.eta({})


class FieldChain:
    def __init__(self, kernel: FieldKernel, rng: np.random.Generator) -> None:
        self._kernel = kernel
        self._block = kernel.block
        self._rng = rng
        template = self._block.record.normaliser
        self.normaliser = None if template is None or kernel.fixed_eta is not None else template.fresh(rng)
        self._steps = 0
        self._directions: Array | None = None
        self._tuned: list[Array] = []
        self._kept: list[Array] = []

    def step(self, values: Values, is_tuning: bool) -> None:
        """In place, on `checked_labels`."""
        labels = values[self._block.field].reshape(-1)
        if not self._steps and not np.ptp(labels):
            self._start(values, labels)
        self._steps += 1
        rounds = self._kernel.pace.rounds
        for _ in range(min(rounds, _TUNING_ROUNDS) if is_tuning else rounds):
            self._round(values, labels)
        if self.normaliser is not None:
            self._move_couplings(values, labels, is_tuning)
            self._note(self._eta(values), is_tuning)
        self._kernel.classes.draw_leaves(self._rng, values)

    def _eta(self, values: Values) -> Array:
        kernel = self._kernel
        return kernel.couplings.eta(values) if kernel.fixed_eta is None else kernel.fixed_eta

    def _start(self, values: Values, labels: Array) -> None:
        """From the observations alone, since a field of one class would hold on to it."""
        kernel = self._kernel
        ranked = kernel.classes.sorted_labels(self._rng, values)
        if ranked is None:
            self._block.record.hidden.sweep(
                self._rng, labels, 0 * self._eta(values), kernel.evidence(values), 1
            )
        else:
            labels[:] = ranked
            kernel.classes.update(self._rng, values, labels)

    def _round(self, values: Values, labels: Array) -> None:
        kernel = self._kernel
        evidence = kernel.fixed_evidence or kernel.evidence(values)
        self._block.record.hidden.sweep(self._rng, labels, self._eta(values), evidence, kernel.pace.sweeps)
        if self._block.parameters:
            kernel.classes.update(self._rng, values, labels)

    def _move_couplings(self, values: Values, labels: Array, is_tuning: bool) -> None:
        assert self.normaliser is not None
        couplings = self._kernel.couplings
        self.normaliser.follow(self._eta(values), is_settled=not is_tuning or self._steps > _SEARCH)
        if self._block.couplings:
            if is_tuning or self._directions is None:
                self._directions = couplings.directions(values, self.normaliser)
            statistics = self._block.record.hidden.statistics(labels)
            values |= couplings.move(self._rng, values, statistics, self.normaliser, self._directions)

    def _note(self, eta: Array, is_tuning: bool) -> None:
        assert self.normaliser is not None
        if not is_tuning and not self._kept and len(self._tuned) >= _LEAST_REVIEWED:
            self.normaliser.review(np.array(self._tuned[len(self._tuned) // 3 :]))
        if not is_tuning:
            self._kept.append(eta)
        elif self._steps > _SEARCH:
            self._tuned.append(eta)

    @property
    def draws(self) -> int:
        """Since tuning, where η is free."""
        return len(self._kept)

    def error(self) -> float:
        """That the simulated log Z leaves in the mean of the draws so far, in standard deviations."""
        if self.normaliser is None:
            return 0.0
        return self.normaliser.error(np.array(self._kept)) if self.draws >= LEAST_JUDGED else math.nan

"""The marker that an LRM term leaves in a model's graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Identity
from pytensor.tensor.elemwise import Elemwise

from pymc_lrm._common import Array
from pymc_lrm.data.layout import Layout
from pymc_lrm.families.base import Data, Family
from pymc_lrm.families.counts.series.loss import SeriesLoss
from pymc_lrm.loss.pipeline import CalibratedLoss
from pymc_lrm.symbolic.reader import Graphs


@dataclass(frozen=True, eq=False)
class Record:
    """All that a term knows apart from its parameters."""

    family: Family
    data: Data
    layout: Layout
    loss: CalibratedLoss | SeriesLoss
    labels: dict[str, Any]  # for the variables that were passed as vector parameters, by name
    dims: tuple[str, ...] | None
    # Where the loss is not quadratic: from the stacked parameters and rows, to each row's log-density.
    energy: Callable[[Variable, Any], Variable] | None = None

    def natural(self, feedback: float) -> tuple[Array, Array, float]:
        """The precision, shift and constant of the term as a quadratic form in η."""
        if isinstance(self.loss, SeriesLoss):
            return self.loss.given(feedback)
        return self.loss.precision, self.loss.shift, 0.0


class LRMTerm(OpFromGraph):
    """The term's log-density. Its inputs are η, a random feedback if there is one, and the loss's arrays.

    As a potential around an inlined graph, it is an ordinary expression to every sampler, and it survives
    copying, ``pm.do`` and pickling.
    """

    record: Record

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


@dataclass(frozen=True, eq=False)
class Term:
    """A term in one particular model."""

    potential: Variable
    eta: Variable
    feedback: Variable | None
    record: Record

    @property
    def name(self) -> str:
        return self.potential.name

    @property
    def parameters(self) -> list[Variable]:
        return [self.eta] if self.feedback is None else [self.eta, self.feedback]

    def require_fresh(self, graphs: Graphs) -> None:
        """Run the guard against changed data, which samplers otherwise meet in the log-density."""
        node = self.eta.owner
        if node is None or not isinstance(node.op, CheckAndRaise) or graphs.all_sources(node.inputs[1:]):
            return
        if not all(map(graphs.constant, node.inputs[1:])):
            raise node.op.exc_type(node.op.msg)


def find_terms(model: pm.Model) -> list[Term]:
    terms = []
    for potential in model.potentials:
        node = potential.owner
        while node is not None and _is_alias(node.op):
            node = node.inputs[0].owner
        if node is not None and isinstance(node.op, LRMTerm):
            feedback = node.inputs[1] if isinstance(node.op.record.loss, SeriesLoss) else None
            terms.append(Term(potential, node.inputs[0], feedback, node.op.record))
    return terms


def _is_alias(op: Any) -> bool:
    return type(op) is ViewOp or (type(op) is Elemwise and type(op.scalar_op) is Identity)


def require_terms(model: pm.Model) -> list[Term]:
    """The terms of a model that must have some, and whose data must not have changed."""
    terms = find_terms(model)
    if not terms:
        raise ValueError("The model has no pm.LRMPotential term.")
    for term in terms:
        term.require_fresh(Graphs(model))
    return terms


def pick_term(model: pm.Model, name: str | None, kinds: tuple[type, ...] = (Family,)) -> Term:
    """The named term, or the only one of these kinds of family."""
    fitting = [term for term in require_terms(model) if isinstance(term.record.family, kinds)]
    chosen = [term for term in fitting if name in (None, term.name)]
    if len(chosen) == 1:
        return chosen[0]
    if not fitting:
        raise ValueError(f"This needs a term of the family {' or '.join(kind.__name__ for kind in kinds)}.")
    raise ValueError(f"Choose one with term=, from {', '.join(repr(term.name) for term in fitting)}.")

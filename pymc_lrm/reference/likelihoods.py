"""What stands in for an LRM term under each reference method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_lrm._common import Array
from pymc_lrm._compat import WithGradient
from pymc_lrm.families.capabilities import Simulable, Summable
from pymc_lrm.reference.dfd import FisherDivergence
from pymc_lrm.rewriter.terms import Term
from pymc_lrm.sites import pseudolikelihood
from pymc_lrm.sites.patterns import require_in_memory


@dataclass(frozen=True)
class Substitute:
    """``density`` takes η and the term's givens. Without one, the term needs the exchange algorithm."""

    method: str
    density: Callable[..., Variable] | None
    attributes: dict[str, Any] = field(default_factory=dict)


class _NumpyDensity(WithGradient, Op):
    """A log-density and its gradient from one NumPy function of a vector."""

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self.function = function

    def make_node(self, eta: Variable) -> Apply:
        return Apply(self, [eta], [pt.dscalar(), eta.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            value, gradient = self.function(inputs[0])
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        outputs[0][0] = np.asarray(value if finite else -np.inf)
        outputs[1][0] = np.where(finite, gradient, 0.0)

    def gradient(
        self, inputs: list[Variable], outputs: list[Variable], seeds: list[Variable]
    ) -> list[Variable]:
        first_order = isinstance(seeds[1].type, DisconnectedType)
        return [seeds[0] * outputs[1] if first_order else grad_not_implemented(self, 0, inputs[0])]


def _from_numpy(function: Callable[[Array], tuple[float, Array]]) -> Callable[[Variable], Variable]:
    return lambda eta: _NumpyDensity(function)(eta)[0]


def _scaled(
    function: Callable[[Array], tuple[float, Array]], factor: float, eta: Array
) -> tuple[float, Array]:
    value, gradient = function(eta)
    return factor * value, factor * gradient


def substitute_for(term: Term, method: str) -> Substitute:
    loss = term.record.loss
    if term.givens or not loss.is_quadratic:
        if method == "dfd" or (method != "exact" and not loss.is_quadratic):
            raise ValueError(f"method={method!r} needs an exponential family, which {term.name} is not.")
        return Substitute("exact", loss.log_likelihood)
    family = term.record.family
    data = term.record.data
    patterns = family.patterns(data)
    if method == "dfd":
        divergence = FisherDivergence(require_in_memory(patterns, "the discrete Fisher divergence"))
        beta = divergence.calibrated_beta()
        return Substitute(method, _from_numpy(partial(_scaled, divergence, -beta)), {"beta": beta})
    if method == "pseudolikelihood" or patterns.is_likelihood:
        table = require_in_memory(patterns, "a reference chain")
        conditionals = _from_numpy(partial(pseudolikelihood.value_and_gradient, patterns=table))
        return Substitute(method if method == "pseudolikelihood" else "exact", conditionals)
    if method == "exact" and isinstance(family, Summable) and (summed := family.summed_likelihood(data)):
        return Substitute(method, _from_numpy(summed.value_and_gradient))
    if data.missing is not None or not isinstance(family, Simulable):
        raise ValueError(
            f"The exchange algorithm needs a simulator, and every site of {term.name} observed. "
            "Use method='pseudolikelihood'."
        )
    return Substitute("exchange", None)

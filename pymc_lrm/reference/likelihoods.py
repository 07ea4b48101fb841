"""What stands in for an LRM term under each reference method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_lrm._common import Array
from pymc_lrm._compat import WithGradient
from pymc_lrm.data.rowwise import as_observations
from pymc_lrm.data.tables import distinct_rows
from pymc_lrm.distributions.cmp import ConwayMaxwellPoisson
from pymc_lrm.families.base import Normaliser
from pymc_lrm.families.counts.series.loss import SeriesLoss
from pymc_lrm.families.items.custom import ExponentialFamily
from pymc_lrm.families.multivariate import all_rows
from pymc_lrm.loss.choice import in_memory
from pymc_lrm.loss.direct import pseudolikelihood
from pymc_lrm.reference.dfd import FisherDivergence
from pymc_lrm.rewriter.terms import Record, Term
from pymc_lrm.sites.kinds import count_window
from pymc_lrm.symbolic.kernel_ops import log_rates

_MOST_STATES = 2**16


@dataclass(frozen=True)
class Likelihood:
    """``density`` takes η and any random feedback. Without one, the term needs the exchange algorithm."""

    method: str
    density: Callable[..., Variable] | None
    attributes: dict[str, Any] = field(default_factory=dict)


class _NumpyDensity(WithGradient, Op):
    """A log-density and its gradient from one NumPy function of a vector."""

    __props__ = ("function",)

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self.function = function

    def make_node(self, eta: Variable) -> Apply:
        return Apply(self, [eta], [pt.dscalar(), eta.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            value, gradient = self.function(inputs[0])
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        outputs[0][0], outputs[1][0] = (
            np.asarray(value if finite else -np.inf),
            np.where(finite, gradient, 0.0),
        )

    def gradient(
        self, inputs: list[Variable], outputs: list[Variable], seeds: list[Variable]
    ) -> list[Variable]:
        first_order = isinstance(seeds[1].type, DisconnectedType)
        return [seeds[0] * outputs[1] if first_order else grad_not_implemented(self, 0, inputs[0])]


def _from_numpy(function: Callable[[Array], tuple[float, Array]]) -> Callable[[Variable], Variable]:
    return lambda eta: _NumpyDensity(function)(eta)[0]


def _enumerated(statistics: Array, n: float, normaliser: Normaliser, eta: Array) -> tuple[float, Array]:
    log_sum, expected = normaliser(eta)
    return statistics @ eta - n * log_sum, statistics - n * expected


def _scaled(
    function: Callable[[Array], tuple[float, Array]], factor: float, eta: Array
) -> tuple[float, Array]:
    value, gradient = function(eta)
    return factor * value, factor * gradient


def likelihood(term: Term, method: str) -> Likelihood:
    record = term.record
    if record.energy is not None or isinstance(record.loss, SeriesLoss):
        if method == "dfd" or (method != "exact" and record.energy is not None):
            raise ValueError(f"method={method!r} needs an exponential family, which {term.name} is not.")
        return Likelihood("exact", partial(_summed if record.energy else _series, record))
    family, data = record.family, record.data
    patterns = family._patterns(data)
    if method == "dfd":
        divergence = FisherDivergence(in_memory(patterns, "the discrete Fisher divergence"))
        beta = divergence.calibrated_beta()
        return Likelihood(method, _from_numpy(partial(_scaled, divergence, -beta)), {"beta": beta})
    if method == "pseudolikelihood" or patterns.is_likelihood:
        conditionals = partial(
            pseudolikelihood.value_and_gradient, patterns=in_memory(patterns, "a reference chain")
        )
        return Likelihood(method if method == "pseudolikelihood" else "exact", _from_numpy(conditionals))
    if method == "exact" and (normaliser := family._normaliser(data)):
        return Likelihood(
            method, _from_numpy(partial(_enumerated, family._statistics(data), patterns.n, normaliser))
        )
    if data.missing is not None:
        raise ValueError(
            f"The exchange algorithm needs every site of {term.name} observed. Use method='pseudolikelihood'."
        )
    return Likelihood("exchange", None)


def _series(record: Record, eta: Variable, feedback: Variable) -> Variable:
    assert isinstance(record.loss, SeriesLoss)
    rates = log_rates(eta, feedback, record.loss.log_past, record.loss.initial_log_rate)
    total = pm.logp(ConwayMaxwellPoisson.dist(rates, eta[2]), record.data.values[1:].astype(np.int64)).sum()
    return pt.switch(pt.abs(feedback) <= 1, total, -np.inf)


def _summed(record: Record, stacked: Variable) -> Variable:
    """A general log-density, normalised over its support or over a long window of the counts."""
    family, sites = record.family, len(record.data.columns)
    assert isinstance(family, ExponentialFamily)
    assert record.energy is not None
    rows, counts = distinct_rows(np.asarray(family._rows(record.data), dtype=float), record.data.frequencies)
    states = family._site_states()
    states = np.arange(4 * count_window(rows.max())) if states is None else states
    if float(len(states)) ** sites > _MOST_STATES:
        raise ValueError(
            f"The exact likelihood of Unnormalized sums over its states, and there are over {_MOST_STATES:,}."
        )
    energies = record.energy(stacked, as_observations(np.concatenate([rows, all_rows(states, sites)])))
    return pt.sum(counts * energies[: len(rows)]) - counts.sum() * pt.logsumexp(energies[len(rows) :])

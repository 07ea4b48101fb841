"""The graph of an LRM term."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_lrm.families.counts.series.loss import SeriesLoss
from pymc_lrm.loss.pipeline import CalibratedLoss
from pymc_lrm.rewriter.terms import LRMTerm, Record
from pymc_lrm.symbolic.kernel_ops import log_rates


def guarded(eta: Variable, observed: Variable, values: np.ndarray, name: str) -> Variable:
    """η, but only while the data are those from which the loss was computed."""
    message = (
        f"The observed data of {name} changed after its loss was computed. set_data cannot update an "
        "LRMPotential: build the model again with the new data."
    )
    padded = pt.concatenate([observed.ravel(), np.zeros(values.size, values.dtype)])[: values.size]
    same = pt.all(pt.eq(observed.shape, values.shape)) & pt.all(pt.eq(padded, values.ravel()))
    return CheckAndRaise(ValueError, message)(eta, same)


def density_of(loss: CalibratedLoss | SeriesLoss) -> tuple[Callable[..., Variable], list[Variable]]:
    if isinstance(loss, CalibratedLoss):
        return _quadratic, [pt.constant(loss.precision), pt.constant(loss.shift)]

    def density(eta: Variable, feedback: Variable, precisions: Variable, shifts: Variable) -> Variable:
        rate, dispersion = log_rates(eta, feedback, loss.log_past, loss.initial_log_rate), eta[2]
        bend = (
            precisions[:, 0, 0] * rate**2
            + 2 * precisions[:, 0, 1] * rate * dispersion
            + precisions[:, 1, 1] * dispersion**2
        )
        total = pt.sum(shifts[:, 0] * rate + shifts[:, 1] * dispersion - 0.5 * bend)
        return pt.switch(pt.abs(feedback) <= 1, total, -np.inf)

    return density, [pt.constant(loss.precisions), pt.constant(loss.shifts)]


def _quadratic(eta: Variable, precision: Variable, shift: Variable) -> Variable:
    return pt.sum(eta * (shift - 0.5 * pt.dot(precision, eta)))


def marked(density: Callable[..., Variable], inputs: list[Variable], record: Record) -> Variable:
    types = tuple(variable.type for variable in inputs)
    op = copy(_quadratic_op(types)) if density is _quadratic else _packaged(density, types)
    op.record = record
    return op(*inputs)


def _packaged(density: Callable[..., Variable], types: tuple[Any, ...]) -> LRMTerm:
    placeholders = [kind() for kind in types]
    return LRMTerm(
        placeholders, [density(*placeholders)], inline=True, name="LRMTerm", on_unused_input="ignore"
    )


# Building the graph takes longer than a whole small fit.
_quadratic_op = lru_cache(maxsize=16)(partial(_packaged, _quadratic))

"""The general log-ratio matching loss, for any PyTensor log-density."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_lrm._common import Array, Seed
from pymc_lrm.data.layout import Layout
from pymc_lrm.data.rowwise import as_observations
from pymc_lrm.families.base import Data
from pymc_lrm.families.items.custom import ExponentialFamily
from pymc_lrm.loss.choice import choose
from pymc_lrm.loss.counted.estimators import Laplace
from pymc_lrm.loss.counted.loss import CountedLoss
from pymc_lrm.loss.direct.loss import Direct
from pymc_lrm.loss.options import Options
from pymc_lrm.loss.pipeline import CalibratedLoss, calibrate_choice
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.sites.kinds import FiniteSites
from pymc_lrm.symbolic.reader import Graphs

# From the stacked parameters and rows of observations, to each row's log-density.
Energy = Callable[[Variable, Any], Variable]


class Unnormalized(ExponentialFamily):
    """Independent observations with any log-density, known up to a constant.

    The loss is not quadratic, so its parameters go to gradient samplers, and the ratios must be counted.
    β is calibrated on the model linearised about the loss's minimiser.

    Parameters
    ----------
    logp : callable
        ``logp(x, **parameters)``: a PyTensor expression for one observation ``x``, a scalar or a vector.
        The parameters are the keyword arguments of ``pm.LRMPotential``.
    support : sequence, int or "counts"
        As for `ExponentialFamily`.
    """

    def __init__(self, logp: Callable[..., Any], support: Any) -> None:
        if not callable(logp):
            raise TypeError(f"logp must be a function of an observation and the parameters, not {logp!r}.")
        super().__init__(logp, support)
        self.logp = logp

    def _joint(self, rows: Array) -> tuple[Array, Array]:
        raise TypeError("Unnormalized has no sufficient statistics, so it works only in pm.LRMPotential.")

    def _like(self, statistic: Callable, log_base: Callable | None = None) -> ExponentialFamily:
        return ExponentialFamily(statistic, "counts" if self._states is None else self._states, log_base)

    def _energy(self, shapes: Mapping[str, tuple[int, ...]]) -> Energy:
        def energy(stacked: Variable, observations: Any) -> Variable:
            sizes = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes.values())])
            parts = {
                name: stacked[sizes[k] : sizes[k + 1]].reshape(shape)
                for k, (name, shape) in enumerate(shapes.items())
            }
            observations = pt.as_tensor(observations)
            one = pt.tensor(dtype=observations.dtype, shape=observations.type.shape[1:])
            value = self.logp(one, parts["eta"]) if list(parts) == ["eta"] else self.logp(one, **parts)
            if pt.as_tensor(value).ndim:
                raise ValueError("logp must return a scalar for one observation.")
            return vectorize_graph(value, {one: observations})

        return energy

    def _term(
        self, data: Data, parameters: Mapping[str, Variable], graphs: Graphs, options: Options, seed: Seed
    ) -> tuple[Variable, Layout, CalibratedLoss, Energy, Callable[[Variable], Variable]]:
        """The stacked parameters, their layout, the calibration, the log-density of rows, and the term."""
        if not parameters:
            raise TypeError("Missing parameters: pass those of logp to LRMPotential by name.")
        if isinstance(options.ratios, Direct):
            raise ValueError(
                "Direct ratios need an exponential family. Use Laplace ratios with Unnormalized."
            )
        options = replace(options, ratios=Laplace()) if options.ratios == "auto" else options
        shapes = {name: graphs.shape(tensor) for name, tensor in parameters.items()}
        layout = Layout(
            {
                name: [str(k) for k in range(int(np.prod(shape)))] if shape else None
                for name, shape in shapes.items()
            }
        )
        stacked, energy = (
            pt.concatenate([tensor.ravel() for tensor in parameters.values()]),
            self._energy(shapes),
        )
        here, there, weights, log_ratios = self._comparisons(data, options)

        def gaps(theta: Variable) -> Variable:
            return energy(theta, there) - energy(theta, here)

        linear = self._linearised(energy, gaps, np.sqrt(weights), log_ratios, _start(stacked, graphs), here)
        loss = calibrate_choice(choose(linear, data, options, Prior()), linear, data, options, seed)
        loss.diagnostics.update(family=repr(self), ratios_reason="a general log-density needs counted ratios")

        def density(theta: Variable) -> Variable:
            gap = gaps(theta)
            return -loss.beta * pt.sum(weights * gap * (gap - 2 * log_ratios))

        return stacked, layout, loss, energy, density

    def _comparisons(self, data: Data, options: Options) -> tuple[Array, Array, Array, Array]:
        """Each compared pair of observations, its weight in n times the loss, and the data's log-ratio."""
        counted = choose(self._like(lambda x: x), data, options, Prior()).estimate
        assert isinstance(counted, CountedLoss)
        rows, parts = counted.patterns.observations(), []
        for site, block in enumerate(counted.comparisons):
            moved, sites = rows[block.patterns], counted.patterns.blocks[site]
            assert isinstance(sites, FiniteSites)
            if block.alternatives.ndim == 2:
                moved = block.alternatives
            else:
                moved[:, site] = sites.states[block.alternatives.astype(int)]
            weights, log_ratios = counted.log_ratios(block)
            parts.append((rows[block.patterns], moved, weights, log_ratios))
        here, there, weights, log_ratios = map(np.concatenate, zip(*parts, strict=True))
        pairs = as_observations(np.concatenate([here, there]))
        return pairs[: len(here)], pairs[len(here) :], weights, log_ratios

    def _linearised(
        self, energy: Energy, gaps: Callable, roots: Array, log_ratios: Array, start: Array, like: Array
    ) -> ExponentialFamily:
        """The exponential family that agrees with the model to first order at the loss's minimiser."""
        theta, rows = (
            pt.dvector(shape=start.shape),
            pt.tensor(dtype=like.dtype, shape=(None, *like.shape[1:])),
        )
        residuals = pytensor.function([theta], roots * (gaps(theta) - log_ratios), mode="FAST_COMPILE")
        values = pytensor.function([theta, rows], energy(theta, rows), mode="FAST_COMPILE")
        with np.errstate(all="ignore"):
            if not np.isfinite(residuals(start)).all():
                raise ValueError("logp is not finite on the compared states at the model's initial point.")
            best = scipy.optimize.least_squares(residuals, start, x_scale="jac").x
        steps = 1e-5 * np.diag(np.abs(best) + 1e-2)

        def statistic(x: Array) -> Array:
            return np.stack(
                [(values(best + step, x) - values(best - step, x)) / (2 * step.sum()) for step in steps], 1
            )

        return self._like(statistic, lambda x: values(best, x) - statistic(x) @ best)


def _start(stacked: Variable, graphs: Graphs) -> Array:
    """The parameters at the model's initial point."""
    model = graphs.model
    (of_values,) = model.replace_rvs_by_values([stacked])
    function = model.compile_fn(
        of_values, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    return np.asarray(function(model.initial_point()), dtype=float)

"""``pm.LRMPotential``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lrm._common import Seed
from pymc_lrm.data.alignment import in_order
from pymc_lrm.data.layout import Layout
from pymc_lrm.families.base import Data, Family
from pymc_lrm.families.counts.series.family import CMPINGARCH
from pymc_lrm.families.counts.series.loss import SeriesLoss, series_loss
from pymc_lrm.families.items.unnormalized import Unnormalized
from pymc_lrm.loss.counted.matching import Matching
from pymc_lrm.loss.options import OPTION_NAMES, Beta, Options, Ratios
from pymc_lrm.loss.pipeline import CalibratedLoss, calibrate, read
from pymc_lrm.loss.quadratic import Prior
from pymc_lrm.loss.weights import Weights
from pymc_lrm.rewriter.terms import Record
from pymc_lrm.sampling.results import private_copy
from pymc_lrm.symbolic.labelled import is_labelled
from pymc_lrm.symbolic.reader import Graphs
from pymc_lrm.terms.densities import density_of, guarded, marked
from pymc_lrm.terms.parameter_labels import in_data_order, labels_for_results
from pymc_lrm.terms.prior_reading import prior_moments, read_prior


def LRMPotential(
    name: str,
    family: Family,
    *,
    observed: Any,
    eta: Any = None,
    beta: Beta = "auto",
    random_seed: Seed = None,
    ratios: Ratios = "auto",
    matching: Matching = None,
    weights: Weights | None = None,
    frequencies: Any = None,
    dims: str | Sequence[str] | None = None,
    **parameters: Any,
) -> Variable:
    """Add the log-ratio matching term −β·n·(ηᵀΛη − 2ηᵀν) to the model in context.

    It takes the place of the family's likelihood (Laplante, Altamirano, Knoblauch, Duncan and Briol, arXiv
    2511.23275). Wherever η is affine in variables with Gaussian, truncated or scale-mixture priors, both
    `sample` and ``pm.sample`` draw from the closed form.

    Parameters
    ----------
    name : str
    family : Family
    observed : array_like or pm.Data
        Read once, here. If it is ``pm.Data`` and is changed later, the model refuses to be evaluated.
    eta : tensor_like, optional
        The parameters stacked in the family's order, in place of giving them by name.
    beta : "auto", float, Bootstrap or Sandwich
        The learning rate, or how to calibrate it.
    random_seed : int or Generator, optional
        For the bootstrap.
    ratios, matching, weights, frequencies
        As for `quadratic_loss`.
    dims : str or sequence of str, optional
        The dimensions of ``observed`` in results.
    **parameters
        The family's parameters: any PyTensor expressions or constants.

    Examples
    --------
    >>> with pm.Model():
    ...     log_rate, dispersion = pm.Normal("log_rate", 0, 3), pm.HalfNormal("dispersion", 2)
    ...     pm.LRMPotential("y", lrm.CMP(), log_rate=log_rate, dispersion=dispersion, observed=counts)
    ...     idata = lrm.sample()
    """
    model, options = pm.modelcontext(None), Options(ratios, matching, weights, beta)
    graphs = Graphs(model.root)  # a sub-model does not list the variables of the one around it
    fixed, feedback = _feedback(
        parameters.pop("feedback", None) if isinstance(family, CMPINGARCH) else None, graphs
    )
    values = _observed_values(observed, graphs)
    data = read(family, values, frequencies, fixed)
    data = replace(data, values=private_copy(data.values))
    parameters = {key: x for key, x in (parameters | {"eta": eta}).items() if x is not None}
    loss: CalibratedLoss | SeriesLoss
    others: list[Variable] = []
    if isinstance(family, Unnormalized):
        tensors = {key: _tensor(x, key) for key, x in parameters.items()}
        stacked, layout, loss, energy, density = family._term(data, tensors, graphs, options, random_seed)
    else:
        layout, energy = family._layout(data), None
        tensors = {key: _tensor(in_order(x, layout.labels_of(key)), key) for key, x in parameters.items()}
        tensors = {key: in_data_order(x, layout.labels_of(key), graphs.model) for key, x in tensors.items()}
        stacked = _stack(tensors, layout, family, graphs)
        if isinstance(family, CMPINGARCH) and feedback is not None:
            loss, others = (
                series_loss(family, data, options, prior_moments(feedback), random_seed),
                [feedback],
            )
        else:
            prior = read_prior(graphs, stacked) if options.calibrates else Prior()
            loss = calibrate(family, data, options, prior, random_seed)
        density, arrays = density_of(loss)
        others += arrays
    if isinstance(observed, Variable):
        stacked = guarded(stacked, observed, values, name)
    record = Record(
        family,
        data,
        layout,
        loss,
        labels_for_results(tensors, layout, data),
        _dims(dims, data, model),
        energy,
    )
    return pm.Potential(name, marked(density, [stacked, *others], record))


def _feedback(value: Any, graphs: Graphs) -> tuple[Any, Variable | None]:
    """A series' feedback, as a number if it is fixed and as a tensor if it can change."""
    if value is None:
        return None, None
    tensor = _tensor(value, "feedback")
    if graphs.shape(tensor) != ():
        raise ValueError(f"feedback must be a scalar, but has shape {graphs.shape(tensor)}.")
    return (
        (None, tensor)
        if graphs.sources(tensor) or graphs.shared_inputs(tensor)
        else (graphs.constant(tensor), None)
    )


def _tensor(value: Any, name: str) -> Variable:
    if not isinstance(value, Variable | list | tuple):
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be numbers or a PyTensor expression, not {value!r}.")
        value = value.astype(float)
    tensor = value.values if is_labelled(value) else pt.as_tensor(value)
    return tensor if tensor.dtype == "float64" else tensor.astype("float64")


def _observed_values(observed: Any, graphs: Graphs) -> Any:
    if not isinstance(observed, Variable):
        return observed
    if graphs.sources(observed):
        raise TypeError("observed must be data, but depends on a random variable.")
    return np.array(graphs.constant(observed))


def _stack(tensors: Mapping[str, Variable], layout: Layout, family: Family, graphs: Graphs) -> Variable:
    layout.check_names(tensors, family, (*OPTION_NAMES, "feedback"))
    parts = []
    for name in ["eta"] if "eta" in tensors else layout.labels:
        tensor, shape = tensors[name], graphs.shape(tensors[name])
        width = layout.width(name, shape)
        if not graphs.has_fixed_shape(tensor):
            tensor = pt.specify_shape(tensor, shape)
        parts.append(tensor if shape or width == 1 else pt.alloc(tensor, width))
    if all(part.ndim == 0 for part in parts):
        return pt.stack(parts)
    return parts[0] if len(parts) == 1 else pt.concatenate([pt.atleast_1d(part) for part in parts])


def _dims(dims: str | Sequence[str] | None, data: Data, model: pm.Model) -> tuple[str, ...] | None:
    if dims is None:
        return None
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    lengths = tuple(
        len(model.coords.get(dim) or range(length))
        for dim, length in zip(dims, data.values.shape, strict=False)
    )
    if len(dims) != data.values.ndim or lengths != data.values.shape:
        raise ValueError(f"dims {dims} do not fit observed, which has shape {data.values.shape}.")
    return dims

"""Labelled results, in the form that ``pm.sample`` returns."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_lrm._common import Array
from pymc_lrm._compat import Result, group
from pymc_lrm.data.alignment import match_labels
from pymc_lrm.data.chunks import is_lazy
from pymc_lrm.rewriter.terms import Term, find_terms
from pymc_lrm.symbolic.reader import Graphs

_LARGEST_COPY = 2**24  # bytes
_LARGEST_NUMBERED = 10**7  # a longer dimension gets no coordinate, which would outweigh its data


class Labeller:
    """The dims and coords of a model's variables and terms."""

    def __init__(self, model: pm.Model) -> None:
        self.dims: dict[str, Sequence[str | None]] = dict(model.named_vars_to_dims)
        self.coords: dict[str, Any] = {
            dim: values for dim, values in model.coords.items() if values is not None
        }
        self.labels: dict[str, Any] = {}
        for term in find_terms(model):
            record = term.record
            self.labels |= {f"{name}_dim_0": labels for name, labels in record.labels.items()}
            if record.dims is not None:
                self.dims[term.name] = record.dims
            elif len(record.data.columns) > 1 and record.data.has_names:
                self.labels[f"{term.name}_dim_1"] = list(record.data.columns)

    def in_model_order(self, draws: xr.DataArray) -> Array:
        """A variable's draws, however the user has since sorted or transposed them."""
        dims = self._dims_of(str(draws.name), draws.ndim - 2)
        return aligned(draws, dims, self.labels | self.coords, "the model")

    def _dims_of(self, name: str, ndim: int) -> list[str]:
        own = self.dims.get(name) or [None] * ndim
        return [dim or f"{name}_dim_{k}" for k, dim in enumerate(own)]

    def dataset(self, arrays: Mapping[str, Array], sampled: bool = True) -> xr.Dataset:
        """With ``sampled``, the arrays lead with the chain and the draw."""
        leading, variables, coords = ("chain", "draw") if sampled else (), {}, {}
        for name, array in arrays.items():
            dims = (*leading, *self._dims_of(name, array.ndim - len(leading)))
            variables[name] = dims, array
            for dim, length in zip(dims, array.shape, strict=True):
                labels = self.coords.get(dim, self.labels.get(dim))
                if labels is not None and len(labels) == length:
                    coords[dim] = _index(labels)
                elif length <= _LARGEST_NUMBERED:
                    coords[dim] = np.arange(length)
        stamp = {"created_at": datetime.now(UTC).isoformat(), "inference_library": "pymc_lrm"}
        return xr.Dataset(variables, coords, stamp)


def aligned(array: xr.DataArray, dims: Sequence[Any], labels: Mapping[Any, Any], owner: str) -> Array:
    """Draws with their dimensions and entries in the order of other dims and labels.

    Only where both sides have names can they be matched; unnamed entries are taken as they stand.
    """
    order = dims if set(dims) == set(array.dims) - {"chain", "draw"} else [...]
    array = array.transpose("chain", "draw", *order)
    values = array.values
    for axis, (dim, own) in enumerate(zip(dims, array.dims[2:], strict=False), 2):
        if labels.get(dim) is not None and own in array.coords:
            places = match_labels(array[own].values, labels[dim], str(array.name), owner)
            values = values if places is None else values.take(places, axis)
    return values


def _index(labels: Sequence[Any]) -> Any:
    """Labels as a vector, also when each is a tuple."""
    array = np.array(labels) if np.ndim(labels[0]) == 0 else None
    return np.fromiter(labels, object) if array is None else array


def private_copy(values: Any) -> Any:
    """A copy that later changes to the original cannot reach. Large and Dask arrays are only referred to."""
    return values.copy() if isinstance(values, np.ndarray) and values.nbytes <= _LARGEST_COPY else values


def observed_arrays(graphs: Graphs, terms: Sequence[Term]) -> dict[str, Array]:
    """All observed data, with NaN at unobserved sites. Dask arrays are left out, lest saving gather them."""
    arrays = {v.name: np.array(graphs.constant(v)) for v in graphs.model.observed_RVs}
    for term in terms:
        data = term.record.data
        if not is_lazy(data.values):
            hidden = np.nan if data.values.dtype.kind in "biuf" else ""
            arrays[term.name] = (
                private_copy(data.values)
                if data.missing is None
                else np.where(data.missing, hidden, data.values)
            )
    return arrays


def constant_arrays(graphs: Graphs, terms: Sequence[Term]) -> dict[str, Array]:
    model = graphs.model
    observed = {model.rvs_to_values[variable] for variable in model.observed_RVs}
    arrays = {v.name: np.array(graphs.constant(v)) for v in model.data_vars if v not in observed}
    tables = {f"{term.name}_frequencies": term.record.data.frequencies for term in terms}
    return arrays | {name: table.astype(np.int64) for name, table in tables.items() if table is not None}


def term_attributes(terms: Sequence[Term]) -> dict[str, Any]:
    """Each term's β and settings, as ``<term>_<setting>``, in types that netCDF can hold."""
    attributes = {}
    for term in terms:
        for key, value in term.record.loss.diagnostics.items():
            if key != "coverage_curve":
                plain = (
                    " ".join(value) if key == "warnings" else int(value) if isinstance(value, bool) else value
                )
                attributes[f"{term.name}_{key}"] = plain
    return attributes


def parameter_draws(result: Result, term: Term, graphs: Graphs) -> tuple[Array, Array]:
    """A term's η and feedback at every posterior draw, by chain and draw."""
    draws, shape = flat_draws(result, list(graphs.all_sources(term.parameters)), graphs.model)
    eta, *feedback = graphs.over_draws(term.parameters, draws, shape[0] * shape[1])
    feedbacks = feedback[0].reshape(shape) if feedback else np.full(shape, term.record.data.feedback)
    return eta.reshape(*shape, -1), feedbacks


def flat_draws(
    result: Result, variables: Sequence[Variable], model: pm.Model
) -> tuple[dict[Variable, Array], tuple[int, int]]:
    """The posterior draws of those variables that it holds, chains and draws on one axis; and its shape."""
    dataset = group(result, "posterior")
    shape = dataset.sizes["chain"], dataset.sizes["draw"]
    labeller = Labeller(model)
    arrays = {v: labeller.in_model_order(dataset[v.name]) for v in variables if v.name in dataset}
    return {v: array.reshape(shape[0] * shape[1], *array.shape[2:]) for v, array in arrays.items()}, shape

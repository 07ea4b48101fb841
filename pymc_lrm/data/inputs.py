"""Turn data as people hold them into checked arrays, without copying large ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm.data.chunks import checked, is_lazy

LARGEST_COUNT = 2**53  # beyond it, floats skip whole numbers


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column labels of a pandas, polars or xarray table, or the name of a series."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    if hasattr(value, "dims") and len(value.dims) == 2 and value.dims[1] in value.coords:
        return tuple(map(str, value.coords[value.dims[1]].values))
    name = getattr(value, "name", None)
    return (name,) if isinstance(name, str) and not is_lazy(value) and len(value.shape) == 1 else None


def as_array(value: Any, argument: str) -> Any:
    """A non-empty NumPy or Dask array with no masked or null entry."""
    if hasattr(value, "owner") and hasattr(value, "type"):
        raise TypeError(f"{argument} must be data, not the PyTensor variable {value}. Pass its array.")
    if value is None or isinstance(value, str | bytes | dict | set) or hasattr(value, "data_vars"):
        raise TypeError(f"{argument} must be an array, a list or a table, not {type(value).__name__}.")
    if hasattr(value, "dims") and hasattr(value, "data"):
        value = value.data
    if np.ma.isMaskedArray(value):
        reject(np.ma.getmaskarray(value), value.data, argument, "has a missing (masked) value", _DROP)
    array = value if is_lazy(value) else _in_memory(value, argument)
    if array.ndim == 0:
        raise ValueError(f"{argument} must be an array, not the single value {array}.")
    if np.isnan(array.size):
        raise ValueError(f"{argument} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    if array.size == 0:
        raise ValueError(f"{argument} is empty: its shape is {array.shape}.")
    return array


_DROP = "Remove or fill it; on a lattice, mark it with numpy.ma.masked_invalid."


def _in_memory(value: Any, argument: str) -> Array:
    try:
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ValueError as error:
        raise ValueError(f"{argument} is ragged: its rows differ in length.") from error
    if array.dtype.kind not in "OT" or array.size == 0:
        return array
    missing = np.vectorize(_is_null, otypes=[bool])(array)
    reject(missing, array, argument, "has a missing value", _DROP)
    return np.array(array.tolist())


def _is_null(entry: Any) -> bool:
    return entry is None or type(entry).__name__ in ("NAType", "NaTType") or bool(entry != entry)


def reject(bad: Array, block: Array, argument: str, fault: str, remedy: str = "", origin: Any = 0) -> None:
    """Raise for the first entry at which ``bad`` holds, naming it and its position."""
    if not bad.any():
        return
    index = np.unravel_index(np.argmax(bad), bad.shape)
    position = ", ".join(map(str, np.add(index, origin)))
    raise ValueError(f"{argument} {fault}: {block[index]} at position [{position}]. {remedy}".strip())


def _check_finite(argument: str, block: Array, origin: Sequence[int]) -> None:
    if not np.isfinite(block).all():
        reject(np.isnan(block), block, argument, "has a missing value (NaN)", _DROP, origin)
        reject(np.isinf(block), block, argument, "has an infinite value", origin=origin)


def finite(array: Any, argument: str) -> Any:
    """The array, if it holds no NaN or infinity."""
    return checked(array, partial(_check_finite, argument)) if array.dtype.kind == "f" else array


def numbers(value: Any, argument: str) -> Any:
    """An array of finite real numbers."""
    array = as_array(value, argument)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{argument} must hold numbers, not {_kind(array)}. Convert or encode it first.")
    return finite(array, argument)


def _kind(array: Any) -> str:
    return "text" if array.dtype.kind in "US" else f"values of type {array.dtype}"


def _check_counts(argument: str, largest: float, block: Array, origin: Sequence[int]) -> None:
    if block.dtype.kind == "f":
        reject(
            block != np.floor(block), block, argument, "has a fractional value, not a whole count", "", origin
        )
    if block.min() < 0:
        reject(block < 0, block, argument, "has a negative count", origin=origin)
    if float(block.max()) > largest:
        fault = (
            "has a count too large to hold" if largest == LARGEST_COUNT else f"exceeds max_count={largest}"
        )
        reject(block.astype(float) > largest, block, argument, fault, origin=origin)


def counts(value: Any, argument: str, largest: int | None = None) -> Any:
    """An array of non-negative whole numbers, in whatever type it came."""
    limit = LARGEST_COUNT if largest is None else largest
    return checked(numbers(value, argument), partial(_check_counts, argument, limit))


def vector(array: Any, argument: str) -> Any:
    """A vector, given as one or as a single column."""
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{argument} must be a vector or a single column, but has shape {array.shape}.")
    return array


def matrix(array: Any, argument: str) -> Any:
    """A matrix with one row per observation; a vector is one column."""
    if array.ndim > 2:
        raise ValueError(f"{argument} must have one row per observation, but has shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def frequency_vector(frequencies: Any, rows: int) -> Array | None:
    if frequencies is None:
        return None
    array = np.asarray(vector(counts(frequencies, "frequencies"), "frequencies"), dtype=float)
    if len(array) != rows:
        raise ValueError(f"frequencies has length {len(array)}, but observed has {rows} rows.")
    if not array.any():
        raise ValueError("frequencies are all zero, so the data are empty.")
    return array


def covariates(value: Any, argument: str) -> tuple[Any, tuple[str, ...]]:
    """A private float copy of a design matrix, and its column labels."""
    array = matrix(numbers(value, argument), argument)
    return array.astype(float), column_names(value) or tuple(map(str, range(array.shape[1])))

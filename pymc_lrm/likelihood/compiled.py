"""A log-density as two addresses: of a C function, and of its arguments.

A sampler that takes addresses is compiled once and serves every likelihood, without the GIL.
"""

import ctypes
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_lrm._common import Array
from pymc_lrm._jit import call_density, kernel, store
from pymc_lrm._threads import checkpoint

_FIRST_POINTS = 2  # by which the first call is timed
_CALL_SECONDS = 0.1  # between two chances to interrupt
_VECTOR = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, _VECTOR, _VECTOR, ctypes.c_int64)


class Addresses(NamedTuple):
    """What `call_density` takes. They are valid for as long as their `CompiledDensity` lives."""

    function: int
    arguments: int


@dataclass(frozen=True)
class CompiledDensity:
    addresses: Addresses
    memory: Any  # whatever the addresses point to
    parts: Sequence["CompiledDensity"] = ()  # those that it calls
    errors: list[BaseException] | None = None  # of a Python function
    is_costly: bool = (
        False  # whether a run of trajectories would take minutes, where batches of values do not
    )

    @classmethod
    def of_kernel(
        cls, function: Callable[..., float], arguments: Any, parts: Sequence["CompiledDensity"] = ()
    ) -> "CompiledDensity":
        """From a kernel ``function(arguments, point, gradient)``, which overwrites the gradient.

        ``arguments`` is a tuple of numbers, arrays and such tuples. The kernel must not raise.
        """
        import numba

        from pymc_lrm._native import entry_point

        address, size = entry_point(function, numba.typeof(arguments))
        stored = np.empty(size // 8 + 1, np.int64)
        _store(arguments, stored.ctypes.data)
        return cls(Addresses(address, stored.ctypes.data), (stored, arguments), parts)

    @classmethod
    def of_python(cls, function: Callable[[Array], tuple[float, Array]]) -> "CompiledDensity":
        """An exception cannot pass through compiled code, so it is kept for `raise_errors`."""
        errors: list[BaseException] = []

        @_CALLBACK
        def callback(_: int, point: Any, gradient: Any, size: int) -> float:
            if errors:
                return math.nan
            try:
                with np.errstate(all="ignore"):
                    value, slopes = function(np.ctypeslib.as_array(point, (size,)).copy())
                np.ctypeslib.as_array(gradient, (size,))[:] = slopes
                return float(value)
            except BaseException as error:
                errors.append(error)
                return math.nan

        address = ctypes.cast(callback, ctypes.c_void_p).value
        assert address is not None
        return cls(Addresses(address, 0), callback, errors=errors)

    @property
    def has_costly_gradients(self) -> bool:
        return self.is_costly or any(part.has_costly_gradients for part in self.parts)

    def raise_errors(self) -> None:
        """To be called after any kernel that was given the addresses."""
        for part in self.parts:
            part.raise_errors()
        if self.errors:
            raise self.errors.pop()

    def values_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """At each row. Compiled code cannot be interrupted, so long work is split into several calls."""
        points = np.array(points, dtype=float, order="C")
        values = np.empty(len(points))
        gradients = np.zeros(points.shape)
        part = slice(0, _FIRST_POINTS)
        while part.start < len(points):
            checkpoint()
            started = time.perf_counter()
            _at_each(*self.addresses, points[part], values[part], gradients[part])
            self.raise_errors()
            pace = (part.stop - part.start) / max(time.perf_counter() - started, 1e-6)
            part = slice(part.stop, part.stop + math.ceil(_CALL_SECONDS * pace))
        return values, gradients

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        values, gradients = self.values_and_gradients(point[None])
        return float(values[0]), gradients[0]


@kernel
def _store(arguments: Any, address: int) -> None:
    store(arguments, address)


@kernel
def _at_each(function: int, arguments: int, points: Array, values: Array, gradients: Array) -> None:
    for k in range(len(points)):
        value = call_density(Addresses(function, arguments), points[k], gradients[k])
        values[k] = -math.inf if math.isnan(value) else value

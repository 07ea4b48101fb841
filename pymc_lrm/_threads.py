"""How many cores to use, and when to keep BLAS on one.

NumPy and SciPy each bring a pool of threads that spin while they wait. Alternating between the two on small
matrices, as Newton's method does, then takes several times as long as using neither.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Event, Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 4)
_LARGE = 600  # parameters

Outcome = TypeVar("Outcome")

_lock = Lock()
_holders: list[None] = []
_restore: list[tuple[Any, int]] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _InterruptedError(Exception):
    """Another chain has failed, or the user has stopped the run."""


class Crew:
    """Runs chains on threads once. Each calls `check` now and then, so that a failure stops them all."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._stop = Event()

    def check(self) -> None:
        if self._stop.is_set():
            raise _InterruptedError

    def run(self, chain: Callable[..., Outcome], *arguments: Iterable[Any]) -> list[Outcome]:
        # The chains fill the cores, so BLAS gets one thread whatever the size.
        with threads_for(0), ThreadPoolExecutor(self._cores) as pool:
            try:
                return list(pool.map(chain, *arguments))
            finally:
                self._stop.set()


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """The setting belongs to the whole process, so the last caller to leave restores it."""
    if size >= _LARGE:
        yield
        return
    with _lock:
        if not _holders:
            _restore[:] = [(library, library.get_num_threads()) for library in _libraries()]
            for library, _ in _restore:
                library.set_num_threads(1)
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            for library, threads in () if _holders else _restore:
                library.set_num_threads(threads)

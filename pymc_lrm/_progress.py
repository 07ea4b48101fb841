"""A progress bar that appears only once the work has proved long."""

import time
from threading import Lock
from typing import Any

_PATIENCE = 2.0  # seconds


class Progress:
    """A context manager. Threads may share it."""

    def __init__(self, title: str, shown: bool, patience: float = _PATIENCE) -> None:
        self._title = title
        self._due = time.perf_counter() + patience if shown else float("inf")
        self._total = 0.0
        self._done = 0.0
        self._bar: Any = None
        self._lock = Lock()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def expect(self, work: float) -> None:
        """Add to the work that lies ahead."""
        self._total += work

    def advance(self, work: float) -> None:
        with self._lock:
            self._done += work
            if self._bar is None and time.perf_counter() >= self._due:
                import rich.progress

                self._bar = rich.progress.Progress()
                self._bar.add_task(self._title)
                self._bar.start()
            if self._bar is not None:
                self._bar.update(self._bar.task_ids[0], total=self._total, completed=self._done)

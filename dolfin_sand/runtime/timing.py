"""Phases of a solve, timed for the result and logged for ``-log_view``."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

_EVENTS = {
    "forms": "SandForms",
    "assemble": "SandAssemble",
    "setup": "SandSetUp",
    "solve": "SandSolve",
}


class Stopwatch:
    """Adds up the time spent in each phase. A phase within another counts for itself alone."""

    def __init__(self) -> None:
        self._seconds, self._open = dict.fromkeys(_EVENTS, 0.0), list[str]()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the enclosed code as phase ``name``."""
        start = time.perf_counter()
        self._open.append(name)
        try:
            with PETSc.Log.Event(_EVENTS[name]):
                yield
        finally:
            seconds = time.perf_counter() - start
            self._seconds[self._open.pop()] += seconds
            if self._open:
                self._seconds[self._open[-1]] -= seconds

    def lap(self) -> dict[str, float]:
        """Return the times since the last lap, with their total."""
        seconds, self._seconds = self._seconds, dict.fromkeys(_EVENTS, 0.0)
        return {**seconds, "total": sum(seconds.values())}

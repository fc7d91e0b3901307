"""What runs on each thread or actor of a pool."""

from __future__ import annotations

import os
import time
import traceback
from collections.abc import Callable
from typing import Any

from distbab.pools.pool import Job, Reply, Task, WorkerId
from distbab.problem import memory

JOBS_KEPT = 3


class Worker:
    """Keeps the warm solver state of its latest jobs, and nothing else, between tasks."""

    def __init__(self, index: int) -> None:
        self.id = WorkerId(index, os.uname().nodename, os.getpid())
        self._started: dict[Job, Callable[[Any], Any]] = {}

    def forget(self) -> None:
        self._started.clear()

    def run(self, job: Job, task: Task, is_callers: bool = False) -> Reply:
        """An exception becomes the reply's value, for the task's owner to raise. On its own thread, Ctrl-C passes."""
        start = time.perf_counter()
        try:
            value = self._function_of(job)(task.payload)
        except BaseException as error:
            if is_callers and not isinstance(error, Exception):
                raise
            if isinstance(error, MemoryError):  # which can leave a solver half changed
                self.forget()
                traceback.clear_frames(error.__traceback__)
            # A panic in a solver written in Rust is no Exception, and cannot travel between processes.
            value = error if isinstance(error, Exception) else RuntimeError(f"a worker was stopped by {error!r}")
            value.add_note("".join(traceback.format_tb(error.__traceback__)))
        return Reply(task.id, self.id, time.perf_counter() - start, value)

    def _function_of(self, job: Job) -> Callable[[Any], Any]:
        """The jobs that were used longest ago make room. Where memory is tight, all do so for a new one."""
        function = self._started.pop(job, None)
        most = 1 if function is None and memory.is_tight() else JOBS_KEPT
        while len(self._started) >= most:
            del self._started[next(iter(self._started))]
        function = self._started[job] = function or job.start(self.id)
        return function

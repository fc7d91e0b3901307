"""The process that holds a worker. It imports NumPy only once its environment is set."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distbab.search.tasks import Job, Report, Task


class Actor:
    def __init__(self, index: int, environment: dict[str, str]) -> None:
        os.environ.update(environment)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        from distbab.search.worker import Worker

        self._worker = Worker(index)
        self._job: Job | None = None

    def ready(self) -> None:
        pass

    def run(self, job: Job | None, task: Task) -> Report:
        """`job` is None while it is the same as before."""
        self._job = job or self._job
        assert self._job
        return self._worker.run(self._job, task)

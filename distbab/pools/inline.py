"""A pool that needs no thread."""

from __future__ import annotations

from distbab.pools.pool import Job, Lost, Reply, Task
from distbab.pools.worker import Worker


class InlinePool:
    """One worker, on the caller's thread."""

    size = 1

    def __init__(self, index: int = 0) -> None:
        self._worker = Worker(index)
        self._work: tuple[Job, Task] | None = None

    @property
    def vacancies(self) -> int:
        return int(self._work is None)

    def submit(self, job: Job, task: Task) -> None:
        self._work = job, task

    def collect(self, seconds: float) -> list[Reply | Lost]:
        work, self._work = self._work, None
        return [self._worker.run(*work, is_callers=True)] if work else []

    def close(self) -> None:
        pass

"""Workers on this process's threads. They start at once, and the kernels release the GIL."""

from __future__ import annotations

import threading
from queue import Empty, SimpleQueue

from distbab.search.tasks import Job, Lost, Report, Task
from distbab.search.worker import Worker


class ThreadPool:
    def __init__(self, size: int) -> None:
        self.size = self.vacancies = size
        self._tasks: SimpleQueue[tuple[Job, Task] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[Report | BaseException] = SimpleQueue()
        for index in range(size):
            threading.Thread(target=self._serve, args=(index,), name=f"distbab-{index}", daemon=True).start()

    def submit(self, job: Job, task: Task) -> None:
        self.vacancies -= 1
        self._tasks.put((job, task))

    def collect(self, seconds: float) -> list[Report | Lost]:
        try:
            outcome = self._outcomes.get(timeout=seconds)
        except Empty:
            return []
        self.vacancies += 1
        if isinstance(outcome, BaseException):
            raise outcome
        return [outcome]

    def close(self) -> None:
        for _ in range(self.size):
            self._tasks.put(None)

    def _serve(self, index: int) -> None:
        worker = Worker(index)
        while work := self._tasks.get():
            try:
                self._outcomes.put(worker.run(*work))
            except BaseException as error:
                self._outcomes.put(error)

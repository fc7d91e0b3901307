"""Workers on this process's threads. They start at once, and the kernels release the GIL."""

from __future__ import annotations

import threading
from queue import Empty, SimpleQueue

from distbab.pools.pool import Job, Lost, Reply, Task
from distbab.pools.shutdown import finished_before_exit
from distbab.pools.worker import Worker


class ThreadPool:
    def __init__(self, size: int) -> None:
        self.size = self.vacancies = size
        self._tasks: SimpleQueue[tuple[Job, Task] | None] = SimpleQueue()
        self._replies: SimpleQueue[Reply] = SimpleQueue()
        for index in range(size):
            threading.Thread(target=self._serve, args=(index,), name=f"distbab-{index}", daemon=True).start()

    def submit(self, job: Job, task: Task) -> None:
        self.vacancies -= 1
        self._tasks.put((job, task))

    def collect(self, seconds: float) -> list[Reply | Lost]:
        try:
            reply = self._replies.get(timeout=seconds)
        except Empty:
            return []
        self.vacancies += 1
        return [reply]

    def close(self) -> None:
        for _ in range(self.size):
            self._tasks.put(None)

    def _serve(self, index: int) -> None:
        worker = Worker(index)
        while work := self._tasks.get():
            with finished_before_exit():
                self._replies.put(worker.run(*work))

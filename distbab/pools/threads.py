"""Workers on this process's threads. They start at once, and the kernels release the GIL."""

from __future__ import annotations

import threading
from queue import Empty, SimpleQueue

from distbab.pools.pool import Job, Lost, Reply, Task
from distbab.pools.shutdown import finished_before_exit
from distbab.pools.worker import Worker
from distbab.problem import memory


class ThreadPool:
    """Where the memory budget does not allow them all to work at once, some wait."""

    def __init__(self, size: int) -> None:
        self.size = self.vacancies = size
        self._tasks: SimpleQueue[tuple[Job, Task] | None] = SimpleQueue()
        self._replies: SimpleQueue[Reply] = SimpleQueue()
        self._turn = threading.Condition()
        self._allowed, self._at_work, self._starts = size, 0, 0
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
                self._replies.put(self._within_budget(worker, *work))
            del work  # the job may hold a whole network

    def _within_budget(self, worker: Worker, job: Job, task: Task) -> Reply:
        """A task that does not fit beside others is tried again beside fewer."""
        while True:
            with self._turn:
                while self._must_wait():
                    worker.forget()
                    self._turn.wait()
                company = self._at_work  # the tasks that run beside this one, at any time
                self._at_work += 1
                starts = self._starts = self._starts + 1
            with memory.on_a_task():
                reply = worker.run(job, task)
            with self._turn:
                company += self._starts - starts
                self._at_work -= 1
                self._turn.notify_all()
                if company and isinstance(reply.value, memory.OverBudget):
                    self._allowed = max(min(self._allowed, company + 1) // 2, 1)
                    continue
                if self._allowed < self.size and 4 * memory.resident() < memory.budget():
                    self._allowed += 1
                return reply

    def _must_wait(self) -> bool:
        """A task that would run alone never does."""
        return self._at_work >= self._allowed or (self._at_work > 0 and memory.available() < memory.budget() / 8)

"""One pool for several runs at once, each on a thread of its own."""

from __future__ import annotations

import threading
import time
from collections import deque

from distbab.pools.pool import Job, Lost, Pool, Reply, Task

TURN_SECONDS = 0.002  # how long one run may keep the others from the pool while it waits


class SharedPool:
    """Each run is due an equal share of the workers, and may also take those that are idle."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.lock = pool, threading.Lock()
        self.leases: list[Lease] = []
        self.queue: deque[tuple[Job, Task]] = deque()
        self.owners: dict[int, deque[Lease]] = {}  # one for each copy of the task that is out

    def lease(self) -> Lease:
        self.leases.append(lease := Lease(self))
        return lease

    def take_turn(self, seconds: float) -> bool:
        """Deliver what has come in. False if another run is doing so."""
        if not self.lock.acquire(blocking=False):
            return False
        try:
            self._send_queued()
            for outcome in self.pool.collect(seconds if len(self.leases) == 1 else min(seconds, TURN_SECONDS)):
                if owners := self.owners.get(outcome.task):
                    owners.popleft().deliver(outcome)
                    if not owners:
                        del self.owners[outcome.task]
            self._send_queued()
        finally:
            self.lock.release()
        return True

    def _send_queued(self) -> None:
        while self.queue and self.pool.vacancies:
            self.pool.submit(*self.queue.popleft())


class Lease:
    """A `Pool` for one run."""

    def __init__(self, shared: SharedPool) -> None:
        self._shared = shared
        self._inbox: deque[Reply | Lost] = deque()
        self._arrived = threading.Event()
        self._out: list[int] = []

    @property
    def size(self) -> int:
        return max(self._shared.pool.size // max(len(self._shared.leases), 1), 1)

    @property
    def vacancies(self) -> int:
        shared = self._shared
        idle = shared.pool.vacancies - len(shared.queue)
        return max(idle, self.size - len(self._out) if len(shared.leases) > 1 else 0, 0)

    def submit(self, job: Job, task: Task) -> None:
        self._out.append(task.id)
        self._shared.owners.setdefault(task.id, deque()).append(self)
        self._shared.queue.append((job, task))

    def deliver(self, outcome: Reply | Lost) -> None:
        self._inbox.append(outcome)
        self._arrived.set()

    def collect(self, seconds: float) -> list[Reply | Lost]:
        end = time.monotonic() + seconds
        while not self._inbox:
            self._arrived.clear()
            if not self._shared.take_turn(max(end - time.monotonic(), 0)):
                self._arrived.wait(TURN_SECONDS * len(self._shared.leases))
            if time.monotonic() >= end:
                break
        outcomes = [self._inbox.popleft() for _ in range(len(self._inbox))]
        for outcome in outcomes:
            self._out.remove(outcome.task)
        return outcomes

    def close(self) -> None:
        self._shared.leases.remove(self)

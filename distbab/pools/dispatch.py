"""Exactly one reply for each task, from a pool that may lose, delay or repeat them."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from distbab.pools.pool import Job, Lost, Pool, Reply, Task, WorkerId, WorkersLost
from distbab.problem.deadline import Deadline

OVERDUE_SECONDS = 5.0  # at least, and four times as long as any task has taken
MAX_DEATHS = 3  # of workers, during one task
POLL_SECONDS = 0.1


@dataclass
class Pending:
    job: Job
    task: Task
    sent: float | None = None  # None while it waits for a worker
    copies: int = 0
    deaths: int = 0


class Dispatcher:
    def __init__(
        self, open_pool: Callable[[], Pool], deadline: Deadline, on_reply: Callable[[Reply], None] = lambda _: None
    ) -> None:
        """The pool is opened when it is first needed. `on_reply` sees every reply, repeated ones too."""
        self._open_pool, self.deadline, self._on_reply = open_pool, deadline, on_reply
        self._pending: dict[int, Pending] = {}
        self._waiting: deque[int] = deque()
        self._longest = self._next_check = 0.0

    @cached_property
    def pool(self) -> Pool:
        return self._open_pool()

    @property
    def vacancies(self) -> int:
        return max(self.pool.vacancies - len(self._waiting), 0)

    def submit(self, job: Job, task: Task) -> None:
        self._pending[task.id] = Pending(job, task)
        self._waiting.append(task.id)
        self._send_waiting()

    def collect(self) -> list[Reply]:
        """The first reply to each task. It waits a moment for one. Raises `Expired` and `WorkersLost`."""
        self.deadline.check()
        replies = []
        for outcome in self.pool.collect(min(POLL_SECONDS, self.deadline.remaining)):
            if isinstance(outcome, Reply):
                self._on_reply(outcome)
            if (pending := self._pending.get(outcome.task)) is None:
                continue
            if isinstance(outcome, Lost):
                pending.deaths += 1
                if pending.deaths == MAX_DEATHS:
                    raise WorkersLost(f"one task's worker died {MAX_DEATHS} times ({outcome.cause})")
                self._send_again(pending)
            elif isinstance(outcome.value, Exception):
                raise outcome.value
            else:
                self._longest = max(self._longest, outcome.seconds)
                del self._pending[outcome.task]
                replies.append(outcome)
        self._check_overdue()
        self._send_waiting()
        return replies

    def forget_tasks(self) -> None:
        """After an error that the caller goes on from. Their replies are ignored."""
        self._pending.clear()

    def map(self, job: Job, payloads: Sequence[Any], seconds: float = 0.0) -> Iterator[Any]:
        """Each payload's value, in order. `seconds` is how long one is expected to take."""
        values: dict[int, Any] = {}
        tasks = [Task(payload, seconds) for payload in payloads]
        unsent = deque(tasks)
        for task in tasks:
            while task.id not in values:
                while unsent and self.vacancies:
                    self.submit(job, unsent.popleft())
                values.update((reply.task, reply.value) for reply in self.collect())
            yield values.pop(task.id)

    def share(self, job: Job, payloads: Sequence[Any]) -> Iterator[Any]:
        """As `map`, but the caller does a single payload itself, and so needs no pool."""
        self.deadline.check()
        return map(job.start(WorkerId(-1, "", 0)), payloads) if len(payloads) == 1 else self.map(job, payloads)

    def _check_overdue(self) -> None:
        """Ray takes a minute to notice an unplugged host. A needless copy only wastes a slice."""
        now = time.monotonic()
        if now < self._next_check:
            return
        self._next_check = now + OVERDUE_SECONDS / 20
        for pending in self._pending.values():
            allowed = max(OVERDUE_SECONDS + pending.task.seconds, 4 * self._longest) * 2 ** (pending.copies // 2)
            if pending.sent is not None and now - pending.sent > allowed:
                self._send_again(pending)

    def _send_again(self, pending: Pending) -> None:
        if pending.sent is not None:
            pending.sent = None
            self._waiting.appendleft(pending.task.id)

    def _send_waiting(self) -> None:
        while self._waiting and (self._waiting[0] not in self._pending or self.pool.vacancies):
            if pending := self._pending.get(self._waiting.popleft()):
                pending.sent, pending.copies = time.monotonic(), pending.copies + 1
                self.pool.submit(pending.job, pending.task)

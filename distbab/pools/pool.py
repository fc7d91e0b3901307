"""What a pool is, and what goes to its workers and comes back."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from distbab.problem import memory

_task_ids = itertools.count()  # unique in the process, as pools outlive runs


@dataclass(frozen=True)
class WorkerId:
    index: int
    host: str
    pid: int


class Job(Protocol):
    """What many tasks have in common. A worker gets it once."""

    def start(self, worker: WorkerId) -> Callable[[Any], Any]:
        """The function from a task's payload to its value. It may keep work arrays and warm solvers."""


@dataclass(frozen=True)
class Task:
    payload: Any
    seconds: float = 0.0  # how long it is expected to take
    id: int = field(default_factory=_task_ids.__next__)
    memory_mib: int | None = field(default_factory=memory.given_mib)  # for a worker in another process


@dataclass(frozen=True)
class Reply:
    task: int
    worker: WorkerId
    seconds: float
    value: Any  # or the exception that the task raised


@dataclass(frozen=True)
class Lost:
    """A task whose worker died."""

    task: int
    cause: str


class WorkersLost(Exception):
    pass


class Pool(Protocol):
    """A pool may lose a task, or reply late or twice. Workers may come and go."""

    @property
    def size(self) -> int:
        """How many workers are ready."""

    @property
    def vacancies(self) -> int:
        """How many more tasks it can take now."""

    def submit(self, job: Job, task: Task) -> None: ...

    def collect(self, seconds: float) -> list[Reply | Lost]:
        """What has come in, waiting up to `seconds` for the first. May raise `WorkersLost`."""

    def close(self) -> None: ...

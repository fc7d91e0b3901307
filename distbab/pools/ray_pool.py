"""Workers on Ray actors. The pool grows with the cluster, and replaces the actors that die."""

from __future__ import annotations

import itertools
import time
import warnings
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import ray
from ray.exceptions import RayError

from distbab.pools.pool import Job, Lost, Reply, Task, WorkersLost
from distbab.pools.ray_actor import Actor, installed_version
from distbab.pools.worker import JOBS_KEPT
from distbab.problem.errors import InputError, InputWarning

START_SECONDS = 20.0  # for the first actors, before the work begins with those that there are
SECONDS_BETWEEN_COUNTS = 1.0
MAX_FAILED_STARTS = 3  # in a row, for each worker wanted


@dataclass(eq=False)
class Member:
    handle: Any
    jobs: list[int] = field(default_factory=list)  # the keys of those that it holds, the latest last


class RayPool:
    """Ray must be connected. With no `size`, there is an actor for each of the cluster's CPUs."""

    def __init__(self, size: int | None) -> None:
        self._wanted = size
        actor: Any = ray.remote(Actor)
        self._actor = actor.options(num_cpus=1, scheduling_strategy="SPREAD")
        self._numbers, self._keys = itertools.count(), itertools.count()
        self._members: list[Member] = []  # all, whatever they are doing
        self._idle: list[Member] = []
        self._calls: dict[Any, tuple[Member, int | None]] = {}  # with no task, it is starting
        self._stored: WeakKeyDictionary[Job, tuple[int, Any]] = WeakKeyDictionary()
        self._admitted = 0  # the members that take tasks
        self._failed_starts, self._refused, self._next_count, self._trouble = 0, 0, 0.0, ""
        expected = min(int(ray.available_resources().get("CPU", 0)), size or 2**31)
        give_up = time.monotonic() + START_SECONDS
        while self.size + self._refused < expected and time.monotonic() < give_up:
            self.collect(0.1)

    @property
    def size(self) -> int:
        return self._admitted

    @property
    def vacancies(self) -> int:
        return len(self._idle)

    def submit(self, job: Job, task: Task) -> None:
        if job not in self._stored:
            self._stored[job] = next(self._keys), ray.put(job)
        member, (key, stored) = self._idle.pop(0), self._stored[job]
        known, member.jobs = key in member.jobs, [*(k for k in member.jobs if k != key), key][-JOBS_KEPT:]
        self._calls[member.handle.run.remote(key, None if known else stored, member.jobs, task)] = member, task.id

    def collect(self, seconds: float) -> list[Reply | Lost]:
        self._keep_up_numbers()
        if not self._calls:
            time.sleep(seconds)
            return []
        outcomes: list[Reply | Lost] = []
        ready, others = ray.wait(list(self._calls), timeout=seconds)
        if ready and others:
            ready += ray.wait(others, num_returns=len(others), timeout=0)[0]
        for call in ready:
            member, task = self._calls.pop(call)
            try:
                answer = ray.get(call)
            except RayError as error:
                self._bury(member, error, was_starting=task is None)
                outcomes += [] if task is None else [Lost(task, self._trouble)]
                continue
            if task is None:
                self._admit(member, *answer)
            else:
                self._idle.append(member)
                outcomes.append(answer)
        return outcomes

    def close(self) -> None:
        for member in self._members:
            ray.kill(member.handle)

    def _keep_up_numbers(self) -> None:
        if time.monotonic() < self._next_count:
            return
        self._next_count = time.monotonic() + SECONDS_BETWEEN_COUNTS
        # Actors that find no free CPU wait in Ray's queue, which is what makes an autoscaler add nodes.
        wanted = self._wanted or int(ray.cluster_resources().get("CPU", 0))
        if self._failed_starts < MAX_FAILED_STARTS * max(wanted, 1):
            for _ in range(wanted - len(self._members)):
                self._members.append(member := Member(self._actor.remote(next(self._numbers))))
                self._calls[member.handle.identify.remote()] = member, None
        elif len(self._members) == self._refused:
            raise WorkersLost(f"no worker can start ({self._trouble})")

    def _admit(self, member: Member, version: str, host: str) -> None:
        self._failed_starts = 0
        if version == installed_version():
            self._idle.append(member)
            self._admitted += 1
            return
        # It stays, unused, on its CPU: a replacement would only land there again.
        self._refused += 1
        problem = f"{host} has another version of distbab ({version}, not {installed_version()})"
        if self._refused == len(self._members):
            raise InputError(f"no worker can be used: {problem}")
        warnings.warn(f"a worker is refused: {problem}", InputWarning, stacklevel=2)

    def _bury(self, member: Member, error: RayError, was_starting: bool) -> None:
        ray.kill(member.handle)
        self._members.remove(member)
        self._failed_starts += was_starting
        self._admitted -= not was_starting
        self._trouble, self._next_count = " ".join(str(error).split())[-300:], 0.0

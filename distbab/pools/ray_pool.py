"""Workers on Ray actors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayActorError

from distbab.pools.ray_actor import Actor
from distbab.problem.errors import InputError
from distbab.search.tasks import Job, Lost, Report, Task

START_SECONDS = 60


@dataclass(eq=False)
class Member:
    handle: Any
    job: Job | None = None


class RayPool:
    """Ray must be connected. By default there is an actor for each of its free CPUs."""

    def __init__(self, size: int | None, environment: dict[str, str]) -> None:
        cpus = int(ray.available_resources().get("CPU", 0))
        if not cpus or cpus < (size or 0):
            raise InputError(f"{size or 1} workers need as many free CPUs, but the Ray cluster has {cpus}")
        actor: Any = ray.remote(Actor)
        options = actor.options(num_cpus=1, scheduling_strategy="SPREAD")
        self._members = [Member(options.remote(index, environment)) for index in range(size or cpus)]
        ray.get([member.handle.ready.remote() for member in self._members], timeout=START_SECONDS)
        self._idle = list(self._members)
        self._calls: dict[Any, tuple[Member, int]] = {}
        self._stored: tuple[Job, Any] | None = None

    @property
    def size(self) -> int:
        return len(self._members)

    @property
    def vacancies(self) -> int:
        return len(self._idle)

    def submit(self, job: Job, task: Task) -> None:
        if self._stored is None or self._stored[0] is not job:
            self._stored = job, ray.put(job)
        member = self._idle.pop(0)
        call = member.handle.run.remote(None if member.job is job else self._stored[1], task)
        member.job, self._calls[call] = job, (member, task.id)

    def collect(self, seconds: float) -> list[Report | Lost]:
        outcomes: list[Report | Lost] = []
        for call in ray.wait(list(self._calls), timeout=seconds)[0] if self._calls else ():
            member, task = self._calls.pop(call)
            try:
                outcomes.append(ray.get(call))
                self._idle.append(member)
            except RayActorError as error:
                self._members.remove(member)
                outcomes.append(Lost(task, str(error).strip().splitlines()[-1]))
        return outcomes

    def close(self) -> None:
        for member in self._members:
            ray.kill(member.handle)

"""A clock that skips all waiting, and a stand-in for the `ray` module that runs by it."""

from __future__ import annotations

import heapq
import itertools
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from distbab.pools.pool import Job, Reply, Task
from distbab.pools.ray_actor import installed_version

LINK_BYTES_PER_SECOND = 1.25e9  # the head's network link: an assumption, 10 Gbit/s


class Clock:
    """The driver's CPU time, and what it has been charged or has waited. So the machine's load hardly counts."""

    def __init__(self) -> None:
        self._offset = -time.thread_time()

    def now(self) -> float:
        return time.thread_time() + self._offset

    def skip(self, seconds: float) -> None:
        self._offset += seconds

    @contextmanager
    def stopped(self) -> Iterator[float]:
        """For the simulation's own work."""
        now = self.now()
        yield now
        self._offset = now - time.thread_time()

    def in_force(self) -> Any:
        return patch.multiple(time, perf_counter=self.now, monotonic=self.now, sleep=self.skip)


@dataclass(eq=False)
class Call:
    end: float
    value: Any
    size: int = 0


def bytes_of(value: object) -> int:
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(b.raw().nbytes for b in buffers)


class SimulatedRay:
    """What `RayPool` uses of Ray, at the costs that `ray_costs.py` has measured."""

    def __init__(self, workers: int, clock: Clock, costs: dict[str, Any], run: Callable[..., Reply]) -> None:
        """`run(worker, job, is_new, task)` gives the reply, with the time that it would have taken."""
        self._workers, self._clock, self._costs, self._run = workers, clock, costs, run
        counts, seconds = zip(*((int(count), its) for count, its in costs["wait"].items()), strict=True)
        self._wait = np.interp(np.arange(workers + 1), counts, seconds)
        self._wait += np.maximum(np.arange(workers + 1) - counts[-1], 0) * seconds[-1] / counts[-1]
        self._jobs: dict[int, Job] = {}
        self._job_bytes: dict[Job, int] = {}
        self._out: list[tuple[float, int, Call]] = []
        self._ready: dict[Call, None] = {}
        self._order, self._link_free = itertools.count(), 0.0
        self.bytes, self.tasks, self.in_wait, self.in_calls = 0, 0, 0.0, 0.0
        self.lulls: list[
            tuple[float, float, int]
        ] = []  # when the driver had nothing to do: start, length, idle workers

    def cluster_resources(self) -> dict[str, int]:
        return {"CPU": self._workers}

    available_resources = cluster_resources

    def remote(self, _: type) -> Any:
        return SimpleNamespace(options=lambda **_: SimpleNamespace(remote=self._actor))

    def kill(self, _: object) -> None:
        pass

    def put(self, job: Job) -> Job:
        with self._clock.stopped():
            self._job_bytes[job] = bytes_of(job)
        self._charge(self._job_bytes[job])
        return job

    def wait(self, calls: list[Call], timeout: float, num_returns: int = 1) -> tuple[list[Call], list[Call]]:
        self._clock.skip(cost := self._wait[len(calls)])
        self.in_wait += cost
        with self._clock.stopped() as now:
            is_quiet = not self._ready and self._out
            lull = min(max(self._out[0][0] - now + 1e-9, 0), timeout) if is_quiet else 0
            if lull:
                self.lulls.append((now, lull, self._workers - len(calls)))
            while self._out and self._out[0][0] <= now + lull:
                self._ready[heapq.heappop(self._out)[2]] = None
            ready = dict.fromkeys(itertools.islice(self._ready, num_returns))
            for call in ready:
                del self._ready[call]
            others = list(itertools.filterfalse(ready.__contains__, calls)) if ready else calls
        self._clock.skip(lull)
        return list(ready), others

    def get(self, call: Call) -> Any:
        self._charge(call.size)
        self._clock.skip(call.size / LINK_BYTES_PER_SECOND)
        return call.value

    def _actor(self, index: int) -> Any:
        self._clock.skip(self._costs["asking"])

        def identify() -> Call:
            return self._begin(Call(self._clock.now() + self._costs["start"], (installed_version(), "simulated")))

        def run(key: int, job: Job | None, keep: list[int], task: Task) -> Call:
            with self._clock.stopped() as now:
                size = bytes_of(task)
                sent = size + (self._job_bytes[job] if job else 0)  # as if no two workers shared a host
                self._link_free = max(self._link_free, now) + sent / LINK_BYTES_PER_SECOND
                self._jobs[key] = job or self._jobs[key]
                reply = self._run(index, self._jobs[key], job is not None, task)
                call = Call(self._link_free + self._costs["call"] + reply.seconds, reply, bytes_of(reply))
                self.tasks += 1
                self._begin(call)
            self._charge(size)
            return call

        return SimpleNamespace(identify=SimpleNamespace(remote=identify), run=SimpleNamespace(remote=run))

    def _begin(self, call: Call) -> Call:
        heapq.heappush(self._out, (call.end, next(self._order), call))
        return call

    def _charge(self, size: int) -> None:
        """For one way of a call."""
        self._clock.skip(cost := self._costs["call"] / 2 + size * self._costs["byte"])
        self.bytes, self.in_calls = self.bytes + size, self.in_calls + cost

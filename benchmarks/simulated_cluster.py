"""The real driver and tree against simulated workers, in real time.

    python benchmarks/simulated_cluster.py neuron|input WORKERS [WORKERS ...]

It first measures, on a real worker, the nodes that tasks of each length make and leave open, and on a
real Ray, the driver's time for a call by its size. Simulated workers replay the first, and the
driver is kept busy for the second. Each number of workers gets a process of its own.
"""

from __future__ import annotations

from instances import first_job, image_sized, random_instance, started_search  # isort: skip

import heapq
import multiprocessing
import resource
import sys
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from distbab.pools.pool import Job, Lost, Reply, Task, WorkerId
from distbab.pools.ray_cluster import connected
from distbab.pools.worker import Worker
from distbab.problem.deadline import Deadline
from distbab.problem.model import Model
from distbab.relax.nodes import Nodes
from distbab.search.messages import Slice, Subtree
from distbab.search.pacing import LARGE_POOLS_TASK as TASK_SIZE
from distbab.search.tree import NODE, State
from distbab.search.worker import SearchJob

SLICES = (0.004, 0.1, 0.5, 2.0, 5.0)
SECONDS = 60.0
MOST_NODES = 2**26


@dataclass(frozen=True)
class Measured:
    rate: float  # nodes a second
    shortest: float  # a task's seconds, at least
    growth: dict[bool, list[float]]  # open nodes gained for each of SLICES, by whether it goes deepest first
    sample: Nodes
    call_seconds: float
    seconds_per_byte: float


def instance(kind: str) -> tuple[Model, SearchJob]:
    model, prop = image_sized() if kind == "neuron" else random_instance([10, *[50] * 6], 3.0, 1.5)
    return model, first_job(model, prop, kind)


def measure(job: SearchJob) -> Measured:
    worker = Worker(0)

    def run(nodes: Nodes, seconds: float, deepest: bool) -> Reply:
        return worker.run(job, Task(Slice(nodes, seconds, Deadline(), 0.0, np.inf, deepest)))

    given = run(job.roots(), 2.0, False).value.open.take(np.arange(TASK_SIZE))
    replies = {deepest: [run(given, seconds, deepest) for seconds in SLICES] for deepest in (False, True)}
    growth = {deepest: [reply.value.open.size - TASK_SIZE for reply in its] for deepest, its in replies.items()}
    longest = replies[True][-1]
    return Measured(longest.value.bounded / longest.seconds, replies[True][0].seconds, growth, given, *ray_costs())


def ray_costs() -> tuple[float, float]:
    """The CPU time of all the driver's threads, for a call that sends and gets arrays."""
    with connected("local", 1):
        import ray

        echo: Any = ray.remote(lambda arrays: arrays)
        costs = []
        for size in 100, 2**10, 2**18:
            payload, start = [np.ones(size, np.int8) for _ in Nodes._fields], time.process_time()
            for _ in range(100):
                ray.get(ray.wait([echo.remote(payload)])[0])
            costs.append((time.process_time() - start) / 100)
    return costs[1], (costs[2] - costs[1]) / (2 * len(Nodes._fields) * 2**18)


class SimulatedPool:
    def __init__(self, size: int, job: SearchJob, measured: Measured) -> None:
        self.size = self.vacancies = size
        self._measured, self._core = measured, job.formulation.core
        self._running: list[tuple[float, int, float, Task]] = []
        self._spare = measured.sample.take(
            np.arange(int(max(map(max, measured.growth.values()))) + 4 * TASK_SIZE) % TASK_SIZE
        )
        self._shape = lru_cache(8)(self._subtree)
        self.work: list[tuple[float, float]] = []
        self.bytes = 0

    def submit(self, job: Job, task: Task) -> None:
        self._spend(self._measured.call_seconds, task.payload.nodes)
        self.vacancies, seconds = self.vacancies - 1, max(task.seconds, self._measured.shortest)
        self.work.append((time.perf_counter(), time.perf_counter() + seconds))
        heapq.heappush(self._running, (self.work[-1][1], task.id, seconds, task))

    def collect(self, seconds: float) -> list[Reply | Lost]:
        time.sleep(min(seconds, max(self._running[0][0] - time.perf_counter(), 0)))
        replies: list[Reply | Lost] = []
        while self._running and self._running[0][0] <= time.perf_counter() and len(replies) < 8:
            _, _, length, task = heapq.heappop(self._running)
            replies.append(
                Reply(
                    task.id, WorkerId(task.id % self.size, "simulated", 0), length, self._explore(task.payload, length)
                )
            )
            self.vacancies += 1
        return replies

    def close(self) -> None:
        pass

    def _explore(self, task: Slice, seconds: float) -> Subtree:
        given, measured = task.nodes.size, self._measured
        made = 2 * max(int(measured.rate * seconds / 200), 1) * 100
        count = min(
            given + int(np.interp(seconds, SLICES, measured.growth[task.deepest_first])),
            made // 2 + given,
            self._spare.size,
        )
        records, ids = self._shape(given, made), np.arange(given + made - count, given + made)
        spare = self._spare._replace(id=ids, depth=task.nodes.depth.max() + records["depth"][ids])
        kept = min(task.most_returned or count, count)
        returned = Nodes(*(array[:kept] for array in spare))
        dormant = Nodes(*(array[kept:count] for array in spare.stripped()))
        self._spend(0.0, returned, records.nbytes + sum(array.nbytes for array in dormant))
        return Subtree(records, returned, dormant, 0, np.zeros((0, self._core.inputs)), made // 2, made)

    def _subtree(self, given: int, made: int) -> np.ndarray:
        records, new = np.zeros(given + made, NODE), np.arange(made)
        records["parent"][given:], records["side"][given:], records["state"][: made // 2] = (
            new // 2,
            new % 2 * 2 - 1,
            State.SPLIT,
        )
        records["depth"], records["bound"] = np.log2(1 + np.arange(given + made) / given), 1.0
        return records

    def _spend(self, seconds: float, nodes: Nodes, other_bytes: int = 0) -> None:
        size = other_bytes + sum(array.nbytes for array in nodes)
        self.bytes += size
        end = time.perf_counter() + seconds + size * self._measured.seconds_per_byte
        while time.perf_counter() < end:
            pass


def simulate(kind: str, workers: int, measured: Measured) -> None:
    model, job = instance(kind)
    search, dispatcher, tree = started_search(model, job, pool := SimulatedPool(workers, job, measured))
    marks: dict[int, tuple[float, int, float]] = {}  # by millions of nodes: the driver's seconds, the nodes, its memory
    start = time.perf_counter()

    def on_progress() -> None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        marks.setdefault(tree.size // 10**6, (time.process_time(), tree.size, peak))
        if time.perf_counter() - start > SECONDS or tree.size > MOST_NODES:
            raise StopIteration

    try:
        search.run(dispatcher, np.inf, on_progress)
    except StopIteration:
        end = time.perf_counter()
    for name, since in ("whole run", start), ("second half", (start + end) / 2):
        busy = np.diff(np.clip(pool.work, since, end)).sum() / (workers * (end - since))
        print(f"{workers} workers, {name}: {busy:.0%} efficiency")
    print(
        f"  {tree.size:,} nodes in {end - start:.0f} s, {pool.bytes / (end - start) / 1e6:.0f} MB/s through the driver"
    )
    for first, last in (1, 4), (4, 7), (7, 10):
        if first in marks and last in marks:
            seconds, nodes, _ = np.subtract(marks[last], marks[first])
            print(
                f"  {first} to {last} million nodes: {1e6 * seconds / nodes:.2f} us of the driver a node, "
                f"peak {marks[last][2]:.0f} MiB"
            )


def main() -> None:
    measured = measure(instance(sys.argv[1])[1])
    costs = f"{1e3 * measured.call_seconds:.2f} ms and {1e9 * measured.seconds_per_byte:.2f} ms a MB"
    print(f"a worker bounds {measured.rate:,.0f} nodes/s; a call costs the driver {costs}")
    print(f"tasks of {SLICES} s gain {measured.growth[True]} open nodes, deepest first", flush=True)
    for workers in sys.argv[2:]:
        process = multiprocessing.get_context("spawn").Process(
            target=simulate, args=(sys.argv[1], int(workers), measured)
        )
        process.start()
        process.join()


if __name__ == "__main__":
    main()

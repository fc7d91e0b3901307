"""A whole run on a simulated cluster, from its files to its verdict.

    python benchmarks/ray_costs.py costs.json
    python benchmarks/simulated_cluster.py costs.json NET PROP WORKERS ... [--split input] [--worker-hours 256]

The reader, the plan, the driver and the Ray pool are the real ones, on a clock that skips their waiting. Tasks that
bound neurons are really run, and last as long as their CPU time. Searches go through a made-up tree, which would take
one worker the given hours. Efficiency is those hours over all the workers' time: everything else counts as a loss.
"""

from __future__ import annotations

from instances import first_job  # isort: skip

import json
import resource
import time
from argparse import ArgumentParser
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from simulated_ray import Clock, SimulatedRay
from simulated_search import MadeUpSearch, Measured, measure, timed

from distbab.bounds.tightening import BoundSearch
from distbab.formats.sources import load_model, load_property
from distbab.plan.method import Method
from distbab.plan.plan import Plan
from distbab.plan.statistics import Statistics
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.pools.pool import Job, Reply, Task, WorkerId
from distbab.pools.shared import SharedPool
from distbab.problem.deadline import Deadline
from distbab.problem.offline import RAY_ADDRESSING, stay_offline
from distbab.problem.settings import Settings
from distbab.search.goals import FindWitness
from distbab.search.worker import SearchJob


class Workers:
    """Answers the tasks of one run."""

    def __init__(self, measured: Measured, nodes: float, tightened: list[tuple[Any, float]]) -> None:
        """`tightened` holds the results of earlier runs, whose tasks for tighter bounds are the same."""
        self._measured, self._nodes, self._tightened, self._asked = measured, nodes, tightened, 0
        self._started: dict[Job, tuple[Any, float]] = {}
        self.search: Job | None = None  # the latest
        self.seconds: dict[Job, float] = defaultdict(float)

    def run(self, index: int, job: Job, is_new: bool, task: Task) -> Reply:
        worker = WorkerId(index, "simulated", 0)
        if job not in self._started:
            self._started[job] = timed(job.start, worker)
            if isinstance(job, SearchJob):
                self.search, self._made_up = job, MadeUpSearch(job, self._measured, self._nodes)
        function, start_seconds = self._started[job]
        if job is self.search:
            value, seconds = self._made_up.run(task.payload)
        elif isinstance(job, BoundSearch):
            if self._asked == len(self._tightened):
                self._tightened.append(timed(function, task.payload))
            (value, seconds), self._asked = self._tightened[self._asked], self._asked + 1
        else:
            value, seconds = timed(function, task.payload)
        self.seconds[job] += seconds + is_new * start_seconds
        return Reply(task.id, worker, seconds + is_new * start_seconds, value)


def simulate(files: list[Path], kind: str, size: int, costs: dict[str, Any], workers: Workers, work: float) -> None:
    from distbab.pools import ray_pool

    clock, deadline = Clock(), Deadline()
    ray = SimulatedRay(size, clock, costs, workers.run)
    with clock.in_force(), patch.object(ray_pool, "ray", ray):
        statistics, method = Statistics(clock.now()), Method.of(Settings(split=kind))
        clock.skip(costs["start"])
        model = load_model(files[0])
        prop = load_property(files[1])
        cluster = Dispatcher(lambda: SharedPool(ray_pool.RayPool(None)).lease(), deadline, statistics.note_reply)
        plan = Plan(
            model.network, prop, FindWitness(model), method, cluster, Dispatcher(InlinePool, deadline), statistics
        )
        plan.run()
        end = clock.now()
    assert plan.progress.all_closed and workers.search

    began = max(sample.seconds for sample in statistics.history if sample.phase == "folding")
    at, length, idle = np.transpose(ray.lulls)
    early, late = ((length * idle)[(at >= began) & ((at > (began + end) / 2) == half)].sum() for half in (False, True))
    busy, tree = workers.seconds[workers.search], plan.progress.tree
    losses = {
        "before the last search": size * began,
        "at its start": early,
        "at its end": late,
        "waiting for the driver": size * (end - began) - busy - early - late,
        "rebuilding nodes, and idle lanes": busy - work,
    }
    print(f"{size:,} workers: unsat in {end:,.0f} s, {work / (size * end):.1%} efficiency")
    print("  lost: " + ", ".join(f"{seconds / (size * end):.1%} {name}" for name, seconds in losses.items()))
    print(
        f"  the driver: busy {1 - length.sum() / end:.0%}, in ray.wait {ray.in_wait / end:.1%}, in calls"
        f" {ray.in_calls / end:.1%}; {ray.tasks:,} tasks, {ray.bytes / end / 1e6:.0f} MB/s;"
        f" peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MiB so far"
    )
    print(f"  {tree.made:,} nodes, at most {max(s.open_nodes for s in statistics.history):,} open", flush=True)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("costs", type=Path)
    parser.add_argument("files", type=Path, nargs=2, metavar="NET PROP", help="a true property that needs a search")
    parser.add_argument("workers", type=int, nargs="+")
    parser.add_argument("--split", choices=("neuron", "input"), default="neuron")
    parser.add_argument("--worker-hours", type=float, default=256.0)
    arguments = parser.parse_args()
    stay_offline(RAY_ADDRESSING)
    costs, files, work = json.loads(arguments.costs.read_text()), arguments.files, 3600 * arguments.worker_hours
    job = first_job(load_model(files[0]), load_property(files[1]), arguments.split)
    tightened: list[tuple[Any, float]] = []
    costs["start"] += time.process_time()  # a process also imports distbab and loads kernels, as this one has
    with Clock().in_force():
        measured = measure(job)
    print(
        f"a worker bounds {measured.rate:,.0f} nodes/s, and a rebuilt node costs {measured.cold:.1f} more", flush=True
    )
    for size in arguments.workers:
        simulate(files, arguments.split, size, costs, Workers(measured, work * measured.rate, tightened), work)


if __name__ == "__main__":
    main()

"""What Ray costs a driver, on as many sleeping actors as fit in some memory.

    python benchmarks/ray_costs.py COSTS.json [--memory-gib 8] [--seconds 200]

All figures are CPU seconds, so the machine's load hardly changes them. `simulated_cluster.py` reads the file.
"""

from __future__ import annotations

import json
import os
import time
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from distbab.pools.ray_cluster import connected
from distbab.problem.deadline import Deadline

ARRAYS = 25  # in a task or a reply
MOST_CALLS = 1024
ACTORS_AT_ONCE = 8


class Sleeper:
    def echo(self, value: Any) -> Any:
        return value

    def sleep(self) -> None:
        time.sleep(3600)

    def cpu_seconds(self) -> float:
        return time.process_time()


def cost(action: Callable[[], object], repeats: int) -> float:
    """Of all the driver's threads: the median of five rounds."""
    rounds = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(repeats):
            action()
        rounds.append((time.process_time() - start) / repeats)
    return float(np.median(rounds))


def used_bytes() -> int:
    """Pages that processes share count once."""
    return sum(p.memory_full_info().pss for p in [psutil.Process(), *psutil.Process().children(recursive=True)])


def measure(most_bytes: float, starting: Deadline) -> dict[str, Any]:
    import ray

    kind: Any = ray.remote(Sleeper)
    start_actor = kind.options(num_cpus=0).remote
    busy = start_actor()

    def call(payload: object) -> None:
        ray.get(busy.echo.remote(payload))

    small, large = ([np.ones(size, np.int8) for _ in range(ARRAYS)] for size in (2**10, 2**16))
    call(large)
    costs: dict[str, Any] = {"call": cost(partial(call, small), 40)}
    costs["byte"] = (cost(partial(call, large), 20) - costs["call"]) / (2 * ARRAYS * (2**16 - 2**10))

    actors: list[Any] = []
    starts, asking, used, step = [], 0.0, used_bytes(), 0
    while not actors or (used + step < most_bytes and starting.remaining):
        start = time.thread_time()
        actors += (new := [start_actor() for _ in range(ACTORS_AT_ONCE)])
        asking += time.thread_time() - start
        starts += ray.get([actor.cpu_seconds.remote() for actor in new])
        step = used_bytes() - used
        used += step
    costs |= {"actors": len(actors), "gib": used / 2**30, "asking": asking / len(actors)}
    costs["start"] = float(np.median(starts))

    # Beyond one for each actor, calls queue behind those that sleep.
    sleeping: list[Any] = []
    done, costs["wait"] = ray.put(None), {}
    for count in sorted({1, 16, len(actors), 256, MOST_CALLS}):
        sleeping += [actors[i % len(actors)].sleep.remote() for i in range(len(sleeping), count)]
        time.sleep(0.5)
        first = cost(partial(ray.wait, [*sleeping, done], timeout=1), 20)
        others = cost(partial(ray.wait, sleeping, num_returns=count, timeout=0), 20)
        costs["wait"][count] = (first + others) / 2
    return costs


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--memory-gib", type=float, default=8.0)
    parser.add_argument("--seconds", type=float, default=200.0, help="after which no more actors are started")
    arguments = parser.parse_args()
    os.environ.setdefault("RAY_worker_niceness", "0")  # Ray's 15 starves them on a busy machine
    with connected("local", 4):
        costs = measure(arguments.memory_gib * 2**30, Deadline(arguments.seconds))
    arguments.out.write_text(json.dumps(costs, indent=1))
    print(f"{costs['actors']} actors in {costs['gib']:.1f} GiB, each started in {costs['start']:.2f} s")
    print(f"a call: {1e3 * costs['call']:.2f} ms, and {1e9 * costs['byte']:.2f} ms a MB")
    for count, seconds in costs["wait"].items():
        print(f"ray.wait on {count} calls: {1e3 * seconds:.3f} ms")


if __name__ == "__main__":
    main()

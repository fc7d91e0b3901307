"""The batched dual against NumPy's float32 matrix product, and two threads against one.

    python benchmarks/kernels.py [NET PROP]

By default it uses a seeded random network. Run it on a quiet machine.
"""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from distbab.branching.worst_case import WorstCase
from distbab.formats.sources import load_model, load_property
from distbab.native.lanes import lane_count
from distbab.pools.threads import ThreadPool
from distbab.problem.deadline import Deadline
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.relax.cases import Cases
from distbab.relax.crew import Crew
from distbab.relax.dual import WARM, Dual, cold_start
from distbab.relax.dual_kernels import Batch
from distbab.relax.fold import Folding
from distbab.search.dispatch import Dispatcher
from distbab.search.driver import Search
from distbab.search.goals import FindWitness
from distbab.search.ledger import Ledger
from distbab.search.tasks import Job, Pool

SEARCH_SECONDS = 6.0


def random_instance() -> tuple[Model, Property]:
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(m, n)) / np.sqrt(n), np.zeros(m)) for n, m in pairwise([784, 256, 256, 256, 1])]
    centre = rng.random(784)
    return load_model(layers), Property.ball(centre, 0.03).outputs_satisfy([[1]], [1.5])


def dual_job(model: Model, prop: Property) -> Job:
    region = prop.regions[0]
    folding = Folding(model.network, region, Crew(1, Deadline()))
    folding.sweep()
    cases = Cases.of(list(region.cases[:62]), region.on_outputs)
    return Job(folding.core(cases.rows), cases, "dual", WorstCase())


def best_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def product_rate(rows: int, inner: int, columns: int) -> float:
    a, b = np.ones((rows, inner), np.float32), np.ones((inner, columns), np.float32)
    return 2 * rows * inner * columns / best_seconds(lambda: a @ b)


def dual_rate(job: Job) -> float:
    """Counts only the multiply-adds on the core's non-zero weights, but all the time."""
    core, count = job.core, 512
    dual, case = Dual(core, job.cases.roles), np.zeros(count, np.int64)
    phase = np.zeros((count, core.neurons), np.int8)
    batch = Batch(np.full(count, -1), np.ones(count), case, phase, cold_start(core, dual.roles[case]))
    seconds = best_seconds(lambda: dual.descend(batch, np.full(count, -np.inf), WARM))
    return 2 * len(core.matrix.values) * (2 * WARM.steps + 1) * count / seconds


def search_rate(model: Model, job: Job, pool: Pool, seconds: float = SEARCH_SECONDS) -> float:
    ledger, cases = Ledger(None, time.monotonic()), np.arange(len(job.cases))
    workers = Dispatcher(pool, ledger, Deadline())
    search = Search(job, cases, ledger, FindWitness(model), lambda _: None, Deadline())
    search.start(np.full(len(cases), np.inf))
    search.run(workers, 1.0, lambda: None)  # until the frontier can fill the batches
    nodes, start = search.bounded, search.seconds
    search.run(workers, seconds, lambda: None)
    pool.close()
    return (search.bounded - nodes) / (search.seconds - start)


def main() -> None:
    model, prop = (load_model(sys.argv[1]), load_property(sys.argv[2])) if sys.argv[1:] else random_instance()
    job = dual_job(model, prop)
    core = job.core
    print(f"core: {core.inputs} inputs, {core.neurons} neurons, {len(core.matrix.values):,} weights")
    peak, shaped = (
        product_rate(2048, 2048, 2048),
        product_rate(core.neurons, core.size, lane_count(np.float32)),
    )
    dual = dual_rate(job)
    print(f"NumPy float32 product: {peak / 1e9:.0f} GFLOP/s square, {shaped / 1e9:.0f} in the core's shape")
    print(f"batched dual: {dual / 1e9:.0f} GFLOP/s, {dual / max(peak, shaped):.0%} of NumPy's best")
    one, two = (search_rate(model, job, ThreadPool(workers)) for workers in (1, 2))
    print(f"search: {one:,.0f} nodes/s on one thread, {two:,.0f} on two, {two / one:.2f} times as fast")


if __name__ == "__main__":
    main()

"""The batched dual against NumPy's float32 matrix product, and two threads against one.

python benchmarks/kernels.py [NET PROP]
"""

from __future__ import annotations

from instances import first_job, image_sized, nodes_per_second  # isort: skip

import sys
import timeit

import numpy as np

from distbab.bounds.dual import WARM, Dual, cold_start
from distbab.bounds.dual_kernels import Batch
from distbab.formats.sources import load_model, load_property
from distbab.native.lanes import lane_count
from distbab.pools.threads import ThreadPool
from distbab.search.worker import SearchJob


def product_rate(rows: int, inner: int, columns: int) -> float:
    a, b = np.ones((rows, inner), np.float32), np.ones((inner, columns), np.float32)
    return 2 * rows * inner * columns / min(timeit.repeat(lambda: a @ b, number=1))


def dual_rate(job: SearchJob) -> float:
    """Counts only the multiply-adds on the core's non-zero weights, but all the time."""
    core, count = job.formulation.core, 512
    dual, case = Dual(core, job.formulation.cases.roles), np.zeros(count, np.int64)
    phase = np.zeros((count, core.neurons), np.int8)
    batch = Batch.at_root(np.full(count, -1), np.ones(count), case, phase, cold_start(core, dual.roles[case]))
    seconds = min(timeit.repeat(lambda: dual.descend(batch, np.full(count, -np.inf), WARM), number=1))
    return 2 * len(core.matrix.values) * (2 * WARM.steps + 1) * count / seconds


def main() -> None:
    model, prop = (load_model(sys.argv[1]), load_property(sys.argv[2])) if sys.argv[1:] else image_sized()
    job = first_job(model, prop)
    core = job.formulation.core
    print(f"core: {core.inputs} inputs, {core.neurons} neurons, {len(core.matrix.values):,} weights")
    square, shaped = product_rate(2048, 2048, 2048), product_rate(core.neurons, core.size, lane_count(np.float32))
    dual = dual_rate(job)
    print(f"NumPy float32 product: {square / 1e9:.0f} GFLOP/s square, {shaped / 1e9:.0f} in the core's shape")
    print(f"batched dual: {dual / 1e9:.0f} GFLOP/s, {dual / max(square, shaped):.0%} of NumPy's best")
    one, two = (nodes_per_second(model, job, ThreadPool(workers), 6) for workers in (1, 2))
    print(f"search: {one:,.0f} nodes/s on one thread, {two:,.0f} on two, {two / one:.2f} times as fast")


if __name__ == "__main__":
    main()

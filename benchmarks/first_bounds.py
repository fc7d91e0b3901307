"""The first bounds of one instance on two Ray actors, against one.

python benchmarks/first_bounds.py NET PROP
"""

from __future__ import annotations

import instances  # noqa: F401  isort: skip

import sys
import time

from distbab.bounds import backward_passes
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.formats.sources import load_model, load_property
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.pools.pool import Pool
from distbab.pools.ray_cluster import connected
from distbab.problem.deadline import Deadline


def seconds_on(pool: Pool) -> float:
    """The second of two runs, as the first includes the actors' start."""
    model = load_model(sys.argv[1])
    prop = model.fitted(load_property(sys.argv[2]))
    here, cluster = Dispatcher(InlinePool, Deadline()), Dispatcher(lambda: pool, Deadline())
    for _ in range(2):
        start = time.perf_counter()
        NeuronBounds(model.searched(prop).network, prop.regions[0], here, cluster=cluster, prunes=True).propagate()
    seconds = time.perf_counter() - start
    pool.close()
    return seconds


if __name__ == "__main__":
    backward_passes.SECONDS_FOR_CLUSTER = 0  # so that the driver's own core does not count as a worker
    with connected("local", 2):
        from distbab.pools.ray_pool import RayPool

        one, two = (seconds_on(RayPool(size)) for size in (1, 2))
    print(f"{one:.1f} s on one actor, {two:.1f} s on two: {one / two:.2f} times as fast")

"""One backward pass for each of a layer's neurons, spread over the workers."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from distbab.bounds import backward
from distbab.bounds.core import Graph
from distbab.native.kernel import kernel
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import WorkerId
from distbab.problem import memory

SECONDS_PER_TASK = 0.02
SECONDS_FOR_CLUSTER = 1.0  # of a layer's passes on one core, from which the whole pool is worth starting
CLUSTER_TASKS = 4  # how much longer a task is there, as each costs a message
_NO_SENSITIVITY = np.zeros((0, 0))
_tighten_neurons = kernel(backward.tighten_neurons)


@dataclass(frozen=True, eq=False)
class BackwardPasses:
    """A `Job`. A payload is some neurons of the layer, and its value is their bounds."""

    graph: Graph
    layer: int
    lower: np.ndarray
    upper: np.ndarray

    def start(self, worker: WorkerId) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        lower, upper = self.lower.copy(), self.upper.copy()

        def bound(neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            work = backward.Work.of_this_thread(self.graph.matrix.height)
            memory.expect_scattered_writes(work.coefficients)
            _tighten_neurons(self.graph, self.layer, neurons, lower, upper, work, _NO_SENSITIVITY)
            return lower[neurons], upper[neurons]

        return bound

    def spread(
        self, neurons: np.ndarray, workers: Dispatcher, cluster: Dispatcher
    ) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
        """Parts of `neurons`, with their bounds. What a pass costs depends on its receptive field, so two are timed.

        Parts are whole passes, so the bounds do not depend on the clock.
        """
        each, bound, seconds = backward.LANES // 2, self.start(WorkerId(-1, "", 0)), np.inf
        for _ in range(2):
            if len(neurons):
                start, first = time.perf_counter(), len(neurons) // (2 * each) * each
                middle = slice(first, first + each)
                yield neurons[middle], bound(neurons[middle])
                seconds, neurons = min(seconds, time.perf_counter() - start), np.delete(neurons, middle)
        if not len(neurons):
            return
        memory.release(backward.Work.of_this_thread(self.graph.matrix.height).values)  # the workers have their own
        is_long = seconds * len(neurons) / each > SECONDS_FOR_CLUSTER and cluster is not workers
        size = each * max(int(SECONDS_PER_TASK * (CLUSTER_TASKS if is_long else 1) / seconds), 1)
        parts = [neurons[first : first + size] for first in range(0, len(neurons), size)]
        yield from zip(parts, (cluster if is_long else workers).share(self, parts), strict=True)

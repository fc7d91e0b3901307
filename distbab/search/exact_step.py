"""When a node is worth HiGHS's time."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distbab.relax.nodes import Nodes, Relaxation
from distbab.search.relaxations import make_relaxation
from distbab.search.tasks import Job

STALLS = 3
SHARE = 0.02  # of the time, for as long as HiGHS closes nothing
REWARD = 3  # solves earned by each node that it closes
HEAD_START = 0.02  # seconds


class ExactStep:
    """A node that its rule declines always goes to HiGHS. Stalled ones do while that pays."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._solver: Relaxation | None = None
        self._credit = HEAD_START
        # A first solve, until one has been measured.
        self._seconds_each = 2e-3 + 3e-8 * job.core.neurons * len(job.core.matrix.values)

    def select(self, nodes: Nodes, seconds_elsewhere: float) -> np.ndarray:
        self._credit += SHARE * seconds_elsewhere
        chosen = ~nodes.has_split
        stalled = np.flatnonzero(nodes.stalls >= STALLS)
        affordable = max(int(self._credit / self._seconds_each), 0)
        chosen[stalled[np.argsort(-nodes.stalls[stalled])[:affordable]]] = True
        return chosen

    @contextmanager
    def timed(self, count: int) -> Iterator[Relaxation]:
        start = time.perf_counter()
        self._solver = self._solver or make_relaxation("highs", self._job)
        yield self._solver
        seconds = time.perf_counter() - start
        self._credit -= seconds
        self._seconds_each = seconds / count

    def reward(self, closed: int) -> None:
        self._credit += REWARD * closed * self._seconds_each

"""How many nodes and how much time a task gets, so that neither the workers nor the driver wait."""

from __future__ import annotations

from typing import NamedTuple

from distbab.search.messages import Subtree

MIN_SLICE, MAX_SLICE = 0.004, 1.0  # between these, a slice is a tenth of the time so far
MIN_TASK = 256  # nodes
SMALL_POOL = 8  # workers
SLICE_PER_WORKER = 0.02  # several times what a task costs the driver
LARGE_POOLS_TASK = 32


class Portion(NamedTuple):
    nodes: int
    seconds: float
    deepest_first: bool
    most_returned: int | None


class Pacing:
    def __init__(self) -> None:
        self._ample, self._sparing = MIN_TASK, LARGE_POOLS_TASK

    def portion(self, elapsed: float, workers: int, running: int, nodes_each: int) -> Portion:
        """`nodes_each` is how many open nodes there are for each idle worker."""
        seconds = min(max(elapsed / 10, MIN_SLICE), MAX_SLICE)
        if workers <= SMALL_POOL:
            return Portion(min(nodes_each, self._ample), seconds, False, None)
        # The driver is the limit here: tasks are long, and few nodes travel with their warm starts.
        # While nodes are scarce, tasks come back sooner to share out theirs.
        plenty = nodes_each >= LARGE_POOLS_TASK
        seconds = max(seconds, SLICE_PER_WORKER * running * (1 if plenty else 0.5))
        return Portion(min(nodes_each, self._sparing), seconds, running > SMALL_POOL, 4 * self._sparing)

    def learn(self, subtree: Subtree) -> None:
        self._ample = max(MIN_TASK, subtree.bounded // 2)
        ran_dry = not subtree.open.size
        self._sparing = min(2 * self._sparing, MIN_TASK) if ran_dry else max(self._sparing - 1, LARGE_POOLS_TASK)

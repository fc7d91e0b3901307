"""How many nodes and how much time a task gets, so that neither the workers nor the driver wait."""

from __future__ import annotations

from typing import NamedTuple

from distbab.search.frontier import BoundedFrontier
from distbab.search.messages import Subtree

MIN_SLICE, MAX_SLICE = 0.004, 1.0  # between these, a slice is a tenth of the time so far
MIN_TASK = 256  # nodes
SMALL_POOL = 8  # workers

# In a larger pool:
SLICE_PER_WORKER = 0.01  # at least: more than a task costs the driver
LONG_SLICE = 60.0  # in place of MAX_SLICE
PLENTY = 128  # open nodes in a task, for a long slice
WARM_NODES = 2**15  # that travel with their warm starts, for all the workers together
RESERVE = 1 / 16  # tasks for each worker, kept for those that run dry


class Portion(NamedTuple):
    awake: int
    dormant: int  # for the worker to rebuild
    seconds: float
    deepest_first: bool
    most_returned: int | None
    is_sample: bool = False  # of the awake nodes, and not the worst


class Pacing:
    def __init__(self) -> None:
        self._ample = MIN_TASK

    def portion(
        self, frontier: BoundedFrontier, workers: int, idle: int, running: int, elapsed: float, left: float
    ) -> Portion:
        """`left` is the time until all tasks should be back."""
        seconds = min(max(elapsed / 10, MIN_SLICE), MAX_SLICE)
        if workers <= SMALL_POOL:
            return Portion(min(-(-frontier.size // idle), self._ample), 0, seconds, False, None)
        # The driver is the limit here. A task goes on with an earlier dive's open nodes, small and large together,
        # so that it seldom runs dry. While nodes are scarce, tasks come back sooner to share out theirs.
        parts, warm = idle + int(RESERVE * workers), max(WARM_NODES // workers, 1)
        awake, dormant = min(-(-frontier.awake.size // parts), warm), -(-frontier.dormant_count // parts)
        long = min(elapsed / 10, LONG_SLICE) * min((awake + dormant) / PLENTY, 1)
        seconds = max(seconds, min(max(long, SLICE_PER_WORKER * running), left))
        return Portion(awake, dormant, seconds, running > SMALL_POOL, warm, is_sample=True)

    def learn(self, subtree: Subtree) -> None:
        self._ample = max(MIN_TASK, subtree.bounded // 2)

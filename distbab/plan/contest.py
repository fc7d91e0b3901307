"""Rivals try the leader's cases in between its turns. One that ends first, or gets well ahead, takes over."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext

import numpy as np

from distbab.plan import strategy
from distbab.plan.method import Method
from distbab.plan.progress import Progress, SearchProgress
from distbab.plan.rivals import Rival, Standing
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import Reply, WorkerId
from distbab.problem import memory
from distbab.problem.evidence import Record
from distbab.search.driver import Output, Search, renumbered
from distbab.search.tree import Tree

LEAST_SECONDS_AHEAD = 0.9  # of a trial, before its gap counts
MEMORY_SHARE = 0.125  # of what is left, for a trial's records


class Trial:
    """A rival's search. A run's tree and proof hold one search at a time, so it keeps its own until it takes over."""

    def __init__(
        self, method: Method, start: Callable[[Method, Output], Search], on_points: Callable[[np.ndarray], None],
        proves: bool,
    ) -> None:  # fmt: skip
        self.method, self.worker_nodes, self._held_bytes = method, Counter[WorkerId](), 0
        self._tree, self._branches = Tree(), 0
        self._records: list[Record] = []
        self.search = start(method, Output(self._tree, self if proves else None, nullcontext(), self._count, on_points))
        self.standing = Standing(self.search.gap)

    @property
    def can_go_on(self) -> bool:
        return self.search.can_go_on and self._held_bytes < MEMORY_SHARE * memory.available()

    def run(self, workers: Dispatcher, seconds: float, on_progress: Callable[[], None]) -> None:
        search, share, start = self.search, self.search.open_share, self.search.seconds
        search.run(workers, seconds, on_progress)
        rate = (share - search.open_share) / (search.seconds - start)
        self.standing = Standing(search.gap, search.seconds, search.open_share / rate if rate > 0 else math.inf)

    def write(self, records: Iterable[Record]) -> None:
        for item in records:
            self._records.append(item)
            self._held_bytes += sum(array.nbytes for array in item.arrays.values())

    def _count(self, reply: Reply) -> None:
        self._branches += reply.value.branches
        self.worker_nodes[reply.worker] += reply.value.bounded

    def hand_over(self, progress: Progress) -> list[Record]:
        """It becomes the search under way, as if from a checkpoint. Returns its part of the proof."""
        nodes, first, search = self._tree.records.copy(), progress.tree.size, self.search
        nodes["parent"][nodes["parent"] >= 0] += first
        ids = progress.tree.extend(nodes)
        progress.tree.dropped += self._tree.dropped
        progress.branches += self._branches
        progress.search = SearchProgress(search.case_ids, search.core.origin, search.form, first)
        return [renumbered(item, ids) for item in self._records]


class Contest:
    def __init__(self, leader: Search, rivals: list[Rival], new_trial: Callable[[Method], Trial]) -> None:
        self._leader, self._at_start, self._new_trial = leader, Standing(leader.gap), new_trial
        self._rivals = dict(enumerate(rivals))
        self._trials: dict[int, Trial] = {}

    @property
    def end_of_turn(self) -> float:
        """In the leader's seconds. A turn ends by waiting for every worker, so they double."""
        now = self._leader.seconds
        ends = [max(rival.head_start, 2 * now, strategy.LEAST_SEARCH_SECONDS) for rival in self._rivals.values()]
        return min(ends, default=math.inf)

    def challenge(self, workers: Dispatcher, on_progress: Callable[[], None]) -> Trial | None:
        """Gives each rival the time that it is due. Returns one that should take over."""
        for index in list(self._rivals):
            try:
                if winner := self._give_time(index, workers, on_progress):
                    return winner
            except memory.OverBudget:  # the leader can do without it
                workers.forget_tasks()
                self._drop(index)
        return None

    def _give_time(self, index: int, workers: Dispatcher, on_progress: Callable[[], None]) -> Trial | None:
        """In stretches that double, as each may change what it is due."""
        rival, trial = self._rivals[index], self._trials.get(index)
        while self._leader.can_go_on and (owed := self._seconds_owed(rival, trial)) > 0:
            trial = self._trials[index] = trial or self._new_trial(rival.method)
            trial.run(workers, min(owed, max(trial.search.seconds, rival.first_look or owed)), on_progress)
            if self._takes_over(trial.search, rival):
                return trial
            if not (trial.can_go_on and rival.promising_share):
                self._drop(index)
                break
        return None

    def _drop(self, index: int) -> None:
        del self._rivals[index]
        self._trials.pop(index, None)

    def _seconds_owed(self, rival: Rival, trial: Trial | None) -> float:
        standing = trial.standing if trial else self._at_start
        return rival.seconds_due(standing, self._leader.gap, self._leader.seconds) - standing.seconds

    def _takes_over(self, search: Search, rival: Rival) -> bool:
        if not search.open_count:
            return bool(self._leader.open_cases & ~search.undecided_cases)
        is_ahead = search.seconds >= LEAST_SECONDS_AHEAD and strategy.is_gaining(self._leader.gap, search.gap)
        return is_ahead and rival.may_lead

"""The driver's loop for one job: hand out open nodes, and merge what comes back into the tree."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.relax.nodes import Nodes
from distbab.search.frontier import Frontier
from distbab.search.goals import Goal
from distbab.search.ledger import Ledger
from distbab.search.relaxations import root_nodes
from distbab.search.tasks import Job, Lost, Pool, Report, Task
from distbab.search.tree import State

MIN_SLICE, MAX_SLICE = 0.004, 0.3  # seconds; between them, a tenth of the time so far
MIN_TASK = 256  # nodes
FRONTIER_BYTES = 2**30
MAX_LOSSES = 3

_task_ids = itertools.count()  # a pool may still report on the tasks of an earlier search


class WorkersLost(Exception):
    pass


class Search:
    """A task's nodes stay open until its first report is merged. Later ones are dropped."""

    def __init__(
        self, job: Job, case_ids: np.ndarray, bounds: np.ndarray, ledger: Ledger, goal: Goal,
        offer: Callable[[np.ndarray], None], deadline: Deadline,
    ) -> None:  # fmt: skip
        """`case_ids` are the job's cases in the whole property, and `bounds` what is known of them."""
        self._job, self._case_ids, self._ledger = job, case_ids, ledger
        self._goal, self._offer, self._deadline = goal, offer, deadline
        roots = root_nodes(job)
        shared = roots.size < len(case_ids)
        roots.bound[:] = bounds.max() if shared else bounds
        roots.id[:] = ledger.tree.add(roots.size, case=-1 if shared else case_ids, bound=roots.bound)
        self._frontier = Frontier(roots)
        self._running: dict[int, Nodes] = {}
        self._task_size, self._losses = MIN_TASK, 0
        self.undecided_cases = 0
        self.leaf_bound = -math.inf  # over the leaves that are not open
        self.seconds = 0.0
        self.bounded = 0

    @property
    def _open(self) -> list[Nodes]:
        return [self._frontier.nodes, *self._running.values()]

    @property
    def open_count(self) -> int:
        return sum(nodes.size for nodes in self._open)

    @property
    def open_share(self) -> float:
        return float(sum(nodes.share.sum() for nodes in self._open))

    @property
    def open_cases(self) -> int:
        return int(np.bitwise_or.reduce(np.concatenate([nodes.cases for nodes in self._open])))

    @property
    def bound(self) -> float:
        """On the value of every case of the job."""
        # Clipping a box discards points that are only known to be below the cutoff.
        clipped = np.nextafter(self._goal.cutoff, -np.inf) if self._job.relaxation == "refold" else -np.inf
        return float(
            max(
                self.leaf_bound,
                clipped,
                *(nodes.bound.max(initial=-np.inf) for nodes in self._open),
            )
        )

    def run(self, pool: Pool, seconds: float, on_progress: Callable[[], None]) -> None:
        """Search until nothing is open, the goal is reached, or the budget or `seconds` are spent."""
        start, before = time.perf_counter(), self.seconds
        while not self._goal.reached:
            self._deadline.check()
            self.seconds = before + time.perf_counter() - start
            in_time = self.seconds - before < seconds
            while in_time and pool.vacancies and self._has_work():
                self._start_task(pool)
            if not pool.size:
                raise WorkersLost("no worker is left")
            if not self._running and not (in_time and self._has_work()):
                return
            for outcome in pool.collect(min(0.1, self._deadline.remaining)):
                if outcome.task in self._running:
                    self._merge(outcome) if isinstance(outcome, Report) else self._take_back(outcome)
            on_progress()

    def supersede(self) -> None:
        self._ledger.tree.set(self._frontier.nodes.id, state=State.SUPERSEDED)

    def _has_work(self) -> bool:
        budget = self._ledger.branches_left
        if budget is None or not self._frontier.size:
            return bool(self._frontier.size)
        nodes = self._frontier.nodes
        return not self._running and (budget > 0 or not nodes.has_split.all() or nodes.bound.max() < self._goal.cutoff)

    def _start_task(self, pool: Pool) -> None:
        frontier, budget = self._frontier, self._ledger.branches_left
        deepest = frontier.size * frontier.node_bytes > FRONTIER_BYTES
        count = min(-(-frontier.size // pool.vacancies), self._task_size) if budget is None else frontier.size
        task = Task(
            id=next(_task_ids),
            nodes=frontier.pop(count, deepest),
            seconds=min(max(self.seconds / 10, MIN_SLICE), MAX_SLICE),
            deadline=self._deadline,
            cutoff=self._goal.cutoff,
            target=self._goal.target,
            deepest_first=deepest,
            max_branches=budget,
        )
        self._running[task.id] = task.nodes
        pool.submit(self._job, task)

    def _take_back(self, lost: Lost) -> None:
        self._frontier.push(self._running.pop(lost.task))
        self._losses += 1
        if self._losses > MAX_LOSSES:
            raise WorkersLost(lost.cause)

    def _merge(self, report: Report) -> None:
        given, tree, core = self._running.pop(report.task), self._ledger.tree, self._job.core
        old, new = report.records[: given.size], report.records[given.size :].copy()
        ids = np.concatenate([given.id, tree.size + np.arange(len(new))])
        # The tree speaks of the network's variables and the user's coordinates.
        on_input = new["variable"] < core.inputs
        inputs = new["variable"][on_input]
        new["point"][on_input] = core.middle[inputs] + core.radius[inputs] * new["point"][on_input]
        new["variable"], new["parent"] = core.origin[new["variable"]], ids[new["parent"]]
        new["case"] = np.where(new["case"] < 0, -1, self._case_ids[new["case"]])
        tree.extend(new)
        tree.set(given.id, state=old["state"], bound=old["bound"])
        bounded = old["relaxation"] != 0
        tree.set(
            given.id[bounded],
            **{name: old[name][bounded] for name in ("relaxation", "worker", "seconds")},
        )

        is_leaf = report.records["state"] >= State.CLOSED
        self.leaf_bound = max(self.leaf_bound, float(report.records["bound"][is_leaf].max(initial=-np.inf)))
        self.undecided_cases |= report.undecided_cases
        self._frontier.push(report.open._replace(id=ids[report.open.id]))
        self._task_size = max(MIN_TASK, report.bounded // 2)
        self.bounded += report.bounded
        self._ledger.credit(report)
        self._offer(report.points)

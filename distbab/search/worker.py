"""The worker's loop: bound and branch below a task's nodes until its slice ends."""

from __future__ import annotations

import os
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from distbab.attack.heuristic import Scout
from distbab.bounds.cases import first_case
from distbab.branching.rule import Cuts, View
from distbab.branching.worst_case import widest_triangle
from distbab.native.lanes import lane_count
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.evidence import Evidence, record
from distbab.relax.dual import DualRelaxation
from distbab.relax.nodes import NO_SPLIT, Bounded, Nodes, Relaxation
from distbab.relax.table import make_relaxation
from distbab.search.frontier import Frontier
from distbab.search.highs_budget import STALLS, ExactBudget
from distbab.search.tasks import Errand, Job, Reply, Report, Service, Task, WorkerId
from distbab.search.tree import RELAXATIONS, State, Tree

BATCH_SECONDS = 0.05
MAX_BATCH = 512
JOBS_KEPT = 3
STALL = 0.01  # a split stalls if it closes less than this share of the gap to the cutoff


class Worker:
    """Keeps the warm solver state of its latest jobs, and nothing else, between tasks."""

    def __init__(self, index: int) -> None:
        self.id = WorkerId(index, os.uname().nodename, os.getpid())
        self._tools: dict[Job | Service, Callable[[Any], Any]] = {}

    def run(self, job: Job | Service, task: Task | Errand) -> Reply:
        """An exception becomes the reply's value, for the task's owner to raise."""
        start = time.perf_counter()
        try:
            tool = self._tools.pop(job, None)
            while len(self._tools) >= JOBS_KEPT:
                del self._tools[next(iter(self._tools))]
            tool = self._tools[job] = tool or (
                Explorer(job, self.id).run if isinstance(job, Job) else job.start(self.id)
            )
            value = tool(task if isinstance(task, Task) else task.payload)
        except BaseException as error:
            # A panic in a solver written in Rust is no Exception, and cannot travel between processes.
            value = error if isinstance(error, Exception) else RuntimeError(f"a worker was stopped by {error!r}")
            value.add_note("".join(traceback.format_tb(error.__traceback__)))
        return Reply(task.id, self.id, time.perf_counter() - start, value)


class Explorer:
    def __init__(self, job: Job, worker: WorkerId) -> None:
        self.job, self._worker = job, worker
        self._random = np.random.default_rng([job.seed, worker.index])
        self._relaxation = make_relaxation(job.relaxation, job)
        self._dual = self._relaxation if isinstance(self._relaxation, DualRelaxation) else None
        self._highs: Relaxation | None = None
        self._budget = ExactBudget(job)
        self._scout = Scout(job, self._random)
        self._batch = self._relaxation.least_batch

    def run(self, task: Task) -> Report:
        start = time.perf_counter()
        self._task, self._tree, self._undecided, self._bounded = task, Tree(), 0, 0
        frontier = self._frontier = Frontier(task.nodes._replace(id=self._add_given(task.nodes)))
        self._evidence: Evidence = [] if self.job.prove else None
        branches = 0
        if task.max_branches is not None:  # the worst leaf is known only once all are bounded
            nodes = frontier.pop(frontier.size)
            planned, others = nodes.take(nodes.has_split), nodes.take(~nodes.has_split)
            frontier.push(Nodes.join([planned, self._bound_and_plan(others)]))
        while frontier.size and not self._scout.has_news:
            before = time.perf_counter()
            nodes = self._close_refuted(frontier.pop(self._batch_size(), task.deepest_first))
            steps = int(nodes.has_split.sum())
            if task.max_branches is not None and branches + steps > task.max_branches:
                frontier.push(nodes)
                break
            branches += steps
            frontier.push(self._bound_and_plan(self._split(nodes)))
            now = time.perf_counter()
            fitting = int(nodes.size * BATCH_SECONDS / (now - before))
            self._batch = min(max(fitting, self._relaxation.least_batch), MAX_BATCH)
            if now - start > task.seconds or not task.deadline.remaining:
                break
        points = self._scout.finish(task.target, time.perf_counter() - start if frontier.size else 0)
        returned = frontier.pop(task.most_returned or frontier.size)
        return Report(
            self._tree.records, returned, frontier.nodes.stripped(), self._undecided, points, branches, self._bounded,
            self._evidence,
        )  # fmt: skip

    def _batch_size(self) -> int:
        task = self._task
        if task.max_branches is not None:  # each branching step goes to the worst open leaf
            return 1
        if task.deepest_first:  # a dive leaves a batch of open nodes at every level
            return min(self._batch, max(task.nodes.size // 2, self._relaxation.least_batch))
        return self._batch

    def _add_given(self, nodes: Nodes) -> np.ndarray:
        return self._tree.add(nodes.size, bound=nodes.bound, case=first_case(nodes.cases))

    def _split(self, nodes: Nodes) -> Nodes:
        """Make all the planned cuts. A node with none, such as a root, stands for itself."""
        done = []
        while (cutting := nodes.has_split).any():
            if not cutting.all():
                done.append(nodes.take(~cutting))
                nodes = nodes.take(cutting)
            self._tree.set(nodes.id, state=State.SPLIT)
            children = nodes.children(self.job.core.inputs)
            children.id[:] = self._tree.add(
                children.size,
                parent=children.id,
                case=np.tile(self._tree.records["case"][nodes.id], 2),
                variable=np.tile(nodes.cut_variable[:, 0], 2),
                point=np.tile(nodes.cut_point[:, 0], 2),
                side=np.repeat([-1, 1], nodes.size),
                bound=children.bound,
                depth=children.depth,
                worker=self._worker.index,
            )
            if self._evidence is not None:
                cut = {"variable": nodes.cut_variable[:, 0], "point": nodes.cut_point[:, 0]}
                self._evidence.append(record("split", node=nodes.id, children=children.id.reshape(2, -1), **cut))
            nodes = children
        return Nodes.join([*done, nodes]) if done else nodes

    def _bound_and_plan(self, nodes: Nodes) -> Nodes:
        """Returns the nodes that stay open, each with its next cuts unless time ran out first."""
        if not nodes.size:
            return nodes
        start, parents_bound, deadline = time.perf_counter(), nodes.bound.copy(), self._task.deadline
        self._bounded += nodes.size
        with suppress(Expired):
            nodes, kept = self._apply(self._relaxation, nodes, deadline)
            with np.errstate(invalid="ignore"):
                stalled = parents_bound[kept] - nodes.bound < STALL * (nodes.bound - self._task.cutoff)
            nodes.stalls[:] = (nodes.stalls + 1) * stalled
            if not self._relaxation.exact:
                self._budget.earn(time.perf_counter() - start)
                nodes = self._exact_step(nodes, ~nodes.has_split, deadline)
                with suppress(Expired):
                    allowed = deadline.within(2 * self._budget.seconds)
                    nodes = self._exact_step(nodes, self._budget.affordable(nodes), allowed)
            if (stuck := ~nodes.has_split).any():
                self._tree.set(nodes.id[stuck], state=State.UNDECIDED)
                self._undecided |= int(np.bitwise_or.reduce(nodes.cases[stuck]))
                nodes = nodes.take(~stuck)
        return nodes

    def _exact_step(self, nodes: Nodes, chosen: np.ndarray, deadline: Deadline) -> Nodes:
        """Bound the chosen nodes again, with HiGHS."""
        if not chosen.any():
            return nodes
        start, left = time.perf_counter(), nodes.take(chosen)
        count = left.size
        try:
            self._highs = self._highs or make_relaxation("highs", self.job)
            left, _ = self._apply(self._highs, left, deadline)
        finally:
            self._budget.spend(time.perf_counter() - start, count, count - left.size)
        left.stalls[:] = 0
        return Nodes.join([nodes.take(~chosen), left])

    def _apply(self, relaxation: Relaxation, nodes: Nodes, deadline: Deadline) -> tuple[Nodes, np.ndarray]:
        """Bound the nodes, close those that it refutes, and choose cuts for the others."""
        task, start = self._task, time.perf_counter()
        # A relaxation that runs out of time must leave the nodes as they were.
        nodes = nodes._replace(cases=nodes.cases.copy())
        evidence: Evidence = None if self._evidence is None else []
        bounded = relaxation.bound(nodes, task.cutoff, deadline, evidence)
        np.fmin(nodes.bound, bounded.bound, out=nodes.bound)
        by_signs = nodes.cases & self.job.cases.refuted_by_signs(nodes.phase) * ~self._refuted(nodes)
        nodes.cases[:] &= ~by_signs
        if self._evidence is not None:
            self._evidence += evidence or ()
            if by_signs.any():
                self._evidence.append(record("signs", node=nodes.id[by_signs != 0], cases=by_signs[by_signs != 0]))
        kept = np.flatnonzero(~self._refuted(nodes))
        everyone, nodes = nodes, self._close_refuted(nodes)
        self._scout.consider(bounded, task.target, is_exact=relaxation.exact and bool(nodes.phase.all(1).any()))
        if nodes.size:
            cuts = self._choose(relaxation, nodes, bounded.take(kept))
            nodes.cut_variable[:] = NO_SPLIT
            nodes.cut_variable[:, : cuts.point.shape[1]], nodes.cut_point[:, : cuts.point.shape[1]] = cuts
        by_sdp = False if bounded.by_sdp is None else bounded.by_sdp
        self._tree.set(
            everyone.id,
            bound=everyone.bound,
            relaxation=np.where(by_sdp, RELAXATIONS.index("sdp"), RELAXATIONS.index(relaxation.name)),
            worker=self._worker.index,
            seconds=self._tree.records["seconds"][everyone.id] + (time.perf_counter() - start) / max(everyone.size, 1),
        )
        return nodes, kept

    def _choose(self, relaxation: Relaxation, nodes: Nodes, bounded: Bounded) -> Cuts:
        job, room = self.job, max(lane_count(np.float32) // (2 * (self._frontier.size + nodes.size)), 1)
        view = View(job.core, nodes, bounded, relaxation.name, job.budgeted, self._random, self._look_ahead, room)
        cuts = job.rule.choose(view)
        declined = cuts.variable[:, 0] == NO_SPLIT
        # HiGHS can be slow on a large core, so the dual goes on splitting for as long as it can.
        if (relaxation.exact or relaxation.name == "dual") and declined.any():
            cuts.variable[declined, :1] = widest_triangle(view).variable[declined]
            cuts.variable[declined, 1:], cuts.point[declined] = NO_SPLIT, 0
            nodes.stalls[declined] += STALLS
        return cuts

    def _look_ahead(self, nodes: Nodes, neuron: np.ndarray) -> np.ndarray:
        self._dual = self._dual or DualRelaxation(self.job.core, self.job.cases)
        return self._dual.look_ahead(nodes, neuron)

    def _refuted(self, nodes: Nodes) -> np.ndarray:
        return np.asarray((nodes.bound < self._task.cutoff) | (nodes.bound == -np.inf) | (nodes.cases == 0))

    def _close_refuted(self, nodes: Nodes) -> Nodes:
        refuted = self._refuted(nodes)
        self._tree.set(nodes.id[refuted], state=State.CLOSED)
        return nodes.take(~refuted) if refuted.any() else nodes

"""The worker's loop: bound and branch below a slice's nodes until its time is up."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from distbab.attack.heuristic import PrimalHeuristic
from distbab.bounds.cases import first_case
from distbab.branching.rule import Rule, Splits, View
from distbab.branching.worst_case import last_resort
from distbab.native.lanes import lane_count
from distbab.pools.pool import WorkerId
from distbab.problem import memory
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.evidence import Evidence, record
from distbab.relax.dual import DualRelaxation
from distbab.relax.nodes import NO_SPLIT, Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.table import RELAXATIONS
from distbab.search.frontier import Frontier
from distbab.search.highs_budget import STALLS, HighsBudget
from distbab.search.messages import Slice, Subtree
from distbab.search.summary import summarise
from distbab.search.tree import LABELS, State, Tree

BATCH_SECONDS = 0.05
MAX_BATCH = 512
MEMORY_SHARE = 0.0625  # of what is left, for the open nodes and the proof that one slice makes
STALL = 0.01  # a split stalls if it closes less than this share of the gap to the cutoff


@dataclass(frozen=True, eq=False)
class SearchJob:
    """A `Job`: one search's problem and method. A payload is a `Slice`."""

    formulation: Formulation
    relaxation: type[Relaxation]
    rule: Rule
    attack: bool = False
    seed: int = 0
    prove: bool = False

    def roots(self) -> Nodes:
        # A rule for any kind of split makes several at once only among neurons.
        on_inputs = self.relaxation.rebounds_neurons and self.rule.branches_on == "any"
        return self.relaxation.roots(self.formulation, 1 if on_inputs else self.rule.most_splits)

    def start(self, worker: WorkerId) -> Callable[[Slice], Subtree]:
        return SubtreeSolver(self, worker).run


class SubtreeSolver:
    def __init__(self, job: SearchJob, worker: WorkerId) -> None:
        self.job, self._core, self._cases, self._worker = job, job.formulation.core, job.formulation.cases, worker
        self._random = np.random.default_rng([job.seed, worker.index])
        self._relaxation = job.relaxation(job.formulation)
        self._dual = self._relaxation if isinstance(self._relaxation, DualRelaxation) else None
        self._highs: Relaxation | None = None
        self._budget = HighsBudget(job.formulation)
        self._heuristic = PrimalHeuristic(self._core, self._cases.roles, job.attack, self._random)
        self._batch = self._relaxation.least_batch

    def run(self, task: Slice) -> Subtree:
        start = time.perf_counter()
        self._task, self._tree, self._undecided, self._bounded = task, Tree(), 0, 0
        frontier = self._frontier = Frontier(self._given(task))
        given = frontier.size
        self._evidence: Evidence = [] if self.job.prove else None
        branches = evidence_bytes = evidence_count = 0
        room = int(MEMORY_SHARE * memory.available())
        most_at_once = min(MAX_BATCH, max(room // (4 * frontier.node_bytes), 1))
        if task.max_branches is not None:  # the worst leaf is known only once all are bounded
            nodes = frontier.pop(frontier.size)
            planned, others = nodes.take(nodes.has_split), nodes.take(~nodes.has_split)
            frontier.push(Nodes.join([planned, self._bound_and_plan(others)]))
        while frontier.size and not self._heuristic.has_news:
            before = time.perf_counter()
            nodes = self._close_refuted(frontier.pop(min(self._batch_size(), most_at_once), task.deepest_first))
            steps = int(nodes.has_split.sum())
            if task.max_branches is not None and branches + steps > task.max_branches:
                frontier.push(nodes)
                break
            branches += steps
            frontier.push(self._bound_and_plan(self._split(nodes)))
            now = time.perf_counter()
            fitting = int(nodes.size * BATCH_SECONDS / (now - before))
            self._batch = min(max(fitting, self._relaxation.least_batch), MAX_BATCH)
            if self._evidence:
                evidence_bytes += sum(
                    a.nbytes for item in self._evidence[evidence_count:] for a in item.arrays.values()
                )
                evidence_count = len(self._evidence)
            is_full = evidence_bytes + (frontier.size - given) * frontier.node_bytes > room
            if now - start > task.seconds or not task.deadline.remaining or is_full:
                break
        points = self._heuristic.finish(task.target, time.perf_counter() - start if frontier.size else 0)
        if task.most_records is not None and self._tree.size > task.most_records:
            summarise(self._tree, [frontier.nodes.id])
        # The dive goes on from its deepest nodes, and those that are not bounded yet have nothing to lose.
        worth = (frontier.nodes.depth + 1) * frontier.nodes.has_split
        returned = frontier.pop_at(frontier.highest(worth, task.most_returned or frontier.size))
        return Subtree(
            self._tree.records, returned, frontier.nodes.stripped(), self._undecided, points, branches, self._bounded,
            self._evidence, self._tree.dropped,
        )  # fmt: skip

    def _batch_size(self) -> int:
        task = self._task
        if task.max_branches is not None:  # each branching step goes to the worst open leaf
            return 1
        if task.deepest_first:  # a dive leaves a batch of open nodes at every level
            return min(self._batch, max(task.nodes.size // 2, self._relaxation.least_batch))
        return self._batch

    def _given(self, task: Slice) -> Nodes:
        """The slice's nodes, as the roots of the task's own tree."""
        nodes = Nodes.join([task.nodes, task.paths.revived(self.job.roots(), self._core)]) if task.paths else task.nodes
        return nodes._replace(id=self._tree.add(nodes.size, bound=nodes.bound, case=first_case(nodes.cases)))

    def _split(self, nodes: Nodes) -> Nodes:
        """Make all the planned splits. A node with none, such as a root, stands for itself."""
        done = []
        while (splitting := nodes.has_split).any():
            if not splitting.all():
                done.append(nodes.take(~splitting))
                nodes = nodes.take(splitting)
            self._tree.set(nodes.id, state=State.SPLIT)
            children = nodes.children(self._core)
            children.id[:] = self._tree.add(
                children.size,
                parent=children.id,
                case=np.tile(self._tree.records["case"][nodes.id], 2),
                variable=np.tile(nodes.split_variable[:, 0], 2),
                point=np.tile(nodes.split_point[:, 0], 2),
                side=np.repeat([-1, 1], nodes.size),
                bound=children.bound,
                depth=children.depth,
                worker=self._worker.index,
            )
            if self._evidence is not None:
                split = {"variable": nodes.split_variable[:, 0], "point": nodes.split_point[:, 0]}
                self._evidence.append(record("split", node=nodes.id, children=children.id.reshape(2, -1), **split))
            nodes = children
        return Nodes.join([*done, nodes]) if done else nodes

    def _bound_and_plan(self, nodes: Nodes) -> Nodes:
        """Returns the nodes that stay open, each with its next splits unless time ran out first."""
        if not nodes.size:
            return nodes
        start, parents_bound, deadline = time.perf_counter(), nodes.bound.copy(), self._task.deadline
        self._bounded += nodes.size
        with suppress(Expired):
            nodes, kept = self._apply(self._relaxation, nodes, deadline)
            with np.errstate(invalid="ignore"):
                stalled = parents_bound[kept] - nodes.bound < STALL * (nodes.bound - self._task.cutoff)
            nodes.stalls[:] = (nodes.stalls + 1) * stalled
            if self._relaxation.defers_to_highs and not self._relaxation.exact:
                self._budget.earn(time.perf_counter() - start)
                nodes = self._exact_step(nodes, ~nodes.has_split, deadline)
                with suppress(Expired, memory.OverBudget):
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
            self._highs = self._highs or RELAXATIONS["highs"].load()(self.job.formulation)
            left, _ = self._apply(self._highs, left, deadline)
        finally:
            self._budget.spend(time.perf_counter() - start, count, count - left.size)
        left.stalls[:] = 0
        return Nodes.join([nodes.take(~chosen), left])

    def _apply(self, relaxation: Relaxation, nodes: Nodes, deadline: Deadline) -> tuple[Nodes, np.ndarray]:
        """Bound the nodes, close those that it refutes, and choose splits for the others."""
        task, start = self._task, time.perf_counter()
        # A relaxation that runs out of time must leave the nodes as they were.
        nodes = nodes._replace(cases=nodes.cases.copy())
        evidence: Evidence = None if self._evidence is None else []
        bounded = relaxation.bound(nodes, task.cutoff, deadline, evidence)
        np.fmin(nodes.bound, bounded.bound, out=nodes.bound)
        by_signs = nodes.cases & self._cases.refuted_by_signs(nodes.phase) * ~self._refuted(nodes)
        nodes.cases[:] &= ~by_signs
        if self._evidence is not None:
            self._evidence += evidence or ()
            if by_signs.any():
                self._evidence.append(record("signs", node=nodes.id[by_signs != 0], cases=by_signs[by_signs != 0]))
        kept = np.flatnonzero(~self._refuted(nodes))
        everyone, nodes = nodes, self._close_refuted(nodes)
        is_exact = bounded.is_at_leaf or (relaxation.exact and bool(nodes.phase[:, self._core.is_relu].all(1).any()))
        self._heuristic.consider(bounded.points, bounded.point_case, task.target, is_exact)
        if nodes.size:
            splits = self._choose(relaxation, nodes, bounded.take(kept))
            nodes.split_variable[:] = NO_SPLIT
            nodes.split_variable[:, : splits.point.shape[1]], nodes.split_point[:, : splits.point.shape[1]] = splits
        by_sdp = False if bounded.by_sdp is None else bounded.by_sdp
        self._tree.set(
            everyone.id,
            bound=everyone.bound,
            relaxation=np.where(by_sdp, LABELS.index("sdp"), LABELS.index(relaxation.label)),
            worker=self._worker.index,
            seconds=self._tree.records["seconds"][everyone.id] + (time.perf_counter() - start) / max(everyone.size, 1),
        )
        return nodes, kept

    def _choose(self, relaxation: Relaxation, nodes: Nodes, bounded: Bounded) -> Splits:
        job, room = self.job, max(lane_count(np.float32) // (2 * (self._frontier.size + nodes.size)), 1)
        view = View(
            self._core, nodes, bounded, relaxation, job.formulation.budgeted, self._random, self._look_ahead, room,
            self._task.cutoff,
        )  # fmt: skip
        splits = job.rule.choose(view)
        declined = splits.variable[:, 0] == NO_SPLIT
        # HiGHS can be slow on a large core, so the dual goes on splitting for as long as it can.
        if (relaxation.exact or relaxation.looks_ahead) and declined.any():
            splits.variable[declined], splits.point[declined] = NO_SPLIT, 0
            splits.variable[declined, :1], splits.point[declined, :1] = (part[declined] for part in last_resort(view))
            nodes.stalls[declined] += STALLS
        return splits

    def _look_ahead(self, nodes: Nodes, variable: np.ndarray, point: np.ndarray) -> np.ndarray:
        self._dual = self._dual or DualRelaxation(self.job.formulation)
        return self._dual.look_ahead(nodes, variable, point)

    def _refuted(self, nodes: Nodes) -> np.ndarray:
        return np.asarray((nodes.bound < self._task.cutoff) | (nodes.bound == -np.inf) | (nodes.cases == 0))

    def _close_refuted(self, nodes: Nodes) -> Nodes:
        refuted = self._refuted(nodes)
        self._tree.set(nodes.id[refuted], state=State.CLOSED)
        return nodes.take(~refuted) if refuted.any() else nodes

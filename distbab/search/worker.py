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
    """What a worker keeps from one slice of a search to the next: warm solvers, and what it has measured."""

    def __init__(self, job: SearchJob, worker: WorkerId) -> None:
        formulation = job.formulation
        self.job, self.worker = job, worker
        self.random = np.random.default_rng([job.seed, worker.index])
        self.relaxation = job.relaxation(formulation)
        self.highs_budget = HighsBudget(formulation)
        self.heuristic = PrimalHeuristic(formulation.core, formulation.cases.roles, job.attack, self.random)
        self.batch = self.relaxation.least_batch
        self._dual = self.relaxation if isinstance(self.relaxation, DualRelaxation) else None
        self._highs: Relaxation | None = None

    def run(self, task: Slice) -> Subtree:
        return _SliceSearch(self, task).run()

    def highs(self) -> Relaxation:
        self._highs = self._highs or RELAXATIONS["highs"].load()(self.job.formulation)
        return self._highs

    def look_ahead(self, nodes: Nodes, variable: np.ndarray, point: np.ndarray) -> np.ndarray:
        self._dual = self._dual or DualRelaxation(self.job.formulation)
        return self._dual.look_ahead(nodes, variable, point)

    def fit_batch(self, nodes: int, seconds: float) -> None:
        """From what the last batch took."""
        fitting = int(nodes * BATCH_SECONDS / seconds)
        self.batch = min(max(fitting, self.relaxation.least_batch), MAX_BATCH)


class _Room:
    """The memory that one slice may fill with new open nodes and with its part of the proof."""

    def __init__(self, frontier: Frontier, evidence: Evidence) -> None:
        self._frontier, self._given, self._evidence = frontier, frontier.size, evidence
        self._bytes = int(MEMORY_SHARE * memory.available())
        self._evidence_bytes = self._counted = 0
        self.largest_batch = min(MAX_BATCH, max(self._bytes // (4 * frontier.node_bytes), 1))

    def is_full(self) -> bool:
        if self._evidence:
            new, self._counted = self._evidence[self._counted :], len(self._evidence)
            self._evidence_bytes += sum(array.nbytes for item in new for array in item.arrays.values())
        return self._evidence_bytes + (self._frontier.size - self._given) * self._frontier.node_bytes > self._bytes


class _SliceSearch:
    """One slice's branch and bound. Its nodes are the roots of a tree of its own."""

    def __init__(self, solver: SubtreeSolver, task: Slice) -> None:
        self._start, job = time.perf_counter(), solver.job
        self._solver, self._task, self._core = solver, task, job.formulation.core
        self._tree = Tree()
        nodes = Nodes.join([task.nodes, task.paths.revived(job.roots(), self._core)]) if task.paths else task.nodes
        ids = self._tree.add(nodes.size, bound=nodes.bound, case=first_case(nodes.cases))
        self._frontier = Frontier(nodes._replace(id=ids))
        self._evidence: Evidence = [] if job.prove else None
        self._room = _Room(self._frontier, self._evidence)
        self._branches = self._bounded = self._undecided_cases = 0

    def run(self) -> Subtree:
        task, frontier = self._task, self._frontier
        if task.max_branches is not None:
            self._bound_unplanned()
        while frontier.size and not self._solver.heuristic.has_news:
            start = time.perf_counter()
            nodes = self._close_refuted(frontier.pop(self._batch_size(), task.deepest_first))
            branches = self._branches + int(nodes.has_split.sum())
            if task.max_branches is not None and branches > task.max_branches:
                frontier.push(nodes)
                break
            self._branches = branches
            frontier.push(self._bound_and_plan(self._split(nodes)))
            self._solver.fit_batch(nodes.size, time.perf_counter() - start)
            if self._seconds > task.seconds or not task.deadline.remaining or self._room.is_full():
                break
        return self._reply()

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._start

    def _bound_unplanned(self) -> None:
        """The worst leaf is known only once all are bounded."""
        nodes = self._frontier.pop(self._frontier.size)
        planned, others = nodes.take(nodes.has_split), nodes.take(~nodes.has_split)
        self._frontier.push(Nodes.join([planned, self._bound_and_plan(others)]))

    def _batch_size(self) -> int:
        task, size = self._task, min(self._solver.batch, self._room.largest_batch)
        if task.max_branches is not None:  # each branching step goes to the worst open leaf
            return 1
        if task.deepest_first:  # a dive leaves a batch of open nodes at every level
            return min(size, max(task.nodes.size // 2, self._solver.relaxation.least_batch))
        return size

    def _reply(self) -> Subtree:
        task, tree, frontier = self._task, self._tree, self._frontier
        points = self._solver.heuristic.finish(task.target, self._seconds if frontier.size else 0)
        if task.most_records is not None and tree.size > task.most_records:
            summarise(tree, [frontier.nodes.id])
        # The dive goes on from its deepest nodes, and those that are not bounded yet have nothing to lose.
        worth = (frontier.nodes.depth + 1) * frontier.nodes.has_split
        awake = frontier.pop_at(frontier.highest(worth, task.most_returned or frontier.size))
        return Subtree(
            tree.records, awake, frontier.nodes.stripped(), self._undecided_cases, points, self._branches,
            self._bounded, self._evidence, tree.dropped,
        )  # fmt: skip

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
                worker=self._solver.worker.index,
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
        relaxation, budget, deadline = self._solver.relaxation, self._solver.highs_budget, self._task.deadline
        start, parents_bound = time.perf_counter(), nodes.bound.copy()
        self._bounded += nodes.size
        with suppress(Expired):
            nodes, kept = self._apply(relaxation, nodes, deadline)
            self._count_stalls(nodes, parents_bound[kept])
            if relaxation.defers_to_highs and not relaxation.exact:
                budget.earn(time.perf_counter() - start)
                nodes = self._exact_step(nodes, ~nodes.has_split, deadline)
                with suppress(Expired, memory.OverBudget):  # stalled nodes can do without it
                    nodes = self._exact_step(nodes, budget.affordable(nodes), deadline.within(2 * budget.seconds))
            nodes = self._give_up_unsplittable(nodes)
        return nodes

    def _count_stalls(self, nodes: Nodes, parents_bound: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):
            stalled = parents_bound - nodes.bound < STALL * (nodes.bound - self._task.cutoff)
        nodes.stalls[:] = (nodes.stalls + 1) * stalled

    def _exact_step(self, nodes: Nodes, chosen: np.ndarray, deadline: Deadline) -> Nodes:
        """Bound the chosen nodes again, with HiGHS."""
        if not chosen.any():
            return nodes
        start, left = time.perf_counter(), nodes.take(chosen)
        count = left.size
        try:
            left, _ = self._apply(self._solver.highs(), left, deadline)
        finally:
            self._solver.highs_budget.spend(time.perf_counter() - start, count, count - left.size)
        left.stalls[:] = 0
        return Nodes.join([nodes.take(~chosen), left])

    def _apply(self, relaxation: Relaxation, nodes: Nodes, deadline: Deadline) -> tuple[Nodes, np.ndarray]:
        """Bound the nodes, and close those that it refutes. Returns the others, with their splits, and their places."""
        start = time.perf_counter()
        # A relaxation that runs out of time must leave the nodes' cases, and the proof, as they were.
        nodes = nodes._replace(cases=nodes.cases.copy())
        evidence: Evidence = None if self._evidence is None else []
        bounded = relaxation.bound(nodes, self._task.cutoff, deadline, evidence)
        if self._evidence is not None:
            self._evidence += evidence or ()
        np.fmin(nodes.bound, bounded.bound, out=nodes.bound)
        self._refute_by_signs(nodes)
        kept, still_open = np.flatnonzero(~self._refuted(nodes)), self._close_refuted(nodes)
        is_exact = relaxation.exact and bool(still_open.phase[:, self._core.is_relu].all(1).any())
        self._solver.heuristic.consider(
            bounded.points, bounded.point_case, self._task.target, is_exact or bounded.is_at_leaf
        )
        if still_open.size:
            still_open.plan(*self._choose(relaxation, still_open, bounded.take(kept)))
        self._note_bounds(nodes, relaxation.label, bounded.by_sdp, time.perf_counter() - start)
        return still_open, kept

    def _refute_by_signs(self, nodes: Nodes) -> None:
        """Drop the cases that a node's phases alone rule out."""
        cases = self._solver.job.formulation.cases
        dropped = np.where(self._refuted(nodes), 0, nodes.cases & cases.refuted_by_signs(nodes.phase))
        nodes.cases[:] &= ~dropped
        if self._evidence is not None and dropped.any():
            self._evidence.append(record("signs", node=nodes.id[dropped != 0], cases=dropped[dropped != 0]))

    def _choose(self, relaxation: Relaxation, nodes: Nodes, bounded: Bounded) -> Splits:
        solver = self._solver
        room = max(lane_count(np.float32) // (2 * (self._frontier.size + nodes.size)), 1)
        view = View(
            self._core, nodes, bounded, relaxation, solver.job.formulation.budgeted, solver.random, solver.look_ahead,
            room, self._task.cutoff,
        )  # fmt: skip
        splits = solver.job.rule.choose(view)
        declined = splits.variable[:, 0] == NO_SPLIT
        # HiGHS can be slow on a large core, so the dual goes on splitting for as long as it can.
        if (relaxation.exact or relaxation.looks_ahead) and declined.any():
            splits.variable[declined], splits.point[declined] = NO_SPLIT, 0
            splits.variable[declined, :1], splits.point[declined, :1] = (part[declined] for part in last_resort(view))
            nodes.stalls[declined] += STALLS
        return splits

    def _note_bounds(self, nodes: Nodes, label: str, by_sdp: np.ndarray | None, seconds: float) -> None:
        own = LABELS.index(label)
        self._tree.set(
            nodes.id,
            bound=nodes.bound,
            relaxation=own if by_sdp is None else np.where(by_sdp, LABELS.index("sdp"), own),
            worker=self._solver.worker.index,
            seconds=self._tree.records["seconds"][nodes.id] + seconds / max(nodes.size, 1),
        )

    def _give_up_unsplittable(self, nodes: Nodes) -> Nodes:
        if not (stuck := ~nodes.has_split).any():
            return nodes
        self._tree.set(nodes.id[stuck], state=State.UNDECIDED)
        self._undecided_cases |= int(np.bitwise_or.reduce(nodes.cases[stuck]))
        return nodes.take(~stuck)

    def _refuted(self, nodes: Nodes) -> np.ndarray:
        return np.asarray((nodes.bound < self._task.cutoff) | (nodes.bound == -np.inf) | (nodes.cases == 0))

    def _close_refuted(self, nodes: Nodes) -> Nodes:
        refuted = self._refuted(nodes)
        self._tree.set(nodes.id[refuted], state=State.CLOSED)
        return nodes.take(~refuted) if refuted.any() else nodes

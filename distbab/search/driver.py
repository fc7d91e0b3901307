"""The driver's loop for one search: hand out open nodes, and merge what comes back into the tree."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np

from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import Reply, Task
from distbab.problem.evidence import ProofSink, Record, record
from distbab.relax.nodes import Nodes
from distbab.search.frontier import BoundedFrontier
from distbab.search.goals import Goal
from distbab.search.messages import Slice, Subtree
from distbab.search.pacing import Pacing, Portion
from distbab.search.revival import Paths, revive, root_of, unsplit
from distbab.search.summary import TreeBudget, summarise
from distbab.search.tree import State, Tree
from distbab.search.worker import SearchJob


class Output(NamedTuple):
    """Where a search's findings go. While `lock` is held, the tree and the proof agree."""

    tree: Tree
    proof: ProofSink | None
    lock: AbstractContextManager[object]
    on_merge: Callable[[Reply], None]  # called under the lock
    on_points: Callable[[np.ndarray], None]


class Search:
    """A slice's nodes stay open in the tree until its subtree is merged, so the tree is the whole state."""

    def __init__(
        self, job: SearchJob, case_ids: np.ndarray, goal: Goal, output: Output,
        max_branches: int | None = None, frontier_bytes: int = 2**28,
    ) -> None:  # fmt: skip
        """`case_ids` are the job's cases in the whole property, in order. Call `start` or `resume` next."""
        self.job, self.core, self.case_ids = job, job.formulation.core, case_ids
        self._goal, self._output, self._branches_left = goal, output, max_branches
        roots = self._roots = job.roots()
        self._frontier = BoundedFrontier(
            roots, frontier_bytes, lambda ids: revive(output.tree.records, ids, roots, job.formulation.core, case_ids)
        )
        self._shares_a_root = roots.size < len(case_ids)  # all its cases do
        self._running: dict[int, Nodes] = {}  # each task's nodes, stripped
        self._pacing = Pacing()
        self._tree_budget = TreeBudget(output.tree, keeps_all=bool(output.proof) or max_branches is not None)
        self._may_be_clipped = job.relaxation.clips_boxes
        self.first_node = output.tree.size
        self.undecided_cases = self.bounded = 0
        self.leaf_bound = -math.inf  # over the leaves that are not open
        self.seconds = 0.0

    @property
    def form(self) -> list[int]:
        """Searches of one form can continue each other's trees."""
        return [self._roots.size, self._roots.lower.shape[1]]

    def start(self, bounds: np.ndarray) -> None:
        """`bounds` is what is known of each case."""
        roots, job, shared = self._roots, self.job, self._shares_a_root
        bounds = bounds.max(keepdims=True) if shared else bounds
        ids = self._output.tree.add(roots.size, case=self.case_ids[: roots.size], shared=shared, bound=bounds)
        self._frontier.push(roots._replace(id=ids, bound=bounds))
        if self._output.proof:
            shape = {"variables": self.core.origin, "boxed": self.form[1], "rows": job.formulation.cases.rows}
            self._output.proof.write([record("search", cases=self.case_ids, node=ids, open=roots.cases, **shape)])

    def resume(self, first_node: int) -> None:
        """Continue the search whose nodes are those from `first_node` on."""
        self.first_node, records, roots = first_node, self._output.tree.records, self._roots
        self._may_be_clipped |= bool(roots.lower.shape[1])  # another relaxation may have made the tree
        states, bounds = records["state"][first_node:], records["bound"][first_node:]
        self.leaf_bound = float(bounds[states >= State.CLOSED].max(initial=-np.inf))
        undecided = root_of(records, first_node + np.flatnonzero(states == State.UNDECIDED), self.case_ids)
        self.undecided_cases = int(np.bitwise_or.reduce(roots.cases[undecided]))
        ids = first_node + np.flatnonzero(states == State.OPEN)
        ids = ids[np.argsort(records["bound"][ids], kind="stable")]
        root = root_of(records, ids, self.case_ids)
        shares = roots.share[root] * 0.5 ** records["depth"][ids]
        self._frontier.add_dormant(ids, records["bound"][ids], shares, roots.cases[root])

    @property
    def _awake(self) -> list[Nodes]:
        return [self._frontier.awake.nodes, *self._running.values()]

    @property
    def open_count(self) -> int:
        return self._frontier.size + sum(nodes.size for nodes in self._running.values())

    @property
    def open_share(self) -> float:
        awake = np.concatenate([nodes.share for nodes in self._awake]).sum()
        return float(awake + sum(batch.share for batch in self._frontier.dormant))

    @property
    def open_cases(self) -> int:
        dormant = np.array([batch.cases for batch in self._frontier.dormant], np.int64)
        return int(np.bitwise_or.reduce(np.concatenate([dormant, *(nodes.cases for nodes in self._awake)])))

    @property
    def settled_bound(self) -> float:
        """On all that is no longer open."""
        clipped = np.nextafter(self._goal.cutoff, -np.inf) if self._may_be_clipped else -np.inf
        return float(max(self.leaf_bound, clipped))

    @property
    def bound(self) -> float:
        """On the value of every case of the job."""
        awake = np.concatenate([nodes.bound for nodes in self._awake]).max(initial=-np.inf)
        return float(max(self.settled_bound, awake, *(batch.bound for batch in self._frontier.dormant)))

    @property
    def gap(self) -> float:
        return self.bound - self._goal.cutoff

    @property
    def can_go_on(self) -> bool:
        return not self._goal.reached and self._has_work()

    def run(self, workers: Dispatcher, seconds: float, on_progress: Callable[[], None]) -> None:
        """Search until nothing is open, the goal is reached, or the budget or `seconds` are spent."""
        start, before = time.perf_counter(), self.seconds
        while not self._goal.reached:
            self.seconds = before + time.perf_counter() - start
            in_time = self.seconds - before < seconds
            while in_time and workers.vacancies and self._has_work():
                workers.submit(self.job, self._next_task(workers, before + seconds - self.seconds))
            if not self._running and not (in_time and self._has_work()):
                return
            for reply in workers.collect():
                if reply.task in self._running:
                    self._merge(reply)
                    self._output.on_points(reply.value.points)
            if self._tree_budget.is_exceeded:
                self._summarise()
            on_progress()

    def _has_work(self) -> bool:
        """Under a budget of branches, one task at a time has all the nodes."""
        budget, frontier = self._branches_left, self._frontier
        if budget is None or not frontier.size:
            return bool(frontier.size)
        nodes = frontier.awake.nodes
        needs_no_branch = not nodes.has_split.all() or nodes.bound.max(initial=-np.inf) < self._goal.cutoff
        return not self._running and (budget > 0 or needs_no_branch)

    def _next_task(self, workers: Dispatcher, seconds_left: float) -> Task:
        size, idle = max(workers.pool.size, 1), max(workers.vacancies, 1)
        # What a task has found is lost if it comes back after the deadline.
        left = min(seconds_left, workers.deadline.remaining / 2)
        portion = self._pacing.portion(self._frontier, size, idle, len(self._running), self.seconds, left)
        if self._branches_left is not None:  # each branching step goes to the worst leaf of all
            portion = portion._replace(awake=self._frontier.size, most_returned=None, is_sample=False)
        with self._output.lock:
            deepest_first = self._frontier.is_crowded or portion.deepest_first
            awake, paths, given = self._take(portion)
            part = Slice(
                awake, portion.seconds, workers.deadline, self._goal.cutoff, self._goal.target, deepest_first,
                max_branches=self._branches_left,
                most_returned=portion.most_returned,
                most_records=self._tree_budget.most_records(size),
                paths=paths,
            )  # fmt: skip
            task = Task(part, part.seconds)
            self._running[task.id] = given
        return task

    def _take(self, portion: Portion) -> tuple[Nodes, Paths | None, Nodes]:
        """Awake nodes, the paths to dormant ones, and both kinds stripped, for the driver to keep."""
        frontier, records = self._frontier, self._output.tree.records
        awake = frontier.awake.pop_sample(portion.awake) if portion.is_sample else frontier.pop(portion.awake)
        given = awake.stripped()._replace(id=awake.id.copy())  # a summary renumbers them
        if not (portion.dormant and frontier.dormant):
            return awake, None, given
        stripped = partial(unsplit, records, roots=self._roots.stripped(), case_ids=self.case_ids)
        dormant = frontier.pop_dormant(portion.dormant, stripped)
        return awake, Paths.to(records, dormant.id, self.case_ids), Nodes.join([given, dormant])

    def _merge(self, reply: Reply) -> None:
        output = self._output
        subtree: Subtree = reply.value
        leaf_bounds = subtree.records["bound"][subtree.records["state"] >= State.CLOSED]
        with output.lock:
            ids = self._graft(subtree, self._running[reply.task].id)
            if output.proof:
                output.proof.write(renumbered(item, ids) for item in subtree.evidence or ())
            self.leaf_bound = max(self.leaf_bound, float(leaf_bounds.max(initial=-np.inf)))
            self.undecided_cases |= subtree.undecided_cases
            self._frontier.push(subtree.open._replace(id=ids[subtree.open.id]))
            self._frontier.set_aside(subtree.dormant._replace(id=ids[subtree.dormant.id]))
            del self._running[reply.task]
            output.on_merge(reply)
        if self._branches_left is not None:
            self._branches_left -= subtree.branches
        self._pacing.learn(subtree)
        self.bounded += subtree.bounded

    def _graft(self, subtree: Subtree, given: np.ndarray) -> np.ndarray:
        """Put the subtree below the `given` nodes of the tree. Returns the id there of each of its records."""
        tree, first_new = self._output.tree, self._output.tree.size
        ids = np.concatenate([given, tree.extend(subtree.records[len(given) :])])
        tree.dropped += subtree.dropped
        old, new = subtree.records[: len(given)], tree.records[first_new:]
        new["parent"] = ids[new["parent"]]
        # The tree speaks of the whole property's cases and the whole network's variables.
        new["case"], new["variable"] = self.case_ids[new["case"]], self.core.origin[new["variable"]]
        new["shared"] = self._shares_a_root
        tree.set(given, state=old["state"], bound=old["bound"])
        bounded = old["relaxation"] != 0
        tree.set(given[bounded], **{name: old[name][bounded] for name in ("relaxation", "worker", "seconds")})
        return ids

    def _summarise(self) -> None:
        with self._output.lock:
            open_ids = [*(nodes.id for nodes in self._awake), *(batch.ids for batch in self._frontier.dormant)]
            summarise(self._output.tree, open_ids, self.first_node)
        self._tree_budget.renew()


def renumbered(item: Record, ids: np.ndarray) -> Record:
    return Record(item.kind, {k: ids[v] if k in ("node", "children") else v for k, v in item.arrays.items()})

"""A worker that searches a made-up tree of a given size, at the pace of a real worker.

A split shares a node's subtree uniformly at random. Each node's bound is the logarithm of its subtree's size, with
standard normal noise, and hides the true size in its last bits. So the size survives whatever the driver does with
the node, and the driver cannot use it.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from distbab.native.lanes import lane_count
from distbab.pools.pool import WorkerId
from distbab.problem.deadline import Deadline
from distbab.relax.nodes import Nodes
from distbab.search.messages import Slice, Subtree
from distbab.search.revival import Paths
from distbab.search.summary import summarise
from distbab.search.tree import NODE, State, Tree
from distbab.search.worker import BATCH_SECONDS, MAX_BATCH, SearchJob

SIZE_BITS = 2**40 - 1
SECONDS_MEASURED = 4.0
OPEN, SPLIT, CLOSED = int(State.OPEN), int(State.SPLIT), int(State.CLOSED)


class Measured(NamedTuple):
    rate: float  # nodes a second
    revival: float  # seconds to rebuild a node from its path
    cold: float  # what it then costs to bound it afresh, in ordinary nodes
    summary: float  # seconds for each node of a task


def measure(job: SearchJob) -> Measured:
    solve, core, roots = job.start(WorkerId(0, "", 0)), job.formulation.core, job.roots()

    def dive(nodes: Nodes, seconds: float) -> tuple[Subtree, float]:
        return timed(solve, Slice(nodes, seconds, Deadline(), 0.0, np.inf, deepest_first=True))

    dive(roots, 0.1)  # loads the kernels
    found, seconds = dive(roots, SECONDS_MEASURED)
    (tree := Tree()).extend(found.records)
    tree.records["variable"], rate = core.origin[tree.records["variable"]], found.bounded / seconds
    ids = np.arange(tree.size)[-1024:]
    rebuilt, revival = timed(Paths.to(tree.records, ids, np.arange(roots.size)).revived, roots, core)
    cold, seconds = dive(
        rebuilt.take(np.arange(job.relaxation.least_batch))._replace(bound=np.full(job.relaxation.least_batch, np.inf)),
        0.0,
    )
    return Measured(rate, revival / len(ids), seconds * rate / cold.bounded, timed(summarise, tree, [])[1] / tree.made)


def timed(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    start = time.thread_time()
    return function(*arguments), time.thread_time() - start


@njit(cache=True)  # type: ignore[untyped-decorator]
def _explore(
    sizes: np.ndarray, depths: np.ndarray, bounds: np.ndarray, extra: np.ndarray, budget: float, batch: int, lanes: int,
    deepest: bool, whole: bool,
) -> tuple[int, float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Returns the count of nodes made, what they cost, and each node's parent, depth, bound and state.

    A given node costs `extra` more once it is taken. Unless `whole`, a batch that there is time for is closed at once.
    """
    parent, size, depth, bound = [-1 for _ in sizes], list(sizes), list(depths), list(bounds)
    state, made, spent = [OPEN for _ in sizes], 0, 0.0
    stack = list(np.argsort(depths))
    while stack and (spent < budget or not spent):
        if not deepest:
            stack = [stack[i] for i in np.argsort(np.array([bound[node] for node in stack]))]
        taken = [stack.pop() for _ in range(min(batch, len(stack)))][::-1]
        below = sum([size[node] - 1 for node in taken])
        spent += sum([extra[node] for node in taken if node < len(extra)])
        if not whole and spent + below <= budget:
            # The last levels below the last batch leave lanes idle.
            made, spent = made + below, spent + below + (0 if stack else lanes * np.log2(below))
            for node in taken:
                state[node] = CLOSED
            continue
        made, spent = made + 2 * len(taken), spent + max(2 * len(taken), lanes)
        for node in taken:
            state[node], splits = SPLIT, (size[node] - 3) // 2
            left = np.random.randint(splits + 1)
            for its in 2 * left + 1, 2 * (splits - left) + 1:
                if its > 1:
                    stack.append(len(size))
                parent.append(node)
                size.append(its)
                depth.append(depth[node] + 1)
                bound.append(max(np.log(its) + np.random.randn(), 0.01))
                state.append(OPEN if its > 1 else CLOSED)
    hidden = (np.array(bound).view(np.int64) & ~SIZE_BITS) | np.array(size)
    return made, spent, np.array(parent), np.array(depth), hidden.view(np.float64), np.array(state)


@njit(cache=True)  # type: ignore[untyped-decorator]
def _seed(seed: int) -> None:
    np.random.seed(seed)


class MadeUpSearch:
    def __init__(self, job: SearchJob, measured: Measured, nodes: float) -> None:
        self._job, self._measured, self._roots = job, measured, job.roots()
        self._root_size = 2 * int(nodes / self._roots.size / 2) + 1
        self._random, self._lanes, core = np.random.default_rng(0), lane_count(np.float32), job.formulation.core
        self._variables = (0, core.inputs) if job.formulation.branches_on == "input" else (core.inputs, core.size)
        _seed(0)

    def run(self, task: Slice) -> tuple[Subtree, float]:
        """With the seconds that it would take."""
        given, measured, least = task.nodes, self._measured, self._job.relaxation.least_batch
        dormant = task.paths.records.take(task.paths.ids) if task.paths else np.zeros(0, NODE)
        depths, bounds = np.append(given.depth, dormant["depth"]), np.append(given.bound, dormant["bound"])
        is_cold = np.append(~given.has_split, np.ones(len(dormant), bool))
        sizes = np.where(depths == 0, self._root_size, bounds.view(np.int64) & SIZE_BITS)
        batch = min(max(int(BATCH_SECONDS * measured.rate / 2), least), MAX_BATCH)
        batch = min(batch, max(given.size // 2, least)) if task.deepest_first else batch
        budget = task.seconds * measured.rate
        whole = task.most_records is None or min(budget, sizes.sum()) <= task.most_records
        made, spent, parent, depth, bound, state = _explore(
            sizes, depths.astype(np.int64), bounds.clip(max=1e3), measured.cold * is_cold, budget, batch, self._lanes,
            task.deepest_first, whole,
        )  # fmt: skip

        records = np.zeros(len(parent), NODE)
        records["parent"], records["depth"], records["state"], records["relaxation"] = parent, depth, state, 2
        records["bound"] = np.where(state == CLOSED, -1, bound)
        records["variable"] = self._random.integers(*self._variables, len(parent))
        records["side"] = (np.arange(len(parent)) - len(sizes)) % 2 * 2 - 1
        ids = np.flatnonzero(state == OPEN)
        has_split = ~np.append(is_cold, np.zeros(len(state) - len(is_cold), bool))
        ids = ids[np.argsort(-(depth[ids] + 1) * has_split[ids])]
        awake, others = np.split(ids, [task.most_returned or len(ids)])
        returned = self._nodes(self._roots, awake, records)
        returned.split_variable[has_split[awake]] = self._variables[0]
        subtree = Subtree(
            records, returned, self._nodes(self._roots.stripped(), others, records), 0,
            np.zeros((0, self._job.formulation.core.inputs)), made // 2, made, None, made + len(sizes) - len(records),
        )  # fmt: skip
        return subtree, spent / measured.rate + measured.revival * len(dormant) + measured.summary * made * (not whole)

    @staticmethod
    def _nodes(roots: Nodes, ids: np.ndarray, records: np.ndarray) -> Nodes:
        """All count as the first case's: only the tree's size matters."""
        depth, nodes = records["depth"][ids], roots.take(np.zeros(len(ids), int))
        return nodes._replace(id=ids, bound=records["bound"][ids], depth=depth, share=nodes.share * 0.5**depth)

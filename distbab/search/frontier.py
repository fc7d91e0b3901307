"""The open nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distbab.problem import memory
from distbab.relax.nodes import Nodes

MEMORY_SHARE = 0.125  # of what is left: nodes are also copied, and out with the workers


def evenly_spread(size: int, count: int) -> np.ndarray:
    return np.arange(min(count, size)) * size // max(min(count, size), 1)


class Frontier:
    """Hands out the worst nodes first, or the deepest, which keeps it from growing."""

    def __init__(self, nodes: Nodes) -> None:
        self._store = Nodes(*(array.copy() for array in nodes))
        self.size = nodes.size
        self.node_bytes = sum(array.itemsize * int(np.prod(array.shape[1:])) for array in nodes)

    @property
    def nodes(self) -> Nodes:
        """A view, valid until the next change."""
        return Nodes(*(array[: self.size] for array in self._store))

    def reserve(self, capacity: int) -> None:
        """Pages that are never written take no memory."""
        if capacity > self._store.size:
            grown = Nodes(*(np.empty((capacity, *a.shape[1:]), a.dtype) for a in self._store))
            for new, old in zip(grown, self.nodes, strict=True):
                new[: self.size] = old
            self._store = grown

    def push(self, nodes: Nodes) -> None:
        end = self.size + nodes.size
        if end > self._store.size:
            self.reserve(2 * end)
        for stored, array in zip(self._store, nodes, strict=True):
            stored[self.size : end] = array
        self.size = end

    def pop(self, count: int, deepest: bool = False) -> Nodes:
        return self.pop_at(self.highest((self._store.depth if deepest else self._store.bound)[: self.size], count))

    def pop_sample(self, count: int) -> Nodes:
        """Nodes of every kind, large and small."""
        return self.pop_at(evenly_spread(self.size, count))

    def pop_at(self, chosen: np.ndarray) -> Nodes:
        taken = self._store.take(chosen)
        self.remove(chosen)
        return taken

    @staticmethod
    def highest(priority: np.ndarray, count: int) -> np.ndarray:
        left = max(len(priority) - count, 0)
        return np.argpartition(priority, left)[left:] if left and count else np.arange(left, len(priority))

    def remove(self, chosen: np.ndarray) -> None:
        """The nodes at the end that stay move into the holes."""
        left, stays = self.size - len(chosen), np.ones(len(chosen), bool)
        stays[chosen[chosen >= left] - left] = False
        holes, movers = chosen[chosen < left], left + np.flatnonzero(stays)
        if len(holes):
            for array in self._store:
                array[holes] = array[movers]
        self.size = left


class Dormant(NamedTuple):
    """A batch of open nodes of which only the ids are kept: the tree has the rest."""

    ids: np.ndarray
    bound: float  # the highest
    share: float  # the sum
    cases: int  # those that are open at any


class BoundedFrontier:
    """Worst first while it is small, deepest first from half its budget on.

    Past the budget, the shallowest nodes lose their warm starts and wait in the tree: they are *dormant*, not *awake*.
    """

    BATCH = 4096

    def __init__(self, template: Nodes, budget_bytes: int, revive: Callable[[np.ndarray], Nodes]) -> None:
        self.awake = Frontier(template.take(np.zeros(0, int)))
        self.dormant: list[Dormant] = []
        budget_bytes = min(budget_bytes, int(MEMORY_SHARE * memory.available()))
        self._capacity = max(budget_bytes // self.awake.node_bytes, 2)
        self._revive, self.dormant_count = revive, 0

    @property
    def size(self) -> int:
        return self.awake.size + self.dormant_count

    @property
    def is_crowded(self) -> bool:
        return 2 * self.size > self._capacity

    @property
    def most_revived(self) -> int:
        return min(self.BATCH, self._capacity // 2)

    def push(self, nodes: Nodes) -> None:
        awake = self.awake
        if 8 * (awake.size + nodes.size) > self._capacity:
            awake.reserve(self._capacity)  # once, and not by doubling past the budget
        if awake.size + nodes.size > self._capacity:
            shallow = awake.highest(-awake.nodes.depth, nodes.size + self._capacity // 4)
            self.set_aside(awake.nodes.stripped().take(shallow))
            awake.remove(shallow)
        if nodes.size > self._capacity:
            self.set_aside(nodes.stripped().take(np.arange(self._capacity, nodes.size)))
            nodes = nodes.take(np.arange(self._capacity))
        awake.push(nodes)

    def add_dormant(self, ids: np.ndarray, bounds: np.ndarray, shares: np.ndarray, cases: np.ndarray) -> None:
        step = self.most_revived
        for part in (slice(first, first + step) for first in range(0, len(ids), step)):
            bits = int(np.bitwise_or.reduce(cases[part]))
            self.dormant.append(Dormant(ids[part], float(bounds[part].max()), float(shares[part].sum()), bits))
        self.dormant_count += len(ids)

    def pop(self, count: int) -> Nodes:
        while self.dormant and self.awake.size < min(count, self._capacity // 2):
            self.awake.push(self._revive(self.dormant[-1].ids))
            self.dormant_count -= len(self.dormant.pop().ids)
        return self.awake.pop(count, self.is_crowded)

    def pop_dormant(self, count: int, make: Callable[[np.ndarray], Nodes]) -> Nodes:
        """Stripped nodes of every depth, from the latest batches. `make` gives them from their ids."""
        count, ids = min(count, self.most_revived, self.dormant_count), np.zeros(0, np.int64)
        while len(ids) < count:
            ids = np.append(self.dormant.pop().ids, ids)
        self.dormant_count -= len(ids)
        nodes, is_taken = make(ids), np.zeros(len(ids), bool)
        is_taken[evenly_spread(len(ids), count)] = True
        self.set_aside(nodes.take(~is_taken))
        return nodes.take(is_taken)

    def set_aside(self, nodes: Nodes) -> None:
        order = np.argsort(nodes.depth, kind="stable")
        self.add_dormant(nodes.id[order], nodes.bound[order], nodes.share[order], nodes.cases[order])

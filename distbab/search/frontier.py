"""The open nodes."""

from __future__ import annotations

import numpy as np

from distbab.relax.nodes import Nodes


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

    def push(self, nodes: Nodes) -> None:
        end = self.size + nodes.size
        if end > self._store.size:
            grown = Nodes(*(np.empty((end + end // 2, *a.shape[1:]), a.dtype) for a in self._store))
            for new, old in zip(grown, self.nodes, strict=True):
                new[: self.size] = old
            self._store = grown
        for stored, array in zip(self._store, nodes, strict=True):
            stored[self.size : end] = array
        self.size = end

    def pop(self, count: int, deepest: bool = False) -> Nodes:
        count = min(count, self.size)
        priority, left = (
            (self._store.depth if deepest else self._store.bound)[: self.size],
            self.size - count,
        )
        chosen = np.argpartition(priority, left)[left:] if left and count else np.arange(left, self.size)
        taken = self._store.take(chosen)
        # The nodes at the end that stay move into the holes.
        stays = np.ones(count, bool)
        stays[chosen[chosen >= left] - left] = False
        holes, movers = chosen[chosen < left], left + np.flatnonzero(stays)
        for array in self._store if len(holes) else ():
            array[holes] = array[movers]
        self.size = left
        return taken

"""What is known of each open node of a search. It changes a batch at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.proof.reader import Rejected

NOT_NEGATIVE, NOT_POSITIVE = 1, 2


def sign_flags(is_not_negative: np.ndarray, is_not_positive: np.ndarray) -> np.ndarray:
    return np.asarray(NOT_NEGATIVE * is_not_negative + NOT_POSITIVE * is_not_positive, np.int8)


class Known(NamedTuple):
    """A row of each array for each node."""

    cases: np.ndarray  # as bits
    signs: np.ndarray  # of the listed neurons, as the flags above
    lower: np.ndarray  # of the first variables
    upper: np.ndarray

    def take(self, index: np.ndarray) -> Known:
        return Known(*(array.take(index, 0) for array in self))


class OpenNodes:
    """Each node has a slot, which is a row of the store, until it is closed or split."""

    def __init__(self, nodes: np.ndarray, known: Known) -> None:
        self._store = known.take(np.zeros(0, int))
        self._slot: dict[int, int] = {}
        self._spare: list[int] = []
        self.add(nodes, known)

    def __getitem__(self, nodes: np.ndarray) -> Known:
        """A copy."""
        return self._store.take(self._slots(nodes))

    @property
    def nodes(self) -> np.ndarray:
        return np.fromiter(self._slot, np.int64)

    def places_among(self, nodes: np.ndarray) -> np.ndarray:
        """Of those that are open."""
        return np.flatnonzero(np.fromiter(map(self._slot.__contains__, nodes.tolist()), bool))

    def add(self, nodes: np.ndarray, known: Known) -> None:
        if (short := len(nodes) - len(self._spare)) > 0:
            size, more = len(self._store.cases), max(short, len(self._store.cases) // 2)
            self._store = Known(*(np.concatenate([a, np.empty((more, *a.shape[1:]), a.dtype)]) for a in self._store))
            self._spare += range(size, size + more)
        for node in nodes.tolist():
            if node in self._slot:
                raise Rejected(f"node {node} is made twice")
            self._slot[node] = self._spare.pop()
        self.replace(nodes, known)

    def replace(self, nodes: np.ndarray, known: Known) -> None:
        slots = self._slots(nodes)
        for stored, array in zip(self._store, known, strict=True):
            stored[slots] = array

    def remove(self, nodes: np.ndarray) -> None:
        self._spare += map(self._slot.pop, nodes.tolist())

    def drop_cases(self, nodes: np.ndarray, closed: np.ndarray) -> None:
        """A node with no case left is no longer open."""
        at = self.places_among(nodes)
        slots = self._slots(nodes[at])
        np.bitwise_and.at(self._store.cases, slots, ~closed[at])
        self.remove(np.unique(nodes[at][self._store.cases[slots] == 0]))

    def _slots(self, nodes: np.ndarray) -> np.ndarray:
        return np.fromiter(map(self._slot.__getitem__, nodes.tolist()), np.int64)

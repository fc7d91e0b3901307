"""A tree without the insides of its closed subtrees. A long search makes more nodes than any memory holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from distbab.problem import memory
from distbab.search.tree import NODE, State, Tree

MOST_RECORDS = 2**23  # of a tree that is kept whole
MEMORY_SHARE = 0.125  # of the budget, for such a tree
LEAST_GROWTH = 0.125  # of a whole tree's size, between two summaries


def summarise(tree: Tree, open_ids: Sequence[np.ndarray], first: int = 0) -> None:
    """Each split node from `first` on whose leaves are all closed becomes a closed leaf, with their highest bound.

    Those nodes must have no parent before `first`. The `open_ids` are renumbered in place.
    """
    records = tree.records[first:]
    parent, state, own = np.maximum(records["parent"] - first, -1), records["state"].copy(), np.arange(len(records))
    is_unfinished = (state != State.SPLIT) & (state != State.CLOSED)
    for ids in open_ids:
        is_unfinished[ids - first] = True  # whatever the tree says of them
    is_needed = _with_ancestors(is_unfinished, parent)
    stays = is_needed[parent]
    stand_in = np.where(stays, own, parent)  # in the end, the nearest ancestor that stays
    while not stays[stand_in].all():
        stand_in = stand_in[stand_in]
    leaves, highest = np.flatnonzero(~stays & (state == State.CLOSED)), np.full(len(records), -np.inf)
    np.maximum.at(highest, stand_in[leaves], records["bound"][leaves])

    new_id = np.where(stays, first + np.cumsum(stays) - 1, -1)
    kept, closes = records.take(own[stays]), ((state == State.SPLIT) & ~is_needed[:-1])[stays]
    kept["parent"] = np.append(new_id, -1)[parent[stays]]
    kept["state"][closes], kept["bound"][closes] = State.CLOSED, highest[stays][closes]
    tree.replace_from(first, kept)
    for ids in open_ids:
        ids[:] = new_id[ids - first]


def _with_ancestors(is_marked: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The result has one more entry, which is marked and stands above the roots."""
    is_marked, above = np.append(is_marked, True), np.append(parent, -1)
    while (above >= 0).any():  # doubling: after k rounds, the marks have spread 2^k levels upwards
        is_marked[above[is_marked]] = True
        above = above[above]
    return is_marked


class TreeBudget:
    """A tree is kept whole while it is small, and for a proof, whose records name its nodes."""

    def __init__(self, tree: Tree, keeps_all: bool) -> None:
        self._tree, self._keeps_all = tree, keeps_all
        self._whole = self._limit = min(MOST_RECORDS, int(MEMORY_SHARE * memory.budget()) // NODE.itemsize)

    def most_records(self, workers: int) -> int | None:
        """For one task's reply, beyond which its worker summarises it."""
        return None if self._keeps_all else max(self._whole - self._tree.made, 0) // workers

    @property
    def is_exceeded(self) -> bool:
        return not self._keeps_all and self._tree.size > self._limit

    def renew(self) -> None:
        """After a summary. The next waits until it is worth its time."""
        self._limit = 2 * self._tree.size + int(LEAST_GROWTH * self._whole)

"""The branch-and-bound tree, as one growing record array."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from distbab.problem import memory


class State(IntEnum):
    OPEN = 0
    SPLIT = 1
    CLOSED = 2  # refuted; for `bound`, no better than the best value found
    UNDECIDED = 3  # nothing is left to split, and the bound is within rounding error of the cutoff
    SUPERSEDED = 4  # left open when its case started again from a tighter core


LABELS = ("none", "first", "dual", "refold", "highs", "sdp", "lp")  # of what bounded a node; stored by position
DRIVER = -1  # in place of a worker

NODE = np.dtype(
    [
        ("parent", np.int64),
        ("case", np.int32),
        ("shared", np.bool_),  # whether it serves other cases of that region too
        ("depth", np.int32),
        ("variable", np.int32),  # the split that made it: `side * (variable - point) >= 0`
        ("side", np.int8),
        ("point", np.float64),  # for an input, in the coordinates of the unit box
        ("bound", np.float64),
        ("state", np.int8),
        ("relaxation", np.int8),
        ("worker", np.int16),
        ("seconds", np.float32),
    ]
)
_OPAQUE = np.dtype((np.void, NODE.itemsize))  # NumPy would copy records field by field


class Tree:
    """A node's id is its position. A root's parent is -1."""

    def __init__(self) -> None:
        self._records = np.zeros(64, NODE)
        self.size = 0
        self.dropped = 0  # nodes that were made, and lie inside subtrees that have been summarised

    @property
    def records(self) -> np.ndarray:
        return self._records[: self.size]

    @property
    def made(self) -> int:
        return self.size + self.dropped

    def __getstate__(self) -> dict[str, object]:
        return {"_records": self.records, "size": self.size, "dropped": self.dropped}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._records, self.size = state["_records"].copy(), state["size"]  # arrays from Ray are read-only
        self.dropped = state["dropped"]

    def extend(self, records: np.ndarray) -> np.ndarray:
        """Returns the new ids."""
        end = self.size + len(records)
        if end > len(self._records):
            memory.require(end * NODE.itemsize, "the tree")
            grown = np.zeros(4 * end, NODE)  # pages that are never written take no memory
            grown.view(_OPAQUE)[: self.size] = self.records.view(_OPAQUE)
            self._records = grown
        self._records.view(_OPAQUE)[self.size : end] = records.view(_OPAQUE)
        first, self.size = self.size, end
        return np.arange(first, end)

    def replace_from(self, first: int, records: np.ndarray) -> None:
        """Views of the old records stay as they are, as another thread may be writing them out."""
        end = first + len(records)
        fresh = np.zeros(4 * end, NODE)
        fresh.view(_OPAQUE)[:first] = self._records.view(_OPAQUE)[:first]
        fresh.view(_OPAQUE)[first:end] = records.view(_OPAQUE)
        self.size, self.dropped, self._records = end, self.made - end, fresh

    def add(self, count: int, **columns: np.ndarray | float) -> np.ndarray:
        records = np.zeros(count, NODE)
        for name, values in ({"parent": -1, "variable": -1, "worker": DRIVER} | columns).items():
            records[name] = values
        return self.extend(records)

    def set(self, ids: np.ndarray, **columns: np.ndarray | float) -> None:
        for name, values in columns.items():
            self._records[name][ids] = values

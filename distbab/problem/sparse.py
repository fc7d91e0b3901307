"""A compressed sparse row matrix. SciPy's takes longer to import than most instances to solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Sparse(NamedTuple):
    """Row `i` has `values[starts[i]:starts[i + 1]]` in those `columns`, each column at most once.

    The number of columns is left open, because a network's variables grow as it is built.
    """

    starts: np.ndarray  # int64
    columns: np.ndarray  # int32
    values: np.ndarray  # float64

    @staticmethod
    def from_counts(counts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Sparse:
        starts = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=starts[1:])
        return Sparse(starts, np.ascontiguousarray(columns, np.int32), np.ascontiguousarray(values, np.float64))

    @staticmethod
    def from_table(columns: np.ndarray, values: np.ndarray) -> Sparse:
        """From arrays that broadcast to (..., entries of a row); column -1 means no entry."""
        present = (columns >= 0) & (values != 0)
        columns, values = np.broadcast_arrays(columns, values)
        return Sparse.from_counts(present.sum(-1).ravel(), columns[present], values[present])

    @staticmethod
    def from_dense(matrix: np.ndarray, first_column: int = 0) -> Sparse:
        return Sparse.from_table(first_column + np.arange(matrix.shape[1], dtype=np.int32), matrix)

    @staticmethod
    def empty(rows: int) -> Sparse:
        return Sparse(np.zeros(rows + 1, np.int64), np.zeros(0, np.int32), np.zeros(0))

    @staticmethod
    def stack(parts: Sequence[Sparse]) -> Sparse:
        return Sparse.from_counts(
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    @staticmethod
    def side_by_side(parts: Sequence[Sparse]) -> Sparse:
        """Each row has the entries of that row of all `parts`, which must be in different columns."""
        if len(filled := [part for part in parts if len(part.columns)] or parts[:1]) == 1:
            return filled[0]
        rows = Sparse.stack(filled).take(np.arange(len(filled) * parts[0].height).reshape(len(filled), -1).T.ravel())
        return rows._replace(starts=rows.starts[:: len(filled)].copy())

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def row_of_entry(self) -> np.ndarray:
        return np.repeat(np.arange(self.height), self.counts)

    def take(self, rows: np.ndarray) -> Sparse:
        counts = self.starts[rows + 1] - self.starts[rows]
        shift = np.repeat(self.starts[rows] - (np.cumsum(counts) - counts), counts)
        entries = np.arange(len(shift)) + shift
        return Sparse.from_counts(counts, self.columns[entries], self.values[entries])

    def keep(self, entries: np.ndarray) -> Sparse:
        """Only the entries that the mask marks."""
        kept = np.flatnonzero(entries)
        return Sparse(np.searchsorted(kept, self.starts), self.columns[kept], self.values[kept])

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        """The sum over each row of an array that has one item per entry."""
        sums = np.zeros(self.height)
        filled = self.counts > 0
        if filled.any():
            sums[filled] = np.add.reduceat(entries, self.starts[:-1][filled], dtype=np.float64)
        return sums

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.row_sums(self.values * vector.take(self.columns))

    def transposed_times(self, vector: np.ndarray, width: int) -> np.ndarray:
        weights = self.values * np.repeat(vector, self.counts)
        return np.bincount(self.columns, weights, width).astype(np.float64, copy=False)

    def dense(self, width: int) -> np.ndarray:
        matrix = np.zeros((self.height, width))
        matrix[self.row_of_entry, self.columns] = self.values
        return matrix

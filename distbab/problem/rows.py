"""The rows of a linear map, part sparse matrix and part convolutions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distbab.problem import memory
from distbab.problem.convolution import Convolution
from distbab.problem.sparse import Sparse

_WEIGHTS_AT_ONCE = 2**20
_MAX_COPIES = 9  # of a convolution's row, beyond which they are expanded
_NONE_BEFORE = np.zeros(1, np.int32)


@dataclass(frozen=True, eq=False)
class Rows:
    """No two parts of a row share a variable, even with a weight of 0.

    An entry is a weight that is neither zero nor on padding.
    """

    matrix: Sparse
    convolutions: tuple[Convolution, ...] = ()
    # For each convolution's rows, or for all at once: how many of the matrix's entries come before its own.
    # Only the digest in a checkpoint depends on that order.
    entries_before: tuple[np.ndarray, ...] = ()

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(part.height for part in parts)]).tolist()
        return Rows(
            Sparse.stack([part.matrix for part in parts]),
            tuple(
                c._replace(rows=c.rows + n) for part, n in zip(parts, firsts, strict=False) for c in part.convolutions
            ),
            tuple(before for part in parts for _, before in part._placed()),
        )

    def beside(self, other: Rows) -> Rows:
        """The sum with rows over other variables."""
        if other.is_empty or self.is_empty:
            return other if self.is_empty else self
        shifted = (
            before + self.matrix.counts[part.rows].astype(np.int32) if len(self.matrix.columns) else before
            for part, before in other._placed()
        )
        return Rows(
            Sparse.side_by_side([self.matrix, other.matrix]),
            self.convolutions + other.convolutions,
            (*(before for _, before in self._placed()), *shifted),
        )

    @property
    def height(self) -> int:
        return self.matrix.height

    @property
    def weight_count(self) -> int:
        """If all were expanded, padding included."""
        return len(self.matrix.values) + sum(part.weight_count for part in self.convolutions)

    @cached_property
    def is_empty(self) -> bool:
        return not len(self.matrix.values) and not any(part.counts().any() for part in self.convolutions)

    @cached_property
    def entry_count(self) -> int:
        return len(self.matrix.values) + sum(int(part.counts().sum()) for part in self.convolutions)

    @property
    def counts(self) -> np.ndarray:
        counts = self.matrix.counts
        for part in self.convolutions:
            counts[part.rows] += part.counts()
        return counts

    @property
    def identity(self) -> tuple[int, ...]:
        """The same for two that share their arrays, while those live."""
        return tuple(id(array) for part in (self.matrix, *self.convolutions) for array in part)

    def variables(self) -> np.ndarray:
        """Those that have an entry, each at least once."""
        if not self.convolutions:
            return self.matrix.columns
        return np.concatenate([self.matrix.columns, *(part.variables() for part in self.convolutions)])

    def taps(self) -> np.ndarray:
        """Like `variables`, but also those on which a window has only weights of 0."""
        return np.concatenate([self.matrix.columns, *(part.windows[part.windows >= 0] for part in self.convolutions)])

    def weights(self) -> np.ndarray:
        """The entries' values, each at least once."""
        if not self.convolutions:
            return self.matrix.values
        return np.concatenate([self.matrix.values, *(part.weights() for part in self.convolutions)])

    def times(self, vector: np.ndarray, of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """The product with `of(vector)`, which is computed only where it is read."""
        result = self.matrix.row_sums(self.matrix.values * of(vector.take(self.matrix.columns)))
        for part in self.convolutions:
            result[part.rows] += part.times(vector, of)
        return result

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Rows:
        """With this function of each weight. It must keep zero."""
        parts = tuple(
            part._replace(filters=function(part.filters.astype(float, copy=False))) for part in self.convolutions
        )
        return replace(self, matrix=self.matrix._replace(values=function(self.matrix.values)), convolutions=parts)

    def in_float64(self) -> Rows:
        """As a layer needs its filters. Until then, they may have any type."""
        return self.mapped(lambda weights: weights)

    def renumbered(self, numbers: np.ndarray) -> Rows:
        """`numbers` may have -1 for a variable with no entry."""
        table = np.append(numbers, -1).astype(np.int32)
        parts = tuple(part._replace(windows=table[part.windows]) for part in self.convolutions)
        return replace(self, matrix=self.matrix._replace(columns=table[self.matrix.columns]), convolutions=parts)

    def take(self, rows: np.ndarray) -> Rows:
        parts, befores = [], []
        for part, before in self._placed():
            waiting, places = part.places_of(rows)
            if np.bincount(places).max(initial=0) > _MAX_COPIES:
                return Rows(self.expanded(rows))
            while len(waiting):  # a convolution holds no row twice
                first = np.sort(np.unique(places, return_index=True)[1])
                parts.append(part.moved(places[first], waiting[first]))
                befores.append(before[places[first]] if len(before) > 1 else before)
                waiting, places = np.delete(waiting, first), np.delete(places, first)
        return Rows(self.matrix.take(rows), tuple(parts), tuple(befores))

    def expanded(self, rows: np.ndarray | None = None) -> Sparse:
        if not self.convolutions:
            return self.matrix if rows is None else self.matrix.take(rows)
        count = self.entry_count if rows is None else int(self.counts[rows].sum())
        memory.require(24 * count, f"expanding a convolution into {count:,} weights")
        return Sparse.stack([Sparse.empty(0), *self.blocks(rows)])

    def blocks(self, rows: np.ndarray | None = None) -> Iterator[Sparse]:
        """The expansion, a few rows at a time."""
        rows = np.arange(self.height) if rows is None else rows
        step = max(_WEIGHTS_AT_ONCE * self.height // max(self.weight_count, 1), 1)
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            own = self.matrix.take(some)
            parts, ranks = [own], [2 * (np.arange(len(own.columns)) - own.starts[own.row_of_entry]) + 1]
            for part, before in self._placed():
                parts.append(part.expanded(some))
                if len(own.columns):
                    places, counts = np.searchsorted(part.rows, some), parts[-1].counts
                    ranks.append(2 * np.repeat(before.take(places, mode="clip"), counts))
            block = Sparse.side_by_side(parts)
            if 0 < len(own.columns) < len(block.columns):
                ranked = Sparse.side_by_side([p._replace(values=r) for p, r in zip(parts, ranks, strict=True)])
                order = np.argsort(block.row_of_entry << 32 | ranked.values.astype(np.int64), kind="stable")
                block = Sparse(block.starts, block.columns[order], block.values[order])
            yield block

    def _placed(self) -> Iterator[tuple[Convolution, np.ndarray]]:
        return zip(self.convolutions, self.entries_before or [_NONE_BEFORE] * len(self.convolutions), strict=True)

"""Products with a convolution, as matrix products of its filters with the windows that matter."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from distbab.problem.convolution import Convolution
from distbab.proof.parallel import cached
from distbab.proof.patches import Patch, distinct

_NUMBERS_AT_ONCE = 2**18  # keeps the windows' contents in the cache


class Windows:
    """A convolution apart from its filters, which each product is given. It has only the windows that rows use."""

    def __init__(self, convolution: Convolution, height: int) -> None:
        used, self._window_of = distinct(convolution.window_of)
        self._rows, self._filter_of, self._height = convolution.rows, convolution.filter_of, height
        self._filters = len(convolution.filters)
        self._reads = np.ascontiguousarray(convolution.windows[used].T)  # (taps, windows), with -1 for padding
        variables = distinct(self._reads.ravel())[0]
        self.variables = variables[variables >= 0]

    def renumber(self, columns: np.ndarray) -> None:
        """From now on, variables are counted by their place in `columns`."""
        place = np.full(columns.max(initial=0) + 2, -1, np.int32)
        place[columns] = np.arange(len(columns))
        self._reads = place[self._reads]

    @cached
    def _row_at(self) -> np.ndarray:
        """Shape (filters, windows), with -1 for a pair that is no row."""
        table = np.full((self._filters, self._reads.shape[1]), -1, np.int32)
        table[self._filter_of, self._window_of] = self._rows
        return table

    @cached
    def _place_of_row(self) -> np.ndarray:
        place = np.full(self._height, -1, np.int32)
        place[self._rows] = np.arange(len(self._rows))
        return place

    def greatest(self, values: np.ndarray) -> Patch:
        """For each row, the greatest that it reads of these values, which are not negative."""
        return Patch(self._rows, np.append(values, 0)[self._reads].max(0, initial=0)[self._window_of])

    def times(self, filters: np.ndarray, padded: np.ndarray, position: np.ndarray | None = None) -> Patch:
        """The last row of `padded` is 0. With `position`, it gives each column's row of `padded`, or -1."""
        reads, rows, batch = self._reads, self._row_at, padded.shape[1]
        if position is not None:
            reached = np.flatnonzero((position >= 0).take(reads).any(0))
            reads, rows = position.take(reads[:, reached]), rows[:, reached]
        taps, count = reads.shape
        products, step = np.empty((len(filters), count * batch)), max(_NUMBERS_AT_ONCE // max(taps * batch, 1), 4)
        for first in range(0, count, step):
            contents = padded.take(reads[:, first : first + step], 0)
            part = products[:, first * batch : (first + step) * batch]
            np.matmul(filters, contents.reshape(taps, part.shape[1]), out=part)
        rows, products = rows.ravel(), products.reshape(rows.size, batch)
        return Patch(rows, products) if (is_row := rows >= 0).all() else Patch(rows[is_row], products[is_row])

    def transposed_times(self, filters: np.ndarray, rows: np.ndarray, lam: np.ndarray) -> Patch:
        """The weights on the columns of `sum(lam[k] * rows[k])`. No row may be there twice."""
        at, batch = self._place_of_row[rows], lam.shape[1]
        if not (is_own := at >= 0).all():
            at, lam = at[is_own], lam[is_own]
        (windows, window), (used, own_filter) = distinct(self._window_of[at]), distinct(self._filter_of[at])
        table, filters = np.zeros((len(used), len(windows) * batch)), filters[used]
        table.reshape(len(used), len(windows), batch)[own_filter, window] = lam
        columns, targets = distinct(self._reads.take(windows, 1))
        padding = int(len(columns) > 0 and columns[0] < 0)
        targets, result = targets - padding, np.zeros((len(columns) - padding, batch))
        step = max(_NUMBERS_AT_ONCE // max(table.shape[1], 1), min(len(used) // 2, 32), 1)
        for first in range(0, len(targets), step):  # neighbouring taps read one channel, which is a run of columns
            target = targets[first : first + step].ravel()
            if len(inside := target[target >= 0]):
                low, end, starts = inside.min(), inside.max() + 1, np.zeros(len(target) + 1, np.int32)
                np.cumsum(target >= 0, out=starts[1:])
                spread = sparse.csc_array((np.ones(len(inside)), inside - low, starts), (end - low, len(target)))
                result[low:end] += spread @ (filters[:, first : first + step].T @ table).reshape(len(target), batch)
        return Patch(columns[padding:], result)

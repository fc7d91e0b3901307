"""A convolution as its filters and windows, which is never expanded as a whole."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.problem.sparse import Sparse

_NUMBERS_AT_ONCE = 2**21


class Convolution(NamedTuple):
    """Adds `filters[filter_of[i]] . v[windows[window_of[i]]]` to the row `rows[i]` of a layer.

    A window's -1 is padding. No window has a variable twice, and no row or pair of filter and window occurs twice.
    """

    filters: np.ndarray  # (filters, taps) float64
    windows: np.ndarray  # (windows, taps) int32
    rows: np.ndarray  # int32, in rising order
    filter_of: np.ndarray  # int32, like `rows`
    window_of: np.ndarray

    @property
    def weight_count(self) -> int:
        """If it were expanded, padding included."""
        return len(self.rows) * self.filters.shape[1]

    def times(self, vector: np.ndarray) -> np.ndarray:
        """One value for each of `rows`."""
        padded, result = np.append(vector, 0.0), np.empty(len(self.rows))
        order, step = np.argsort(self.window_of, kind="stable"), max(_NUMBERS_AT_ONCE // max(self.filters.shape), 1)
        firsts = np.arange(0, len(self.windows), step)
        for first, part in zip(
            firsts, np.split(order, np.searchsorted(self.window_of[order], firsts[1:])), strict=False
        ):
            products = padded[self.windows[first : first + step]] @ self.filters.T
            result[part] = products[self.window_of[part] - first, self.filter_of[part]]
        return result

    def expanded(self, rows: np.ndarray) -> Sparse:
        """Its part of these rows of the layer."""
        place = np.searchsorted(self.rows, rows)
        is_own = np.append(self.rows, -1)[place] == rows
        own = Sparse.from_table(
            self.windows[self.window_of[place[is_own]]], self.filters[self.filter_of[place[is_own]]]
        )
        counts = np.zeros(len(rows), np.int64)
        counts[is_own] = own.counts
        return Sparse.from_counts(counts, own.columns, own.values)

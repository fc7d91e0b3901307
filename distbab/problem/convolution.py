"""A convolution as its filters and windows, which is never expanded as a whole."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distbab.problem.sparse import Sparse

_NUMBERS_AT_ONCE = 2**18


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

    def times(self, vector: np.ndarray, of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """One value for each of `rows`, from `of(vector)`."""
        return self._products(self.filters, lambda windows: np.where(windows < 0, 0.0, of(vector.take(windows))))

    def counts(self) -> np.ndarray:
        """For each of `rows`, its weights that are neither zero nor on padding."""
        if self.filters.all():
            return np.asarray(np.count_nonzero(self.windows >= 0, axis=1)[self.window_of])
        return self._products((self.filters != 0).astype(float), lambda windows: windows >= 0).astype(np.int64)

    def variables(self) -> np.ndarray:
        """Those that some row has a weight for."""
        pairs = self._pairs()
        is_met = (
            pairs.any(1, keepdims=True) if self.filters.all() else pairs @ (self.filters != 0).astype(np.float32) > 0
        )
        is_read = np.zeros(self.windows.max(initial=0) + 2, bool)
        is_read[np.where(is_met, self.windows, -1)] = True
        return np.flatnonzero(is_read[:-1])

    def weights(self) -> np.ndarray:
        """Those that some row has."""
        is_met = self._pairs().T @ (self.windows >= 0).astype(np.float32) > 0
        return np.asarray(self.filters[is_met & (self.filters != 0)])

    def places_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the layer's `rows` are its own, and their places among those."""
        places = np.searchsorted(self.rows, rows.astype(self.rows.dtype))
        (own,) = np.nonzero(self.rows.take(places, mode="clip") == rows if len(self.rows) else rows[:0])
        return own, places[own]

    def moved(self, places: np.ndarray, rows: np.ndarray) -> Convolution:
        """With only its rows at `places`, which become `rows`, and only the filters and windows that they use."""
        filters, filter_of = _used(self.filters, self.filter_of[places])
        windows, window_of = _used(self.windows, self.window_of[places])
        return Convolution(filters, windows, rows.astype(np.int32), filter_of, window_of)

    def expanded(self, rows: np.ndarray) -> Sparse:
        """Its part of these rows of the layer."""
        own, places = self.places_of(rows)
        filled = Sparse.from_table(self.windows[self.window_of[places]], self.filters[self.filter_of[places]])
        counts = np.zeros(len(rows), np.int64)
        counts[own] = filled.counts
        return Sparse.from_counts(counts, filled.columns, filled.values)

    def _products(self, filters: np.ndarray, values_in: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        products, filters = np.empty((len(filters), len(self.windows))), filters.astype(float, copy=False)
        step = max(_NUMBERS_AT_ONCE // max(filters.shape[1], 1), 1)
        for first in range(0, len(self.windows), step):
            products[:, first : first + step] = filters @ values_in(self.windows[first : first + step]).T
        return np.asarray(products[self.filter_of, self.window_of])

    def _pairs(self) -> np.ndarray:
        pairs = np.zeros((len(self.windows), len(self.filters)), np.float32)
        pairs[self.window_of, self.filter_of] = 1
        return pairs


def _used(table: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_used = np.bincount(index, minlength=len(table)) > 0
    return (table, index) if is_used.all() else (table[is_used], (np.cumsum(is_used, dtype=np.int32) - 1)[index])

"""Cuts `relu(z) - slope z <= height + |S . rho| + sum(|S| rho t)`, which hold for every `rho` in [-1, 1]."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from distbab.proof.blocks import for_products
from distbab.proof.reader import LARGEST, UNDERFLOW


class Wedges:
    def __init__(self, size: int, inputs: int) -> None:
        self.present, self.slope, self.height = np.zeros(size, bool), np.zeros(size), np.zeros(size)
        self._inputs = inputs
        self._rows: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._stacked: tuple[np.ndarray, sparse.csr_array, sparse.csr_array] | None = None

    def replace(
        self, neurons: np.ndarray, slope: np.ndarray, peak: np.ndarray, lines: np.ndarray,
        rounding: float, reach: np.ndarray,
    ) -> None:  # fmt: skip
        """`z` and then `-z` are at most `peak - |lines|_1 + lines . t`, and `|z| <= reach`.

        The gap `relu(z) - slope z` is the larger of `(1 - slope) z` and `-slope z`. Each of these stays a bound
        if its weights on `t` shrink towards 0, so they are shrunk to `S` and `-S`. A slope outside [0, 1] makes none.
        """
        share = np.stack([1 - slope, slope])
        rising, falling = lines * share[..., None]
        rows = np.where(
            np.sign(rising) == -np.sign(falling), np.sign(rising) * np.minimum(abs(rising), abs(falling)), 0
        )
        height = (share * peak).max(0)
        self.height[neurons] = height + 4 * rounding * (np.abs(height) + np.abs(rows).sum(1) + reach) + UNDERFLOW
        self.present[neurons] = (share >= 0).all(0) & (np.abs(self.height[neurons]) < LARGEST)
        self.slope[neurons] = slope
        for neuron, row in zip(neurons.tolist(), rows, strict=True):
            self._rows[neuron] = np.flatnonzero(row), row[row != 0]
        if self._stacked and np.isin(neurons, self._stacked[0]).any():
            self._stacked = None

    def drive(self, neurons: np.ndarray, weight: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Adds these wedges to some linear forms: their new slopes, and what their offsets grow by."""
        if not len(neurons):
            return slopes, np.zeros(slopes.shape[1])
        signed, absolute = self._matrices(neurons)
        capacity = absolute.T @ weight
        rho = np.where(capacity > 0, -slopes / capacity, 0).clip(-1, 1)
        return slopes + capacity * rho, (weight * (self.height[neurons, None] + np.abs(signed @ rho))).sum(0)

    def _matrices(self, neurons: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        if not self._stacked or not np.array_equal(self._stacked[0], neurons):
            columns, values = zip(*(self._rows[neuron] for neuron in neurons.tolist()), strict=True)
            parts = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
            rows = for_products(sparse.csr_array(parts, shape=(len(neurons), self._inputs)))
            self._stacked = neurons, rows, abs(rows)
        return self._stacked[1:]

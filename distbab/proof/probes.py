"""A bound on the forward forms' error that does not grow as an interval does, and fails only by rare chance.

A neuron's error is `a . delta`, where `a` is a row of the signed linear map with each source of error scaled by its
allowance, and `|delta| <= 1`. So it is at most `sqrt(sources) |a|`. A probe is `a . u`, for a uniformly random `u` in
[-1, 1]. No section of the cube is larger than `sqrt(2)` faces, so a probe is below `|a| / MARGIN` with a chance of at
most `sqrt(2) / MARGIN`, and all of them are with one below 1e-44. The file fixes `a`, and cannot know `u`.
"""

from __future__ import annotations

import numpy as np

from distbab.proof.passes import Passes
from distbab.proof.reader import UNDERFLOW
from distbab.proof.terms import magnitude

PROBES, MARGIN = 24, 100
_STEP = 2.0**-52


class Probes:
    """Their own rounding is an error of the same kind. While it stays below `_share` of each allowance, it hides
    at most half of what they measure. Once it may not, they say nothing more.
    """

    def __init__(self, passes: Passes) -> None:
        self._passes, self._random, self._hold = passes, np.random.default_rng(), True
        self._values = {-1: np.zeros((passes.inputs, PROBES))}  # by layer
        self._factor = 2 * MARGIN * np.sqrt(2 * passes.size)
        self._share = 1 / self._factor

    def through_rows(self, layer: int, sizes: np.ndarray) -> np.ndarray:
        """A bound on each row's error. `sizes` has `|centre| + |G|_1` for each of the block's columns."""
        passes, block = self._passes, self._passes.blocks[layer]
        parts = [np.zeros((0, PROBES))]
        for read, span in zip(block.layers_read, block.spans_read, strict=True):
            parts.append(self._values[read][block.columns[slice(*block.columns.searchsorted(span))] - span[0]])
        earlier = np.vstack(parts)
        sizes = self._enlarged(np.maximum(sizes, magnitude(passes.values[:, block.columns])), earlier)
        allowance = (block.terms + 64) * _STEP * (block.absolute @ sizes + np.abs(passes.bias[passes.span(layer)]))
        own = self._values[layer] = self._disturbed(block.rows @ earlier, allowance)
        return np.where(self._hold, self._factor * np.abs(own).max(1), np.inf)

    def through_function(self, layer: int, slope: np.ndarray, sizes: np.ndarray, band: np.ndarray) -> None:
        """`y` is off by `slope` times the error of `z`, by `band`, and by the rounding of terms of these sizes."""
        own = self._values[layer]
        own *= slope[:, None]
        self._disturbed(own, 8 * _STEP * self._enlarged(sizes, own) + band)

    def forget(self, layers: list[int]) -> None:
        for layer in layers:
            self._values.pop(layer, None)

    def _enlarged(self, sizes: np.ndarray, probes: np.ndarray) -> np.ndarray:
        sizes = sizes + sizes.sum() / max(len(sizes), 1) + 1e-100
        self._hold &= bool((np.abs(probes).max(1) <= self._share * sizes).all())
        return sizes

    def _disturbed(self, probes: np.ndarray, allowance: np.ndarray) -> np.ndarray:
        probes += (allowance + 1e10 * UNDERFLOW)[:, None] * self._random.uniform(-1, 1, probes.shape)
        return probes

"""Affine forms that are carried forwards: each variable is `centre + G . eps + [-error, error]`.

`eps` has an entry in [-1, 1] for each varying input and each relaxed neuron. `G` is kept as patches, each for a
group of neighbouring columns on one layer, as a column reaches only the neurons in whose receptive field it lies.
"""

from __future__ import annotations

import numpy as np

from distbab.problem.network import RELU
from distbab.proof.passes import Passes
from distbab.proof.patches import Patch
from distbab.proof.probes import Probes
from distbab.proof.reader import LARGEST, UNDERFLOW, require

GROUP_COLUMNS = 64
FLAT = 1e-9  # a curve whose values differ by at most this share of their size gets no column
THIN = 1e-9  # with probes, nor does a band whose half is at most this
_STEP = 2.0**-52


class Forms:
    """They are of `z` in the latest layer, and of `y` in those before it."""

    def __init__(self, passes: Passes, with_probes: bool = False) -> None:
        self._probes = Probes(passes) if with_probes else None
        self._passes, self._latest, self._columns = passes, -1, 0
        self._centre, self._error = np.zeros((2, passes.size))
        self._size = np.zeros(passes.size)  # |centre| + |G|_1
        self._groups: list[dict[int, Patch]] = []  # by layer, where the inputs are -1
        self._last_reader = {read: layer for layer in range(passes.depth) for read in passes.blocks[layer].layers_read}
        inputs = slice(passes.inputs)
        self._centre[inputs], self._size[inputs] = passes.middle, np.abs(passes.middle) + np.abs(passes.radius)
        self._add_columns(0, passes.radius)

    def advance(self, layer: int) -> np.ndarray:
        """Shape (2, neurons): bounds on the next layer's `z` and `-z`."""
        passes = self._passes
        require(layer == self._latest + 1 and layer < passes.depth, "a forward record is out of turn")
        span, block = passes.span(layer), passes.blocks[layer]
        if layer > 0:
            self._apply_function()
        self._latest = layer
        if layer in passes.factors:
            require(not passes.is_read[span].any(), "forms are carried through a product")
            return np.zeros((2, span.stop - span.start))
        spread = np.zeros(span.stop - span.start)
        for group in self._groups:
            if parts := [patch for read, patch in group.items() if read in block.layers_read]:
                rows, values = block.times(parts, parts[0].values.shape[1])
                spread[rows] += np.abs(values).sum(1)
                group[layer] = Patch(span.start + rows, values)
            for read in [read for read in group if self._last_reader.get(read, -1) <= layer]:
                del group[read]
        self._groups = [group for group in self._groups if group]

        # The allowance covers the weights' own rounding, and that of the sums for the centre, `G` and the error.
        size = self._size[block.columns] + self._error[block.columns]
        inherited, total = (block.absolute @ np.stack([self._error[block.columns], size], 1)).T
        error = inherited + (block.terms + 64) * _STEP * (total + np.abs(passes.bias[span])) + UNDERFLOW
        centre = block.rows @ self._centre[block.columns] + passes.bias[span]
        if self._probes:
            error = np.fmin(error, self._probes.through_rows(layer, self._size[block.columns]))
            self._probes.forget([read for read in range(-1, layer) if self._last_reader.get(read, -1) <= layer])
        spread *= 1 + (self._columns + 64) * _STEP
        reach = spread + error + 4 * _STEP * (np.abs(centre) + spread + error)
        reach = np.where(np.abs(centre) + reach < LARGEST, reach, np.inf)
        self._centre[span], self._error[span], self._size[span] = centre, error, np.abs(centre) + spread
        require(size < LARGEST, f"layer {layer} reads a form that is not bounded")
        return np.array([centre + reach, reach - centre])

    def _apply_function(self) -> None:
        """From `z` to `y` in the latest layer, with the bounds that have been adopted by now."""
        layer, passes = self._latest, self._passes
        span = passes.span(layer)
        if layer in passes.curves:
            slope, least, most = self._curve_band()
        elif passes.functions[layer] == RELU:
            slope, least, most = self._relu_band()
        else:
            return
        shift, half = least / 2 + most / 2, most / 2 - least / 2
        band = np.abs(least) + np.abs(most)
        size = np.where(slope != 0, np.abs(slope) * self._size[span], 0) + band
        self._centre[span] = np.where(slope != 0, slope * self._centre[span], 0) + shift
        is_thin = np.abs(half) <= (THIN if self._probes else 0)
        if layer in passes.curves:
            values = passes.values[:, span]
            is_thin |= values[1] - values[0] <= FLAT * np.abs(values).max(0)
        thin, half = np.where(is_thin, np.abs(half), 0), np.where(is_thin, 0, half)
        inherited = np.where(slope != 0, np.abs(slope) * self._error[span], 0)
        self._error[span] = inherited + thin + 8 * _STEP * (size + inherited) + UNDERFLOW
        if self._probes:
            self._probes.through_function(layer, slope, size, thin)
        spread = np.abs(half)
        for group in self._groups:
            if layer in group:
                places, values = group.pop(layer)
                if len(kept := np.flatnonzero(slope[places - span.start])):
                    places, values = places[kept], values[kept]
                    values *= slope[places - span.start, None]
                    spread[places - span.start] += np.abs(values).sum(1)
                    group[layer] = Patch(places, values)
        self._size[span] = np.abs(self._centre[span]) + spread
        self._add_columns(span.start, half)

    def _relu_band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A slope, and the range of `y - slope z`, but for a few roundings of its ends."""
        span = self._passes.span(self._latest)
        low, high = self._passes.lower[span], self._passes.upper[span]
        is_free = (low < 0) & (high > 0)
        slope = np.where(is_free, high / (high - low), high > 0)
        return slope, np.zeros(len(slope)), np.where(is_free, np.maximum(-slope * low, (1 - slope) * high), 0)

    def _curve_band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        passes = self._passes
        span = passes.span(self._latest)
        (above, over), (below, under) = passes.lines(self._latest, 0)[..., 0]
        ends, slope = np.array([passes.lower[span], passes.upper[span]]), over / 2 + under / 2
        # The lines leave out the rounding of their slopes times `z`, over the range on which they were made.
        margin = 8 * _STEP * (np.abs(over) + np.abs(under)) * passes.reach_of_lines[self._latest]
        most = above + ((over - slope) * ends).max(0) + margin + 8 * _STEP * np.abs(above)
        least = -below + ((under - slope) * ends).min(0) - margin - 8 * _STEP * np.abs(below)
        return slope, least, most

    def _add_columns(self, start: int, weights: np.ndarray) -> None:
        """One for each variable of the latest layer whose weight is not 0."""
        variables = start + np.flatnonzero(weights)
        variables = variables[np.argsort(self._passes.position_of(variables), kind="stable")]
        for first in range(0, len(variables), GROUP_COLUMNS):
            own = variables[first : first + GROUP_COLUMNS]
            self._groups.append({self._latest: Patch(own, np.diag(weights[own - start]))})
        self._columns += len(variables)

"""A network and a region's rows as one graph over the unit box, before anything is bounded."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from distbab.bounds.nonlinear import PRODUCT, RELU, Nonlinear
from distbab.bounds.panels import by_locality
from distbab.bounds.rounding import TINY, rounding_factor
from distbab.bounds.unit_ball import UnitBall
from distbab.bounds.windows import Windows
from distbab.problem import memory
from distbab.problem.convolution import Convolution
from distbab.problem.functions import Domain
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

BYTES_PER_NEURON, BYTES_PER_ENTRY, BYTES_PER_TAP = 128, 64, 12  # with the bounds' arrays, and panels


def unit_box(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """`x = middle + radius * t` covers the box for `t` in [-1, 1]. Stored trees rely on these numbers."""
    # A few steps more than half the width, for the rounding of the box's own numbers.
    steps = 4 * np.spacing(np.maximum(np.abs(region.lower), np.abs(region.upper)))
    is_free = region.lower < region.upper
    middle = np.where(is_free, region.lower / 2 + region.upper / 2, region.lower)
    return middle, np.where(is_free, region.upper / 2 - region.lower / 2 + steps, 0)


class ScaledNetwork:
    """Fixed inputs are dropped, and the rest scaled to [-1, 1]. The region's rows follow the last layer.

    With `prunes`, a neuron that no row depends on stands as a ReLU that is always off.
    """

    def __init__(self, network: Network, region: Region, prunes: bool) -> None:
        memory.require(_bytes_for(network), "the network's bounds")
        self.layers, self.is_large, self.region = network.layers, network.is_large, region
        self.middle, self.radius = unit_box(region)
        self.free = np.flatnonzero(self.radius)
        self.ball = UnitBall.of(region.ball, self.middle, self.radius)
        dropped = network.input_size - len(self.free)
        self.starts = network.layer_starts - dropped
        self.size = int(self.starts[-1])
        self.origin = np.concatenate([self.free, np.arange(network.input_size, self.size + dropped)])
        self.spans = list(pairwise(self.starts.tolist()))  # of the layers

        variable_of = np.concatenate([np.arange(network.input_size), network.outputs])
        goals = region.rows._replace(columns=variable_of[region.rows.columns].astype(np.int32))
        self.rounding = rounding_factor(self.size + dropped + goals.height)
        parts = [(layer.matrix, layer.bias) for layer in network.layers] + [(goals, region.constants)]
        matrices, biases, errors = zip(*(self._on_unit_box(*part) for part in parts), strict=True)
        padding = np.zeros(len(self.free))
        self.matrix = Sparse.stack([Sparse.empty(len(self.free)), *matrices])
        self.bias, self.error = (np.concatenate([padding, *biases]), np.concatenate([padding, *errors]))
        self._convolutions = [
            [self._placed(part, first) for part in layer.convolutions]
            for layer, (first, _) in zip(self.layers, self.spans, strict=True)
        ]
        self.nonlinear, self.curves = Nonlinear.of(network, dropped, self.rounding)
        self.floor, self.is_read = np.full(self.matrix.height, -np.inf), np.ones(self.matrix.height, bool)
        for layer, (first, end) in zip(self.layers, self.spans, strict=True):
            self.floor[first:end] = 0 if layer.relu else -np.inf
        if prunes:
            self._prune()
        self.windows = Windows.of(self._convolutions, self.radius[self.free], self.is_read)

    @property
    def has_steps(self) -> bool:
        return any(function.is_step for function, _ in self.curves)

    @cached_property
    def weight_counts(self) -> np.ndarray:
        """Of each row, if it is read."""
        counts = self.matrix.counts
        for part in (part for parts in self._convolutions for part in parts):
            counts[part.rows] += part.filters.shape[1]
        return np.asarray(counts * self.is_read)

    def input_at(self, t: np.ndarray) -> np.ndarray:
        """The point of the box for `t`. The ends of [-1, 1] give its faces exactly."""
        x = self.middle.copy()
        x[self.free] += self.radius[self.free] * t
        return np.asarray(x.clip(self.region.lower, self.region.upper))

    def expanded(self, rows: np.ndarray) -> Sparse:
        """These rows, with their parts of the convolutions."""
        memory.require(48 * int(self.weight_counts[rows].sum()), "the core")
        parts = [part.expanded(rows) for parts in self._convolutions for part in parts]
        scale = np.append(self.radius[self.free], 1)
        scaled = (part._replace(values=part.values * scale[part.columns.clip(max=len(self.free))]) for part in parts)
        return Sparse.side_by_side([self.matrix.take(rows), *scaled])

    def parents(self, layer: int, marks: np.ndarray) -> np.ndarray:
        """The variables that the marked rows of a layer read, some of them several times. `marks` is for all rows."""
        first, end = self.spans[layer] if layer < len(self.spans) else (self.size, self.matrix.height)
        starts, own = self.matrix.starts[first : end + 1], marks[first:end]
        columns = self.matrix.columns[starts[0] : starts[-1]]
        found = [columns if own.all() else columns[np.repeat(own, np.diff(starts))]]
        for part in self._convolutions[layer] if layer < len(self.spans) else ():
            taps = part.windows[np.bincount(part.window_of[marks[part.rows]], minlength=len(part.windows)) > 0]
            found.append(taps[taps >= 0])
        if self.nonlinear and layer < len(self.spans):
            found.append(self.nonlinear.link[first:end][own & (self.nonlinear.kind[first:end] == PRODUCT)].ravel())
        return np.concatenate(found) if len(found) > 1 else found[0]

    def ancestors(self, rows: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Marks these rows, and all that they depend on through `live` neurons."""
        marks = np.zeros(self.matrix.height, bool)
        marks[rows] = True
        passes = live | marks
        for layer in reversed(range(len(self.spans) + 1)):
            marks[self.parents(layer, marks & passes)] = True
        return marks

    @cached_property
    def is_reached(self) -> np.ndarray:
        """Marks the neurons that depend on a varying input."""
        marks = np.arange(self.size + 1) < len(self.free)  # the last stands for padding
        for parts, (first, end) in zip(self._convolutions, self.spans, strict=True):
            rows = self.matrix.take(np.arange(first, end))
            marks[first:end] = rows.row_sums(marks[rows.columns]) > 0
            for part in parts:
                marks[part.rows] |= marks[part.windows].any(1)[part.window_of]
            if self.nonlinear:
                products = first + np.flatnonzero(self.nonlinear.kind[first:end] == PRODUCT)
                marks[products] = marks[self.nonlinear.link[products]].any(1)
        return marks[:-1]

    def by_locality(self, neurons: np.ndarray) -> np.ndarray:
        """Some neurons of one layer, in an order that puts those with similar receptive fields together."""
        if not self.windows:
            return by_locality(self.matrix, neurons)
        return np.asarray(neurons[np.argsort(self._sites[neurons], kind="stable")])

    @cached_property
    def _sites(self) -> np.ndarray:
        """A window ranks as its last tap does, and any other row as its middle column."""
        sites = np.arange(self.size + 1, dtype=np.int32)
        for parts, (first, end) in zip(self._convolutions, self.spans, strict=True):
            starts = self.matrix.starts[first : end + 1]
            filled = np.flatnonzero(np.diff(starts))
            sites[first + filled] = sites[self.matrix.columns[(starts[filled] + starts[filled + 1]) // 2]]
            if parts:
                keys = np.concatenate([sites[part.windows.max(1)] for part in parts])
                ranks = np.split(
                    np.argsort(np.argsort(keys, kind="stable")), np.cumsum([len(p.windows) for p in parts])
                )
                for part, rank in reversed(list(zip(parts, ranks, strict=False))):
                    sites[part.rows] = rank[part.window_of]
        return sites

    def _prune(self) -> None:
        """A curve that may be undefined counts as read, since nothing closes where it is."""
        restricted = (
            np.arange(*span)
            for layer, span in zip(self.layers, self.spans, strict=True)
            if layer.curve and layer.curve.domain != Domain.ALL
        )
        rows = np.concatenate([np.arange(self.size, self.matrix.height), *restricted])
        self.is_read = self.ancestors(rows, self.is_read)
        self.is_read[: len(self.free)] = True
        self.floor[~self.is_read] = 0
        if self.nonlinear:
            unread = ~self.is_read[: self.size]
            self.nonlinear.kind[unread], self.nonlinear.lines[unread] = RELU, 0

    def _placed(self, part: Convolution, first_row: int) -> Convolution:
        """In this graph's numbering. The middles of its inputs go into the bias."""
        inputs, rows = len(self.middle), part.rows + np.int32(first_row)
        windows = np.where(part.windows >= inputs, part.windows - np.int32(inputs - len(self.free)), np.int32(-1))
        if (on_input := (part.windows >= 0) & (part.windows < inputs)).any():
            place = np.full(inputs, -1, np.int32)
            place[self.free] = np.arange(len(self.free))
            windows[on_input] = place[part.windows[on_input]]
            outer = part._replace(windows=np.where(on_input, part.windows, np.int32(-1)))
            size = outer._replace(filters=np.abs(part.filters)).times(np.abs(self.middle)) + np.abs(self.bias[rows])
            self.bias[rows] += outer.times(self.middle)
            self.error[rows] += self.rounding * size + TINY
        return part._replace(windows=windows, rows=rows)

    def _on_unit_box(self, matrix: Sparse, bias: np.ndarray) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """The same rows over `t` in place of `x`, and the error that this gives each."""
        inputs, free = len(self.middle), len(self.free)
        on_input = matrix.columns < inputs
        if not on_input.any():
            return (matrix._replace(columns=matrix.columns - (inputs - free)), bias, np.zeros(len(bias)))
        spot = np.where(on_input, matrix.columns, inputs)
        shifts = matrix.values * np.append(self.middle, 0)[spot]
        touched = matrix.row_sums(on_input) > 0
        error = (self.rounding * (matrix.row_sums(np.abs(shifts)) + np.abs(bias)) + TINY) * touched
        stretch, place = np.ones(inputs + 1), np.full(inputs + 1, -1, np.int32)
        stretch[self.free], place[self.free] = self.radius[self.free], np.arange(free)
        columns = np.where(on_input, place[spot], matrix.columns - (inputs - free))
        scaled = Sparse(matrix.starts, columns, matrix.values * stretch[spot])
        return (scaled if free == inputs else scaled.keep(columns >= 0), bias + matrix.row_sums(shifts), error)


def _bytes_for(network: Network) -> int:
    parts = [part for layer in network.layers for part in layer.convolutions]
    entries = sum(len(layer.matrix.values) for layer in network.layers)
    taps = sum(part.windows.size + part.filters.size for part in parts)
    return BYTES_PER_NEURON * int(network.layer_starts[-1]) + BYTES_PER_ENTRY * entries + BYTES_PER_TAP * taps

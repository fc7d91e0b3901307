"""Forward passes of bands. What no varying input reaches is bounded once, and only the rest again after a halving."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.many_boxes.bands import Bands
from distbab.bounds.outline import Outline
from distbab.problem.network import Layer, Network
from distbab.problem.sparse import Sparse

STRIP_ROWS = 32


class Strip(NamedTuple):
    """Some consecutive rows, dense over the columns that they read."""

    rows: slice
    columns: slice | np.ndarray
    weights: np.ndarray
    absolute: np.ndarray


def _strip_columns(matrix: Sparse) -> list[tuple[int, int, np.ndarray]]:
    """Each strip's first row, its end, and its columns. Neighbours that read the same ones are joined."""
    found: list[tuple[int, int, np.ndarray]] = []
    for first in range(0, matrix.height, STRIP_ROWS):
        end = min(first + STRIP_ROWS, matrix.height)
        columns = np.unique(matrix.columns[matrix.starts[first] : matrix.starts[end]])
        is_joined = found and np.array_equal(found[-1][2], columns)
        found.append((found.pop()[0] if is_joined else first, end, columns))
    return found


def dense_weights(network: Network) -> int:
    """How many weights its strips hold."""
    strips = (strip for layer in network.layers for strip in _strip_columns(layer.matrix))
    return sum((end - first) * len(columns) for first, end, columns in strips)


def _strips(matrix: Sparse) -> list[Strip]:
    strips = []
    for first, end, columns in _strip_columns(matrix):
        rows = matrix.take(np.arange(first, end))
        weights = rows._replace(columns=np.searchsorted(columns, rows.columns)).dense(len(columns))
        is_run = len(columns) and columns[-1] - columns[0] < len(columns)
        read = slice(columns[0], columns[-1] + 1) if is_run else columns
        strips.append(Strip(slice(first, end), read, weights, np.abs(weights)))
    return strips


class Step:
    """Some neurons of a layer. They are the variables `span` of a pass, and `matrix` and `factors` count as it does."""

    def __init__(self, layer: Layer, span: slice, matrix: Sparse, factors: np.ndarray | None) -> None:
        self.span, self._is_relu, self._factors = span, layer.relu, factors
        self._strips = _strips(matrix) if factors is None else []
        self._outline = Outline.of([(layer.curve, layer.parameter)]) if layer.curve else None

    def gather(self, bands: Bands) -> Bands:
        """Sets the neurons' bands to those of `z` without its bias, and returns them."""
        z, boxes = bands.at(self.span), bands.radius.shape[1]
        if self._factors is not None:
            bands.multiply(self._factors, z)
        width = z.form.shape[1] * boxes
        for strip in self._strips:
            read = bands.at(strip.columns)
            np.matmul(strip.weights, read.form.reshape(-1, width), out=z.form[strip.rows].reshape(-1, width))
            np.matmul(strip.absolute, read.radius, out=z.radius[strip.rows])
        return z

    def activate(
        self, z: Bands, rounding: float, plus: tuple[Bands, np.ndarray] | None, unused: slice | np.ndarray = slice(0)
    ) -> np.ndarray:
        """From `z` to `y`, in place, with the `unused` neurons at 0. Marks the boxes on which the rest are bounded."""
        is_bounded = z.settle(rounding, self._is_relu, plus)
        if self._outline:
            z.bend(self._outline, rounding)
        z.clear(unused)
        return is_bounded & z.settle(rounding) if self._outline else is_bounded


class Moving:
    """The part of a network that some inputs reach.

    Its variables are those inputs, then the others that it needs as they are, and then its neurons.
    """

    def __init__(self, network: Network, inputs: np.ndarray, wanted: np.ndarray) -> None:
        """It has the variables `wanted` in any case."""
        starts = network.layer_starts
        moves, is_needed = np.zeros((2, starts[-1]), bool)
        moves[inputs] = is_needed[wanted] = True
        self.neurons = []  # of each layer
        for layer, (first, end) in zip(network.layers, pairwise(starts), strict=True):
            if layer.factors is None:
                moves[first:end] = layer.matrix.row_sums(moves[layer.matrix.columns]) > 0
            else:
                moves[first:end] = moves[layer.factors].any(1)
                is_needed[layer.factors[moves[first:end]]] = True
            self.neurons.append(np.flatnonzero(moves[first:end]))
        self.inputs, self.still = inputs, np.flatnonzero(is_needed & ~moves)
        order = np.concatenate([inputs, self.still, starts[0] + np.flatnonzero(moves[starts[0] :])])
        self.size, self.place = len(order), np.full(len(moves), -1)
        self.place[order] = np.arange(self.size)
        self.steps = []
        for layer, first, own in zip(network.layers, starts, self.neurons, strict=False):
            if len(own):
                matrix = (matrix := layer.matrix.take(own)).keep(moves[matrix.columns])
                span = slice(self.place[first + own[0]], self.place[first + own[-1]] + 1)
                factors = None if layer.factors is None else self.place[layer.factors[own]]
                self.steps.append(Step(layer, span, matrix._replace(columns=self.place[matrix.columns]), factors))


class Constants(NamedTuple):
    level: Bands  # for each variable of a `Moving`: its value if it is still, or else what is added to its `z`
    is_bounded: np.ndarray  # for each box


class Passes:
    """Each thread needs its own."""

    def __init__(self, network: Network) -> None:
        self._network, self._starts = network, network.layer_starts.tolist()
        self._steps = [
            Step(layer, slice(*span), layer.matrix, layer.factors)
            for layer, span in zip(network.layers, pairwise(self._starts), strict=True)
        ]

    def constants(self, moving: Moving, points: np.ndarray, rounding: float) -> Constants:
        """`points` has shape (inputs, boxes). All that moves is held at 0, so that it adds nothing to a row."""
        bands, level = (Bands.blank(size, 0, points.shape[1]) for size in (self._starts[-1], moving.size))
        x, first_lane = bands.at(slice(len(points))), np.zeros(points.shape[1], np.int64)
        x.centre[:], x.radius[:] = points, 0
        x.clear(moving.inputs)
        level.clear(slice(None))
        is_bounded = x.settle(rounding)
        for layer, step, own in zip(self._network.layers, self._steps, moving.neurons, strict=True):
            z, bias = step.gather(bands), None
            if layer.factors is None:
                bias = Bands(layer.bias.astype(float)[:, None, None], rounding * np.abs(layer.bias[:, None]))
                place = moving.place[step.span.start + own]
                level.form[place], level.radius[place] = z.form[own] + bias.form[own], z.radius[own] + bias.radius[own]
            is_bounded &= step.activate(z, rounding, (bias, first_lane) if bias else None, own)
        place = moving.place[moving.still]
        level.form[place], level.radius[place] = bands.at(moving.still)
        return Constants(level, is_bounded)


def bound_moving(
    moving: Moving, constants: Constants, owner: np.ndarray, x: Bands, rounding: float
) -> tuple[Bands, np.ndarray]:
    """From the bands of its inputs on pieces of the boxes `owner`. Also marks the pieces on which all is bounded."""
    bands, given = Bands.blank(moving.size, x.form.shape[1] - 1, len(owner)), slice(len(x.form) + len(moving.still))
    bands.clear(given)
    bands.form[: len(x.form)], bands.radius[: len(x.form)] = x
    is_bounded = constants.is_bounded[owner] & bands.at(given).settle(rounding, plus=(constants.level.at(given), owner))
    for step in moving.steps:
        is_bounded &= step.activate(step.gather(bands), rounding, (constants.level.at(step.span), owner))
    return bands, is_bounded

"""Bands, and what each kind of neuron makes of them.

On a box, with `t` in [-1, 1], a variable lies within `radius` of `form[0] + form[1:] . t`. Once it is settled, its
radius has room to spare, `rounding` times its size, which pays for the rounding of any sum or product that reads it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.outline import LEAST_Y, MOST_Y, Outline, is_flat, is_step, peak, trace, value_at
from distbab.bounds.rounding import HUGE, TINY
from distbab.native.kernel import inlined, kernel


class Bands(NamedTuple):
    form: np.ndarray  # (variables, 1 + varying inputs, boxes)
    radius: np.ndarray  # (variables, boxes)

    @staticmethod
    def blank(variables: int, varying: int, boxes: int) -> Bands:
        return Bands(np.empty((variables, 1 + varying, boxes)), np.empty((variables, boxes)))

    def at(self, variables: slice | np.ndarray) -> Bands:
        return Bands(self.form[variables], self.radius[variables])

    @property
    def centre(self) -> np.ndarray:
        return self.form[:, 0]

    def clear(self, variables: slice | np.ndarray) -> None:
        self.form[variables] = self.radius[variables] = 0

    def settle(self, rounding: float, relu: bool = False, plus: tuple[Bands, np.ndarray] | None = None) -> np.ndarray:
        """In place: adds the given lane of some level bands to each box, makes room for rounding, and applies `relu`.

        Marks the boxes on which all are bounded.
        """
        count, boxes = self.radius.shape
        extra, lane = plus or (Bands(np.zeros((count, 1, 1)), np.zeros((count, 1))), np.zeros(boxes, np.int64))
        reach, total = np.zeros((2, boxes))
        _settle(self, extra, lane, int(relu), rounding, reach, total)
        return np.asarray(total < HUGE)

    def bend(self, outline: Outline, rounding: float) -> None:
        """In place, from settled bands to a curve's. Outside its domain they are NaN."""
        _bend(self, outline, rounding)

    def multiply(self, factors: np.ndarray, product: Bands) -> None:
        _multiply(self, np.ascontiguousarray(factors, np.int64), product, np.empty((2, self.radius.shape[1])))


@inlined
def _find_reach(bands: Bands, j: int, reach: np.ndarray) -> None:
    """How far the variable can be from its centre."""
    for k in range(len(reach)):
        reach[k] = bands.radius[j, k]
    for column in range(1, bands.form.shape[1]):
        for k in range(len(reach)):
            reach[k] += abs(bands.form[j, column, k])


@kernel
def _settle(
    z: Bands, extra: Bands, lane: np.ndarray, is_relu: int, rounding: float, reach: np.ndarray, total: np.ndarray
) -> None:
    form, radius = z
    for j in range(len(radius)):
        for k in range(len(lane)):
            form[j, 0, k] += extra.form[j, 0, np.uint64(lane[k])]
            radius[j, k] += extra.radius[j, np.uint64(lane[k])]
        _find_reach(z, j, reach)
        for k in range(len(lane)):
            size = abs(form[j, 0, k]) + reach[k]
            room = 3 * rounding * size + TINY  # a ReLU's band is up to twice as large as its input's
            total[k] += size
            radius[j, k] += room
            reach[k] += room
        if is_relu:  # its band lies between the chord and the parallel through 0
            for k in range(len(lane)):
                height, depth = max(form[j, 0, k] + reach[k], 0.0), max(reach[k] - form[j, 0, k], 0.0)
                reach[k] = slope = height / (height + depth)
                form[j, 0, k] = slope * (form[j, 0, k] + depth / 2)
                radius[j, k] = slope * (radius[j, k] + depth / 2)
            for column in range(1, form.shape[1]):
                for k in range(len(lane)):
                    form[j, column, k] *= reach[k]


@kernel
def _multiply(bands: Bands, factors: np.ndarray, product: Bands, reach: np.ndarray) -> None:
    form, radius = bands
    for j in range(len(factors)):
        a, b = factors[j, 0], factors[j, 1]
        _find_reach(bands, a, reach[0])
        _find_reach(bands, b, reach[1])
        for k in range(radius.shape[1]):
            product.form[j, 0, k] = form[a, 0, k] * form[b, 0, k]
        for k in range(radius.shape[1]):
            linear = abs(form[a, 0, k]) * radius[b, k] + abs(form[b, 0, k]) * radius[a, k]
            product.radius[j, k] = linear + reach[0, k] * reach[1, k]
        for column in range(1, form.shape[1]):
            for k in range(radius.shape[1]):
                product.form[j, column, k] = form[a, 0, k] * form[b, column, k] + form[b, 0, k] * form[a, column, k]


@kernel
def _bend(z: Bands, outline: Outline, rounding: float) -> None:
    """A band is parallel to the chord, but level for a step, and where no input varies."""
    form, radius = z
    may_slope = form.shape[1] > 1 and not is_step(outline, 0)
    for j in range(len(radius)):
        for k in range(radius.shape[1]):
            reach = radius[j, k]
            for column in range(1, form.shape[1]):
                reach += abs(form[j, column, k])
            lower, upper = form[j, 0, k] - reach, form[j, 0, k] + reach
            slope, below, above = 0.0, np.nan, np.nan
            if trace(outline, 0, lower, upper, int(may_slope)):
                below, above = outline.summary[LEAST_Y], outline.summary[MOST_Y]
                if may_slope and not is_flat(below, above):
                    slope = (value_at(outline, 0, upper) - value_at(outline, 0, lower)) / (upper - lower)
                    below, above = -peak(outline, -1.0, -slope, rounding), peak(outline, 1.0, slope, rounding)
            for column in range(form.shape[1]):
                form[j, column, k] *= slope
            form[j, 0, k] += below / 2 + above / 2
            radius[j, k] = abs(slope) * radius[j, k] + (above - below) / 2 + rounding * (abs(below) + abs(above))

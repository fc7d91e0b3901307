"""Bands, and what each kind of neuron makes of them.

On a box, with `t` in [-1, 1], a variable lies within `radius` of `form[0] + form[1:] . t`. Every radius has room to
spare, `rounding` times the variable's size, which pays for the rounding of any sum or product that reads it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.outline import LEAST_Y, MOST_Y, Outline, is_flat, is_step, peak, trace, value_at
from distbab.bounds.rounding import TINY
from distbab.native.kernel import kernel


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

    @property
    def swing(self) -> np.ndarray:
        """How far the form moves from its centre."""
        swing = np.abs(self.form[:, 1]) if self.form.shape[1] > 1 else np.zeros_like(self.radius)
        for column in range(2, self.form.shape[1]):
            swing += np.abs(self.form[:, column])
        return swing

    def widen(self, rounding: float) -> tuple[np.ndarray, np.ndarray]:
        """Makes room for rounding. Returns how far each can be from its centre, and each box's largest size."""
        reach, size = self.swing, np.abs(self.centre)
        reach += self.radius
        size += reach
        largest = size.max(0, initial=0)
        size *= 3 * rounding  # a ReLU's band is up to twice as large as its input's
        size += TINY
        self.radius[:] += size
        reach += size
        return reach, largest


def apply_relu(z: Bands, reach: np.ndarray) -> None:
    """In place. The band lies between the chord and its parallel through 0."""
    slope, depth = z.centre + reach, np.subtract(reach, z.centre, out=reach)
    np.maximum(slope, 0, out=slope)
    np.maximum(depth, 0, out=depth)
    slope /= slope + depth
    depth *= 0.5
    z.centre[:] += depth
    z.radius[:] += depth
    z.form[:] *= slope[:, None]
    z.radius[:] *= slope


def apply_curve(z: Bands, reach: np.ndarray, outline: Outline, rounding: float) -> None:
    """In place. The band is parallel to the chord, or level where no input varies. Outside the domain it is NaN."""
    found = np.empty((3, *reach.shape))
    lower, upper = (np.ravel(z.centre + side * reach) for side in (-1, 1))
    _fit_bands(outline, lower, upper, int(z.form.shape[1] > 1), rounding, found.reshape(3, -1))
    slope, below, above = found
    z.form[:] *= slope[:, None]
    z.centre[:] += below / 2 + above / 2
    z.radius[:] = np.abs(slope) * z.radius + (above - below) / 2 + rounding * (np.abs(below) + np.abs(above))


def multiply(a: Bands, b: Bands, product: Bands) -> None:
    np.multiply(a.form, b.centre[:, None], out=product.form)
    product.form[:, 1:] += a.centre[:, None] * b.form[:, 1:]
    product.radius[:] = (a.swing + a.radius) * (b.swing + b.radius)
    product.radius[:] += np.abs(a.centre) * b.radius + np.abs(b.centre) * a.radius


@kernel
def _fit_bands(
    outline: Outline, lower: np.ndarray, upper: np.ndarray, may_slope: int, rounding: float, found: np.ndarray
) -> None:
    """For each range: a slope, and bounds on `f(z) - slope z` from below and above."""
    for k in range(len(lower)):
        slope, below, above = 0.0, np.nan, np.nan
        if trace(outline, 0, lower[k], upper[k], may_slope):
            below, above = outline.summary[LEAST_Y], outline.summary[MOST_Y]
            if may_slope and not is_step(outline, 0) and not is_flat(below, above) and lower[k] < upper[k]:
                slope = (value_at(outline, 0, upper[k]) - value_at(outline, 0, lower[k])) / (upper[k] - lower[k])
                below, above = -peak(outline, -1.0, -slope, rounding), peak(outline, 1.0, slope, rounding)
        found[0, k], found[1, k], found[2, k] = slope, below, above

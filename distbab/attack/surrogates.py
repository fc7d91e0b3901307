"""Curves and products in the attack. Values are true, but slopes stand in wherever the true ones are 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.nonlinear import CURVE, PRODUCT, Nonlinear
from distbab.bounds.outline import BREAKS, PERIOD, Curve, Outline, is_step, slope_at, value_at
from distbab.native.kernel import compiled
from distbab.native.lanes import lane_count, load, splat, store, work_array

LANES = lane_count(np.float32)
LARGEST = 1e15  # keeps float32 from overflowing behind an exponential
LEAST_SLOPE = 1e-3  # of the leak, for a curve that has saturated


class Surrogates(NamedTuple):
    nonlinear: Nonlinear
    outline: Outline
    row: np.ndarray  # for each curve, its row of `z`
    z: np.ndarray

    @staticmethod
    def of(nonlinear: Nonlinear, curves: tuple[Curve, ...]) -> Surrogates:
        is_curve = nonlinear.kind == CURVE
        return Surrogates(
            nonlinear, Outline.of(curves), np.cumsum(is_curve) - 1, work_array(int(is_curve.sum()), np.float32)
        )


@compiled
def apply_layer(surrogates: Surrogates, first: int, end: int, values: np.ndarray) -> None:
    """Replace `z` by `y`, for the curves and products."""
    nonlinear = surrogates.nonlinear
    for j in range(first, end):
        if nonlinear.kind[j] == PRODUCT:
            store(values, j, load(values, nonlinear.link[j, 0]) * load(values, nonlinear.link[j, 1]))
        elif nonlinear.kind[j] == CURVE:
            store(surrogates.z, surrogates.row[j], load(values, j))
            for lane in range(LANES):
                y = value_at(surrogates.outline, nonlinear.link[j, 0], values[j, lane])
                values[j, lane] = LARGEST if y > LARGEST else y


@compiled
def pass_back(
    surrogates: Surrogates, first: int, end: int, values: np.ndarray, gradient: np.ndarray, leak: float, softness: float
) -> None:
    """From the gradient on `y` to that on `z`, or on a product's factors.

    A staircase passes it straight through. A single jump becomes a bell, whose width follows the layer's scale.
    """
    nonlinear, outline = surrogates.nonlinear, surrogates.outline
    width, jumps = splat(values, 1e-20), 0
    for j in range(first, end):
        if nonlinear.kind[j] == CURVE and is_step(outline, nonlinear.link[j, 0]):
            width += abs(load(surrogates.z, surrogates.row[j]) - outline.facts[nonlinear.link[j, 0], BREAKS])
            jumps += 1
    width *= softness / max(jumps, 1)
    for j in range(first, end):
        a, b = nonlinear.link[j, 0], nonlinear.link[j, 1]
        if nonlinear.kind[j] == PRODUCT:
            store(gradient, a, load(gradient, a) + load(gradient, j) * load(values, b))
            store(gradient, b, load(gradient, b) + load(gradient, j) * load(values, a))
        elif nonlinear.kind[j] == CURVE and not is_step(outline, a):
            for lane in range(LANES):
                slope = slope_at(outline, a, surrogates.z[surrogates.row[j], lane])
                size = min(max(abs(slope), leak * LEAST_SLOPE), LARGEST)
                gradient[j, lane] *= np.copysign(size, slope)
        elif nonlinear.kind[j] == CURVE and outline.facts[a, PERIOD] == np.inf:
            distance = (load(surrogates.z, surrogates.row[j]) - outline.facts[a, BREAKS]) / width
            store(gradient, j, load(gradient, j) / (width * (distance * distance + 1.0)))

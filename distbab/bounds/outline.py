"""A polygon around the graph of a curve over a range, and the lines that bound the curve.

Between two breaks a curve is convex or concave, so it lies between its chord and its tangents. The
*outline* is the vertices of those: its hull holds the graph, whichever way the curve bends.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distbab.bounds.rounding import HUGE, TINY
from distbab.native.kernel import compiled, inlined, scalar_address
from distbab.native.lanes import call
from distbab.problem.functions import Domain, Function

Curve = tuple[Function, float]  # with its parameter

# Columns of `Outline.facts`, and of `vertices`, and items of `summary`.
PARAMETER, PERIOD, IMAGE_LOW, IMAGE_HIGH, DOMAIN, BREAKS = range(6)
Z, LOW_Y, HIGH_Y, ON_GRAPH = range(4)
LOWER, UPPER, LEAST_Y, MOST_Y, SCALE, COUNT = range(6)

ANYWHERE, NOT_NEGATIVE, POSITIVE = int(Domain.ALL), int(Domain.NOT_NEGATIVE), int(Domain.POSITIVE)
OUTER = 0.375  # of a range: how far from its middle the outer tangents touch
FAR_PERIODS = 1e7  # beyond this many, float64 misplaces a smooth curve's breaks
FAR_STEPS = 2.0**50
# Shares of |f| + |z f'| that cover the C library's errors, with room for the checker's own.
VALUE_ERROR, LINE_ERROR = 2.0**-44, 2.0**-42
FLAT = 1e-9  # a curve whose values differ by less than this share of their size counts as constant


class Outline(NamedTuple):
    """Some curves, and room for the outline of one. Each thread needs its own."""

    addresses: np.ndarray  # (curves, 2) of the compiled value and slope; 0 for a step's slope
    facts: np.ndarray  # (curves, BREAKS + the most breaks), filled up with NaN
    vertices: np.ndarray
    summary: np.ndarray

    @staticmethod
    def of(curves: Sequence[Curve]) -> Outline:
        most = max((len(function.breaks) for function, _ in curves), default=0)
        addresses, facts = np.zeros((len(curves), 2), np.int64), np.full((len(curves), BREAKS + most), np.nan)
        for index, (function, parameter) in enumerate(curves):
            addresses[index] = [scalar_address(part) if part else 0 for part in (function.value, function.slope)]
            own = parameter, function.period, *function.image, function.domain, *function.breaks
            facts[index, : len(own)] = own
        return Outline(addresses, facts, np.zeros((8 * (3 * most + 6), 4)), np.zeros(6))


@inlined
def value_at(outline: Outline, curve: int, z: float) -> float:
    return call(outline.addresses[curve, 0], z, outline.facts[curve, PARAMETER])


@inlined
def slope_at(outline: Outline, curve: int, z: float) -> float:
    return call(outline.addresses[curve, 1], z, outline.facts[curve, PARAMETER])


@inlined
def is_step(outline: Outline, curve: int) -> bool:
    return bool(outline.addresses[curve, 1] == 0)


@inlined
def in_domain(outline: Outline, curve: int, lower: float, upper: float) -> bool:
    domain = outline.facts[curve, DOMAIN]
    if domain == ANYWHERE or lower > 0:
        return True
    return bool(lower == 0 if domain == NOT_NEGATIVE else domain != POSITIVE and upper < 0)


@compiled
def next_break(outline: Outline, curve: int, after: float) -> float:
    nearest, period = np.inf, outline.facts[curve, PERIOD]
    for column in range(BREAKS, outline.facts.shape[1]):
        at = outline.facts[curve, column]
        if period < np.inf:
            at += period * (np.floor((after - at) / period) - 1)  # one early, as the quotient is rounded
            for _ in range(3):
                at += period if at <= after else 0.0
        if after < at < nearest:
            nearest = at
    return nearest


@inlined
def _add(outline: Outline, z: float, one: float, other: float, on_graph: bool) -> None:
    k = int(outline.summary[COUNT])
    outline.vertices[k, Z], outline.vertices[k, ON_GRAPH] = z, on_graph
    outline.vertices[k, LOW_Y], outline.vertices[k, HIGH_Y] = min(one, other), max(one, other)
    outline.summary[COUNT] = k + 1 if abs(one) + abs(other) < np.inf else k
    if not abs(one) + abs(other) < np.inf:
        outline.summary[SCALE] = np.inf


@compiled
def _visit(outline: Outline, curve: int, z: float) -> float:
    """Add an end or a break. The curve is monotone between these, so they give its extremes."""
    y, summary, error = value_at(outline, curve, z), outline.summary, 0.0
    if not is_step(outline, curve):
        scale = abs(y) + (abs(z * slope_at(outline, curve, z)) if z != 0 else 0.0)
        summary[SCALE], error = max(summary[SCALE], scale if scale < np.inf else np.inf), VALUE_ERROR * scale + TINY
    summary[LEAST_Y], summary[MOST_Y] = min(summary[LEAST_Y], y - error), max(summary[MOST_Y], y + error)
    _add(outline, z, y, y, True)
    return y


@compiled
def _add_tangents(outline: Outline, curve: int, start: float, end: float, outer: int) -> None:
    """Where the tangents at the middle, and at `outer` points on each side of it, meet each other and the ends."""
    before_z = before_y = before_slope = 0.0
    for k in range(-outer, outer + 1):
        z = start + (end - start) * (0.5 + OUTER * k)
        y, slope = value_at(outline, curve, z), slope_at(outline, curve, z)
        outline.summary[SCALE] = max(outline.summary[SCALE], abs(y) + abs(slope) * max(abs(start), abs(end)))
        if k == -outer:
            _add(outline, start, y + slope * (start - z), y + slope * (start - z), False)
        else:  # any point between serves, as both tangents' heights are kept
            meet = before_z + (y - before_y - slope * (z - before_z)) / (before_slope - slope)
            meet = meet if before_z <= meet <= z else (before_z + z) / 2
            _add(outline, meet, before_y + before_slope * (meet - before_z), y + slope * (meet - z), False)
        _add(outline, z, y, y, True)
        before_z, before_y, before_slope = z, y, slope
    last = before_y + before_slope * (end - before_z)
    _add(outline, end, last, last, False)


@compiled
def _trace_pieces(outline: Outline, curve: int, lower: float, upper: float, outer: int) -> None:
    start, start_y = lower, _visit(outline, curve, lower)
    while start < upper:
        end = min(next_break(outline, curve, start), upper)
        end_y, middle = _visit(outline, curve, end), start + (end - start) / 2
        if is_step(outline, curve):
            if start < middle < end:
                y = _visit(outline, curve, middle)
                _add(outline, start, y, y, True)
                _add(outline, end, y, y, True)
        elif end - start > 2.0**-44 * max(abs(start), abs(end)) + 1e-200:
            _add_tangents(outline, curve, start, end, outer if end - start == upper - lower else 1)
        else:
            _add(outline, start, end_y, end_y, False)
            _add(outline, end, start_y, start_y, False)
        start, start_y = end, end_y


@compiled
def trace(outline: Outline, curve: int, lower: float, upper: float, outer: int) -> bool:
    """Make the outline, with outer tangents if `outer` is 1. False if the curve has no bound on this range."""
    summary, facts, reach = outline.summary, outline.facts, max(abs(lower), abs(upper))
    if not (lower <= upper and reach < HUGE and in_domain(outline, curve, lower, upper)):
        return False
    summary[LOWER], summary[UPPER], summary[LEAST_Y], summary[MOST_Y] = lower, upper, np.inf, -np.inf
    summary[SCALE] = summary[COUNT] = 0
    period, low, high = facts[curve, PERIOD], facts[curve, IMAGE_LOW], facts[curve, IMAGE_HIGH]
    if reach > period * (FAR_STEPS if is_step(outline, curve) else FAR_PERIODS):
        summary[LEAST_Y], summary[MOST_Y], summary[SCALE] = low, high, reach
        _add(outline, lower, low, high, False)
        _add(outline, upper, low, high, False)
    elif upper - lower > 2.5 * period:  # all periods lie between the first and the last
        _trace_pieces(outline, curve, lower, lower + 1.25 * period, outer)
        _trace_pieces(outline, curve, upper - 1.25 * period, upper, outer)
    else:
        _trace_pieces(outline, curve, lower, upper, outer)
    summary[LEAST_Y], summary[MOST_Y] = max(summary[LEAST_Y], low), min(summary[MOST_Y], high)
    return bool(summary[SCALE] < HUGE and max(-summary[LEAST_Y], summary[MOST_Y]) < HUGE)


@inlined
def is_flat(least: float, most: float) -> bool:
    return most - least <= FLAT * max(-least, most)


@compiled
def peak(outline: Outline, c: float, lam: float, rounding: float) -> float:
    """At least `c f(z) - lam z` on the traced range, with room for a pass whose relative error is `rounding`."""
    summary, vertices = outline.summary, outline.vertices
    highest, column = -np.inf, HIGH_Y if c > 0 else LOW_Y
    for k in range(int(summary[COUNT])):
        highest = max(highest, c * vertices[k, column] - lam * vertices[k, Z])
    by_ranges = c * summary[MOST_Y if c > 0 else LEAST_Y] - lam * summary[LOWER if lam > 0 else UPPER]
    size = abs(c) * max(-summary[LEAST_Y], summary[MOST_Y]) + abs(lam) * max(-summary[LOWER], summary[UPPER])
    margin = 4 * rounding * size + abs(c) * (LINE_ERROR * summary[SCALE] + TINY)
    return float(min(highest, by_ranges) + margin if margin < 1e250 else np.inf)


@compiled
def _hull_slope(outline: Outline, side: float, position: float) -> float:
    """Of the edge of the outline's upper (1) or lower (-1) hull that lies across `position`."""
    vertices, column = outline.vertices, HIGH_Y if side > 0 else LOW_Y
    left = right = 0
    for k in range(int(outline.summary[COUNT])):
        right = k if vertices[k, Z] > vertices[right, Z] else right
    slope = 0.0
    for _ in range(16):
        slope = (vertices[right, column] - vertices[left, column]) / (vertices[right, Z] - vertices[left, Z])
        worst, excess = -1, 2.0**-48 * outline.summary[SCALE] + 1e-9 * abs(slope * (vertices[right, Z] - position))
        for k in range(int(outline.summary[COUNT])):
            above = side * (vertices[k, column] - vertices[left, column] - slope * (vertices[k, Z] - vertices[left, Z]))
            if above > excess:
                worst, excess = k, above
        if worst < 0:
            break
        left, right = (worst, right) if vertices[worst, Z] <= position else (left, worst)
    return slope


@compiled
def line(outline: Outline, side: float, shift: float, slack: float, rounding: float) -> tuple[float, float]:
    """The slope and offset of the line over (1) or under (-1) the curve that is closest at one point.

    That lies `shift` times the range from its middle. `slack` is the cost of each unit of slope.
    """
    summary = outline.summary
    least, most = summary[LEAST_Y], summary[MOST_Y]
    level = side * peak(outline, side, 0.0, rounding)
    if is_flat(least, most):
        return 0.0, level
    position = summary[LOWER] + (summary[UPPER] - summary[LOWER]) * (0.5 + shift)
    slope = _hull_slope(outline, side, position)
    offset = side * peak(outline, side, side * slope, rounding)
    is_closer = side * (slope * position + offset - level) + abs(slope) * slack < 0
    return (slope, offset) if is_closer and abs(slope) < 1e100 else (0.0, level)

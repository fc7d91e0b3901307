"""Bounds on one neuron's term, for each kind of neuron. A range is `(low, high)` along a first axis.

`Lines` has the shape (2, 1 + multipliers, neurons, nodes). `lines[0]` is for a weight `c > 0` and
`lines[1]` for `c < 0`. Each holds the term for each unit of `|c|`, then the multipliers for each unit of `c`.
"""

from __future__ import annotations

import numpy as np

from distbab.proof.curves import Curve
from distbab.proof.reader import LARGEST, UNDERFLOW

# (steepness, threshold, lean). A ReLU's lower slope is clip(1/2 + steepness * (chord's slope - threshold), 0, 1).
# A product's planes lean from the tangent plane at the midpoints towards that at a corner.
SLOPE_RULES = ((1e9, 0.5, 0), (1.0, 0.5, 0), (1e9, 0.8, 1), (1e9, 0.2, -1))
INTERVAL_RULE = len(SLOPE_RULES)
MAX_COST = 1e270  # while each allowance for rounding is below this, no sum can overflow

Lines = np.ndarray
_SUBNORMAL = 1e-307
_SIDES = np.array([1.0, -1.0])[:, None, None]


def relu_term(c: np.ndarray | float, lam: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    ends = np.maximum(c * low.clip(0) - lam * low, c * high.clip(0) - lam * high)
    return np.where((low < 0) & (high > 0), np.maximum(ends, 0), ends)


def product_term(
    c: np.ndarray, lam: np.ndarray, mu: np.ndarray, a: np.ndarray, b: np.ndarray, rounding: float
) -> np.ndarray:
    """At least the greatest `c a b - lam a - mu b`. It also pays for adding `lam` and `mu` to the factors' weights."""
    heights = []
    for end in a:
        on_b = c * end - mu
        heights.append(np.maximum(on_b * b[0], on_b * b[1]) - lam * end)
    size_a, size_b = magnitude(a), magnitude(b)
    cost = rounding * ((np.abs(c) * size_a + np.abs(mu)) * size_b + np.abs(lam) * size_a)
    return np.maximum(*heights) + np.where(cost < MAX_COST, cost, np.inf)


def product_range(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rounded outwards, but never across 0 where the factors' signs forbid that."""
    corners = a[:, None] * b[None]
    signs = np.sign(a)[:, None] * np.sign(b)[None]
    least, most = np.nextafter(corners.min((0, 1)), -np.inf), np.nextafter(corners.max((0, 1)), np.inf)
    return np.array(
        [
            np.where(signs.min((0, 1)) >= 0, np.maximum(least, 0), least),
            np.where(signs.max((0, 1)) <= 0, np.minimum(most, 0), most),
        ]
    )


def magnitude(ranges: np.ndarray) -> np.ndarray:
    """Infinite where it is too large for the allowance for underflow."""
    size = np.maximum(np.abs(ranges[0]), np.abs(ranges[1]))
    return np.where(size < LARGEST, size, np.inf)


def relu_lines(low: np.ndarray, high: np.ndarray, rule: int) -> Lines:
    steepness, threshold, _ = SLOPE_RULES[rule]
    is_free = (low < 0) & (high > 0)
    chord = np.where(is_free, high / np.where(is_free, high - low, 1), high > 0)
    under = np.where(is_free, (0.5 + steepness * (chord - threshold)).clip(0, 1), chord)
    # The lower line passes through the kink, and a stable neuron lies on both lines.
    top = np.where(is_free, np.maximum(-chord * low, high - chord * high) + _SUBNORMAL, 0)
    return np.array([[top, chord], [np.zeros_like(top), under]])


def curve_lines(curve: Curve, over: np.ndarray, under: np.ndarray, low: np.ndarray, high: np.ndarray) -> Lines:
    slopes = np.array([over, under])
    return np.stack([curve.peak(_SIDES, _SIDES * slopes, low, high), slopes], 1)


def product_lines(a: np.ndarray, b: np.ndarray, rule: int, rounding: float) -> Lines:
    lean = SLOPE_RULES[rule][2]
    on_a = b[0] / 2 + b[1] / 2 + lean * (b[1] / 2 - b[0] / 2)
    on_b = a[0] / 2 + a[1] / 2 - _SIDES * lean * (a[1] / 2 - a[0] / 2)
    term = product_term(_SIDES, _SIDES * on_a, _SIDES * on_b, a, b, rounding) + UNDERFLOW
    return np.stack(np.broadcast_arrays(term, on_a, on_b), 1)


def level_lines(values: np.ndarray, multipliers: int) -> Lines:
    lines = np.zeros((2, 1 + multipliers, *values.shape[1:]))
    lines[:, 0] = values[1], -values[0]
    return lines

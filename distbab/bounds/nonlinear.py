"""What a graph holds about its curves and products, and their terms in a backward pass.

For a network of ReLUs all this is None, and kernels are compiled without it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.outline import FLAT, LEAST_Y, MOST_Y, Curve, Outline, line, trace
from distbab.bounds.rounding import HUGE, TINY
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import Vector, load, store, where
from distbab.problem.network import Network

# A FACTOR is a linear neuron that a product reads, so its range matters. An input counts as LINEAR.
RELU, LINEAR, FACTOR, CURVE, PRODUCT = range(5)
# Columns of `Nonlinear.lines`: under_slope z + under_offset <= y <= over_slope z + over_offset, and y's range.
OVER, OVER_OFFSET, UNDER, UNDER_OFFSET, LEAST, MOST = range(6)
CORNER_ERROR = 2.0**-44


class Nonlinear(NamedTuple):
    """One item, or one row, of each array for each variable."""

    kind: np.ndarray  # int8
    link: np.ndarray  # (size, 2) int32: a product's factors, or first the place of a curve in the `Outline`
    lines: np.ndarray  # (size, 6), for curves
    rounding: float  # `rounding_factor` of the whole network

    @staticmethod
    def of(network: Network, dropped: int, rounding: float) -> tuple[Nonlinear | None, tuple[Curve, ...]]:
        """For the network without `dropped` of its inputs, and the curves that this refers to."""
        if network.is_piecewise_linear:
            return None, ()
        starts = (network.layer_starts - dropped).tolist()
        kind, link = np.full(starts[-1], LINEAR, np.int8), np.zeros((starts[-1], 2), np.int32)
        curves: dict[Curve, int] = {}
        for layer, first, end in zip(network.layers, starts, starts[1:], strict=False):
            if layer.factors is not None:
                kind[first:end], link[first:end] = PRODUCT, layer.factors - dropped
            elif layer.curve:
                kind[first:end] = CURVE
                link[first:end, 0] = curves.setdefault((layer.curve, layer.parameter), len(curves))
            elif layer.relu:
                kind[first:end] = RELU
        factors = link[kind == PRODUCT].ravel()
        assert np.isin(kind[factors], (LINEAR, CURVE)).all() and (factors >= starts[0]).all()
        kind[factors[kind[factors] == LINEAR]] = FACTOR
        no_lines = np.tile([0, np.inf, 0, -np.inf, -HUGE, HUGE], (len(kind), 1))
        return Nonlinear(kind, link, no_lines, rounding), tuple(curves)

    def is_flat(self, span: slice) -> np.ndarray:
        """For curves: whether each counts as constant."""
        least, most = self.lines[span, LEAST], self.lines[span, MOST]
        return np.asarray(most - least <= FLAT * np.maximum(-least, most).clip(max=HUGE))

    def take(self, kept: np.ndarray, place: np.ndarray) -> Nonlinear:
        """For the variables `kept`, which `place` numbers anew."""
        kind, link = self.kind[kept], self.link[kept]
        link[kind == PRODUCT] = place[link[kind == PRODUCT]]
        return Nonlinear(kind, link, self.lines[kept], self.rounding)

    def value_ranges(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of each `y`, from that of each `z`."""
        floor, size = np.where(self.kind == RELU, 0, -np.inf), len(self.kind)
        least, most = (
            np.where(self.kind == CURVE, self.lines[:, column], np.maximum(side[:size], floor))
            for column, side in ((LEAST, lower), (MOST, upper))
        )
        return least, most


@inlined
def value_range(nonlinear: Nonlinear | None, j: int, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """Of any variable but a ReLU, for which it gives the range of `z`."""
    if nonlinear is not None and nonlinear.kind[j] == CURVE:
        return nonlinear.lines[j, LEAST], nonlinear.lines[j, MOST]
    return lower[j], upper[j]


@compiled
def fit_lines(nonlinear: Nonlinear, outline: Outline, j: int, lower: float, upper: float, slack: float) -> bool:
    """The pair of lines with the least area between them. False if the curve has no bound on this range."""
    if not trace(outline, nonlinear.link[j, 0], lower, upper, 0):
        return False
    lines = nonlinear.lines
    lines[j, OVER], lines[j, OVER_OFFSET] = line(outline, 1.0, 0.0, slack, nonlinear.rounding)
    lines[j, UNDER], lines[j, UNDER_OFFSET] = line(outline, -1.0, 0.0, slack, nonlinear.rounding)
    lines[j, LEAST], lines[j, MOST] = outline.summary[LEAST_Y], outline.summary[MOST_Y]
    return True


@inlined
def product_range(nonlinear: Nonlinear, j: int, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """From the corners. An end that is exactly 0, because a factor's is, stays so."""
    least, most = np.inf, -np.inf
    for a in value_range(nonlinear, nonlinear.link[j, 0], lower, upper):
        for b in value_range(nonlinear, nonlinear.link[j, 1], lower, upper):
            error = CORNER_ERROR * abs(a * b) + (TINY if a != 0 and b != 0 else 0.0)
            least, most = min(least, a * b - error), max(most, a * b + error)
    return least, most


@inlined
def curve_term(nonlinear: Nonlinear, j: int, c: Vector) -> tuple[Vector, Vector]:
    """`lam`, and a bound on `c y - lam z`."""
    lines, rising = nonlinear.lines, c > 0.0
    lam = where(rising, c * lines[j, OVER], c * lines[j, UNDER])
    return lam, where(rising, c * lines[j, OVER_OFFSET], c * lines[j, UNDER_OFFSET])


@inlined
def mccormick(
    c: Vector, tilt: Vector, a: tuple[Vector, Vector], b: tuple[Vector, Vector], rounding: float
) -> tuple[Vector, Vector, Vector]:
    """`lam`, `mu`, and a bound on `c a b - lam a - mu b`, from the factors' ranges and a `tilt` in [-1, 1].

    About the midpoints, `|da db - tilt (rb da -+ ra db)| <= ra rb` on the side that the sign picks.
    """
    middle_a, radius_a = a[0] * 0.5 + a[1] * 0.5, a[1] * 0.5 - a[0] * 0.5
    middle_b, radius_b = b[0] * 0.5 + b[1] * 0.5, b[1] * 0.5 - b[0] * 0.5
    lam, mu = c * (tilt * radius_b + middle_b), c * middle_a - abs(c) * tilt * radius_a
    margin = (abs(middle_a) + radius_a) * (abs(middle_b) + radius_b) * (8 * rounding) + TINY
    return lam, mu, c * middle_a * middle_b - lam * middle_a - mu * middle_b + abs(c) * (radius_a * radius_b + margin)


@inlined
def pass_to_factors(
    nonlinear: Nonlinear, j: int, lam: Vector, mu: Vector, values: np.ndarray, used: np.ndarray
) -> None:
    a, b = nonlinear.link[j, 0], nonlinear.link[j, 1]
    store(values, a, load(values, a) + lam)
    store(values, b, load(values, b) + mu)
    used[a] = used[b] = True


@inlined
def unless_overflowed(total: Vector) -> Vector:
    """Steep lines can make a sum overflow downwards, which shows nothing."""
    return where(total > -1e250, total, np.inf)

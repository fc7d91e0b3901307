"""What a node's own ranges give its curves: three lines on each side, and where a split gains most."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.nonlinear import CURVE, LINEAR, PRODUCT, Nonlinear
from distbab.bounds.outline import (
    COUNT,
    HIGH_Y,
    LEAST_Y,
    MOST_Y,
    ON_GRAPH,
    OUTER,
    PERIOD,
    Outline,
    Z,
    is_flat,
    is_step,
    line,
    next_break,
    peak,
    trace,
    value_at,
)
from distbab.native.kernel import compiled, inlined, kernel

# Columns of an envelope. A linear neuron has only the first four: the ranges of `y` and of `z`. From LINES on come
# the slope and the offset of the left, middle and right lines over the curve, and then of those under it.
Y_LOW, Y_HIGH, Z_LOW, Z_HIGH, LINES = range(5)
UNDER_LINES, GAP_OVER, GAP_UNDER, POINT_OVER, POINT_UNDER, COLUMNS = 10, 16, 17, 18, 19, 20
RESIDUAL = 0.1  # where the lines are tangents, they leave about this share of the gap on the other side
NARROWEST = 1e-12  # of its size, for a range that is worth a split


class Envelopes(NamedTuple):
    """Of the neurons that have a range but no phase: the curves and the linear ones."""

    variables: np.ndarray
    place: np.ndarray  # for each variable, its place among these
    root: np.ndarray  # (variables, COLUMNS)
    nonlinear: Nonlinear
    slack: np.ndarray

    @staticmethod
    def of(
        nonlinear: Nonlinear, outline: Outline, inputs: int, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray
    ) -> Envelopes:
        variables = inputs + np.flatnonzero((nonlinear.kind[inputs:] >= LINEAR) & (nonlinear.kind[inputs:] <= CURVE))
        place = np.full(len(lower), -1)
        place[variables] = np.arange(len(variables))
        blank = Envelopes(variables, place, np.full((len(variables), COLUMNS), np.nan), nonlinear, slack)
        return blank._replace(root=blank.at(outline, lower, upper))

    def at(self, outline: Outline, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """As `root`, for one node's bounds on all variables."""
        found = np.empty_like(self.root)
        _describe_all(self, outline, np.ascontiguousarray(lower), np.ascontiguousarray(upper), found)
        return found

    def peaks(
        self, outline: Outline, lower: np.ndarray, upper: np.ndarray, c: np.ndarray, lam: np.ndarray
    ) -> np.ndarray:
        """For each variable: if it is a curve, a bound on `c y - lam z` that holds despite rounding, and else 0."""
        found = np.zeros(len(lower))
        lower, upper, c, lam = (np.ascontiguousarray(part, np.float64) for part in (lower, upper, c, lam))
        _peaks(self, outline, lower, upper, c, lam, found)
        return found

    def worst_cases(
        self, outline: Outline, lower: np.ndarray, upper: np.ndarray, coefficient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shape (nodes, neurons): what each range's relaxations can add to the bound, and where to split it.

        For a curve that is the largest gap between `c f` and its concave envelope. A product's `|c| ra rb` counts
        for both its factors.
        """
        terms, points = np.zeros((2, *coefficient.shape))
        lower, upper, coefficient = (np.ascontiguousarray(part, np.float64) for part in (lower, upper, coefficient))
        _worst_cases(self, outline, lower, upper, coefficient, np.empty_like(self.root), terms, points)
        return terms, points


@compiled
def describe(envelopes: Envelopes, outline: Outline, k: int, lower: float, upper: float, found: np.ndarray) -> None:
    """Fill `found` with the envelope of the `k`th variable over a range inside its root's."""
    j, nonlinear = envelopes.variables[k], envelopes.nonlinear
    is_curve, curve = nonlinear.kind[j] == CURVE, nonlinear.link[j, 0]
    if not is_curve:
        found[Y_LOW], found[Y_HIGH], found[GAP_OVER], found[GAP_UNDER] = lower, upper, 0.0, 0.0
        found[POINT_OVER] = found[POINT_UNDER] = _if_inside(lower / 2 + upper / 2, lower, upper)
    elif (lower == envelopes.root[k, Z_LOW] and upper == envelopes.root[k, Z_HIGH]) or not trace(
        outline, curve, lower, upper, 1
    ):
        for column in range(COLUMNS):
            found[column] = envelopes.root[k, column]
    else:
        found[Y_LOW], found[Y_HIGH] = outline.summary[LEAST_Y], outline.summary[MOST_Y]
        for index in range(6):
            found[LINES + 2 * index], found[LINES + 2 * index + 1] = line(
                outline, 1.0 if index < 3 else -1.0, OUTER * (index % 3 - 1), envelopes.slack[j], nonlinear.rounding
            )
        _find_gaps(outline, curve, lower, upper, found)
    found[Z_LOW], found[Z_HIGH] = lower, upper


@inlined
def _if_inside(point: float, lower: float, upper: float) -> float:
    return point if lower < point < upper and upper - lower > NARROWEST * max(-lower, upper) + 1e-100 else np.nan


@compiled
def _find_gaps(outline: Outline, curve: int, lower: float, upper: float, found: np.ndarray) -> None:
    over = under = 0.0
    over_at = under_at = lower / 2 + upper / 2
    for k in range(int(outline.summary[COUNT])):
        z, y = outline.vertices[k, Z], outline.vertices[k, HIGH_Y]
        if outline.vertices[k, ON_GRAPH]:
            above = below = np.inf
            for column in range(0, 6, 2):
                above = min(above, found[LINES + column] * z + found[LINES + column + 1] - y)
                below = min(below, y - found[UNDER_LINES + column] * z - found[UNDER_LINES + column + 1])
            if above > over:
                over, over_at = above, z
            if below > under:
                under, under_at = below, z
    found[GAP_OVER], found[GAP_UNDER] = max(over, RESIDUAL * under), max(under, RESIDUAL * over)
    if is_flat(found[Y_LOW], found[Y_HIGH]):
        found[POINT_OVER] = found[POINT_UNDER] = np.nan
    elif is_step(outline, curve):
        found[POINT_OVER] = found[POINT_UNDER] = _before_jump(outline, curve, lower, upper)
    else:
        # Over many periods, and near an end, only halving makes sure of progress.
        edge = (upper - lower) * (0.5 if upper - lower > 2 * outline.facts[curve, PERIOD] else 0.1)
        over_at, under_at = (
            (over_at if over > RESIDUAL * under else under_at),
            (under_at if under > RESIDUAL * over else over_at),
        )
        found[POINT_OVER] = _if_inside(min(max(over_at, lower + edge), upper - edge), lower, upper)
        found[POINT_UNDER] = _if_inside(min(max(under_at, lower + edge), upper - edge), lower, upper)


@compiled
def _before_jump(outline: Outline, curve: int, lower: float, upper: float) -> float:
    """The last float before the jump that is nearest to the middle."""
    middle, best, distance = lower / 2 + upper / 2, np.nan, np.inf
    at = max(_next_float(lower, -1.0), middle - outline.facts[curve, PERIOD])
    while True:
        at = next_break(outline, curve, at)
        if at > upper or abs(at - middle) >= distance:
            return best
        y = value_at(outline, curve, at)
        if at > lower and value_at(outline, curve, _next_float(at, -1.0)) != y:
            best, distance = _next_float(at, -1.0), abs(at - middle)
        elif at < upper and value_at(outline, curve, _next_float(at, 1.0)) != y:
            best, distance = at, abs(at - middle)


@inlined
def _next_float(z: float, direction: float) -> float:
    """A little over half a step rounds to a whole one."""
    return z + direction * max(abs(z) * (2.0**-53 + 2.0**-100), 5e-324)


@kernel
def _describe_all(
    envelopes: Envelopes, outline: Outline, lower: np.ndarray, upper: np.ndarray, found: np.ndarray
) -> None:
    for k in range(len(found)):
        describe(envelopes, outline, k, lower[envelopes.variables[k]], upper[envelopes.variables[k]], found[k])


@kernel
def _peaks(
    envelopes: Envelopes, outline: Outline, lower: np.ndarray, upper: np.ndarray, c: np.ndarray, lam: np.ndarray,
    found: np.ndarray,
) -> None:  # fmt: skip
    nonlinear = envelopes.nonlinear
    for j in envelopes.variables:
        if nonlinear.kind[j] == CURVE:
            is_bounded = trace(outline, nonlinear.link[j, 0], lower[j], upper[j], 1)
            found[j] = peak(outline, c[j], lam[j], nonlinear.rounding) if is_bounded else np.inf


@kernel
def _worst_cases(
    envelopes: Envelopes, outline: Outline, lower: np.ndarray, upper: np.ndarray, coefficient: np.ndarray,
    found: np.ndarray, terms: np.ndarray, points: np.ndarray,
) -> None:  # fmt: skip
    nonlinear, inputs = envelopes.nonlinear, lower.shape[1] - terms.shape[1]
    for node in range(len(terms)):
        for k in range(len(found)):
            j = envelopes.variables[k]
            if node == 0 or lower[node, j] != found[k, Z_LOW] or upper[node, j] != found[k, Z_HIGH]:
                describe(envelopes, outline, k, lower[node, j], upper[node, j], found[k])
            c = coefficient[node, j - inputs]
            terms[node, j - inputs] = abs(c) * found[k, GAP_OVER if c > 0 else GAP_UNDER]
            points[node, j - inputs] = found[k, POINT_OVER if c > 0 else POINT_UNDER]
        for j in range(inputs, lower.shape[1]):
            if nonlinear.kind[j] == PRODUCT:
                a, b = nonlinear.link[j, 0], nonlinear.link[j, 1]
                first, second = envelopes.place[a], envelopes.place[b]
                area = (found[first, Y_HIGH] - found[first, Y_LOW]) * (found[second, Y_HIGH] - found[second, Y_LOW])
                terms[node, a - inputs] += abs(coefficient[node, j - inputs]) * area / 4
                terms[node, b - inputs] += abs(coefficient[node, j - inputs]) * area / 4

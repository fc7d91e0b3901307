"""The envelopes of a batch of nodes, one node to a lane, and the dual's steps for neurons that are not ReLUs.

A curve has a parameter `alpha` in [-1, 1] that mixes its middle line with the left or the right one, and a
product one that tilts its plane. A curve or a linear neuron also has `beta`, the multiplier on its range: on the
lower end where it is positive, and on the upper end where it is negative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.bounds.core import Core
from distbab.bounds.envelopes import (
    COLUMNS,
    GAP_OVER,
    LINES,
    UNDER_LINES,
    Y_HIGH,
    Y_LOW,
    Z_HIGH,
    Z_LOW,
    Envelopes,
    describe,
)
from distbab.bounds.nonlinear import CURVE, PRODUCT, Nonlinear, mccormick, pass_to_factors
from distbab.bounds.outline import Outline
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import Vector, lane_count, larger, load, smaller, splat, store, where, work_array


class LaneEnvelopes(NamedTuple):
    nonlinear: Nonlinear
    envelopes: Envelopes
    outline: Outline
    first_row: np.ndarray  # for each variable, where its columns start in `rows`; a product has one, for `mu`
    first_beta: int  # among the parameters
    rows: np.ndarray
    loaded: np.ndarray  # (lanes, envelopes, 2): the ranges that `rows` is for
    found: np.ndarray  # (COLUMNS,)

    @staticmethod
    def of(core: Core, dtype: DTypeLike) -> LaneEnvelopes | None:
        if not (envelopes := core.envelopes):
            return None
        counts = np.select([core.kind == CURVE, envelopes.place >= 0, core.kind == PRODUCT], [GAP_OVER, LINES, 1])
        loaded = np.full((lane_count(dtype), len(envelopes.variables), 2), np.nan)
        return LaneEnvelopes(
            envelopes.nonlinear, envelopes, core.outline(), np.cumsum(counts) - counts, core.neurons + core.constraints,
            work_array(int(counts.sum()), dtype), loaded, np.empty(COLUMNS),
        )  # fmt: skip


@compiled
def load_envelopes(lanes: LaneEnvelopes, lower: np.ndarray, upper: np.ndarray, node: int, lane: int) -> None:
    """Nodes that have no ranges of their own take the root's."""
    envelopes, found, loaded = lanes.envelopes, lanes.found, lanes.loaded
    for k in range(len(envelopes.variables)):
        j = envelopes.variables[k]
        is_own = j < lower.shape[1]
        low, high = (
            (lower[node, j], upper[node, j]) if is_own else (envelopes.root[k, Z_LOW], envelopes.root[k, Z_HIGH])
        )
        if loaded[lane, k, 0] != low or loaded[lane, k, 1] != high:
            loaded[lane, k, 0], loaded[lane, k, 1] = low, high
            describe(envelopes, lanes.outline, k, low, high, found)
            for column in range(GAP_OVER if lanes.nonlinear.kind[j] == CURVE else LINES):
                lanes.rows[lanes.first_row[j] + column, lane] = found[column]


@inlined
def beta_of(lanes: LaneEnvelopes, j: int) -> int:
    return int(lanes.first_beta + lanes.envelopes.place[j])


@inlined
def _value_range(lanes: LaneEnvelopes, j: int) -> tuple[Vector, Vector]:
    return load(lanes.rows, lanes.first_row[j] + Y_LOW), load(lanes.rows, lanes.first_row[j] + Y_HIGH)


@inlined
def z_range(lanes: LaneEnvelopes, j: int) -> tuple[Vector, Vector]:
    return load(lanes.rows, lanes.first_row[j] + Z_LOW), load(lanes.rows, lanes.first_row[j] + Z_HIGH)


@inlined
def _middle_and_outer(rows: np.ndarray, row: int, c: Vector, alpha: Vector) -> tuple[Vector, Vector]:
    """Slopes, or with `row` one further offsets, on the side that `c` needs."""
    over, under = row + LINES, row + UNDER_LINES
    middle = where(c > 0.0, load(rows, over + 2), load(rows, under + 2))
    left = where(c > 0.0, load(rows, over), load(rows, under))
    return middle, where(alpha < 0.0, left, where(c > 0.0, load(rows, over + 4), load(rows, under + 4)))


@inlined
def back_through(
    lanes: LaneEnvelopes, j: int, alpha: Vector, parameters: np.ndarray, values: np.ndarray, used: np.ndarray
) -> tuple[Vector, Vector, Vector]:
    """From `c` in `values[j]`: `lam`, the neuron's term, and how far `c y` can vary. A product passes its own on."""
    nonlinear, row, c = lanes.nonlinear, lanes.first_row[j], load(values, j)
    alpha = smaller(larger(alpha, -1.0), 1.0)
    if nonlinear.kind[j] == PRODUCT:
        a, b = _value_range(lanes, nonlinear.link[j, 0]), _value_range(lanes, nonlinear.link[j, 1])
        lam, mu, term = mccormick(c, alpha, a, b, nonlinear.rounding)
        pass_to_factors(nonlinear, j, lam, mu, values, used)
        store(lanes.rows, row, mu)
        return lam, term, abs(c) * (a[1] - a[0]) * (b[1] - b[0])
    beta, (low, high), (least, most) = load(parameters, beta_of(lanes, j)), z_range(lanes, j), _value_range(lanes, j)
    term = abs(beta) * larger(-low, high) * nonlinear.rounding - beta * where(beta > 0.0, low, high)
    if nonlinear.kind[j] != CURVE:
        return c + beta, term, abs(c) * (most - least)
    slope, outer_slope = _middle_and_outer(lanes.rows, row, c, alpha)
    offset, outer_offset = _middle_and_outer(lanes.rows, row + 1, c, alpha)
    share, rest = abs(alpha), 1.0 - abs(alpha)
    lam = c * (slope * rest + outer_slope * share) + beta
    return lam, term + c * (offset * rest + outer_offset * share), abs(c) * (most - least)


@inlined
def forward_through(
    lanes: LaneEnvelopes, j: int, c: Vector, alpha: Vector, values: np.ndarray
) -> tuple[Vector, Vector]:
    """Replace `z` in `values[j]` by the relaxed `y`. Returns the scaled gradient for `alpha`, and `|dy / dz|`."""
    nonlinear, row, z = lanes.nonlinear, lanes.first_row[j], load(values, j)
    sign = where(c > 0.0, 1.0, where(c < 0.0, splat(values, -1.0), 0.0))
    if nonlinear.kind[j] == PRODUCT:
        a, b = _value_range(lanes, nonlinear.link[j, 0]), _value_range(lanes, nonlinear.link[j, 1])
        middle_a, middle_b = (a[0] + a[1]) * 0.5, (b[0] + b[1]) * 0.5
        radius_a, radius_b = a[1] - middle_a, b[1] - middle_b
        da, db = load(values, nonlinear.link[j, 0]) - middle_a, load(values, nonlinear.link[j, 1]) - middle_b
        twist, area = radius_b * da - sign * radius_a * db, radius_a * radius_b
        store(values, j, middle_a * (middle_b + db) + middle_b * da + alpha * twist + sign * area)
        return sign * twist / (area * 4.0 + 1e-30), splat(values, 0.0)
    if nonlinear.kind[j] != CURVE:
        return splat(values, 0.0), splat(values, 1.0)
    slope, outer_slope = _middle_and_outer(lanes.rows, row, c, alpha)
    offset, outer_offset = _middle_and_outer(lanes.rows, row + 1, c, alpha)
    (low, high), (least, most) = z_range(lanes, j), _value_range(lanes, j)
    rise = (outer_slope - slope) * z + (outer_offset - offset)
    store(values, j, slope * z + offset + abs(alpha) * rise)
    scale = abs(outer_slope - slope) * (high - low) + (most - least) * 1e-4 + 1e-30
    return sign * where(alpha < 0.0, -rise, rise) / scale, (most - least) / (high - low + 1e-30)

"""The greatest value of linear forms on the part of a box that lies in a ball, one form to a lane.

With `u = offset + stretch * t` in a ball of radius `R`, Hölder's inequality gives for *any* vector `v`

    c . t <= R |v|_* - v . offset + max over the box of (c - v * stretch) . t

where `|v|_*` is the dual norm. If the box does not clip the ball, `v = c / stretch` leaves nothing to the box.
Otherwise the ball gets one multiplier, from which each input's best `v` follows. Only that choice is approximate.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distbab.bounds.rounding import TINY
from distbab.native.kernel import call_kernel, compiled, inlined, kernel, kernel_address
from distbab.native.lanes import Vector, larger, load, root, smaller, splat, store, where, work_array

if TYPE_CHECKING:
    from distbab.bounds.unit_ball import UnitBall

# Rows of `UnitBall.table`. The last two are the unit box.
OFFSET, STRETCH, PER_STRETCH, BOX_LOWER, BOX_UPPER = range(5)
MAX_ROUNDS = 30
TOLERANCE = 1e-5  # of the sum of squares. The bound's excess is about the square of this.


@inlined
def _ends(table: np.ndarray, lower: np.ndarray, upper: np.ndarray, i: int) -> tuple[float, float, float]:
    """Of one input's `u`: its least value, its greatest, and that nearest to 0."""
    low, high = table[OFFSET, i] + table[STRETCH, i] * lower[i], table[OFFSET, i] + table[STRETCH, i] * upper[i]
    return low, high, min(max(low, 0.0), high)


class _Forms(NamedTuple):
    """The arguments of `_peak_in_lanes`, for the searches for a multiplier."""

    limit: float
    table: np.ndarray
    values: np.ndarray
    used: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scalars: np.ndarray
    row: int


@inlined
def _any_lane(mask: Vector, scalars: np.ndarray, row: int) -> bool:
    store(scalars, row, where(mask, splat(scalars, 1.0), 0.0))
    found = False
    for lane in range(scalars.shape[1]):
        found |= scalars[row, lane] != 0
    return found


@inlined
def peak_on_ball(
    ball: UnitBall, values: np.ndarray, used: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    scalars: np.ndarray, row: int, leaves_point: bool,
) -> None:  # fmt: skip
    """For `c = values[:inputs]`, where `used`, the bound goes to `scalars[row]`. In float64 it holds despite rounding.

    It may be NaN. With `leaves_point`, the `t` that attains it takes the place of `c`.
    """
    arguments = ball.norm, ball.limit, ball.table, values, used, lower, upper, scalars, row, leaves_point
    call_kernel(ball.peak_kernels[values.itemsize // 8], arguments)


@cache
def peak_kernel(dtype: str) -> int:
    """Other kernels call it by its address, so a run with no ball never compiles it."""
    lanes, ends = work_array(1, dtype), np.zeros(1)
    return kernel_address(_peak_in_lanes, (2, 1.0, np.zeros((5, 1)), lanes, ends > 0, ends, ends, lanes, 0, True))


@compiled
def _peak_in_lanes(
    norm: int, limit: float, table: np.ndarray, values: np.ndarray, used: np.ndarray,
    lower: np.ndarray, upper: np.ndarray, scalars: np.ndarray, row: int, leaves_point: bool,
) -> None:  # fmt: skip
    inputs, is_l2 = table.shape[1], norm == 2
    zero, largest = splat(values, 0.0), splat(values, 1e-30)
    for i in range(inputs):
        if used[i]:
            largest = larger(abs(load(values, i)) * table[PER_STRETCH, i], largest)
    # The ratios `r = c / stretch`, scaled to at most 1. First, what is used of the ball if the box alone decides.
    scale, far_usage, far_gain, near_usage = 1.0 / largest, zero, zero, 0.0
    for i in range(inputs):
        if used[i]:
            (low, high, near), r = _ends(table, lower, upper, i), load(values, i) * table[PER_STRETCH, i] * scale
            u = where(r > 0.0, high, where(r < 0.0, splat(values, low), near))
            far_usage += u * u if is_l2 else abs(u)
            far_gain += where(abs(u - near) > 1e-9, r * r, 0.0) if is_l2 else r * (u - near)
            near_usage += near * near if is_l2 else abs(near)
    binds = (far_usage > limit) & (far_gain > 0.0)
    searches = binds & (splat(values, near_usage) < limit)

    # `knob` is l2's step along `r`, or l1's multiplier.
    forms, within, beyond, mixture = _Forms(limit, table, values, used, lower, upper, scalars, row), zero, zero, zero
    if is_l2:
        knob = _l2_step(forms, scale, searches, far_gain)
    else:
        knob, within, beyond, mixture = _l1_multiplier(forms, scale, searches, near_usage, far_usage, far_gain)

    # `v` is `weight` times `share`.
    weight = where(binds, largest / knob if is_l2 else largest * knob, 0.0)
    per_knob, total, size, squares = 1.0 / knob, zero, zero, splat(values, 1e-300)
    for i in range(inputs):
        if used[i]:
            (low, high, near), c = _ends(table, lower, upper, i), load(values, i)
            r = c * table[PER_STRETCH, i] * scale
            if is_l2:
                share = u = smaller(larger(r * knob, low), high)
            else:
                share = smaller(larger(r * per_knob, 1.0 if low > 0 else -1.0), -1.0 if high < 0 else 1.0)
                u = where(abs(r) > within, 1.0, where(abs(r) > beyond, mixture, 0.0))
                u = u * (where(r > 0.0, splat(values, high), low) - near) + near
            v = weight * share
            left = c - v * table[STRETCH, i]
            total += left * where(left > 0.0, splat(values, upper[i]), lower[i]) - v * table[OFFSET, i]
            size += abs(c) + abs(v) * (abs(table[OFFSET, i]) + table[STRETCH, i])
            squares += share * share
            if leaves_point:
                t = smaller(larger((u - table[OFFSET, i]) * table[PER_STRETCH, i], lower[i]), upper[i])
                corner = where(c > 0.0, upper[i], where(c < 0.0, lower[i], t))
                store(values, i, where(binds, t, corner) if table[STRETCH, i] > 0 else corner)
    by_ball = abs(weight) * (root(squares * limit) if is_l2 else splat(values, limit))
    store(scalars, row, total + by_ball + (size + by_ball) * ((inputs + 64) * 2.0**-50) + TINY)


@inlined
def _l2_step(forms: _Forms, scale: Vector, searches: Vector, far_gain: Vector) -> Vector:
    """The step along `r` at which `u`, clipped to the box, leaves the ball. Only lanes that `searches` marks go on.

    The usage is piecewise linear in the step's square, so Newton's method ends on the right piece.
    """
    limit, table, values, used, lower, upper, scalars, row = forms
    zero, step = splat(values, 0.0), root(limit / far_gain)
    within, beyond = zero, splat(values, np.inf)  # steps that end in the ball, and outside it
    for _ in range(MAX_ROUNDS):
        clipped, slope = zero, zero
        for i in range(table.shape[1]):
            if used[i]:
                low, high = _ends(table, lower, upper, i)[:2]
                r = load(values, i) * table[PER_STRETCH, i] * scale
                u = smaller(larger(r * step, low), high)
                is_free = (u > low) & (u < high)
                clipped, slope = clipped + where(is_free, 0.0, u * u), slope + where(is_free, r * r, 0.0)
        excess = clipped + slope * step * step - limit
        searches = searches & (abs(excess) > TOLERANCE * limit)
        if not _any_lane(searches, scalars, row):
            break
        within, beyond = where(excess < 0.0, step, within), where(excess < 0.0, beyond, step)
        newton = root((limit - clipped) / slope)
        halved = where(within > 0.0, smaller(root(within * beyond), within * 16.0), beyond * 0.25)
        step = where(searches, where((newton > within) & (newton < beyond), newton, halved), step)
    return step


@inlined
def _l1_multiplier(
    forms: _Forms, scale: Vector, searches: Vector, near_usage: float, far_usage: Vector, far_gain: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The multiplier; two whose points lie in the ball and outside it; and the second point's share on the surface.

    The bound is convex and piecewise linear in the multiplier. So try where the tangents from both sides meet.
    """
    limit, table, values, used, lower, upper, scalars, row = forms
    zero = splat(values, 0.0)
    within, beyond, usage_within, gain_within = splat(values, 2.0), zero, splat(values, near_usage), zero
    multiplier = far_gain / (far_usage - usage_within)
    for _ in range(MAX_ROUNDS):
        usage, gain = zero, zero
        for i in range(table.shape[1]):
            if used[i]:
                low, high, near = _ends(table, lower, upper, i)
                r = load(values, i) * table[PER_STRETCH, i] * scale
                u = where(r > multiplier, high, where(r < -multiplier, splat(values, low), near))
                usage, gain = usage + abs(u), gain + r * (u - near)
        searches = searches & (usage > usage_within) & (usage < far_usage)
        if not _any_lane(searches, scalars, row):
            break
        is_within, is_beyond = searches & (usage <= limit), searches & (usage > limit)
        within, beyond = where(is_within, multiplier, within), where(is_beyond, multiplier, beyond)
        usage_within, gain_within = where(is_within, usage, usage_within), where(is_within, gain, gain_within)
        far_usage, far_gain = where(is_beyond, usage, far_usage), where(is_beyond, gain, far_gain)
        multiplier = smaller(larger((far_gain - gain_within) / (far_usage - usage_within), beyond), within)
    return multiplier, within, beyond, larger((limit - usage_within) / (far_usage - usage_within), 0.0)


@inlined
def climb_to_peak(ball: UnitBall, values: np.ndarray, used: np.ndarray, scalars: np.ndarray, row: int) -> None:
    """`peak_on_ball` on the unit box, which leaves the point."""
    peak_on_ball(ball, values, used, ball.table[BOX_LOWER], ball.table[BOX_UPPER], scalars, row, True)


@compiled
def misses_ball(ball: UnitBall, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the box holds no point of the region. The ball's widening covers this rounding too."""
    usage = 0.0
    for i in range(ball.table.shape[1]):
        near = _ends(ball.table, lower, upper, i)[2]
        usage += near * near if ball.norm == 2 else abs(near)
    return usage > ball.limit


@kernel
def _peak(ball: UnitBall, values: np.ndarray, used: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    peak_on_ball(ball, values, used, lower, upper, values, len(used), True)
    if misses_ball(ball, lower, upper):
        store(values, len(used), -np.inf)


def peak_of(ball: UnitBall, slopes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, np.ndarray]:
    """For one form: the bound, which may be NaN, and the point. A box that misses the ball gives minus infinity."""
    values = work_array(len(slopes) + 1, np.float64)
    values[:-1, 0] = slopes
    assert ball.norm
    _peak(ball, values, np.ones(len(slopes), bool), np.ascontiguousarray(lower), np.ascontiguousarray(upper))
    return float(values[-1, 0]), values[:-1, 0].copy()

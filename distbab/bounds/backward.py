"""Backward passes in float64 whose bounds hold despite rounding.

For *any* multipliers `lam` on the rows `z = M v + b`, and `c = objective + M' lam`,

    objective <= constant + lam . b + max(c_t . t) + sum_j max(c_j y_j - lam_j z_j)

with the last maximum over `z_j` in its bounds. Adding `|lam| . slack` covers all rounding. A pass
goes from the last layer to the first, and chooses each `lam_j` once `c_j` is known.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from distbab.bounds.ball_peaks import peak_on_ball
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import (
    CURVE,
    LEAST,
    MOST,
    PRODUCT,
    Nonlinear,
    curve_term,
    fit_lines,
    mccormick,
    pass_to_factors,
    product_range,
    unless_overflowed,
    value_range,
)
from distbab.bounds.outline import Outline
from distbab.bounds.panels import multiply_transposed
from distbab.bounds.rounding import TINY
from distbab.bounds.unit_ball import UnitBall
from distbab.bounds.windows import Tiles, convolve, part_count, row_part, weight_scale
from distbab.native.kernel import compiled, inlined, kernel
from distbab.native.lanes import ROW_BYTES, Vector, lane_count, larger, load, smaller, splat, store, where, work_array
from distbab.problem import memory

LANES = lane_count(np.float64)
# Rows of `Work.scalars`. A lower slope is clip(1/2 + steepness * (chord slope - threshold), 0, 1).
TOTAL, STEEPNESS, THRESHOLD, TILT, BOUND, PEAK = range(6)
# (steepness, threshold): the side with the smaller area; parallel to the chord; two biased choices.
SLOPE_VARIANTS = ((1e9, 0.5), (1.0, 0.5), (1e9, 0.8), (1e9, 0.2))
TILTS = (0.0, 0.0, 1.0, -1.0)  # of each variant's planes for products

_per_thread = threading.local()


class Work(NamedTuple):
    values: np.ndarray  # c, which each row replaces by its lam
    used: np.ndarray  # rows of `values` that may be non-zero
    coefficients: np.ndarray  # c, kept for the unstable neurons
    scalars: np.ndarray
    tiles: Tiles

    @staticmethod
    def for_height(height: int) -> Work:
        rows = height + 1
        memory.require(rows * ROW_BYTES, "a worker's pass through the network")
        values, coefficients, scalars = (work_array(count, np.float64) for count in (rows, rows, PEAK + 1))
        return Work(values, np.zeros(rows, bool), coefficients, scalars, Tiles.of(np.float64))

    @staticmethod
    def of_this_thread(height: int) -> Work:
        """Kept from one job to the next, as fresh pages cost more than a pass."""
        if getattr(_per_thread, "height", None) != height:
            _per_thread.work, _per_thread.height = Work.for_height(height), height
        return _per_thread.work


@inlined
def neuron_term(c: Vector, lam: Vector, lower: Vector, upper: Vector) -> Vector:
    """max(c relu(z) - lam z) over lower <= z <= upper, where lower <= 0 <= upper."""
    return larger(larger(-lam * lower, (c - lam) * upper), 0.0)


@inlined
def by_slope_rule(c: Vector, lower: float, upper: float, scalars: np.ndarray) -> Vector:
    """An unstable ReLU's `lam`: along the chord, or along the lower line of each lane's variant."""
    chord = upper / (upper - lower)
    lean = load(scalars, STEEPNESS) * (chord - load(scalars, THRESHOLD))
    return c * where(c > 0.0, chord, smaller(larger(lean + 0.5, 0.0), 1.0))


@compiled
def clear(work: Work, end: int) -> None:
    """Make ready for new objectives over the first `end` variables."""
    for j in range(end):
        if work.used[j]:
            store(work.values, j, 0.0)
            work.used[j] = False
    store(work.scalars, TOTAL, TINY)


@compiled
def set_objective(graph: Graph, work: Work, lane: int, row: int, sign: float) -> None:
    """Start a cleared lane on `sign * row`."""
    for part in range(part_count(graph.windows, row)):
        columns, weights = row_part(graph.matrix, graph.windows, row, part)
        for k in range(len(columns)):
            if columns[k] >= 0:
                column = np.uint32(columns[k])
                work.values[column, lane] = sign * weights[k] * weight_scale(graph.windows, part, columns[k])
                work.used[column] = True
    work.scalars[TOTAL, lane] = sign * graph.bias[row] + (graph.slack[row] + TINY)


@inlined
def set_variant(work: Work, lane: int, variant: int) -> None:
    work.scalars[STEEPNESS, lane], work.scalars[THRESHOLD, lane] = SLOPE_VARIANTS[variant & 3]
    work.scalars[TILT, lane] = TILTS[variant & 3]


@compiled
def relax_to_inputs(
    graph: Graph, nonlinear: Nonlinear | None, layers: int, lower: np.ndarray, upper: np.ndarray, work: Work
) -> None:
    """Leaves a linear upper bound in `values[:inputs]` and TOTAL, and its maximum in BOUND."""
    values, used = work.values, work.used
    total = load(work.scalars, TOTAL)
    for layer in range(layers - 1, -1, -1):
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            if not used[j]:
                continue
            c = lam = load(values, j)
            if upper[j] <= graph.floor[j]:  # always off
                store(values, j, 0.0)
                used[j] = False
                continue
            if j < len(graph.drift) and graph.drift[j] > 0:  # constant
                total += c * (lower[j] / 2 + upper[j] / 2) + abs(c) * graph.drift[j]
                store(values, j, 0.0)
                used[j] = False
                continue
            if lower[j] < graph.floor[j]:  # an unstable ReLU
                lam = by_slope_rule(c, lower[j], upper[j], work.scalars)
                total += neuron_term(c, lam, lower[j], upper[j])
                store(work.coefficients, j, c)
                store(values, j, lam)
            elif nonlinear is not None and nonlinear.kind[j] == CURVE:
                lam, term = curve_term(nonlinear, j, c)
                total += term
                store(work.coefficients, j, c)
                store(values, j, lam)
            elif nonlinear is not None and nonlinear.kind[j] == PRODUCT:
                a = value_range(nonlinear, nonlinear.link[j, 0], lower, upper)
                b = value_range(nonlinear, nonlinear.link[j, 1], lower, upper)
                lam, mu, term = mccormick(c, load(work.scalars, TILT), a, b, nonlinear.rounding)
                total += term
                pass_to_factors(nonlinear, j, lam, mu, values, used)
                continue
            total += lam * graph.bias[j] + abs(lam) * graph.slack[j]
        multiply_transposed(graph.panels, layer, values, values, used)
        convolve(graph.windows, layer, True, values, used, work.tiles)
    if nonlinear is not None:
        total = unless_overflowed(total)
    store(work.scalars, TOTAL, total)
    for i in range(graph.starts[0]):
        if used[i]:
            c = load(values, i)
            total += c * where(c > 0.0, splat(values, upper[i]), lower[i])
    store(work.scalars, BOUND, total)
    if graph.ball.norm:
        lower_to_ball(graph.ball, lower, upper, work, False)


@inlined
def lower_to_ball(ball: UnitBall, lower: np.ndarray, upper: np.ndarray, work: Work, leaves_point: bool) -> None:
    """BOUND falls from the linear bound's maximum on the box to that on the part of it in the ball."""
    peak_on_ball(ball, work.values, work.used, lower, upper, work.scalars, PEAK, leaves_point)
    store(work.scalars, BOUND, smaller(load(work.scalars, TOTAL) + load(work.scalars, PEAK), load(work.scalars, BOUND)))


@compiled
def tighten_neurons(
    graph: Graph,
    layer: int,
    neurons: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    work: Work,
    sensitivity: np.ndarray,
) -> None:
    """Narrow the bounds of some neurons of one layer. Lanes left over try other lower slopes.

    If `sensitivity` has rows, it gets how much each input moves each of these neurons.
    """
    pairs = LANES // 2
    for first in range(0, len(neurons), pairs):
        count = min(pairs, len(neurons) - first)
        variants = min(pairs // count, len(SLOPE_VARIANTS)) if layer else 1
        clear(work, graph.starts[layer])
        for lane in range(2 * count * variants):
            set_objective(graph, work, lane, neurons[first + lane // 2 % count], 1.0 - 2 * (lane % 2))
            set_variant(work, lane, lane // (2 * count))
        relax_to_inputs(graph, graph.nonlinear, layer, lower, upper, work)
        for pair in range(count * variants):
            j = neurons[first + pair % count]
            narrow(j, -work.scalars[BOUND, 2 * pair + 1], work.scalars[BOUND, 2 * pair], lower, upper)
            if pair < count and len(sensitivity):
                for i in range(graph.starts[0]):
                    sensitivity[j, i] = abs(work.values[i, 2 * pair]) + abs(work.values[i, 2 * pair + 1])


@compiled
def relax_rows(
    graph: Graph, first: int, count: int, variants: int, lower: np.ndarray, upper: np.ndarray, work: Work
) -> None:
    """`relax_to_inputs` for consecutive rows, with row `k` in the lanes `k + count * variant`."""
    clear(work, graph.starts[-1])
    for lane in range(count * variants):
        set_objective(graph, work, lane, first + lane % count, 1.0)
        set_variant(work, lane, lane // count)
    relax_to_inputs(graph, graph.nonlinear, len(graph.starts) - 1, lower, upper, work)


@kernel
def bound_rows(graph: Graph, first: int, lower: np.ndarray, upper: np.ndarray, work: Work, bounds: np.ndarray) -> None:
    """Lower each of `bounds` to an upper bound on its row, the rows counted from `first`."""
    for start in range(0, len(bounds), LANES):
        count = min(LANES, len(bounds) - start)
        variants = min(LANES // count, len(SLOPE_VARIANTS))
        relax_rows(graph, first + start, count, variants, lower, upper, work)
        for lane in range(count * variants):
            if work.scalars[BOUND, lane] < bounds[start + lane % count]:
                bounds[start + lane % count] = work.scalars[BOUND, lane]


@inlined
def row_interval(
    graph: Graph, j: int, error: float, factor: float, lower: np.ndarray, upper: np.ndarray
) -> tuple[float, float]:
    """Interval arithmetic for one row, which also sets its slack.

    The margin is relative to the terms that make each bound, so a bound of exactly 0 stays so.
    """
    high = low = graph.bias[j]
    high_size = low_size = abs(graph.bias[j])
    may_rise = may_fall = False
    for part in range(part_count(graph.windows, j)):
        columns, weights = row_part(graph.matrix, graph.windows, j, part)
        for k in range(len(columns)):
            if columns[k] < 0:
                continue
            i = int(np.uint32(columns[k]))  # unsigned, so that no index is checked for wrapping round
            least, most = value_range(graph.nonlinear, i, lower, upper)
            least, most = max(least, graph.floor[i]), max(most, graph.floor[i])
            weight = weights[k] * weight_scale(graph.windows, part, i)
            for_high, for_low = (most, least) if weight > 0 else (least, most)
            high, high_size = high + weight * for_high, high_size + abs(weight * for_high)
            low, low_size = low + weight * for_low, low_size + abs(weight * for_low)
            may_rise, may_fall = may_rise | (for_high != 0), may_fall | (for_low != 0)
    graph.slack[j] = error + factor * (2 * (high_size + low_size) + 2 * error) + TINY
    high += error + factor * (high_size + error) + TINY * may_rise
    low -= error + factor * (low_size + error) + TINY * may_fall
    return low, high


@inlined
def narrow(j: int, low: float, high: float, lower: np.ndarray, upper: np.ndarray) -> None:
    """NaN changes nothing. The two cross only on an empty set, and must stay in order."""
    if high < upper[j]:
        upper[j] = max(high, lower[j])
    if low > lower[j]:
        lower[j] = min(low, upper[j])


@kernel
def interval_bounds(
    graph: Graph, nonlinear: Nonlinear | None, first: int, end: int, error: np.ndarray, factor: float,
    lower: np.ndarray, upper: np.ndarray,
) -> None:  # fmt: skip
    """Narrow the rows `first` to `end` by intervals, and set their slack."""
    for j in range(first, end):
        if lower[j] == upper[j] == graph.floor[j]:  # nothing reads it
            continue
        if nonlinear is not None and j < len(nonlinear.kind) and nonlinear.kind[j] == PRODUCT:
            low, high = product_range(nonlinear, j, lower, upper)
            graph.slack[j] = factor * max(-low, high)
        else:
            low, high = row_interval(graph, j, error[j], factor, lower, upper)
        narrow(j, low, high, lower, upper)


@kernel
def fit_layer(
    graph: Graph, nonlinear: Nonlinear, outline: Outline, first: int, end: int, lower: np.ndarray, upper: np.ndarray
) -> None:
    """The lines of a layer of curves. Those that have no bound get an infinite range."""
    for j in range(first, end):
        if nonlinear.kind[j] == CURVE and not fit_lines(nonlinear, outline, j, lower[j], upper[j], graph.slack[j]):
            nonlinear.lines[j, LEAST], nonlinear.lines[j, MOST] = -np.inf, np.inf

"""The bound that the dual's parameters give, in float64 and despite rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import BOUND, LANES, TOTAL, Work, clear, lower_to_ball, neuron_term, set_objective
from distbab.bounds.cases import GOAL
from distbab.bounds.core import Graph
from distbab.bounds.dual_kernels import Batch, relu_multiplier, row_multiplier, sum_of_goals
from distbab.bounds.lane_envelopes import LaneEnvelopes, back_through, load_envelopes
from distbab.bounds.nonlinear import PRODUCT, RELU, unless_overflowed
from distbab.bounds.panels import multiply_transposed
from distbab.bounds.wedges import PackedWedges, WedgeWork, drive, measure_relief
from distbab.native.kernel import compiled, inlined, kernel
from distbab.native.lanes import Vector, as_single, larger, load, splat, store, where


class Certified(NamedTuple):
    bound: np.ndarray  # (nodes,)
    coefficient: np.ndarray  # (nodes, neurons) float32: c, less the share that a wedge has cut off
    point: np.ndarray  # (nodes, inputs or 0) float32: the weights on t, whose signs attain the bound; in a ball, t
    lam: np.ndarray  # (nodes, neurons + products or 0), the products' `mu` last; float32 if all are ReLUs
    gamma: np.ndarray  # (nodes, constraints)
    slopes: np.ndarray  # (nodes, inputs or 0): on a box the objective is at most `bound - |slopes|_1 + slopes . t`


class Wide(NamedTuple):
    """The work arrays of `certify`."""

    work: Work
    kind: np.ndarray
    parameter: np.ndarray
    wedges: WedgeWork


@kernel
def certify(
    graph: Graph,
    lower: np.ndarray,
    upper: np.ndarray,
    roles: np.ndarray,
    wedges: PackedWedges,
    batch: Batch,
    wide: Wide,
    others: LaneEnvelopes | None,
    out: Certified,
) -> None:
    """The pass of `backward`, with the multipliers that `batch.warm` gives."""
    work, values, inputs, size = wide.work, wide.work.values, graph.starts[0], graph.starts[-1]
    for first in range(0, len(out.bound), LANES):
        count = min(LANES, len(out.bound) - first)
        _load_wide(graph, roles, batch, first, count, wide)
        if others is not None:
            for lane in range(count):
                load_envelopes(others, batch.lower, batch.upper, first + lane, lane)
        total = _add_rows(load(work.scalars, TOTAL), graph, wide, size - inputs + roles.shape[1])
        total = _add_neurons(total, graph, lower, upper, wedges, wide, others)
        _unload(values, 0, out.point[first : first + count])
        drive(wedges, wide.wedges, values, inputs)
        total += load(wide.wedges.cost, 0)
        store(work.scalars, TOTAL, total)
        for i in range(inputs):
            total += abs(load(values, i))
            work.used[i] = True
        store(work.scalars, BOUND, total)
        _discount_wedged(wedges, wide, inputs)
        _unload(work.coefficients, inputs, out.coefficient[first : first + count])
        _unload_multipliers(values, inputs, size, others, out.lam[first : first + count])
        _unload(values, size, out.gamma[first : first + count])
        _unload(values, 0, out.slopes[first : first + count])
        if graph.ball.norm:
            lower_to_ball(graph.ball, lower, upper, work, out.point.shape[1] > 0)
            _unload(values, 0, out.point[first : first + count])
        for lane in range(count):
            out.bound[first + lane] = work.scalars[BOUND, lane]


@compiled
def _load_wide(graph: Graph, roles: np.ndarray, batch: Batch, first: int, count: int, wide: Wide) -> None:
    neurons = graph.starts[-1] - graph.starts[0]
    clear(wide.work, graph.starts[-1] + roles.shape[1])
    for lane in range(count):
        if batch.objective[first + lane] >= 0:
            set_objective(graph, wide.work, lane, batch.objective[first + lane], batch.sign[first + lane])
    for k in range(batch.warm.shape[1]):
        for lane in range(count):
            node = first + lane
            if k < neurons + roles.shape[1]:
                wide.kind[k, lane] = batch.phase[node, k] if k < neurons else roles[batch.case[node], k - neurons]
            wide.parameter[k, lane] = batch.warm[node, k]


@inlined
def _add_rows(total: Vector, graph: Graph, wide: Wide, width: int) -> Vector:
    """Weigh the constraint rows by `gamma`, and pass that back."""
    values, inputs, neurons = wide.work.values, graph.starts[0], graph.starts[-1] - graph.starts[0]
    goal_weight, goals = splat(values, 0.0), splat(values, 0.0)
    goal_sum = sum_of_goals(wide.kind, wide.parameter, neurons, width)
    for k in range(neurons, width):
        role = load(wide.kind, k)
        gamma = row_multiplier(role, load(wide.parameter, k), goal_sum)
        total += gamma * (graph.bias[inputs + k] + graph.slack[inputs + k])
        goal_weight += where(role == GOAL, gamma, 0.0)
        goals += where(role == GOAL, role, 0.0)
        store(values, inputs + k, gamma)
        wide.work.used[inputs + k] = True
    multiply_transposed(graph.panels, len(graph.starts) - 1, values, values, wide.work.used)
    # Goal rows bound their least one only with weights that sum to 1.
    return where((goals == 0.0) | (goal_weight > 0.5), total, np.inf)


@inlined
def _add_neurons(
    total: Vector, graph: Graph, lower: np.ndarray, upper: np.ndarray, wedges: PackedWedges, wide: Wide,
    others: LaneEnvelopes | None,
) -> Vector:  # fmt: skip
    """From the last layer to the first, turn each neuron's weight `c` into its multiplier `lam`, and pass that back."""
    work, values, inputs = wide.work, wide.work.values, graph.starts[0]
    for layer in range(len(graph.starts) - 2, -1, -1):
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            c, phase = load(values, j), load(wide.kind, j - inputs)
            if others is not None and others.nonlinear.kind[j] != RELU:
                alpha = load(wide.parameter, j - inputs)
                lam, term, _ = back_through(others, j, alpha, wide.parameter, values, work.used)
                total += term + lam * graph.bias[j] + abs(lam) * graph.slack[j]
                store(work.coefficients, j, c)
                store(values, j, lam)
                work.used[j] = True
                continue
            slope = upper[j] / (upper[j] - lower[j])
            lam = as_single(relu_multiplier(c, phase, load(wide.parameter, j - inputs), slope))  # as a proof stores it
            low = where(phase > 0.0, 0.0, splat(values, lower[j]))
            high = where(phase < 0.0, 0.0, splat(values, upper[j]))
            wedged, slope = splat(values, 0.0), 0.0
            wedge = wedges.place[j]
            if wedge > 0:
                wedged, slope = where(phase == 0.0, larger(c, 0.0), 0.0), wedges.slope[wedge]
                store(wide.wedges.weight, wedge, wedged)
            total += neuron_term(c - wedged, lam - wedged * slope, low, high)
            total += lam * graph.bias[j] + abs(lam) * graph.slack[j]
            store(work.coefficients, j, c)
            store(values, j, lam)
            work.used[j] = True
        multiply_transposed(graph.panels, layer, values, values, work.used)
    return total if others is None else unless_overflowed(total)


@compiled
def _discount_wedged(wedges: PackedWedges, wide: Wide, inputs: int) -> None:
    """A split can gain only the share of a triangle that its wedge has left."""
    coefficients = wide.work.coefficients
    measure_relief(wedges, wide.wedges, wide.work.values, inputs)
    for j in range(inputs, len(wedges.place)):
        wedge = wedges.place[j]
        if wedge > 0:
            c, left = load(coefficients, j), 1.0 - load(wide.wedges.relief, wedge) / wedges.height[wedge]
            store(coefficients, j, where(c > 0.0, c * larger(left, 0.05), c))


@compiled
def _unload_multipliers(
    values: np.ndarray, inputs: int, size: int, others: LaneEnvelopes | None, target: np.ndarray
) -> None:
    column = min(size - inputs, target.shape[1])
    _unload_columns(values, inputs, column, target)
    if others is not None and column:
        for j in range(inputs, size):
            if others.nonlinear.kind[j] == PRODUCT:
                for lane in range(len(target)):
                    target[lane, column] = others.rows[others.first_row[j], lane]
                column += 1


@inlined
def _unload(source: np.ndarray, first: int, target: np.ndarray) -> None:
    _unload_columns(source, first, target.shape[1], target)


@compiled
def _unload_columns(source: np.ndarray, first: int, count: int, target: np.ndarray) -> None:
    """Each row of `target` gets one lane of `count` rows of `source`, from its row `first` on."""
    for block in range(0, count, 16):
        for lane in range(len(target)):
            for k in range(block, min(block + 16, count)):
                target[lane, k] = source[first + k, lane]

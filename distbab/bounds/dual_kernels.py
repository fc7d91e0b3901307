"""The dual of the LP for a batch of nodes, one node to a lane.

Each ReLU has one parameter: the lower slope `alpha` while it is free, and the multiplier `beta`
on its split once it has a phase. Each constraint row has its multiplier `gamma`, and `lane_envelopes`
gives the other neurons' parameters. `descend` improves them in float32, and proves nothing.
`dual_certificate` turns them into a bound that holds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.ball_peaks import climb_to_peak
from distbab.bounds.cases import GOAL, SIDE
from distbab.bounds.core import Graph
from distbab.bounds.lane_envelopes import LaneEnvelopes, back_through, beta_of, forward_through, load_envelopes, z_range
from distbab.bounds.nonlinear import CURVE, PRODUCT, RELU
from distbab.bounds.panels import multiply, multiply_transposed
from distbab.bounds.wedges import PackedWedges, WedgeWork, drive, measure_relief
from distbab.native.kernel import compiled, inlined, kernel
from distbab.native.lanes import Vector, larger, load, root, smaller, splat, store, where

# Rows of `State.scalars`. AGE is `memory` ** steps, and SPREAD is how far all neurons can move VALUE.
CONSTANT, VALUE, BEST, RATE, AGE, SPREAD, GOAL_SUM = range(7)
SCALAR_ROWS = 7
# What all of a step's updates share: whether the last value was the best, the rate, the correction for Adam's first
# steps, and how much a typical neuron can move the value.
Pace = tuple[Vector, Vector, Vector, Vector]


class Batch(NamedTuple):
    """Nodes that each maximise `sign * row objective` (none if -1), plus their case's goal."""

    objective: np.ndarray  # (nodes,) int64
    sign: np.ndarray  # (nodes,)
    case: np.ndarray  # (nodes,) int64
    phase: np.ndarray  # (nodes, neurons) int8
    warm: np.ndarray  # (nodes, `Core.parameters`) float32: one for each neuron and constraint, then the `beta`s
    lower: np.ndarray  # (nodes, size or 0): own ranges, for the neurons that are not ReLUs
    upper: np.ndarray

    @staticmethod
    def at_root(
        objective: np.ndarray, sign: np.ndarray, case: np.ndarray, phase: np.ndarray, warm: np.ndarray
    ) -> Batch:
        """With the root's ranges, apart from the phases."""
        return Batch(objective, sign, case, phase, warm, *np.empty((2, len(case), 0)))


class Shape(NamedTuple):
    """Per neuron, then for `width` per constraint row too."""

    slope: np.ndarray
    intercept: np.ndarray
    width: np.ndarray
    roles: np.ndarray
    wedges: PackedWedges


class Schedule(NamedTuple):
    steps: int
    slope_rate: float
    split_rate: float
    row_rate: float
    decay: float
    momentum: float
    memory: float  # of the squared gradients
    damping: float  # gradients that are this share of a neuron's range get half a step
    # For neurons that are no ReLUs, as multiples of `slope_rate` and of `split_rate`.
    curve_pace: float = 2.0
    range_pace: float = 0.5


class State(NamedTuple):
    """Work arrays. All but `values` and `objective` are indexed like `Batch.warm`."""

    values: np.ndarray  # c, then lam, on the way back; z, then y, on the way forward
    used: np.ndarray
    objective: np.ndarray
    kind: np.ndarray  # the phase of a neuron, or the role of a row
    parameter: np.ndarray
    best: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    coefficient: np.ndarray
    scalars: np.ndarray
    lane_node: np.ndarray  # -1 for an idle lane
    lane_objective: np.ndarray
    wedges: WedgeWork


@inlined
def relu_multiplier(c: Vector, phase: Vector, parameter: Vector, slope: float) -> Vector:
    free = c * where(c > 0.0, slope, parameter)
    return where(phase > 0.0, c + parameter, where(phase < 0.0, -parameter, free))


@inlined
def sum_of_goals(kind: np.ndarray, parameter: np.ndarray, first: int, end: int) -> Vector:
    total = splat(kind, 0.0)
    for k in range(first, end):
        total += where(load(kind, k) == GOAL, larger(load(parameter, k), 0.0), 0.0)
    return where(total > 0.0, total, 1.0)


@inlined
def row_multiplier(role: Vector, parameter: Vector, goal_sum: Vector) -> Vector:
    return where(role == GOAL, larger(parameter, 0.0) / goal_sum, where(role == SIDE, larger(parameter, 0.0), 0.0))


@compiled
def _backward(graph: Graph, shape: Shape, state: State, others: LaneEnvelopes | None, has_objective: bool) -> None:
    """Sets VALUE to the dual's value, and `values[:inputs]` to the inputs that attain it."""
    values, inputs, size, layers = state.values, graph.starts[0], graph.starts[-1], len(graph.starts) - 1
    for j in range(size):
        store(values, j, load(state.objective, j) if has_objective else splat(values, 0.0))
    total, spread = load(state.scalars, CONSTANT), splat(values, 0.0)
    goal_sum = sum_of_goals(state.kind, state.parameter, size - inputs, len(shape.width))
    for k in range(size - inputs, len(shape.width)):
        gamma = row_multiplier(load(state.kind, k), load(state.parameter, k), goal_sum)
        store(values, inputs + k, gamma)
        total += gamma * graph.bias[inputs + k]
    multiply_transposed(graph.panels, layers, values, values, state.used)
    for layer in range(layers - 1, -1, -1):
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            k = j - inputs
            c = load(values, j)
            if others is not None and others.nonlinear.kind[j] != RELU:
                lam, term, reach = back_through(
                    others, j, load(state.parameter, k), state.parameter, values, state.used
                )
                total, spread = total + term + lam * graph.bias[j], spread + reach
                store(state.coefficient, k, c)
                store(values, j, lam)
                continue
            phase = load(state.kind, k)
            lam = relu_multiplier(c, phase, load(state.parameter, k), shape.slope[k])
            on_chord = where(phase == 0.0, larger(c, 0.0), 0.0)
            wedge = shape.wedges.place[j]
            if wedge > 0:
                store(state.wedges.weight, wedge, on_chord)
            else:
                total += on_chord * shape.intercept[k]
            total += lam * graph.bias[j]
            spread += abs(c) * shape.width[k]
            store(state.coefficient, k, c)
            store(values, j, lam)
        multiply_transposed(graph.panels, layer, values, values, state.used)
    drive(shape.wedges, state.wedges, values, inputs)
    total += load(state.wedges.cost, 0)
    norm = splat(values, 0.0)
    if graph.ball.norm:
        climb_to_peak(graph.ball, values, state.used, state.scalars, VALUE)
        norm = load(state.scalars, VALUE)
    else:
        for i in range(inputs):
            c = load(values, i)
            norm += abs(c)
            store(values, i, where(c > 0.0, 1.0, where(c < 0.0, splat(values, -1.0), 0.0)))
    store(state.scalars, VALUE, total + norm)
    store(state.scalars, SPREAD, where(spread > 0.0, spread, abs(norm)))
    store(state.scalars, GOAL_SUM, goal_sum)


@inlined
def _direction(state: State, k: int, gradient: Vector, schedule: Schedule, warm_up: Vector) -> Vector:
    """Adam's step for a gradient that is scaled to about [-1, 1]."""
    mean = gradient + (load(state.mean, k) - gradient) * schedule.momentum
    squared = gradient * gradient
    square = squared + (load(state.square, k) - squared) * schedule.memory
    store(state.mean, k, mean)
    store(state.square, k, square)
    return mean / (root(square * warm_up) + schedule.damping)


@inlined
def _step_relu(shape: Shape, j: int, k: int, state: State, schedule: Schedule, pace: Pace) -> None:
    """Replace `z` in `values[j]` by the relaxed `y`, and move the neuron's parameter, the `k`th."""
    (improved, rate, warm_up, typical), values = pace, state.values
    z, c, phase = load(values, j), load(state.coefficient, k), load(state.kind, k)
    parameter, per_width = load(state.parameter, k), np.float32(1) / shape.width[k]
    gap = splat(values, shape.intercept[k])
    wedge = shape.wedges.place[j]
    if wedge > 0:
        gap = shape.wedges.height[wedge] - load(state.wedges.relief, wedge)
    relaxed = where(c > 0.0, z * shape.slope[k] + gap, z * parameter)
    store(values, j, where(phase > 0.0, z, where(phase < 0.0, 0.0, relaxed)))
    store(state.best, k, where(improved, parameter, load(state.best, k)))
    gradient = z * per_width * where(phase == 0.0, where(c < 0.0, splat(values, -1.0), 0.0), phase)
    step = rate * _direction(state, k, gradient, schedule, warm_up)
    alpha = smaller(parameter - step * schedule.slope_rate, 1.0)
    beta = parameter - step * schedule.split_rate * (abs(c) + parameter + typical * per_width)
    store(state.parameter, k, larger(where(phase == 0.0, alpha, beta), 0.0))


@inlined
def _step_other(others: LaneEnvelopes, j: int, k: int, state: State, schedule: Schedule, pace: Pace) -> None:
    """`_step_relu` for a neuron that is no ReLU."""
    improved, rate, warm_up, typical = pace
    z, c, alpha = load(state.values, j), load(state.coefficient, k), load(state.parameter, k)
    gradient, steepness = forward_through(others, j, c, alpha, state.values)
    if others.nonlinear.kind[j] >= CURVE:
        step = rate * schedule.slope_rate * _direction(state, k, gradient, schedule, warm_up)
        store(state.best, k, where(improved, alpha, load(state.best, k)))
        store(state.parameter, k, smaller(larger(alpha - step * schedule.curve_pace, -1.0), 1.0))
    if others.nonlinear.kind[j] != PRODUCT:
        k, (low, high) = beta_of(others, j), z_range(others, j)
        beta, per_width = load(state.parameter, k), 1.0 / (high - low + larger(-low, high) * 1e-5 + 1e-30)
        on_lower = (beta > 0.0) | ((beta == 0.0) & (z < low))
        on_upper = (beta < 0.0) | ((beta == 0.0) & (z > high))
        gradient = where(on_lower, z - low, where(on_upper, z - high, 0.0)) * per_width
        step = rate * schedule.split_rate * _direction(state, k, gradient, schedule, warm_up)
        moved = beta - step * schedule.range_pace * (abs(c) * steepness + abs(beta) + typical * per_width)
        store(state.best, k, where(improved, beta, load(state.best, k)))
        store(state.parameter, k, where((on_lower & (moved > 0.0)) | (on_upper & (moved < 0.0)), moved, 0.0))


@inlined
def _step_rows(graph: Graph, shape: Shape, state: State, schedule: Schedule, pace: Pace) -> None:
    """Evaluate the constraint rows on the relaxed neurons, and move their multipliers."""
    values, inputs, size, layers = state.values, graph.starts[0], graph.starts[-1], len(graph.starts) - 1
    (improved, rate, warm_up, _), spread = pace, load(state.scalars, SPREAD)
    for k in range(size - inputs, len(shape.width)):
        store(values, inputs + k, graph.bias[inputs + k])
    multiply(graph.panels, layers, values, values)
    goal, goal_sum = splat(values, 0.0), load(state.scalars, GOAL_SUM)
    for k in range(size - inputs, len(shape.width)):
        goal += where(load(state.kind, k) == GOAL, load(state.parameter, k), 0.0) * load(values, inputs + k)
    for k in range(size - inputs, len(shape.width)):
        is_goal, parameter = load(state.kind, k) == GOAL, load(state.parameter, k)
        store(state.best, k, where(improved, parameter, load(state.best, k)))
        gradient = (load(values, inputs + k) - where(is_goal, goal / goal_sum, 0.0)) / shape.width[k]
        step = rate * schedule.row_rate * _direction(state, k, gradient, schedule, warm_up)
        # A goal row keeps a little weight, so that the goal rows never sum to zero.
        weight = larger(parameter / goal_sum - step * (parameter / goal_sum + 0.1), 1e-9)
        side = larger(parameter - step * (parameter + 0.25 * spread / shape.width[k]), 0.0)
        store(state.parameter, k, where(is_goal, weight, side))


@compiled
def _forward_and_step(
    graph: Graph, shape: Shape, state: State, others: LaneEnvelopes | None, schedule: Schedule
) -> None:
    """Follow the relaxed network from the maximising input, which gives the subgradient."""
    values, inputs, size, layers = state.values, graph.starts[0], graph.starts[-1], len(graph.starts) - 1
    improved = load(state.scalars, VALUE) <= load(state.scalars, BEST)
    warm_up, typical = 1.0 / (1.0 - load(state.scalars, AGE)), load(state.scalars, SPREAD) / max(size - inputs, 1)
    pace = improved, load(state.scalars, RATE), warm_up, typical
    measure_relief(shape.wedges, state.wedges, values, inputs)
    for layer in range(layers):
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            store(values, j, graph.bias[j])
        multiply(graph.panels, layer, values, values)
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            k = j - inputs
            if others is not None and others.nonlinear.kind[j] != RELU:
                _step_other(others, j, k, state, schedule, pace)
            else:
                _step_relu(shape, j, k, state, schedule, pace)
    _step_rows(graph, shape, state, schedule, pace)


@compiled
def _load_lane(graph: Graph, shape: Shape, batch: Batch, node: int, state: State, lane: int) -> None:
    neurons, matrix = batch.phase.shape[1], graph.matrix
    for k in range(len(shape.width)):
        state.kind[k, lane] = batch.phase[node, k] if k < neurons else shape.roles[batch.case[node], k - neurons]
    for k in range(batch.warm.shape[1]):
        state.parameter[k, lane] = state.best[k, lane] = batch.warm[node, k]
        state.mean[k, lane] = state.square[k, lane] = 0
    row, before = batch.objective[node], state.lane_objective[lane]
    if before >= 0:
        for k in range(matrix.starts[before], matrix.starts[before + 1]):
            state.objective[matrix.columns[k], lane] = 0
    if row >= 0:
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            state.objective[matrix.columns[k], lane] = batch.sign[node] * matrix.values[k]
    state.scalars[CONSTANT, lane] = batch.sign[node] * graph.bias[row] if row >= 0 else 0.0
    state.scalars[BEST, lane], state.scalars[RATE, lane], state.scalars[AGE, lane] = np.inf, 1.0, 1.0
    state.lane_node[lane], state.lane_objective[lane] = node, row


@kernel
def descend(
    graph: Graph,
    shape: Shape,
    batch: Batch,
    cutoff: np.ndarray,
    schedule: Schedule,
    state: State,
    others: LaneEnvelopes | None,
    estimate: np.ndarray,
    steps_taken: np.ndarray,
) -> None:
    """Improve `batch.warm`. A node leaves its lane to the next once it is below its cutoff."""
    lanes, scalars, waiting, busy = len(state.lane_node), state.scalars, 0, 0
    has_objective = len(batch.objective) > 0 and batch.objective[0] >= 0
    while True:
        for lane in range(lanes):
            if state.lane_node[lane] < 0 and waiting < len(cutoff):
                _load_lane(graph, shape, batch, waiting, state, lane)
                if others is not None:
                    load_envelopes(others, batch.lower, batch.upper, waiting, lane)
                steps_taken[waiting] = 0
                waiting, busy = waiting + 1, busy + 1
        if not busy:
            return
        _backward(graph, shape, state, others, has_objective)
        for lane in range(lanes):
            node, value = state.lane_node[lane], scalars[VALUE, lane]
            if node < 0:
                continue
            steps_taken[node] += 1
            if value < cutoff[node] or steps_taken[node] > schedule.steps:
                improved = value < scalars[BEST, lane]
                source = state.parameter if improved else state.best
                for k in range(batch.warm.shape[1]):
                    batch.warm[node, k] = source[k, lane]
                estimate[node] = value if improved else scalars[BEST, lane]
                state.lane_node[lane], busy = -1, busy - 1
        store(scalars, BEST, smaller(load(scalars, VALUE), load(scalars, BEST)))
        store(scalars, AGE, larger(load(scalars, AGE) * schedule.memory, 1e-9))
        if busy:
            _forward_and_step(graph, shape, state, others, schedule)
            store(scalars, RATE, larger(load(scalars, RATE) * schedule.decay, 1e-9))

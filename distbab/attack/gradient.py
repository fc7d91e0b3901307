"""The search for a witness: projected gradient steps from many starts, one start to a lane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.attack.surrogates import Surrogates, apply_layer, pass_back
from distbab.bounds.ball_peaks import TOLERANCE, climb_to_peak
from distbab.bounds.cases import GOAL, SIDE
from distbab.bounds.core import Graph
from distbab.bounds.outline import Curve
from distbab.bounds.panels import multiply, multiply_transposed
from distbab.bounds.windows import Tiles, convolve
from distbab.native.kernel import compiled, kernel
from distbab.native.lanes import ROW_BYTES, lane_count, larger, load, smaller, splat, store, where, work_array
from distbab.problem import memory

LANES = lane_count(np.float32)
STARTS = 64
FEW_INPUTS = 32
OUTSIDE = -1e30  # times the violation, the score of a point outside the polytope
FULL_STEP = 1.5  # in a ball, a step of this length goes all the way to the point that it aims at
MOVED_INPUTS = 3  # in a typical start in an l1 ball
SCORE, BEST, SPARE = range(3)


class Scored(NamedTuple):
    """Points, the case that each aims at, and float32 estimates of its least goal row there."""

    points: np.ndarray
    case: np.ndarray
    score: np.ndarray

    @staticmethod
    def join(parts: list[Scored]) -> Scored:
        return Scored(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def best(self, count: int, at_least: float = -np.inf) -> Scored:
        order = np.argsort(-self.score, kind="stable")[:count]
        order = order[self.score[order] >= at_least]
        return Scored(*(array[order] for array in self))


class StepSchedule(NamedTuple):
    steps: int
    first_step: float = 1.5  # in units of t; the steps shrink geometrically
    last_step: float = 0.1
    momentum: float = 0.6
    leak: float = 1e-3  # the slope of an inactive neuron, so that flat regions have a gradient
    softness: float = 0.1  # how far a step's jump is spread, as a share of its layer's typical distance from it

    @staticmethod
    def at_random(random: np.random.Generator) -> StepSchedule:
        """No one schedule suits all networks."""
        steps = int(random.choice([20, 20, 60]))
        last_step = float(random.choice([0.02, 0.1]))
        return StepSchedule(steps, last_step=last_step, leak=float(random.choice([1e-3, 1e-3, 0.1])))


# Behind steps a gradient is mostly noise, which short moves and a long memory average out.
OVER_STEPS = StepSchedule(10, first_step=0.7, last_step=0.2, momentum=0.85)
LEADERS = 8


class State(NamedTuple):
    values: np.ndarray
    gradient: np.ndarray
    used: np.ndarray
    velocity: np.ndarray  # (inputs, lanes)
    best: np.ndarray  # (inputs, lanes)
    roles: np.ndarray  # (constraints, lanes)
    scalars: np.ndarray
    tiles: Tiles


class Attack:
    """Works on a core or on the unfolded network, in float32. Each thread needs its own."""

    def __init__(self, graph: Graph, roles: np.ndarray, curves: tuple[Curve, ...] = ()) -> None:
        self._graph, self._roles, self._ball = graph, roles, graph.ball
        if graph.ball.norm == 2:  # a peak is found only roughly, and no score may come from outside
            self._graph = graph._replace(ball=graph.ball._replace(limit=graph.ball.limit * (1 - 2 * TOLERANCE)))
        self._surrogates = graph.nonlinear and Surrogates.of(graph.nonlinear, curves)
        self._inputs, size, height = (int(graph.starts[0]), int(graph.starts[-1]), graph.matrix.height + 1)
        rows = graph.matrix.take(size + np.arange(roles.shape[1]))
        self._row_weights = (1 / rows.row_sums(np.abs(rows.values)).clip(1e-30, 1e30)).astype(np.float32)
        memory.require((2 * height + 6 * self._inputs) * ROW_BYTES, "the attack")
        counts = height, height, self._inputs, self._inputs, roles.shape[1], SPARE + 1
        values, gradient, velocity, best, lane_roles, scalars = (work_array(count, np.float32) for count in counts)
        used, tiles = np.ones(height, bool), Tiles.of(np.float32)
        self._state = State(values, gradient, used, velocity, best, lane_roles, scalars, tiles)

    def climb(self, points: np.ndarray, case: np.ndarray, schedule: StepSchedule) -> Scored:
        """The best point on each start's path. With no steps, it scores the starts."""
        points = self._ball.pulled_in(points.clip(-1, 1)) if self._ball.norm else points.clip(-1, 1)
        found = Scored(np.array(points, np.float32), case, np.empty(len(case)))
        decay = (schedule.last_step / schedule.first_step) ** (1 / max(schedule.steps - 1, 1))
        _climb(self._graph, self._roles, self._row_weights, found, schedule, decay, self._state, self._surrogates)
        return found

    def from_random_starts(self, random: np.random.Generator, schedule: StepSchedule) -> Scored:
        """Climb from random points, many of them on the faces of the box."""
        # With few inputs, sampling finds small peaks that no gradient leads to.
        samples = STARTS * (schedule.steps if self._inputs <= FEW_INPUTS else 1)
        points = random.random((samples, self._inputs), np.float32) * 2 - 1
        points *= np.resize([1, 1, 1.3, 3, 0.2], samples)[:, None]
        points[0] = 0
        if self._ball.norm == 1:  # its extreme points move few inputs, and move them far
            points = np.where(random.random(points.shape) * self._inputs < MOVED_INPUTS, points, self._ball.innermost)
        points, case = points.clip(-1, 1), random.permutation(samples) % len(self._roles)
        if samples > STARTS:
            points, case, _ = self.climb(points, case, StepSchedule(0)).best(STARTS)
        return self.climb(points, case, schedule)

    def from_leaders(self, found: Scored, random: np.random.Generator, schedule: StepSchedule) -> Scored:
        """Give all lanes to the best few points, each moved a little, and to their cases."""
        points, case, _ = (np.resize(part, (STARTS, *part.shape[1:])) for part in found.best(LEADERS))
        return self.climb(points + random.uniform(-1, 1, points.shape) * schedule.last_step, case, schedule)


@compiled
def _score(graph: Graph, weights: np.ndarray, state: State, surrogates: Surrogates | None) -> None:
    """Run the network, set SCORE, and seed the gradient with the rows that hold the score down."""
    values, size, layers = state.values, graph.starts[-1], len(graph.starts) - 1
    for j in range(graph.starts[0], size + len(weights)):
        store(values, j, graph.bias[j])
    for layer in range(layers):
        multiply(graph.panels, layer, values, values)
        convolve(graph.windows, layer, False, values, state.used, state.tiles)
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            store(values, j, larger(load(values, j), graph.floor[j]))
        if surrogates is not None:
            apply_layer(surrogates, graph.starts[layer], graph.starts[layer + 1], values)
    multiply(graph.panels, layers, values, values)
    least, violation = splat(values, np.inf), splat(values, 0.0)
    for k in range(len(weights)):
        g, role = load(values, size + k), load(state.roles, k)
        least = where(role == GOAL, smaller(least, g), least)
        violation += where(role == SIDE, larger(-g, 0.0) * weights[k], 0.0)
    store(state.scalars, SCORE, where(violation > 0.0, (violation + 1.0) * OUTSIDE, least))
    for k in range(len(weights)):
        g, role = load(values, size + k), load(state.roles, k)
        holds_down = (role == GOAL) & (violation == 0.0) & (g <= larger(least * 0.5, least))
        is_violated = (role == SIDE) & (g < 0.0)
        store(state.gradient, size + k, where(holds_down | is_violated, splat(values, weights[k]), 0.0))


@compiled
def _differentiate(graph: Graph, state: State, surrogates: Surrogates | None, schedule: StepSchedule) -> None:
    """Pass the gradient that `_score` has seeded back to the inputs."""
    values, gradient, layers = state.values, state.gradient, len(graph.starts) - 1
    for j in range(graph.starts[-1]):
        store(gradient, j, 0.0)
    multiply_transposed(graph.panels, layers, gradient, gradient, state.used)
    for layer in range(layers - 1, -1, -1):
        first, end = graph.starts[layer], graph.starts[layer + 1]
        if surrogates is not None:
            pass_back(surrogates, first, end, values, gradient, schedule.leak, schedule.softness)
        for j in range(first, end):
            slope = where(load(values, j) > graph.floor[j], splat(values, 1.0), schedule.leak)
            store(gradient, j, load(gradient, j) * slope)
        multiply_transposed(graph.panels, layer, gradient, gradient, state.used)
        convolve(graph.windows, layer, True, gradient, state.used, state.tiles)


@compiled
def _move(graph: Graph, state: State, momentum: float, length: float) -> None:
    """Add the gradient to the velocity, and take a step along its signs."""
    values, gradient = state.values, state.gradient
    norm = splat(values, 1e-30)
    for i in range(graph.starts[0]):
        norm += abs(load(gradient, i))
    per_norm = 1.0 / norm
    for i in range(graph.starts[0]):
        velocity = load(state.velocity, i) * momentum + load(gradient, i) * per_norm
        store(state.velocity, i, velocity)
        if graph.ball.norm:
            store(gradient, i, velocity)
        else:
            moved = load(values, i) + where(velocity > 0.0, splat(values, length), -length)
            store(values, i, smaller(larger(moved, -1.0), 1.0))
    if graph.ball.norm:  # Frank and Wolfe's step, towards the region's furthest point, needs no projection
        climb_to_peak(graph.ball, gradient, state.used, state.scalars, SPARE)
        for i in range(graph.starts[0]):
            store(values, i, load(values, i) + (load(gradient, i) - load(values, i)) * min(length / FULL_STEP, 1.0))


@kernel
def _climb(
    graph: Graph,
    roles: np.ndarray,
    weights: np.ndarray,
    found: Scored,
    schedule: StepSchedule,
    decay: float,
    state: State,
    surrogates: Surrogates | None,
) -> None:
    inputs = graph.starts[0]
    for first in range(0, len(found.case), LANES):
        count = min(LANES, len(found.case) - first)
        for i in range(inputs):
            store(state.velocity, i, 0.0)
            for lane in range(count):
                state.values[i, lane] = state.best[i, lane] = found.points[first + lane, i]
        for k in range(len(weights)):
            for lane in range(count):
                state.roles[k, lane] = roles[found.case[first + lane], k]
        store(state.scalars, BEST, -np.inf)
        length = schedule.first_step
        for step in range(schedule.steps + 1):
            if step:
                _differentiate(graph, state, surrogates, schedule)
                _move(graph, state, schedule.momentum, length)
                length *= decay
            _score(graph, weights, state, surrogates)
            improved = load(state.scalars, SCORE) > load(state.scalars, BEST)
            store(state.scalars, BEST, larger(load(state.scalars, SCORE), load(state.scalars, BEST)))
            for i in range(inputs if step else 0):
                store(state.best, i, where(improved, load(state.values, i), load(state.best, i)))
        for lane in range(count):
            found.score[first + lane] = state.scalars[BEST, lane]
        for i in range(inputs if schedule.steps else 0):
            for lane in range(count):
                found.points[first + lane, i] = state.best[i, lane]

"""A node's LP solved to optimality by HiGHS. On ReLUs it is the exact step that makes the search complete."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import highspy
import numpy as np

from distbab.bounds.cases import GOAL, SIDE, UNUSED, cases_in
from distbab.bounds.core import Core
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.problem.sparse import Sparse
from distbab.relax.ball_tangents import BallTangents
from distbab.relax.curved_lp import CurvedLp
from distbab.relax.lagrangian import CaseBound, case_bound
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation

_SECONDS_PER_RUN = 0.25  # between looks at the deadline
_BYTES_PER_WEIGHT = 128  # by rows, by columns, scaled, and in the basis's factors
_LARGEST = 1e12  # HiGHS refuses weights from 1e15, and takes limits from 1e20 as infinite
_JUMP_MARGIN = 1e-4  # of the radius of a step's range
_MOST_ROUNDS = 40  # of tangents to an l2 ball
_ROUGHLY, _CLOSELY = 1e-4, 1e-9  # how far outside that an optimum may stay while a ReLU is free, and afterwards
_Status = highspy.HighsModelStatus
_Answer = tuple[CaseBound, np.ndarray | None]  # the certified bound, and the optimal `t` if there is one


class HighsRelaxation(Relaxation):
    """HiGHS only proposes multipliers: the bound comes from `case_bound`.

    A curve or a product is never fixed as a ReLU is, so the search goes on splitting their ranges.
    """

    label, exact = "highs", True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        memory.require(_BYTES_PER_WEIGHT * (len(self.core.matrix.values) + 16 * self.core.size), "HiGHS's model")
        self._model = _CurvedModel(self.core) if self.core.nonlinear else TriangleModel(self.core)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core, model = self.core, self._model
        bounds, coefficient = np.full(nodes.size, -np.inf), np.zeros((nodes.size, core.neurons))
        points, point_case = [], []
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            model.set_node(lower, upper)
            is_leaf = bool(nodes.phase[node, core.is_relu].all())
            model.ball_tolerance = _CLOSELY if is_leaf else _ROUGHLY
            for case in cases_in(int(nodes.cases[node])):
                result, optimum = model.solve(self.cases.roles[case], deadline, cutoff)
                if result.bound > bounds[node]:
                    bounds[node], coefficient[node] = result.bound, result.c[core.inputs :]
                if result.bound < cutoff:
                    nodes.cases[node] &= ~(1 << case)
                    if evidence is not None:
                        evidence.append(result.as_leaf(nodes.id[node], case))
                elif optimum is not None:
                    found = self._points_to_try(optimum, self.cases.roles[case], is_leaf, deadline)
                    points += found
                    point_case += [case] * len(found)
        stacked = np.reshape(points, (len(points), core.inputs))
        return Bounded(bounds, stacked, np.array(point_case, np.int64), coefficient)

    def _points_to_try(
        self, optimum: np.ndarray, roles: np.ndarray, is_leaf: bool, deadline: Deadline
    ) -> list[np.ndarray]:
        model, points = self._model, [optimum]
        if is_leaf and (roles == SIDE).any():
            # The optimum tends to lie on a face of the polytope, which rounding can cross.
            inner = model.solve(np.where(roles == UNUSED, UNUSED, GOAL), deadline)[1]
            if inner is not None:
                points = [*model.towards(optimum, inner), optimum]
        return points + model.off_the_jumps(roles, deadline)


class _Model:
    """One instance of HiGHS, and the tangents that stand for a ball."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self._highs: Any = highspy.Highs()
        self._ball, self.ball_tolerance = BallTangents(core.ball) if core.ball.norm else None, _CLOSELY
        options: dict[str, Any] = {
            "output_flag": False, "presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12,
            "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9,
        }  # fmt: skip
        for option, value in options.items():
            self._highs.setOptionValue(option, value)

    def _add_rows(self, rows: Sparse, lower: np.ndarray, upper: np.ndarray) -> None:
        starts, values = rows.starts[:-1].astype(np.int32), rows.values.clip(-_LARGEST, _LARGEST)
        _accepted(self._highs.addRows(rows.height, lower, upper, len(values), starts, rows.columns, values))

    def _add_columns(self, cost: np.ndarray, reach: np.ndarray) -> None:
        """Each lies in `[-reach, reach]`."""
        nothing = np.zeros(0, np.int32)
        _accepted(self._highs.addCols(len(cost), cost, -reach, reach, 0, nothing, nothing, np.zeros(0)))

    def off_the_jumps(self, roles: np.ndarray, deadline: Deadline) -> list[np.ndarray]:
        """More points to try, where the optimum may lie on the wrong side of a step's jump."""
        return []

    def _within_ball(self, answer: Callable[[], _Answer], cutoff: float) -> _Answer:
        """Asks again for as long as the optimum lies outside the ball. The bound is on the ball, not its tangents."""
        best, point = answer()
        for _ in range(_MOST_ROUNDS):
            if not self._ball or point is None or best.bound < cutoff:
                break
            if not (cuts := self._ball.cuts(self.ball_tolerance)):
                break
            self._add_rows(*cuts)
            result, point = answer()
            best = result if result.bound < best.bound else best
        return best, point

    def _optimise(self, roles: np.ndarray, deadline: Deadline) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The rows' multipliers, the roles that they are for, and the optimal inputs' columns if there are any."""
        highs, status = self._highs, self._run(deadline)
        if status not in (_Status.kOptimal, _Status.kInfeasible):
            highs.clearSolver()
            status = self._run(deadline)
        solution, point = highs.getSolution(), None
        duals = np.array(solution.row_dual)
        if status == _Status.kOptimal:
            point = np.array(solution.col_value[: self.core.inputs])
        elif status == _Status.kInfeasible:
            duals, roles = np.array(highs.getDualRay()[2]), np.where(roles == SIDE, SIDE, UNUSED)
        return duals if len(duals) else np.zeros(highs.getNumRow()), roles, point

    def _run(self, deadline: Deadline) -> _Status:
        seconds = _SECONDS_PER_RUN
        while True:
            deadline.check()
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + min(seconds, deadline.remaining))
            self._highs.run()
            if (status := self._highs.getModelStatus()) != _Status.kTimeLimit:
                return status
            seconds *= 1.5  # each restart factorises the basis again


class TriangleModel(_Model):
    """One model, solved again from its last basis after each change of bounds.

    The columns are `t`, `y`, `z` and the least goal `s`. The rows are `M v - z = -b`, the
    constraints `g >= s` or `g >= 0`, `y >= z`, and the chords. Neurons and constraints are divided
    by their scales.
    """

    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._scale, self._goal_weights = core.scales, np.zeros(core.constraints)
        cost = np.append(np.zeros(core.size + core.neurons), -1.0)
        self._add_columns(cost, np.full(len(cost), np.inf))
        self._limits = self._add_linear_rows()
        self._add_triangles()
        if self._ball:
            self._add_rows(*self._ball.attach(self._highs, np.zeros(core.inputs), np.ones(core.inputs)))

    def solve(self, roles: np.ndarray, deadline: Deadline, cutoff: float = -np.inf) -> _Answer:
        self._set_case(roles)
        return self._within_ball(partial(self._answer, roles, deadline), cutoff)

    def _answer(self, roles: np.ndarray, deadline: Deadline) -> _Answer:
        core, scale = self.core, self._scale[self.core.inputs :]
        duals, allowed, point = self._optimise(roles, deadline)
        lam, gamma = np.split(duals[: len(scale)] / scale, [core.neurons])
        return case_bound(core, allowed, *self._ranges, lam, gamma), point

    def towards(self, point: np.ndarray, inner: np.ndarray) -> list[np.ndarray]:
        return [(point + inner) / 2]

    def scaled_neurons(self) -> np.ndarray:
        """`y` and `z` at the last optimum."""
        return np.reshape(self._highs.getSolution().col_value[self.core.inputs :][: 2 * self.core.neurons], (2, -1))

    def _add_linear_rows(self) -> np.ndarray:
        """The definitions of `z`, and the constraints. Returns their lower limits."""
        core, scale = self.core, self._scale
        n, m = core.inputs, core.neurons
        rows = core.matrix.take(np.arange(n, len(scale)))
        rows = rows._replace(values=rows.values * scale[rows.columns] / scale[n + rows.row_of_entry])
        ends, z = rows.starts[1 : m + 1], core.size + np.arange(m)
        counts = rows.counts + (np.arange(rows.height) < m)
        linear = Sparse.from_counts(counts, np.insert(rows.columns, ends, z), np.insert(rows.values, ends, -1))
        limits = (-core.bias[n : len(scale)] / scale[n:]).clip(-_LARGEST, _LARGEST)
        room = (core.slack[n : len(scale)] / scale[n:]).clip(max=_LARGEST) if core.has_roundoff else 0.0
        self._add_rows(linear, limits - room, limits + room)
        return limits - room

    def _add_triangles(self) -> None:
        """`y - z >= 0` and `y - slope z <= intercept`. The third side is a bound on the column of `y`."""
        core, m = self.core, self.core.neurons
        (slope, intercept), no_limit = core.chord, np.full(m, np.inf)
        y_and_z = np.stack([core.inputs + np.arange(m), core.size + np.arange(m)], 1)
        self._add_rows(Sparse.from_table(y_and_z, np.array([1.0, -1.0])), np.zeros(m), no_limit)
        chords = Sparse.from_table(y_and_z, np.stack([np.ones(m), -slope], 1))
        self._add_rows(chords, -no_limit, intercept / self._scale[core.inputs : core.size])

    def set_node(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Bounds the columns of `t`, `y` and `z`. For an active ReLU, `y >= z` becomes an equality."""
        core, n, self._ranges = self.core, self.core.inputs, (lower, upper)
        low, high = lower / self._scale[: core.size], upper / self._scale[: core.size]
        columns = [np.concatenate([side[:n], side[n:].clip(0), side[n:]]) for side in (low, high)]
        _accepted(self._highs.changeColsBounds(len(columns[0]), np.arange(len(columns[0]), dtype=np.int32), *columns))
        rows = np.arange(core.neurons, dtype=np.int32) + core.neurons + core.constraints
        _accepted(self._highs.changeRowsBounds(len(rows), rows, np.zeros(len(rows)), np.where(low[n:] >= 0, 0, np.inf)))

    def _set_case(self, roles: np.ndarray) -> None:
        core, m = self.core, self.core.neurons
        is_goal, scale = roles == GOAL, self._scale[core.size :]
        weights = np.where(is_goal, scale[is_goal].min(initial=np.inf) / scale, 0).clip(max=1)
        weights[is_goal] = weights[is_goal].clip(1e-9)
        for k in np.flatnonzero(weights != self._goal_weights):
            _accepted(self._highs.changeCoeff(int(m + k), core.size + m, -weights[k]))
        self._goal_weights = weights
        rows = np.arange(m, m + len(roles), dtype=np.int32)
        lower = np.where(roles == UNUSED, -np.inf, self._limits[m:])
        _accepted(self._highs.changeRowsBounds(len(rows), rows, lower, np.full(len(rows), np.inf)))
        _accepted(self._highs.changeColBounds(core.size + m, -np.inf, np.inf if is_goal.any() else 0))


class _CurvedModel(_Model):
    """Each node has its own weights, so it gets a new model. That starts from the last one's basis."""

    def __init__(self, core: Core) -> None:
        super().__init__(core)
        self._outline = core.outline()

    def set_node(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lp = CurvedLp(self.core, self._outline, lower, upper)

    def off_the_jumps(self, roles: np.ndarray, deadline: Deadline) -> list[np.ndarray]:
        point = self.solve(roles, deadline, margin=_JUMP_MARGIN)[1] if len(self._lp.settled_steps) else None
        return [] if point is None else [point]

    def solve(self, roles: np.ndarray, deadline: Deadline, cutoff: float = -np.inf, margin: float = 0) -> _Answer:
        highs, lp, basis = self._highs, self._lp, self._highs.getBasis()
        rows, constants = lp.for_case(roles)
        cost, reach = -np.eye(1, lp.columns, lp.columns - 1)[0], np.ones(lp.columns)
        reach[-1] = np.inf if (roles == GOAL).any() else 0
        reach[lp.settled_steps] -= margin
        _accepted(highs.clearModel())
        self._add_columns(cost, reach)
        self._add_rows(rows, -constants, np.where(np.arange(rows.height) < lp.equalities, -constants, np.inf))
        if self._ball:
            self._add_rows(*self._ball.attach(highs, *lp.input_box))
        if basis.valid:
            highs.setBasis(basis)
        return self._within_ball(partial(self._answer, roles, rows.height, deadline), cutoff)

    def _answer(self, roles: np.ndarray, height: int, deadline: Deadline) -> _Answer:
        duals, allowed, columns = self._optimise(roles, deadline)
        return self._lp.bound(allowed, duals[:height]), None if columns is None else self._lp.point(columns)

    def towards(self, point: np.ndarray, inner: np.ndarray) -> list[np.ndarray]:
        """A node's inputs need not shrink with its ranges, so only a short step keeps the optimum's value."""
        return [point + share * (inner - point) for share in (0.5, 1e-2, 1e-4)]


def _accepted(status: highspy.HighsStatus) -> None:
    """HiGHS goes on with its old model after a change that it refuses."""
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused a part of the LP")

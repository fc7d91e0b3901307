"""The triangle LP solved to optimality by HiGHS: the exact step that makes the search complete."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from distbab.bounds.cases import GOAL, SIDE, UNUSED, cases_in
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.problem.sparse import Sparse
from distbab.relax.lagrangian import CaseBound, case_bound
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation

_SECONDS_PER_RUN = 0.25  # between looks at the deadline
_LARGEST = 1e12  # HiGHS refuses weights from 1e15, and takes limits from 1e20 as infinite
_Status = highspy.HighsModelStatus


class HighsRelaxation(Relaxation):
    """One model, solved again from its last basis after each change of bounds.

    The columns are `t`, `y`, `z` and the least goal `s`. The rows are `M v - z = -b`, the
    constraints `g >= s` or `g >= 0`, `y >= z`, and the chords. Neurons and constraints are divided
    by their scales. HiGHS only proposes multipliers: the bound comes from `case_bound`.
    """

    label, exact = "highs", True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self._scale = self.core.scales
        self._goal_weights = np.zeros(self.core.constraints)
        self._highs: Any = highspy.Highs()
        options: dict[str, Any] = {
            "output_flag": False, "presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12,
            "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9,
        }  # fmt: skip
        for option, value in options.items():
            self._highs.setOptionValue(option, value)
        self._build()

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core = self.core
        bounds, coefficient = np.full(nodes.size, -np.inf), np.zeros((nodes.size, core.neurons))
        points, point_case = [], []
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            self._set_node(lower, upper)
            for case in cases_in(int(nodes.cases[node])):
                roles = self.cases.roles[case]
                result, point = self._solve(roles, lower, upper, deadline)
                if result.bound > bounds[node]:
                    bounds[node], coefficient[node] = result.bound, result.c[core.inputs :]
                if result.bound < cutoff:
                    nodes.cases[node] &= ~(1 << case)
                    if evidence is not None:
                        evidence.append(result.as_leaf(nodes.id[node], case))
                elif point is not None:
                    found = [point]
                    if nodes.phase[node].all() and (roles == SIDE).any():
                        # The optimum tends to lie on a face of the polytope, which rounding can cross.
                        inner = self._solve(np.where(roles == UNUSED, UNUSED, GOAL), lower, upper, deadline)[1]
                        found = found if inner is None else [(point + inner) / 2, point]
                    points += found
                    point_case += [case] * len(found)
        stacked = np.reshape(points, (len(points), core.inputs))
        return Bounded(bounds, stacked, np.array(point_case, np.int64), coefficient)

    def _build(self) -> None:
        core, scale = self.core, self._scale
        n, m, size = core.inputs, core.neurons, core.size
        cost = np.append(np.zeros(size + m), -1.0)
        free, nothing = np.full(len(cost), np.inf), np.zeros(0, np.int32)
        _accepted(self._highs.addCols(len(cost), cost, -free, free, 0, nothing, nothing, np.zeros(0)))

        rows = core.matrix.take(np.arange(n, len(scale)))
        rows = rows._replace(values=rows.values * scale[rows.columns] / scale[n + rows.row_of_entry])
        ends = rows.starts[1 : m + 1]
        counts = rows.counts + (np.arange(rows.height) < m)
        y, z = n + np.arange(m), size + np.arange(m)
        linear = Sparse.from_counts(counts, np.insert(rows.columns, ends, z), np.insert(rows.values, ends, -1))
        self._limits = (-core.bias[n : len(scale)] / scale[n:]).clip(-_LARGEST, _LARGEST)
        self._add_rows(linear, self._limits, self._limits)
        slope, intercept = core.chord
        pairs = np.stack([y, z], 1)
        self._add_rows(Sparse.from_table(pairs, np.array([1.0, -1.0])), np.zeros(m), free[:m])
        self._add_rows(
            Sparse.from_table(pairs, np.stack([np.ones(m), -slope], 1)), -free[:m], intercept / scale[n:size]
        )

    def _add_rows(self, rows: Sparse, lower: np.ndarray, upper: np.ndarray) -> None:
        starts, values = rows.starts[:-1].astype(np.int32), rows.values.clip(-_LARGEST, _LARGEST)
        _accepted(self._highs.addRows(rows.height, lower, upper, len(values), starts, rows.columns, values))

    def _set_node(self, lower: np.ndarray, upper: np.ndarray) -> None:
        core, n = self.core, self.core.inputs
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

    def _solve(
        self, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, deadline: Deadline
    ) -> tuple[CaseBound, np.ndarray | None]:
        """The certified bound, and the optimal `t` if there is one."""
        core, highs = self.core, self._highs
        self._set_case(roles)
        status = self._run(deadline)
        if status not in (_Status.kOptimal, _Status.kInfeasible):
            highs.clearSolver()
            status = self._run(deadline)
        solution, point = highs.getSolution(), None
        duals, allowed = np.array(solution.row_dual), roles
        if status == _Status.kOptimal:
            point = np.array(solution.col_value[: core.inputs])
        elif status == _Status.kInfeasible:
            duals, allowed = np.array(highs.getDualRay()[2]), np.where(roles == SIDE, SIDE, UNUSED)
        multipliers = np.zeros(len(self._scale) - core.inputs)
        if len(duals):
            multipliers = duals[: len(multipliers)] / self._scale[core.inputs :]
        return case_bound(core, allowed, lower, upper, *np.split(multipliers, [core.neurons])), point

    def _run(self, deadline: Deadline) -> _Status:
        seconds = _SECONDS_PER_RUN
        while True:
            deadline.check()
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + min(seconds, deadline.remaining))
            self._highs.run()
            if (status := self._highs.getModelStatus()) != _Status.kTimeLimit:
                return status
            seconds *= 1.5  # each restart factorises the basis again


def _accepted(status: highspy.HighsStatus) -> None:
    """HiGHS goes on with its old model after a change that it refuses."""
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused a part of the LP")

"""MOSEK, Clarabel and SCS through CVXPY. Where it can be, a problem is compiled once, and a node sets parameters."""

from __future__ import annotations

import threading
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from distbab.bounds.cases import GOAL, UNUSED, first_case
from distbab.bounds.core import Core
from distbab.bounds.unit_ball import UnitBall
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.relax.curved_lp import CurvedLp
from distbab.relax.lagrangian import CaseBound, case_bound
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.sdp.certificate import Multipliers, Solution
from distbab.relax.sdp.lifting import ONE, Lifted

_Solved = tuple[CaseBound, np.ndarray] | None  # the certified bound, and the optimal `t`
_BYTES_PER_WEIGHT = 512
_compiling = threading.Lock()  # CVXPY numbers its variables, and marks parameters, globally
warnings.filterwarnings("ignore", "Solution may be inaccurate")  # every answer is checked anyway


def _solve(problem: cp.Problem, solver: str, deadline: Deadline) -> bool:
    """Whether the problem now has values, of whatever quality."""
    deadline.check()
    seconds = min(deadline.remaining, 1e6) + 1e-3
    by_solver: dict[str, dict[str, Any]] = {
        "scs": {"time_limit_secs": seconds, "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
        "clarabel": {"time_limit": seconds, "max_threads": 1},
        "mosek": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds, "MSK_IPAR_NUM_THREADS": 1}},
    }
    options = by_solver[solver]
    try:
        with _compiling:
            data, chain, inverse = problem.get_problem_data(solver.upper(), enforce_dpp=True, solver_opts=options)
        solution = chain.solve_via_data(problem, data, solver_opts=options)
        with _compiling:
            problem.unpack_results(solution, chain, inverse)
    except BaseException as error:
        if _is_solvers_failure(error):
            return False
        raise
    return problem.status in cp.settings.SOLUTION_PRESENT


def _is_solvers_failure(error: BaseException) -> bool:
    """CVXPY passes MOSEK's own errors on, and Clarabel's panics, whose class cannot be imported."""
    library = type(error).__module__.partition(".")[0]
    return isinstance(error, cp.SolverError | ValueError | ArithmeticError) or library in ("mosek", "pyo3_runtime")


def _in_ball(ball: UnitBall, columns: cp.Variable, middle: Any = 0.0, radius: Any = 1.0) -> list[cp.Constraint]:
    """For `t = middle + radius * column`. An l2 ball makes the LP a second-order cone program."""
    if not ball.norm:
        return []
    u = ball.offset + ball.stretch * middle + cp.multiply(ball.stretch * radius, columns[: len(ball.offset)])
    return [cp.norm(u, ball.norm) <= ball.radius]


class CvxpyLp(Relaxation):
    """The LP for neuron splits."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        memory.require(_BYTES_PER_WEIGHT * (len(self.core.matrix.values) + 16 * self.core.size), "CVXPY's model")
        self._model = (_CurvedModel if self.core.nonlinear else _TriangleModel)(self.core, formulation.solver)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core, n = self.core, self.core.inputs
        bounds, points = np.full(nodes.size, np.inf), np.zeros((nodes.size, n))
        coefficient, case = np.zeros((nodes.size, core.neurons)), first_case(nodes.cases)
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            if solved := self._model.solve(self.cases.roles[case[node]], lower, upper, deadline):
                result, points[node] = solved
                bounds[node], coefficient[node] = result.bound, result.c[n:]
                if evidence is not None and result.bound < cutoff:
                    evidence.append(result.as_leaf(nodes.id[node], case[node]))
        return Bounded(bounds, points, case, coefficient)


class _TriangleModel:
    """Each neuron is divided by its width."""

    def __init__(self, core: Core, solver: str) -> None:
        self._core, self._solver = core, solver
        n, m = core.inputs, core.neurons
        self._scale = scale = np.where(core.scales > 1e-100, core.scales, 1)
        matrix = sparse.csr_array(core.matrix[::-1], shape=(core.matrix.height, core.size))[n : len(scale)]
        matrix = sparse.diags_array(1 / scale[n:]) @ matrix @ sparse.diags_array(scale[: core.size])
        bias = core.bias[n : len(scale)] / scale[n:]
        with _compiling:
            # One spare entry each, as CVXPY has no empty variables.
            self._v, z, s = cp.Variable(core.size + 1), cp.Variable(len(scale) - n + 1), cp.Variable()
            self._low, self._high, self._slope, self._intercept = (cp.Parameter(m + 1) for _ in range(4))
            self._used, self._goal = (cp.Parameter(core.constraints + 1) for _ in range(2))
            y, neurons = self._v[n:], z[np.r_[:m, -1]]
            self._definitions = sparse.block_diag([matrix, [[0.0]]]) @ self._v + np.append(bias, 0) == z
            self._rows = cp.multiply(self._used, z[m:]) >= self._goal * s
            ranges = [self._low <= neurons, neurons <= self._high, cp.abs(self._v) <= 1]
            triangles = [y >= 0, y >= neurons, y <= cp.multiply(self._slope, neurons) + self._intercept]
            constraints = [self._definitions, self._rows, *ranges, *triangles, *_in_ball(core.ball, self._v)]
            self._problem = cp.Problem(cp.Maximize(s), constraints)

    def solve(self, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, deadline: Deadline) -> _Solved:
        core, n, m, scale = self._core, self._core.inputs, self._core.neurons, self._scale
        low, high = ((side / scale[: core.size])[n:] for side in (lower, upper))
        slope, goal = high / np.maximum(high - low, 1e-100), (roles == GOAL) / scale[core.size :]
        parameters = self._low, self._high, self._slope, self._intercept, self._used, self._goal
        values = low, high, slope, -slope * low, roles != UNUSED, goal / goal.max(initial=1e-100)
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.append(value, 0.0)
        if not _solve(self._problem, self._solver, deadline):
            return None
        lam = -np.asarray(self._definitions.dual_value)[:m] / scale[n : core.size]
        gamma = np.asarray(self._rows.dual_value)[:-1] / scale[core.size :]
        return case_bound(core, roles, lower, upper, lam, gamma), np.asarray(self._v.value)[:n]


class _CurvedModel:
    """Every weight depends on the node, so each is compiled anew."""

    def __init__(self, core: Core, solver: str) -> None:
        self._core, self._outline, self._solver = core, core.outline(), solver

    def solve(self, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, deadline: Deadline) -> _Solved:
        lp = CurvedLp(self._core, self._outline, lower, upper)
        rows, constants = lp.for_case(roles)
        # One spare row, as CVXPY has no empty constraints.
        matrix = sparse.vstack([sparse.csr_array(rows[::-1], (rows.height, lp.columns)), np.zeros((1, lp.columns))])
        matrix, constants = sparse.csr_array(matrix), np.append(constants, 0.0)
        equal = np.append(np.arange(lp.equalities), rows.height)
        unequal = lp.equalities + np.flatnonzero(np.isfinite(constants[lp.equalities :]))
        boxed = slice(-1 if (roles == GOAL).any() and lp.columns > 1 else None)
        with _compiling:
            x = cp.Variable(lp.columns)
            equalities = matrix[equal] @ x == -constants[equal]
            inequalities = matrix[unequal] @ x >= -constants[unequal]
            limits = [x[boxed] >= -1, x[boxed] <= 1, *_in_ball(self._core.ball, x, *lp.input_box)]
            problem = cp.Problem(cp.Maximize(x[-1]), [equalities, inequalities, *limits])
        if not _solve(problem, self._solver, deadline):
            return None
        duals = np.zeros(len(constants))
        duals[equal], duals[unequal] = -np.asarray(equalities.dual_value), inequalities.dual_value
        return lp.bound(roles, duals[:-1]), lp.point(np.asarray(x.value))


class CvxpySdp:
    """For the nodes of one core. The entries of the forms are the parameters. A node with new ones is compiled anew."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._pattern: np.ndarray | None = None  # of the forms, and then of their linear parts

    def solve(self, problem: Lifted, cutoff: float, deadline: Deadline) -> Solution | None:
        pattern = np.vstack([problem.pattern, problem.linear != 0])
        if self._pattern is None or (pattern & ~self._pattern).any():
            self._pattern = pattern if self._pattern is None else pattern | self._pattern
            with _compiling:
                self._compile(problem, self._pattern)
        scale = max(float(np.linalg.norm(problem.objective[1:])), 1e-100)
        self._weights.value = np.append(np.vstack([problem.forms, problem.linear])[self._pattern], 0.0)
        if problem.squares is not None:
            self._squares.value = np.append(np.zeros(problem.head), problem.squares)
        self._objective.value = np.append(0.0, problem.objective[1:] / scale)
        self._unused.value = 1.0 * ~np.isin(np.arange(len(problem.objective)), problem.compressed()[2])
        if not _solve(self._problem, self._solver, deadline):
            return None
        rows = np.zeros(len(problem.factor) + 1)
        rows[self._equal] = -scale * np.asarray(self._equalities.dual_value)
        rows[self._unequal] = scale * np.asarray(self._inequalities.dual_value)
        box = scale * np.asarray(self._box.dual_value)[problem.head :]
        unit = scale * float(self._unit.dual_value) + problem.objective[ONE]
        return Solution(Multipliers(rows[:-1], box, unit), np.asarray(self._lifted.value)[:, ONE])

    def _compile(self, problem: Lifted, pattern: np.ndarray) -> None:
        size, rows = len(problem.objective), len(problem.factor)
        # An interior-point solver holds a dense square over the matrix's entries.
        squares = 0 if self._solver == "scs" else 24 * (size * (size + 1) // 2) ** 2
        memory.require(_BYTES_PER_WEIGHT * (int(pattern.sum()) + size**2) + squares, "CVXPY's model")
        # One spare row and entry, as CVXPY has no empty expressions.
        term, column = np.nonzero(np.vstack([pattern, np.arange(size) == ONE]))
        row = np.concatenate([np.arange(rows), np.arange(rows)[problem.mixed], [rows]])[term]
        factor = np.append(problem.factor, np.full(len(problem.linear) + 1, ONE))[term]
        self._lifted = lifted = cp.Variable((size, size), PSD=True)
        self._weights, self._objective, self._unused = cp.Parameter(len(row)), cp.Parameter(size), cp.Parameter(size)
        entries = cp.vec(lifted, order="C")[factor * size + column]
        summing = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), shape=(rows + 1, len(row)))
        self._equal, self._unequal = (np.append(np.flatnonzero(problem.is_equality == kind), rows) for kind in (1, 0))
        products = cp.multiply(self._weights, entries)
        above = summing[self._unequal] @ products
        if problem.squares is not None:
            self._squares = cp.Parameter(size)
            above -= (self._squares @ cp.diag(lifted)) * (self._unequal == 0)
        self._equalities, self._inequalities = summing[self._equal] @ products == 0, above >= 0
        self._box = cp.multiply(self._unused + (np.arange(size) >= problem.head), cp.diag(lifted)) <= 1
        self._unit = lifted[ONE, ONE] == 1
        constraints = [self._equalities, self._inequalities, self._box, self._unit]
        self._problem = cp.Problem(cp.Maximize(self._objective @ lifted[:, ONE]), constraints)

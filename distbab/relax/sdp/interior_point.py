"""A primal-dual interior-point method (HKM direction, Mehrotra's corrector) on arrow matrices.

The primal is  max <C, X>  with  A(X) + s = b,  and the dual  min b . mu  with  S = A'(mu) - C.
The constraints are, in order: X[0, 0] = 1, the products, and the inputs' X[i, i] <= 1. Between
inputs, X is whatever has the largest determinant, so that it is never formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.relax.sdp.arrow import Arrow, Factored
from distbab.relax.sdp.certificate import Multipliers, Solution, certify, emptiness_level
from distbab.relax.sdp.lifting import ONE, Lifted

MAX_ITERATIONS = 80
TOLERANCE = 1e-6  # of the gap and the residuals, with the objective scaled to length 1
BACKTRACK, DAMPING = 0.8, 0.9
PATIENCE = 3  # iterations without progress, once rounding has set in
ROUGHLY = 0.05


class Point(NamedTuple):
    """An iterate, or a direction."""

    x: Arrow
    slack: np.ndarray
    s: Arrow
    mu: np.ndarray


class InteriorPoint:
    def __init__(self, rough: bool = False) -> None:
        """If `rough`, a node that must stay open is solved only to a share of its gap to the cutoff."""
        self._rough = rough

    def solve(self, problem: Lifted, cutoff: float, deadline: Deadline) -> Solution | None:
        small, rows, variables = problem.compressed()
        scale = max(float(np.linalg.norm(small.objective[1:])), 1e-100)
        offset, objective = small.objective[ONE], small.objective / scale
        objective[ONE] = 0
        terms = len(small.factor) + len(small.linear)
        memory.require(8 * (7 * terms**2 + 8 * terms * len(objective) + 4 * (terms + small.inputs) ** 2), "the SDP")
        system = _System(replace(small, objective=objective))

        def solution(point: Point) -> Solution:
            on_rows, moments = np.zeros(len(problem.factor)), np.zeros(len(problem.objective))
            unit, on_rows[rows], box = system.parts(point.mu * scale)
            moments[variables] = point.x.columns[:, ONE]
            return Solution(Multipliers(on_rows, box, unit + offset), moments)

        good_enough = max(cutoff, emptiness_level(problem))
        target = (good_enough - offset) / scale
        point = best = system.start()
        least_error, idle = np.inf, 0
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                deadline.check()
                if system.b @ point.mu < target and certify(problem, solution(point).multipliers)[0] < good_enough:
                    return solution(point)
                error = system.error(point)
                idle = idle + 1 if 0.8 * least_error < error < 1e-4 else 0
                if error < least_error:
                    best, least_error = point, error
                enough = ROUGHLY * (system.b @ point.mu - target) if self._rough and np.isfinite(cutoff) else 0
                if error < TOLERANCE or idle == PATIENCE or error * (1 + abs(system.b @ point.mu)) < enough:
                    break
                if (following := system.step(point)) is None:
                    break
                point = following
        return solution(best)


class _System:
    def __init__(self, problem: Lifted) -> None:
        self._problem, rows = problem, len(problem.factor)
        self.b = np.concatenate([[1.0], np.zeros(rows), np.ones(problem.inputs)])
        self._has_slack = np.concatenate([[False], ~problem.is_equality, np.ones(problem.inputs, bool)])
        self._cone_size = len(problem.objective) + self._has_slack.sum()
        # Term r is the symmetric part of e[factor[r]] forms[r]'. Each constraint is one, and the last have another.
        self._rows = 1 + rows
        self._factor = np.concatenate([[ONE], problem.factor, np.full(len(problem.linear), ONE)])
        self._forms = np.vstack([np.eye(1, len(problem.objective)), -problem.forms, -problem.linear])

    def parts(self, mu: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return float(mu[0]), mu[1 : self._rows], mu[self._rows :]

    def start(self) -> Point:
        identity = Arrow.identity(self._problem.head, self._problem.inputs)
        return Point(identity, 1.0 * self._has_slack, identity, 1.0 * self._has_slack)

    def error(self, point: Point) -> float:
        primal = np.abs(self.b - self._apply(point.x) - point.slack).max()
        dual = self._adjoint(point.mu, 1.0) - point.s
        return float(max(self._gap(point) / (1 + abs(self.b @ point.mu)), primal / 10, np.sqrt(dual.dot(dual))))

    def step(self, point: Point) -> Point | None:
        """None when rounding leaves no way forward."""
        x, z = point.x.completion(), point.s.inverse()
        if x is None or z is None:
            return None
        per_mu = self._has_slack / np.where(self._has_slack, point.mu, 1)
        if (normal := self._factorise(x, z, point.slack * per_mu)) is None:
            return None
        z_pattern, residual = z.on_pattern(), self._adjoint(point.mu, 1.0) - point.s
        residual_term = self._apply(_triple(x.times, point.x, residual, z))

        def direction(aim: Arrow, slack_aim: np.ndarray) -> Point:
            """Towards X = aim and slack = slack_aim."""
            d_mu = cho_solve((normal, True), self._apply(aim) - residual_term + slack_aim - self.b, check_finite=False)
            d_s = self._adjoint(d_mu, 0.0) + residual
            d_x = aim - point.x - _triple(x.times, point.x, d_s, z)
            return Point(d_x, slack_aim - point.slack - point.slack * per_mu * d_mu, d_s, d_mu)

        guess = direction(point.x * 0.0, 0 * per_mu)
        gap = self._gap(point)
        centre = gap / self._cone_size * np.clip(self._gap(self._advance(point, guess, 1.0)) / gap, 0.03, 1) ** 2

        def guess_times(block: np.ndarray) -> np.ndarray:
            return -x.times(block + guess.s @ z.times(block) / 2) - z.times(guess.s @ x.times(block)) / 2

        aim = z_pattern * centre - _triple(guess_times, guess.x, guess.s, z)
        following = self._advance(point, direction(aim, (centre - guess.slack * guess.mu) * per_mu), DAMPING)
        return following if np.isfinite(following.mu).all() and (following.mu != point.mu).any() else None

    def _apply(self, x: Arrow) -> np.ndarray:
        return np.concatenate([[x.columns[ONE, ONE]], -self._problem.products(x), x.diagonal])

    def _adjoint(self, mu: np.ndarray, objective: float) -> Arrow:
        unit, rows, box = self.parts(mu)
        return self._problem.dual_matrix(rows, box, unit, objective)

    def _gap(self, point: Point) -> float:
        return point.x.dot(point.s) + float(point.slack @ point.mu)

    def _factorise(self, x: Factored, z: Factored, diagonal: np.ndarray) -> np.ndarray | None:
        """Cholesky's factor of M[r, q] = <A_r, X A_q Z>, which is made of Hadamard products."""
        factor, forms, head, rows = self._factor, self._forms, self._problem.head, self._rows
        x_forms, z_forms = x.times(forms.T), z.times(forms.T)
        x_columns, z_columns = x.on_pattern().columns[:, factor], z.on_pattern().columns[:, factor]
        crossed = x_forms[factor] * z_forms[factor].T
        normal = np.zeros((len(diagonal), len(diagonal)))
        by_terms = x_columns[factor] * (forms @ z_forms) + z_columns[factor] * (forms @ x_forms) + crossed + crossed.T
        normal[:rows, :rows] = self._summed(self._summed(by_terms).T).T / 4
        normal[rows:, :rows] = self._summed(x_columns[head:] * z_forms[head:] + x_forms[head:] * z_columns[head:]) / 2
        normal[rows:, rows:] = x.input_block() * z.input_block()
        if (squares := self._problem.squares) is not None:  # the first product is also a sum of the last constraints
            normal[:rows, rows:] = normal[rows:, :rows].T
            normal[1] += squares @ normal[rows:]
            normal[:, 1] += normal[:, rows:] @ squares
        index = np.diag_indices(len(normal))
        normal[index] += diagonal
        for padding in 1e-14, 1e-11, 1e-8:  # twin neurons make the equalities dependent
            normal[index] *= 1 + padding
            try:
                return np.linalg.cholesky(normal)
            except np.linalg.LinAlgError:
                continue
        return None

    def _summed(self, by_terms: np.ndarray) -> np.ndarray:
        """In place, from a column for each term to one for each constraint."""
        rows = self._rows
        by_terms[:, rows - len(self._problem.linear) : rows] += by_terms[:, rows:]
        return by_terms[:, :rows]

    def _advance(self, point: Point, direction: Point, damping: float) -> Point:
        """Primal and dual each go `damping` of the way to the edge of their cone, or one whole step."""
        primal = self._reach(point.slack, direction.slack, damping, lambda a: (point.x + direction.x * a).completion())
        dual = self._reach(point.mu, direction.mu, damping, lambda a: (point.s + direction.s * a).inverse())
        return Point(
            point.x + direction.x * primal,
            point.slack + direction.slack * primal,
            point.s + direction.s * dual,
            point.mu + direction.mu * dual,
        )

    def _reach(
        self, values: np.ndarray, change: np.ndarray, damping: float, inside: Callable[[float], object]
    ) -> float:
        falling = self._has_slack & (change < 0)
        length = float((-values[falling] / change[falling]).min(initial=1 / damping))
        while length > 1e-6 and inside(length) is None:
            length *= BACKTRACK
        return damping * length if length > 1e-6 else 0.0


def _triple(times: Callable[[np.ndarray], np.ndarray], pattern: Arrow, middle: Arrow, z: Factored) -> Arrow:
    """The symmetric part of `W @ middle @ Z` on the pattern, for the `W` that `times` multiplies by."""
    head = z.factor.shape[1]
    left = times(middle @ z.factor)
    columns = (left @ z.factor[:head].T + z.times(middle @ pattern.columns)) / 2
    on_diagonal = pattern.diagonal * middle.diagonal + (pattern.side * middle.side).sum(1)
    return Arrow(columns, (left[head:] * z.factor[head:]).sum(1) + z.extra * on_diagonal)

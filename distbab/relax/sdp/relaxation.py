"""The SDP as a relaxation for the search, with any solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from distbab.bounds import backward
from distbab.bounds.cases import GOAL, first_case
from distbab.bounds.rounding import TINY
from distbab.native.kernel import kernel
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, record
from distbab.relax.nodes import Bounded, Nodes, neuron_claims
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.sdp.certificate import Multipliers, SdpSolver, certify, emptiness_level
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.relax.sdp.lifting import FIRST_NEURON, Lifted, lift

_tighten_neurons = kernel(backward.tighten_neurons)


class SdpRelaxation(Relaxation):
    """One case to a node. Where the node has a box of its own, the neurons are bounded again over it."""

    label, splits_coordinates = "sdp", True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self._roles, self._cuts, self._solver = self.cases.roles, formulation.sdp_cuts, _solver_for(formulation)
        self._work = backward.Work.for_height(self.core.matrix.height)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core, n, boxed = self.core, self.core.inputs, nodes.lower.shape[1]
        bounds, points = np.full(nodes.size, np.inf), np.zeros((nodes.size, n))
        coefficient, case = np.zeros((nodes.size, core.neurons)), first_case(nodes.cases)
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            before = nodes.take(np.array([node]))
            if boxed and nodes.depth[node]:
                self._bound_neurons(lower, upper)
                nodes.phase[node] = np.where(upper[n:] <= 0, -1, lower[n:] >= 0)
                nodes.lower[node], nodes.upper[node] = lower[:boxed], upper[:boxed]
            roles = self._roles[case[node]]
            problem, z = lift(core, roles, lower, upper, cuts=self._cuts, keep_active=boxed > n)
            solution = self._solver.solve(problem, cutoff, deadline)
            if evidence is not None and boxed:
                evidence.append(record("ranges", **neuron_claims(core, before, lower[None], upper[None], False)))
            if solution is None or not np.isfinite(solution.moments).all():
                continue
            bound, used, shift = certify(problem, solution.multipliers)
            is_empty = bound < emptiness_level(problem)
            bounds[node] = -np.inf if is_empty else bound if (roles == GOAL).any() else np.inf
            if evidence is not None and bounds[node] < cutoff:
                parts = _as_sum_of_terms(problem, used, shift, bound, roles)
                where = {"node": nodes.id[[node]], "case": case[node], "lower": lower, "upper": upper}
                evidence.append(record("sdp", **where, keep_active=boxed > n, **parts))
            w = solution.moments
            points[node] = lower[:n] + (upper[:n] - lower[:n]) * (w[problem.head :].clip(-1, 1) + 1) / 2
            # The LP's weight on each neuron, times how much of its triangle the SDP's optimum uses.
            excess = upper[n:] * w[FIRST_NEURON : problem.head] - (z.weights @ w).clip(0)
            coefficient[node] = np.abs(self._lp_weights(roles)) * excess.clip(0) / np.maximum(core.chord[1], TINY)
        return Bounded(bounds, points, case, coefficient)

    def _bound_neurons(self, lower: np.ndarray, upper: np.ndarray) -> None:
        for layer, (first, end) in enumerate(pairwise(self.core.starts)):
            live = first + np.flatnonzero(upper[first:end] > 0)
            _tighten_neurons(self.core.graph64, layer, live, lower, upper, self._work, np.zeros((0, 0)))

    def _lp_weights(self, roles: np.ndarray) -> np.ndarray:
        """`c` of a backward pass in which every neuron has its chord's slope."""
        core, weights = self.core, np.zeros(self.core.matrix.height)
        weights[core.size : core.size + len(roles)] = roles == GOAL
        for _ in core.starts:
            c = core.matrix.transposed_times(weights, core.size)[core.inputs :]
            weights[core.inputs : core.size] = c * core.chord[0]
        return c


def _solver_for(formulation: Formulation) -> SdpSolver:
    if formulation.solver == "native":
        return InteriorPoint(rough=not formulation.budgeted)
    from distbab.relax.cvxpy_solvers import CvxpySdp

    return CvxpySdp(formulation.solver)


def _as_sum_of_terms(
    problem: Lifted, used: Multipliers, shift: float, bound: float, roles: np.ndarray
) -> dict[str, np.ndarray]:
    """A negative bound in the form that a proof has. Half its margin goes to make the matrix definite."""
    neurons, rows = problem.head - FIRST_NEURON, used.rows * problem.scale
    is_used = np.isin(FIRST_NEURON + np.arange(neurons), problem.compressed()[2])
    return {
        "products": rows[: 8 * neurons].reshape(8, neurons),
        "gamma": rows[8 * neurons : -1] + (roles == GOAL) * ((roles == GOAL).sum() == 1),
        "squares": np.append(used.box, shift * is_used) - bound / (2 * len(problem.objective)),
    }

"""The SDP as a relaxation for the search, with any solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from distbab.bounds import backward
from distbab.bounds.cases import GOAL, first_case
from distbab.bounds.core import Core
from distbab.bounds.fold import CoreTooLarge
from distbab.bounds.rounding import TINY
from distbab.native.kernel import kernel
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, Record, record
from distbab.relax.nodes import Bounded, Nodes, neuron_claims
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.sdp.ball import with_multiplier, within_ball, without_ball
from distbab.relax.sdp.certificate import Multipliers, SdpSolver, certify, emptiness_level
from distbab.relax.sdp.curved_lifting import CurvedLifting
from distbab.relax.sdp.curved_ranges import CurvedRanges
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.relax.sdp.lifting import FIRST_NEURON, lift

MAX_CURVED_NEURONS = 1500  # each has about ten constraints, and a solver holds several dense squares of those
_LIFTING_BYTES = 32  # for each entry of its dense forms

_tighten_neurons = kernel(backward.tighten_neurons)


class SdpRelaxation(Relaxation):
    """One case to a node. Where the node has a box of its own, the neurons are bounded again over it."""

    label, splits_coordinates = "sdp", True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self._roles, self._cuts, self._solver = self.cases.roles, formulation.sdp_cuts, _solver_for(formulation)
        self._work = backward.Work.for_height(self.core.matrix.height)
        self._curved = CurvedRanges(self.core, self.outline) if self.core.nonlinear else None
        # After HiGHS the search splits a curve's range, and nodes that are only boxes of inputs have none.
        self.defers_to_highs = not self._curved or formulation.branches_on != "input"

    @classmethod
    def roots(cls, formulation: Formulation, most_splits: int) -> Nodes:
        if formulation.core.nonlinear and formulation.core.neurons > MAX_CURVED_NEURONS:
            raise CoreTooLarge(
                f"relaxation=sdp takes at most {MAX_CURVED_NEURONS:,} neurons in a core with curves or products, "
                f"and this one has {formulation.core.neurons:,}"
            )
        return super().roots(formulation, most_splits)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core, n, boxed = self.core, self.core.inputs, nodes.lower.shape[1]
        bounds, points = np.full(nodes.size, np.inf), np.zeros((nodes.size, n))
        coefficient, case = np.zeros((nodes.size, core.neurons)), first_case(nodes.cases)
        has_ball = core.ball.norm == 2
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            if boxed and nodes.depth[node]:
                self._bound_neurons(nodes, node, lower, upper, evidence)
            memory.require(_LIFTING_BYTES * core.size * (core.size + 8 * core.neurons), "the SDP")
            roles = self._roles[case[node]]
            lifting: CurvedLifting | _ReluLifting
            if self._curved:
                lifting = CurvedLifting(core, self.outline, roles, lower, upper, cuts=self._cuts)
            else:
                lifting = _ReluLifting(core, roles, lower, upper, cuts=self._cuts, keep_active=boxed > n)
            problem = within_ball(lifting.problem, core.ball, lower[:n], upper[:n]) if has_ball else lifting.problem
            solution = self._solver.solve(problem, cutoff, deadline)
            if solution is None or not np.isfinite(solution.moments).all():
                continue
            bound, used, shift = certify(problem, solution.multipliers)
            used, on_ball = without_ball(problem, used) if has_ball else (used, 0.0)
            if isinstance(lifting, CurvedLifting):
                bound -= lifting.gain(used)
            is_empty = bound < emptiness_level(problem)
            bounds[node] = -np.inf if is_empty else bound if (roles == GOAL).any() else np.inf
            if evidence is not None and bounds[node] < cutoff:
                leaf = lifting.as_record(nodes.id[node], case[node], used, shift, bound)
                evidence.append(with_multiplier(leaf, on_ball) if has_ball else leaf)
            w = solution.moments
            points[node] = lower[:n] + (upper[:n] - lower[:n]) * (w[problem.head :].clip(-1, 1) + 1) / 2
            coefficient[node] = lifting.coefficient(used, w)
        return Bounded(bounds, points, case, coefficient)

    def _bound_neurons(self, nodes: Nodes, node: int, lower: np.ndarray, upper: np.ndarray, evidence: Evidence) -> None:
        core, n, boxed, before = self.core, self.core.inputs, nodes.lower.shape[1], nodes.take(np.array([node]))
        if not self._curved:
            kind, curves = "ranges", {}
            for layer, (first, end) in enumerate(pairwise(core.starts)):
                live = first + np.flatnonzero(upper[first:end] > 0)
                _tighten_neurons(core.graph64, layer, live, lower, upper, self._work, np.zeros((0, 0)))
        elif found := self._curved.narrow(lower, upper):
            kind, curves = "curved_ranges", found
        else:
            return
        nodes.phase[node] = np.where(upper[n:] <= 0, -1, lower[n:] >= 0) * core.is_relu
        nodes.lower[node], nodes.upper[node] = lower[:boxed], upper[:boxed]
        if evidence is not None:
            evidence.append(record(kind, **neuron_claims(core, before, lower[None], upper[None], False), **curves))


class _ReluLifting:
    def __init__(
        self, core: Core, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, cuts: bool, keep_active: bool
    ) -> None:
        self._core, self._roles, self._lower, self._upper, self._keep_active = core, roles, lower, upper, keep_active
        self.problem, self._z = lift(core, roles, lower, upper, cuts=cuts, keep_active=keep_active)

    def as_record(self, node: int, case: int, used: Multipliers, shift: float, bound: float) -> Record:
        """A negative bound in the form that a proof has. Half its margin goes to make the matrix definite."""
        problem, is_goal, neurons = self.problem, self._roles == GOAL, self._core.neurons
        rows, is_used = used.rows * problem.scale, np.isin(FIRST_NEURON + np.arange(neurons), problem.compressed()[2])
        return record(
            "sdp", node=[node], case=case, lower=self._lower, upper=self._upper, keep_active=self._keep_active,
            products=rows[: 8 * neurons].reshape(8, neurons),
            gamma=rows[8 * neurons : -1] + is_goal * (is_goal.sum() == 1),
            squares=np.append(used.box, shift * is_used) - bound / (2 * len(problem.objective)),
        )  # fmt: skip

    def coefficient(self, used: Multipliers, w: np.ndarray) -> np.ndarray:
        """The LP's weight on each neuron, times how much of its triangle the SDP's optimum uses."""
        core = self._core
        excess = self._upper[core.inputs :] * w[FIRST_NEURON : self.problem.head] - (self._z.weights @ w).clip(0)
        return np.asarray(np.abs(self._lp_weights()) * excess.clip(0) / np.maximum(core.chord[1], TINY))

    def _lp_weights(self) -> np.ndarray:
        """`c` of a backward pass in which every neuron has its chord's slope."""
        core, weights = self._core, np.zeros(self._core.matrix.height)
        weights[core.size : core.size + len(self._roles)] = self._roles == GOAL
        for _ in core.starts:
            c = core.matrix.transposed_times(weights, core.size)[core.inputs :]
            weights[core.inputs : core.size] = c * core.chord[0]
        return c


def _solver_for(formulation: Formulation) -> SdpSolver:
    if formulation.solver == "native":
        return InteriorPoint(rough=not formulation.budgeted)
    from distbab.relax.cvxpy_solvers import CvxpySdp

    return CvxpySdp(formulation.solver)

"""The SDP as a relaxation for the search, with any solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from distbab.bounds import backward
from distbab.bounds.cases import GOAL, first_case
from distbab.bounds.fold import CoreTooLarge
from distbab.native.kernel import kernel
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, record
from distbab.relax.nodes import Bounded, Nodes, neuron_claims
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.sdp.ball import with_multiplier, within_ball, without_ball
from distbab.relax.sdp.certificate import SdpSolver, certify, emptiness_level
from distbab.relax.sdp.curved_lifting import CurvedLifting
from distbab.relax.sdp.curved_ranges import CurvedRanges
from distbab.relax.sdp.interior_point import InteriorPoint
from distbab.relax.sdp.relu_lifting import ReluLifting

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
            roles = self._roles[case[node]]
            lifting = self._lift(roles, lower, upper, keep_active=boxed > n)
            problem = within_ball(lifting.problem, core.ball, lower[:n], upper[:n]) if has_ball else lifting.problem
            solution = self._solver.solve(problem, cutoff, deadline)
            if solution is None or not np.isfinite(solution.moments).all():
                continue
            bound, used, shift = certify(problem, solution.multipliers)
            used, on_ball = without_ball(problem, used) if has_ball else (used, 0.0)
            bound -= lifting.gain(used)
            if bound < emptiness_level(problem):
                bounds[node] = -np.inf
            elif (roles == GOAL).any():
                bounds[node] = bound
            if evidence is not None and bounds[node] < cutoff:
                leaf = lifting.as_record(nodes.id[node], case[node], used, shift, bound)
                evidence.append(with_multiplier(leaf, on_ball) if has_ball else leaf)
            w = solution.moments
            points[node] = lower[:n] + (upper[:n] - lower[:n]) * (w[problem.head :].clip(-1, 1) + 1) / 2
            coefficient[node] = lifting.coefficient(used, w)
        return Bounded(bounds, points, case, coefficient)

    def _lift(
        self, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, keep_active: bool
    ) -> CurvedLifting | ReluLifting:
        core = self.core
        memory.require(_LIFTING_BYTES * core.size * (core.size + 8 * core.neurons), "the SDP")
        if self._curved:
            return CurvedLifting(core, self.outline, roles, lower, upper, cuts=self._cuts)
        return ReluLifting(core, roles, lower, upper, cuts=self._cuts, keep_active=keep_active)

    def _bound_neurons(self, nodes: Nodes, node: int, lower: np.ndarray, upper: np.ndarray, evidence: Evidence) -> None:
        """Narrows `lower` and `upper`, and the node's own ranges and phases with them."""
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


def _solver_for(formulation: Formulation) -> SdpSolver:
    if formulation.solver == "native":
        return InteriorPoint(rough=not formulation.budgeted)
    from distbab.relax.cvxpy_solvers import CvxpySdp

    return CvxpySdp(formulation.solver)

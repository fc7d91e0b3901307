"""The SDP as a relaxation for the search, with any solver."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from distbab.native.kernel import kernel
from distbab.problem.deadline import Deadline
from distbab.relax import backward
from distbab.relax.cases import GOAL, Cases, first_case
from distbab.relax.core import TINY, Core
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.sdp.certificate import SdpSolver, certified_bound
from distbab.relax.sdp.lifting import FIRST_NEURON, lift

_tighten_neurons = kernel(backward.tighten_neurons)


class SdpRelaxation:
    """One case to a node. Where the node has a box of its own, the neurons are bounded again over it."""

    name, exact, least_batch = "sdp", False, 1

    def __init__(self, core: Core, cases: Cases, solver: SdpSolver, cuts: bool) -> None:
        self._core, self._roles, self._solver, self._cuts = core, cases.roles, solver, cuts
        self._work = backward.Work.for_height(core.matrix.height)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline) -> Bounded:
        core, n, boxed = self._core, self._core.inputs, nodes.lower.shape[1]
        bounds, points = np.full(nodes.size, np.inf), np.zeros((nodes.size, n))
        coefficient, case = np.zeros((nodes.size, core.neurons)), first_case(nodes.cases)
        for node, (lower, upper) in enumerate(zip(*nodes.ranges(core), strict=True)):
            if boxed and nodes.depth[node]:
                self._bound_neurons(lower, upper)
                nodes.phase[node] = np.where(upper[n:] <= 0, -1, lower[n:] >= 0)
                nodes.lower[node], nodes.upper[node] = lower[:boxed], upper[:boxed]
            roles = self._roles[case[node]]
            problem, z = lift(core, roles, lower, upper, cuts=self._cuts, keep_active=boxed > n)
            solution = self._solver.solve(problem, cutoff, deadline)
            if solution is None or not np.isfinite(solution.moments).all():
                continue
            bounds[node] = certified_bound(problem, solution.multipliers) if (roles == GOAL).any() else np.inf
            w = solution.moments
            points[node] = lower[:n] + (upper[:n] - lower[:n]) * (w[problem.head :].clip(-1, 1) + 1) / 2
            # The LP's weight on each neuron, times how much of its triangle the SDP's optimum uses.
            excess = upper[n:] * w[FIRST_NEURON : problem.head] - (z.weights @ w).clip(0)
            coefficient[node] = np.abs(self._lp_weights(roles)) * excess.clip(0) / np.maximum(core.chord[1], TINY)
        return Bounded(bounds, points, case, coefficient)

    def _bound_neurons(self, lower: np.ndarray, upper: np.ndarray) -> None:
        for layer, (first, end) in enumerate(pairwise(self._core.starts)):
            live = first + np.flatnonzero(upper[first:end] > 0)
            _tighten_neurons(self._core.graph64, layer, live, lower, upper, self._work, np.zeros((0, 0)))

    def _lp_weights(self, roles: np.ndarray) -> np.ndarray:
        """`c` of a backward pass in which every neuron has its chord's slope."""
        core, weights = self._core, np.zeros(self._core.matrix.height)
        weights[core.size : core.size + len(roles)] = roles == GOAL
        for _ in core.starts:
            c = core.matrix.transposed_times(weights, core.size)[core.inputs :]
            weights[core.inputs : core.size] = c * core.chord[0]
        return c

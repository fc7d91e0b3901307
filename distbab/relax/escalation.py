"""`--relaxation auto`: the LP for every node, and then the SDP for those where it is measured to pay."""

from __future__ import annotations

import math
import time

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.problem.memory import OverBudget
from distbab.relax.dual import DualRelaxation
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation
from distbab.relax.table import RELAXATIONS

MAX_SDP_SECONDS = 3.0  # expected, for one node
FIRST_TRIAL = 6.0  # LP time before it, in SDP solves. It doubles after each trial that leads nowhere.
OPTIMISM = 1.1
SMOOTHING = 0.25


def expected_sdp_seconds(inputs: int, neurons: int) -> float:
    rows = 5 * neurons + inputs
    return 0.03 + 1e-6 * rows**2 + 2e-10 * rows**3


class Escalating(DualRelaxation):
    """It measures what a node costs with each, how much a split lowers the LP's bound (`drop`), and
    how far the SDP's bound lies below the LP's (`gain`).

    The LP would need about 2^(gap / drop) nodes to close a gap. A node goes to the SDP when that is
    expected to close it, and to be quicker. Nodes with a larger gap are split by the LP until it is.
    """

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        core, self._formulation = self.core, formulation
        self._sdp: Relaxation | None = None
        self._sdp_seconds = math.inf if core.ball.norm == 1 else expected_sdp_seconds(core.inputs, core.neurons)
        self._lp_seconds, self._drop, self._gain = math.inf, math.inf, 0.0
        self._since_trial, self._patience = 0.0, FIRST_TRIAL

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        start, self._evidence = time.perf_counter(), evidence
        bounded = super().bound(nodes, cutoff, deadline, evidence)
        if self._sdp_seconds > MAX_SDP_SECONDS or self.core.nonlinear or not np.isfinite(cutoff):
            return bounded
        self._measure_lp(nodes, bounded, time.perf_counter() - start)
        gap, by_sdp, parts = bounded.bound - cutoff, np.zeros(nodes.size, bool), [bounded]
        if self._since_trial > self._patience * self._sdp_seconds and (gap > 0).any():
            self._since_trial, self._patience = 0.0, 2 * self._patience
            parts.append(self._escalate(nodes, int(np.nanargmax(gap)), bounded, by_sdp, cutoff, deadline))
        for node in np.flatnonzero(~by_sdp & self._pays(gap)):
            if self._pays(gap[node]):  # each solve updates the measurements
                parts.append(self._escalate(nodes, int(node), bounded, by_sdp, cutoff, deadline))
        # Small batches keep a slice short while the SDP is in use.
        self.least_batch = 1 if self._pays(np.array(self._gain)) else DualRelaxation.least_batch
        return bounded._replace(
            points=np.concatenate([part.points for part in parts]),
            point_case=np.concatenate([part.point_case for part in parts]),
            by_sdp=by_sdp,
        )

    def _pays(self, gap: np.ndarray) -> np.ndarray:
        levels = math.log2(max(self._sdp_seconds / self._lp_seconds, 2))
        return (gap > self._drop * levels) & (gap < OPTIMISM * self._gain)

    def _measure_lp(self, nodes: Nodes, bounded: Bounded, seconds: float) -> None:
        self._since_trial += 2 * seconds  # the rule takes about as long again
        self._lp_seconds = min(self._lp_seconds, seconds / nodes.size)
        # Siblings lie half a batch apart. It is the worse one that makes the tree deep.
        if nodes.size % 2 == 0 and nodes.depth.all():
            drops = (nodes.bound - bounded.bound).reshape(2, -1).min(0)
            if (drops := drops[np.isfinite(drops) & (drops > 0)]).size:
                self._drop = _smoothed(self._drop, float(np.median(drops)))

    def _escalate(
        self, nodes: Nodes, node: int, bounded: Bounded, by_sdp: np.ndarray, cutoff: float, deadline: Deadline
    ) -> Bounded:
        if self._sdp is None:
            self._sdp = RELAXATIONS["sdp"].load()(self._formulation)
        start, by_sdp[node] = time.perf_counter(), True
        try:
            result = self._sdp.bound(nodes.take(np.array([node])), cutoff, deadline, self._evidence)
        except OverBudget:  # the LP goes on alone
            self._sdp_seconds, by_sdp[node] = math.inf, False
            return bounded._replace(points=bounded.points[:0], point_case=bounded.point_case[:0])
        self._sdp_seconds = _smoothed(self._sdp_seconds, time.perf_counter() - start)
        gain = max(float(bounded.bound[node] - max(result.bound[0], cutoff)), 0.0)
        if result.bound[0] < cutoff:  # it stopped early, so the true gain is larger
            self._gain, self._patience = max(self._gain, gain), FIRST_TRIAL
        else:
            self._gain = _smoothed(self._gain or math.inf, gain)
        if result.bound[0] < bounded.bound[node]:
            assert bounded.coefficient is not None and result.coefficient is not None
            bounded.bound[node], bounded.coefficient[node] = result.bound[0], result.coefficient[0]
        return result


def _smoothed(before: float, now: float) -> float:
    return now if math.isinf(before) else before + SMOOTHING * (now - before)

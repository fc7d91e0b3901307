"""`--relaxation auto`: the LP for every node, and then the SDP for those where it is measured to pay."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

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
OPTIMISM = 1.1  # times the measured gain: the largest gap that the SDP is expected to close
SMOOTHING = 0.25  # the weight of a new measurement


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
        start = time.perf_counter()
        bounded = super().bound(nodes, cutoff, deadline, evidence)
        if self._sdp_seconds > MAX_SDP_SECONDS or self.core.nonlinear or not np.isfinite(cutoff):
            return bounded
        self._measure_lp(nodes, bounded, time.perf_counter() - start)
        by_sdp, parts = np.zeros(nodes.size, bool), [bounded]
        for node in self._chosen(bounded.bound - cutoff):
            sdp = self._by_sdp(nodes.take(np.array([node])), bounded.bound[node], cutoff, deadline, evidence)
            if sdp is None:
                break
            by_sdp[node] = True
            parts.append(sdp)
            if sdp.bound[0] < bounded.bound[node]:
                assert bounded.coefficient is not None and sdp.coefficient is not None
                bounded.bound[node], bounded.coefficient[node] = sdp.bound[0], sdp.coefficient[0]
        # Small batches keep a slice short while the SDP is in use.
        self.least_batch = 1 if self._pays(np.array(self._gain)) else DualRelaxation.least_batch
        return bounded._replace(
            points=np.concatenate([part.points for part in parts]),
            point_case=np.concatenate([part.point_case for part in parts]),
            by_sdp=by_sdp,
        )

    def _chosen(self, gap: np.ndarray) -> Iterator[int]:
        """The worst node if a trial is due, and then those that pay. Each solve changes the measurements."""
        tried = None
        if self._since_trial > self._patience * self._sdp_seconds and (gap > 0).any():
            self._since_trial, self._patience = 0.0, 2 * self._patience
            yield (tried := int(np.nanargmax(gap)))
        for node in np.flatnonzero(self._pays(gap)).tolist():
            if node != tried and self._pays(gap[node]):
                yield node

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

    def _by_sdp(
        self, node: Nodes, lp_bound: float, cutoff: float, deadline: Deadline, evidence: Evidence
    ) -> Bounded | None:
        """Bounds one node, and measures the SDP. None if there is no memory for it."""
        if self._sdp is None:
            self._sdp = RELAXATIONS["sdp"].load()(self._formulation)
        start = time.perf_counter()
        try:
            result = self._sdp.bound(node, cutoff, deadline, evidence)
        except OverBudget:  # the LP goes on alone
            self._sdp_seconds = math.inf
            return None
        self._sdp_seconds = _smoothed(self._sdp_seconds, time.perf_counter() - start)
        gain = max(float(lp_bound - max(result.bound[0], cutoff)), 0.0)
        if result.bound[0] < cutoff:  # it stopped early, so the true gain is larger
            self._gain, self._patience = max(self._gain, gain), FIRST_TRIAL
        else:
            self._gain = _smoothed(self._gain or math.inf, gain)
        return result


def _smoothed(before: float, now: float) -> float:
    return now if math.isinf(before) else before + SMOOTHING * (now - before)

"""When a node is worth HiGHS's time."""

from __future__ import annotations

import numpy as np

from distbab.bounds.core import Core
from distbab.bounds.nonlinear import CURVE
from distbab.relax.nodes import Nodes
from distbab.relax.planes import PER_CURVE, PER_PRODUCT, PER_RELU
from distbab.relax.relaxation import Formulation

STALLS = 3
SHARE = 0.02  # of the time, for as long as HiGHS closes nothing
REWARD = 3  # solves earned by each node that it closes
HEAD_START = 0.02  # seconds


def first_solve_seconds(core: Core) -> float:
    """Pivots times weights. The planes count too: a product has an empty row, and a curve's may be short."""
    pivots, weights = core.neurons, len(core.matrix.values)
    if core.nonlinear:
        curves, relus = int((core.kind == CURVE).sum()), int(core.is_relu.sum())
        planes = PER_RELU * relus + PER_CURVE * curves + PER_PRODUCT * len(core.products)
        pivots, weights = pivots + planes // 2, weights + core.neurons + 3 * planes
    return 2e-3 + 3e-8 * pivots * weights


class HighsBudget:
    """Nodes on which the relaxation stalls go to HiGHS for as long as that pays."""

    def __init__(self, formulation: Formulation) -> None:
        self.seconds = -np.inf if formulation.budgeted else HEAD_START
        self._seconds_each = first_solve_seconds(formulation.core)  # until one has been measured

    def earn(self, seconds_elsewhere: float) -> None:
        self.seconds += SHARE * seconds_elsewhere

    def affordable(self, nodes: Nodes) -> np.ndarray:
        """Marks the most stalled nodes that there is time for."""
        stalled = np.flatnonzero(nodes.stalls >= STALLS)
        chosen = np.zeros(nodes.size, bool)
        count = int(max(self.seconds, 0) / self._seconds_each)
        chosen[stalled[np.argsort(-nodes.stalls[stalled])[:count]]] = True
        return chosen

    def spend(self, seconds: float, solved: int, closed: int) -> None:
        self._seconds_each = seconds / solved
        self.seconds += REWARD * closed * self._seconds_each - seconds

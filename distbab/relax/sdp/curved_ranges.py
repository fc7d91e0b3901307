"""Every neuron's range again, from one node's own ranges, on a core with curves or products."""

from __future__ import annotations

import numpy as np

from distbab.bounds.backward import Work
from distbab.bounds.core import Core, Graph
from distbab.bounds.nonlinear import CURVE, LEAST, MOST, OVER, PRODUCT, UNDER
from distbab.bounds.outline import Outline
from distbab.native.kernel import kernel
from distbab.native.lanes import work_array
from distbab.relax.linear_forms import Box
from distbab.relax.node_ranges import DEFINED, Curved, Scratch, bound_with_curves


class CurvedRanges:
    def __init__(self, core: Core, outline: Outline) -> None:
        assert core.nonlinear and core.error is not None
        self._core, own, n = core, core.nonlinear._replace(lines=core.nonlinear.lines.copy()), core.inputs
        self._graph = core.graph64._replace(nonlinear=own, slack=core.slack.copy())
        self._curved, self._work = Curved(own, outline, core.error), Work.for_height(core.matrix.height)
        self._scratch = Scratch(
            np.empty(core.size), np.empty(core.size), np.empty(core.size, np.int64), np.zeros((core.size, n)),
            work_array(n, np.float64), Box(*np.empty((2, n))), Box(*np.empty((2, n))),
        )  # fmt: skip

    def narrow(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray] | None:
        """In place, but for products, whose ranges a proof does not keep. Returns the curves' part of the record."""
        core, scratch, status = self._core, self._scratch, np.zeros(1, np.int64)
        scratch.lower[:], scratch.upper[:] = lower, upper
        phase, blame = np.zeros(core.neurons, np.int8), np.zeros(core.inputs)  # the ranges hold the phases
        _bound_node(self._graph, self._curved, Box(lower, upper), phase, self._work, scratch, blame, status)
        if status[0] != DEFINED:
            return None
        for limits, found in (lower, scratch.lower), (upper, scratch.upper):
            np.copyto(limits, found, where=core.kind != PRODUCT)
        lines = self._curved.nonlinear.lines[None, core.kind == CURVE]
        columns = {"over": OVER, "under": UNDER, "least": LEAST, "most": MOST}
        return {"defined": np.ones(1, bool)} | {name: lines[..., column] for name, column in columns.items()}


@kernel
def _bound_node(
    graph: Graph, curved: Curved, known: Box, phase: np.ndarray, work: Work, scratch: Scratch, blame: np.ndarray,
    status: np.ndarray,
) -> None:  # fmt: skip
    status[0] = bound_with_curves(graph, curved, known, phase, work, scratch, blame)

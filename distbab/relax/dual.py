"""The batched dual as a relaxation: the workhorse for neuron splits."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import first_case
from distbab.bounds.dual import LOOK_AHEAD, ROOT, WARM, Dual, cold_start
from distbab.bounds.dual_certificate import Certified
from distbab.bounds.dual_kernels import Batch
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, Record, record
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation, Relaxation


class DualRelaxation(Relaxation):
    """The LP of nodes that differ in their neurons' phases and ranges, one case to a node."""

    label, least_batch = "dual", 64
    looks_ahead = uses_wedges = True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self.dual = Dual(self.core, self.cases.roles)
        self._slack_cost = 0.0  # about what the certificate adds to the descent's estimate

    @classmethod
    def roots(cls, formulation: Formulation, most_splits: int) -> Nodes:
        """They hold the dual's parameters, for their children to start from."""
        core, bits = formulation.core, 1 << np.arange(len(formulation.cases))
        return Nodes.roots(core, bits, formulation.boxed, core.parameters, most_splits)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        dual, batch, cold = self.dual, _as_batch(nodes), np.isnan(nodes.warm[:, -1:]).any(1)
        batch.warm[cold] = self._cold_start(batch.case[cold], batch.phase[cold])
        estimate = dual.descend(batch, np.full(nodes.size, cutoff - self._slack_cost), ROOT if cold.any() else WARM)
        result = dual.certify(batch, with_points=True, with_multipliers=evidence is not None)
        if self.core.has_roundoff and (known := np.isfinite(result.bound) & np.isfinite(estimate)).any():
            self._slack_cost = float((result.bound[known] - estimate[known]).max(initial=0))
        still_open = ~(result.bound < cutoff)
        if evidence is not None and not still_open.all():
            evidence.append(self._as_record(nodes, batch, result, ~still_open))
        if not self.core.nonlinear:
            self._guide_blind_nodes(batch, result.coefficient, still_open)
        points = result.point if self.core.ball.norm else np.sign(result.point)
        return Bounded(result.bound, points[still_open], batch.case[still_open], result.coefficient)

    def look_ahead(self, nodes: Nodes, variable: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Shape (2, nodes): estimates for both children of each split, from one pass each."""
        if not nodes.warm.size:  # another relaxation's nodes
            nodes = nodes._replace(warm=self._cold_start(first_case(nodes.cases), nodes.phase))
        children = nodes._replace(split_variable=variable[:, None], split_point=point[:, None]).children(self.core)
        return self.dual.descend(_as_batch(children), np.zeros(children.size), LOOK_AHEAD).reshape(2, -1)

    def _as_record(self, nodes: Nodes, batch: Batch, result: Certified, closed: np.ndarray) -> Record:
        kind, parts = "leaves", {"node": nodes.id, "case": batch.case, "lam": result.lam, "gamma": result.gamma}
        if len(self.dual.core.wedges.neuron):
            kind, parts["free"] = "wedged", nodes.phase == 0
        return record(kind, **{name: part[closed] for name, part in parts.items()})

    def _guide_blind_nodes(self, batch: Batch, coefficient: np.ndarray, still_open: np.ndarray) -> None:
        """Where the best multipliers put no weight on any triangle, others must guide the split."""
        blind = np.flatnonzero(still_open & ~((coefficient > 0) & (batch.phase == 0)).any(1))
        if len(blind):
            insisting = Batch(*(part[blind] for part in batch))
            insisting.warm[:, : self.dual.core.neurons] = 0.5
            coefficient[blind] = self.dual.certify(insisting).coefficient

    def _cold_start(self, case: np.ndarray, phase: np.ndarray) -> np.ndarray:
        warm = cold_start(self.dual.core, self.dual.roles[case])
        warm[:, : phase.shape[1]][phase != 0] = 0
        return warm


def _as_batch(nodes: Nodes) -> Batch:
    objective, sign = np.full(nodes.size, -1), np.ones(nodes.size)
    return Batch(objective, sign, first_case(nodes.cases), nodes.phase, nodes.warm, nodes.lower, nodes.upper)

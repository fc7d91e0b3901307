"""Relaxations by name, and the form of the nodes that each works on. Solvers are imported on use."""

from __future__ import annotations

import numpy as np

from distbab.relax.dual import DualRelaxation
from distbab.relax.escalation import Escalating
from distbab.relax.nodes import Nodes, Relaxation
from distbab.relax.refold import RefoldRelaxation
from distbab.search.tasks import Job


def make_relaxation(name: str, job: Job) -> Relaxation:
    core, cases = job.core, job.cases
    if name == "dual":
        return DualRelaxation(core, cases)
    if name == "escalating":
        return Escalating(core, cases, job.sdp_cuts)
    if name == "refold":
        return RefoldRelaxation(core, cases)
    if name == "highs":
        from distbab.relax.highs import HighsRelaxation

        return HighsRelaxation(core, cases)
    if name == "lp":
        from distbab.relax.cvxpy_solvers import CvxpyLp

        return CvxpyLp(core, cases, job.solver)
    from distbab.relax.sdp.relaxation import SdpRelaxation

    if job.solver == "native":
        from distbab.relax.sdp.interior_point import InteriorPoint

        return SdpRelaxation(core, cases, InteriorPoint(rough=not job.budgeted), job.sdp_cuts)
    from distbab.relax.cvxpy_solvers import CvxpySdp

    return SdpRelaxation(core, cases, CvxpySdp(job.solver), job.sdp_cuts)


def root_nodes(job: Job) -> Nodes:
    """One root for each case, or one for all where they share the work."""
    core, bits = job.core, 1 << np.arange(len(job.cases))
    if job.relaxation == "refold":
        cuts = job.rule.cuts if job.rule.splits == "input" else 1  # the others cut several times only among neurons
        return Nodes.roots(core, bits.sum(keepdims=True), core.inputs, 0, cuts)
    warm = core.neurons + core.constraints if job.relaxation in ("dual", "escalating") else 0
    return Nodes.roots(
        core, bits, {"neuron": 0, "input": core.inputs, "range": core.size}[job.splits], warm, job.rule.cuts
    )

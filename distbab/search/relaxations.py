"""Relaxations by name, and the form of the nodes that each works on."""

from __future__ import annotations

import numpy as np

from distbab.relax.dual import DualRelaxation
from distbab.relax.nodes import Nodes, Relaxation
from distbab.relax.refold import RefoldRelaxation
from distbab.search.tasks import Job


def make_relaxation(name: str, job: Job) -> Relaxation:
    if name == "highs":
        from distbab.relax.highs import HighsRelaxation

        return HighsRelaxation(job.core, job.cases)
    return DualRelaxation(job.core, job.cases) if name == "dual" else RefoldRelaxation(job.core, job.cases)


def root_nodes(job: Job) -> Nodes:
    """One root for each case, or one for all where they share the work."""
    core, bits = job.core, 1 << np.arange(len(job.cases))
    if job.relaxation == "refold":
        return Nodes.roots(core, bits.sum(keepdims=True), core.inputs, 0, job.rule.cuts)
    warm = core.neurons + core.constraints if job.relaxation == "dual" else 0
    return Nodes.roots(core, bits, 0, warm, job.rule.cuts)

"""Compiles every kernel, by using it on a tiny network."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import Cases
from distbab.bounds.neuron_bounds import Folding
from distbab.branching.worst_case import WorstCase
from distbab.problem.deadline import Deadline
from distbab.problem.network import Layer, Network
from distbab.problem.property import Property
from distbab.problem.sparse import Sparse
from distbab.relax.crew import Crew
from distbab.relax.table import root_nodes
from distbab.search.tasks import Job, Task, WorkerId
from distbab.search.worker import Explorer


def compile_kernels() -> None:
    mixing = np.array([[1.0, 1.0], [1.0, -1.0]])
    layers = tuple(Layer(Sparse.from_dense(mixing, first), np.zeros(2), relu=True) for first in (0, 2))
    (region,) = Property.box([-1, -1], [1, 1]).outputs_satisfy([[1, 1]], [0]).regions
    folding = Folding(Network(2, layers, np.array([4, 5])), region, Crew(1, Deadline()))
    folding.sweep()
    cases = Cases.of(list(region.cases), region.on_outputs)
    for relaxation in "dual", "refold":
        job = Job(folding.core(cases.rows), cases, relaxation, WorstCase())
        Explorer(job, WorkerId(0, "", 0)).run(
            Task(root_nodes(job), seconds=0.0, deadline=Deadline(), cutoff=0.0, target=0.0)
        )

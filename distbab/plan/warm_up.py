"""Compiles every kernel, by using it on a tiny network."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import Cases
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.outline import Outline
from distbab.plan.method import Method
from distbab.plan.steps import search_job
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.problem.deadline import Deadline
from distbab.problem.functions import FUNCTIONS
from distbab.problem.network import RELU, Layer, Network
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.search.messages import Slice


def compile_kernels() -> None:
    """A network of ReLUs has kernels of its own, and each curve is compiled by itself."""
    for function in RELU, "tanh":
        _search_briefly(function)
    Outline.of([(function, 0.0) for function in FUNCTIONS.values()])


def _search_briefly(function: str) -> None:
    mixing = np.array([[1.0, 1.0], [1.0, -1.0]])
    layers = tuple(Layer(Sparse.from_dense(mixing, first), np.zeros(2), function) for first in (0, 2))
    (region,) = Property.box([-1, -1], [1, 1]).outputs_satisfy([[1, 1]], [0]).regions
    network, workers = Network(2, layers, np.array([4, 5])), Dispatcher(InlinePool, Deadline())
    (bounds := NeuronBounds(network, region, workers)).propagate()
    for split in "neuron", "input":
        job = search_job(
            Method.of(Settings(split=split)), network, bounds, Cases.of(list(region.cases), region.on_outputs)
        )
        list(workers.map(job, [Slice(job.roots(), seconds=0.0, deadline=Deadline(), cutoff=0.0, target=0.0)]))

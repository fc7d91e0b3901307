"""Steps that use every kernel on a tiny network, and so compile it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from distbab.attack.gradient import StepSchedule
from distbab.bounds.ball_peaks import peak_of
from distbab.bounds.cases import Cases
from distbab.bounds.fold import fold
from distbab.bounds.forward import ForwardForms
from distbab.bounds.many_boxes.bands import Bands
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.outline import Outline
from distbab.bounds.unit_ball import UnitBall
from distbab.plan.method import Method
from distbab.plan.steps import attack, search_job
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.problem.ball import Ball
from distbab.problem.convolution import Convolution
from distbab.problem.deadline import Deadline
from distbab.problem.functions import FUNCTIONS
from distbab.problem.network import RELU, Layer, Network
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.search.messages import Slice

CURVE = "tanh"  # any would do
MIXING = np.array([[1.0, 1.0], [1.0, -1.0]])


def compile_kernels() -> None:
    for step in STEPS.values():
        step()


def steps_for(network: Network, splits_inputs: bool) -> list[str]:
    """Those that a run is likely to need, in that order."""
    function = RELU if network.is_piecewise_linear else CURVE
    first = "convolutions" if any(layer.convolutions for layer in network.layers) else "rows"
    return [f"{name}-{function}" for name in (first, "input" if splits_inputs else "neuron")]


def _use_ball() -> None:
    ones = np.ones(1)
    peak_of(UnitBall.of(Ball(2, 0 * ones, ones), 0 * ones, ones), ones, -ones, ones)


def _use_functions() -> None:
    Outline.of([(function, 0.0) for function in FUNCTIONS.values()])
    (bands := Bands(np.zeros((3, 2, 2)), np.zeros((3, 2)))).settle(0.0)
    bands.multiply(np.array([[0, 1]]), bands.at(slice(2, 3)))
    bands.bend(Outline.of([(FUNCTIONS["tanh"], 0.0)]), 0.0)


def _two_layers(function: str, convolves: bool = False) -> tuple[Network, NeuronBounds, Cases]:
    both, layers = np.arange(2, dtype=np.int32), []
    for first in 0, 2:
        parts = (Convolution(MIXING, both[None] + first, both, both, 0 * both),) if convolves else ()
        matrix = Sparse.empty(2) if convolves else Sparse.from_dense(MIXING, first)
        layers.append(Layer(matrix, np.zeros(2), function, convolutions=parts))
    (region,) = Property.box([-1, -1], [1, 1]).outputs_satisfy([[1, 1]], [0]).regions
    network = Network(2, tuple(layers), np.array([4, 5]))
    (bounds := NeuronBounds(network, region, Dispatcher(InlinePool, Deadline()))).propagate()
    return network, bounds, Cases.of(list(region.cases), region.on_outputs)


def _look(function: str, convolves: bool) -> None:
    _, bounds, cases = _two_layers(function, convolves)
    next(attack(bounds, cases, StepSchedule(1), 0.0, np.random.default_rng(0)))
    fold(bounds, cases.rows)


def _go_forwards(function: str) -> None:
    for convolves in False, True:
        _, bounds, _ = _two_layers(function, convolves)
        ForwardForms(bounds).bounds(bounds.graph, 0, bounds.workers)


def _search_briefly(function: str, relaxation: str, split: str) -> None:
    network, bounds, cases = _two_layers(function)
    job = search_job(Method.of(Settings(relaxation=relaxation, split=split)), network, bounds, cases)
    list(bounds.workers.map(job, [Slice(job.roots(), seconds=0.0, deadline=Deadline(), cutoff=0.0, target=0.0)]))


_ON_NETWORKS: dict[str, Callable[[str], None]] = {
    "rows": partial(_look, convolves=False),
    "neuron": partial(_search_briefly, relaxation="lp", split="neuron"),
    "input": partial(_search_briefly, relaxation="lp", split="input"),
    "sdp": partial(_search_briefly, relaxation="sdp", split="input"),
    "convolutions": partial(_look, convolves=True),
    "forward": _go_forwards,
}
# Curves and convolutions have kernels of their own.
STEPS: dict[str, Callable[[], None]] = {
    f"{name}-{function}": partial(step, function) for function in (RELU, CURVE) for name, step in _ON_NETWORKS.items()
}
STEPS |= {"functions": _use_functions, "ball": _use_ball}

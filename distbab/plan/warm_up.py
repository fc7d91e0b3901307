"""Compiles every kernel, by using it on a tiny network."""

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
from distbab.bounds.unit_ball import NO_BALL
from distbab.plan.method import Method
from distbab.plan.steps import attack, search_job
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.problem.convolution import Convolution
from distbab.problem.deadline import Deadline
from distbab.problem.functions import FUNCTIONS
from distbab.problem.network import RELU, Layer, Network
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.search.messages import Slice

MIXING = np.array([[1.0, 1.0], [1.0, -1.0]])


def compile_kernels(backwards: bool = False) -> None:
    """In this process. Two processes can start at opposite ends."""
    for step in reversed(_steps()) if backwards else _steps():
        step()


def compile_into_cache(processes: int) -> None:
    """Numba holds the GIL, so several cores need several processes."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(min(processes, len(_steps())), get_context("spawn")) as pool:
        for done in [pool.submit(step) for step in _steps()]:
            done.result()


def _steps() -> list[Callable[[], None]]:
    """The longest first. Curves and convolutions have kernels of their own."""
    on_networks = [partial(step, function) for step in (_search_briefly, _convolve) for function in ("tanh", RELU)]
    return [*on_networks, _use_functions, _use_ball]


def _use_ball() -> None:
    peak_of(NO_BALL, *np.zeros((3, 0)))


def _use_functions() -> None:
    Outline.of([(function, 0.0) for function in FUNCTIONS.values()])
    (bands := Bands(np.zeros((3, 2, 2)), np.zeros((3, 2)))).settle(0.0)
    bands.multiply(np.array([[0, 1]]), bands.at(slice(2, 3)))
    bands.bend(Outline.of([(FUNCTIONS["tanh"], 0.0)]), 0.0)


def _first_bounds(layers: tuple[Layer, ...]) -> tuple[Network, NeuronBounds]:
    (region,) = Property.box([-1, -1], [1, 1]).outputs_satisfy([[1, 1]], [0]).regions
    network = Network(2, layers, np.array([4, 5]))
    (bounds := NeuronBounds(network, region, Dispatcher(InlinePool, Deadline()))).propagate()
    ForwardForms(bounds).bounds(bounds.graph, 0, bounds.workers)
    return network, bounds


def _convolve(function: str) -> None:
    both = np.arange(2, dtype=np.int32)
    parts = (Convolution(MIXING, both[None] + first, both, both, 0 * both) for first in (0, 2))
    _, bounds = _first_bounds(tuple(Layer(Sparse.empty(2), np.zeros(2), function, convolutions=(p,)) for p in parts))
    cases = Cases.of(list(bounds.region.cases), bounds.region.on_outputs)
    fold(bounds, cases.rows)
    next(attack(bounds, cases, StepSchedule(1), 0.0, np.random.default_rng(0)))


def _search_briefly(function: str) -> None:
    network, bounds = _first_bounds(
        tuple(Layer(Sparse.from_dense(MIXING, first), np.zeros(2), function) for first in (0, 2))
    )
    region, workers = bounds.region, bounds.workers
    for relaxation, split in ("lp", "neuron"), ("lp", "input"), ("sdp", "input"):
        job = search_job(
            Method.of(Settings(relaxation=relaxation, split=split)),
            network,
            bounds,
            Cases.of(list(region.cases), region.on_outputs),
        )
        list(workers.map(job, [Slice(job.roots(), seconds=0.0, deadline=Deadline(), cutoff=0.0, target=0.0)]))

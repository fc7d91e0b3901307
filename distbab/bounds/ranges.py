"""Certified ranges of all neurons and outputs over a property's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distbab.bounds.bound_search import search_bounds
from distbab.bounds.cases import SIDE
from distbab.bounds.neuron_bounds import Folding
from distbab.problem.network import Network
from distbab.problem.property import Property, Region
from distbab.problem.sparse import Sparse
from distbab.relax.crew import Crew
from distbab.relax.dual import Dual

BOUNDS_AT_ONCE = 256


@dataclass(frozen=True)
class Ranges:
    lower: np.ndarray  # of the outputs
    upper: np.ndarray
    hidden: list[tuple[np.ndarray, np.ndarray]]  # for each layer of ReLUs, of their inputs


def certified_ranges(network: Network, prop: Property, splits: int, crew: Crew) -> Ranges:
    """Each bound gets the LP's dual, and a search of `splits` splits."""
    size = int(network.layer_starts[-1])
    lower, upper = np.full(size, np.inf), np.full(size, -np.inf)
    for region in prop.regions:
        inputs_only = region.with_cases(Sparse.empty(1), np.zeros(1), strict=False)
        for case in inputs_only.cases:
            low, high = _neuron_bounds(network, inputs_only, np.array(case[:-1], np.int64), splits, crew)
            lower[network.input_size :] = np.minimum(lower[network.input_size :], low)
            upper[network.input_size :] = np.maximum(upper[network.input_size :], high)
    spans = [
        (slice(*span), layer.relu) for span, layer in zip(pairwise(network.layer_starts), network.layers, strict=True)
    ]
    hidden = [(lower[span].copy(), upper[span].copy()) for span, relu in spans if relu]
    for span in (span for span, relu in spans if relu and prop.regions):
        lower[span], upper[span] = lower[span].clip(0), upper[span].clip(0)
    return Ranges(lower[network.outputs], upper[network.outputs], hidden)


def _neuron_bounds(
    network: Network, region: Region, polytope: np.ndarray, splits: int, crew: Crew
) -> tuple[np.ndarray, np.ndarray]:
    folding = Folding(network, region, crew)

    def refine(layer: int, neurons: np.ndarray) -> None:
        core = folding.core(polytope, neurons, layer)

        def bound(_: int, part: tuple[np.ndarray, float]) -> None:
            (index, sign), dual = part, Dual(core, np.full((1, core.constraints), SIDE, np.int8))
            rows, at = core.size + core.constraints + index, neurons[index]
            found = search_bounds(dual, rows, np.full(len(rows), sign), splits, False, crew.deadline, -np.inf)[0].bound
            limits = folding.upper if sign > 0 else folding.lower
            limits[at] = (sign * found).clip(folding.lower[at], folding.upper[at])

        parts = np.array_split(np.arange(len(neurons)), -(-len(neurons) // BOUNDS_AT_ONCE))
        for sign in 1.0, -1.0:
            crew.map(bound, [(index, sign) for index in parts])

    folding.sweep()
    folding.sweep(lambda _, layer, __: refine(layer, np.arange(*folding.starts[layer : layer + 2])), refine_stable=True)
    neurons = slice(len(folding.free), folding.size)
    return folding.lower[neurons], folding.upper[neurons]

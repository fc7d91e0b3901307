"""Certified ranges of all neurons and outputs over a property's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.tightening import Tightening
from distbab.pools.dispatch import Dispatcher
from distbab.problem.network import Network
from distbab.problem.property import Property, Region
from distbab.problem.sparse import Sparse


@dataclass(frozen=True)
class Ranges:
    lower: np.ndarray  # of the outputs
    upper: np.ndarray
    hidden: list[tuple[np.ndarray, np.ndarray]]  # for each layer of ReLUs, of their inputs


def certified_ranges(network: Network, prop: Property, splits: int, workers: Dispatcher) -> Ranges:
    """Each bound gets the LP's dual, and a search of `splits` splits."""
    size = int(network.layer_starts[-1])
    lower, upper = np.full(size, np.inf), np.full(size, -np.inf)
    for region in prop.regions:
        inputs_only = region.with_cases(Sparse.empty(1), np.zeros(1), strict=False)
        for case in inputs_only.cases:
            low, high = _neuron_bounds(network, inputs_only, np.array(case[:-1], np.int64), splits, workers)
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
    network: Network, region: Region, polytope: np.ndarray, splits: int, workers: Dispatcher
) -> tuple[np.ndarray, np.ndarray]:
    bounds, tightening = NeuronBounds(network, region, workers), Tightening(splits, polytope, False, cutoff=-np.inf)
    bounds.propagate()
    bounds.propagate(partial(tightening.on, workers), refine_stable=True)
    neurons = slice(len(bounds.free), bounds.size)
    return bounds.lower[neurons], bounds.upper[neurons]

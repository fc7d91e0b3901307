"""Certified ranges of all neurons and outputs over a property's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.tightening import Tightening
from distbab.pools.dispatch import Dispatcher
from distbab.problem.errors import InputError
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
    lower, upper = np.full((2, size), np.inf), np.full((2, size), -np.inf)  # of z, and of y
    for region in prop.regions:
        inputs_only = region.with_cases(Sparse.empty(1), np.zeros(1), strict=False)
        for case in inputs_only.cases:
            low, high = _neuron_bounds(network, inputs_only, np.array(case[:-1], np.int64), splits, workers)
            lower[:, network.input_size :] = np.minimum(lower[:, network.input_size :], low)
            upper[:, network.input_size :] = np.maximum(upper[:, network.input_size :], high)
    spans = [
        slice(*span) for span, layer in zip(pairwise(network.layer_starts), network.layers, strict=True) if layer.relu
    ]
    hidden = [(lower[0, span], upper[0, span]) for span in spans]
    outputs = prop.declared.outputs(network.outputs)
    return Ranges(lower[1, outputs], upper[1, outputs], hidden)


def _neuron_bounds(
    network: Network, region: Region, polytope: np.ndarray, splits: int, workers: Dispatcher
) -> tuple[np.ndarray, np.ndarray]:
    bounds, tightening = NeuronBounds(network, region, workers), Tightening(splits, polytope, False, cutoff=-np.inf)
    bounds.propagate()
    bounds.propagate(partial(tightening.on, workers), refine_stable=True)
    if bounds.obstacle:
        raise InputError(f"the outputs have no certified range: {bounds.obstacle}")
    lower, upper, floor = (part[: bounds.size] for part in (bounds.lower, bounds.upper, bounds.floor))
    least, most = bounds.nonlinear.value_ranges(lower, upper) if bounds.nonlinear else np.maximum([lower, upper], floor)
    return np.stack([lower, least])[:, len(bounds.free) :], np.stack([upper, most])[:, len(bounds.free) :]

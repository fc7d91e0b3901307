"""All that is needed to take a run up again."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.network import Network
from distbab.problem.property import Property


def _empty(dtype: type = np.float64) -> np.ndarray:
    return np.zeros(0, dtype)


@dataclass
class Stage:
    """How far the work on one region has got."""

    region: int = -1
    # Bounds on every variable that `Folding` has, as of the last layer that was finished.
    lower: np.ndarray = field(default_factory=_empty)
    upper: np.ndarray = field(default_factory=_empty)
    rung: int = 0  # how many of the ladder's rungs are done
    fold_seconds: float = 0.0
    narrowing: float = 1.0  # the share of their ranges that the last rung took off the unstable neurons
    is_tightening: bool = False
    # The search under way, if `search_cases` is not empty.
    search_cases: np.ndarray = field(default_factory=lambda: _empty(np.int64))
    search_variables: np.ndarray = field(default_factory=lambda: _empty(np.int64))
    search_form: list[int] = field(default_factory=list)
    first_node: int = 0


@dataclass
class Snapshot:
    nodes: np.ndarray
    case_bounds: np.ndarray
    case_states: np.ndarray
    regions_seen: int  # that have had their first bounds and attack
    stage: Stage
    branches: int
    best_region: int  # with `best_point`, the witness or the best point so far; or -1
    best_point: np.ndarray


def fingerprint(network: Network, prop: Property, purpose: str) -> str:
    """Of what the problem means: file names, comments and compression do not enter."""
    return hashlib.sha256(f"{purpose} {network_digest(network)} {property_digest(prop)}".encode()).hexdigest()


def network_digest(network: Network) -> str:
    layers = (array for layer in network.layers for array in (*layer.matrix, layer.bias, layer.relu))
    return _digest([network.input_size, network.outputs, *layers])


def property_digest(prop: Property) -> str:
    arrays: list[ArrayLike] = [len(prop.regions)]
    for region in prop.regions:
        arrays += [region.lower, region.upper, *region.rows, region.constants, region.strict]
        arrays.append([row for case in region.cases for row in (*case, -1)])
    return _digest(arrays)


def _digest(arrays: list[ArrayLike]) -> str:
    digest = hashlib.sha256()
    for array in (np.ascontiguousarray(item, "<f8") for item in arrays):
        digest.update(array.size.to_bytes(8, "little"))
        digest.update(array.data)
    return digest.hexdigest()

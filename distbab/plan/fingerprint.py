"""Digests of networks and properties, by which a checkpoint knows its problem."""

from __future__ import annotations

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.network import Network
from distbab.problem.property import Property


def fingerprint(network: Network, prop: Property, purpose: str) -> str:
    """Of what the problem means: file names, comments and compression do not enter."""
    return hashlib.sha256(f"{purpose} {network_digest(network)} {property_digest(prop)}".encode()).hexdigest()


def network_digest(network: Network) -> str:
    arrays: list[ArrayLike] = [network.input_size, network.outputs]
    for layer in network.layers:
        arrays += [*layer.matrix, layer.bias, layer.relu]
        if not network.is_piecewise_linear:
            arrays += [list(layer.function.encode()), layer.parameter]
            arrays += [[] if part is None else part for part in (layer.factors, layer.limits)]
    return _digest(arrays)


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

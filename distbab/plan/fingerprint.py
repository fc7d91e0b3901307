"""Digests of networks and properties, by which a checkpoint knows its problem."""

from __future__ import annotations

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.problem.rows import Rows

# Older checkpoints know a ReLU network by its expanded rows. None can have had more weights than this.
MAX_EXPANDED = 2**30


def fingerprint(network: Network, prop: Property, purpose: str) -> str:
    """Of what the problem means: file names, comments and compression do not enter."""
    weights = sum(layer.weight_count for layer in network.layers)
    of_network = network_digest(network, expanded=network.is_piecewise_linear and weights <= MAX_EXPANDED)
    return hashlib.sha256(f"{purpose} {of_network} {property_digest(prop)}".encode()).hexdigest()


def network_digest(network: Network, expanded: bool = False) -> str:
    """With `expanded`, it is the same as if the convolutions were sparse rows, but takes far longer."""
    digest, is_piecewise_linear = hashlib.sha256(), network.is_piecewise_linear
    _add(digest, [network.input_size, network.outputs])
    for layer in network.layers:
        if expanded and layer.convolutions:
            _add_expansion(digest, layer.rows)
        else:
            _add(digest, [*layer.matrix, *(array for part in layer.convolutions for array in part)])
        _add(digest, [layer.bias, layer.relu])
        if layer.roundoff:
            _add(digest, [list(b"float32"), *layer.roundoff])
        if not is_piecewise_linear:
            _add(digest, [list(layer.function.encode()), layer.parameter])
            _add(digest, [[] if part is None else part for part in (layer.factors, layer.limits)])
    return digest.hexdigest()


def property_digest(prop: Property) -> str:
    arrays: list[ArrayLike] = [len(prop.regions)]
    for region in prop.regions:
        arrays += [region.lower, region.upper, *region.rows, region.constants, region.strict]
        arrays.append([row for case in region.cases for row in (*case, -1)])
        if ball := region.ball:
            arrays += [list(b"ball"), [ball.norm, ball.strict], ball.centre, ball.radii]
    return _digest(arrays)


def _digest(arrays: list[ArrayLike]) -> str:
    _add(digest := hashlib.sha256(), arrays)
    return digest.hexdigest()


def _add(digest: hashlib._Hash, arrays: list[ArrayLike]) -> None:
    for array in (np.ascontiguousarray(item, "<f8") for item in arrays):
        digest.update(array.size.to_bytes(8, "little"))
        digest.update(array.data)


def _add_expansion(digest: hashlib._Hash, rows: Rows) -> None:
    _add(digest, [np.cumsum(np.append(0, rows.counts))])
    for field in "columns", "values":
        digest.update(rows.entry_count.to_bytes(8, "little"))
        for block in rows.blocks():
            digest.update(np.ascontiguousarray(getattr(block, field), "<f8").data)

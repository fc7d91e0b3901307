"""The neurons on which neither a region's rows nor the network's being defined depend."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.property import Region
from distbab.proof.curves import Curve


def read_variables(network: Network, region: Region) -> np.ndarray:
    """Marks the inputs, and the ancestors of the rows and of the curves that are not defined everywhere."""
    starts, inputs = network.layer_starts, network.input_size
    is_read = np.arange(starts[-1] + 1) < inputs  # the last place takes the padding
    is_read[network.inputs_and_outputs[region.rows.columns]] = True
    for layer, (first, end) in reversed(list(zip(network.layers, pairwise(starts), strict=True))):
        own = is_read[first:end]
        if layer.function not in (LINEAR, RELU, PRODUCT) and not Curve(layer.function, layer.parameter).is_total:
            own[:] = True
        if layer.factors is not None:
            is_read[layer.factors[own]] = True
        is_read[layer.matrix.columns[np.repeat(own, layer.matrix.counts)]] = True
        for part in layer.convolutions:
            is_read[part.windows[np.unique(part.window_of[own[part.rows]])]] = True
    return is_read[:-1]


def emptied(layer: Layer, is_read: np.ndarray) -> Layer:
    """With `z = 0` in the other rows."""
    if is_read.all():
        return layer
    convolutions = (
        part._replace(rows=part.rows[kept], filter_of=part.filter_of[kept], window_of=part.window_of[kept])
        for part, kept in ((part, is_read[part.rows]) for part in layer.convolutions)
    )
    matrix = layer.matrix.keep(np.repeat(is_read, layer.matrix.counts))
    return replace(layer, matrix=matrix, bias=np.where(is_read, layer.bias, 0), convolutions=tuple(convolutions))

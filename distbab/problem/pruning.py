"""Drops the neurons that no output depends on."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distbab.problem.network import Network


def pruned(network: Network) -> Network:
    """A ReLU network stays as it is, because stored proofs and checkpoints number its variables.

    So does one with roundoff: a neuron that overflows spoils even those that read it with a weight of 0.
    """
    if network.is_piecewise_linear or network.has_roundoff:
        return network
    starts, layers = network.layer_starts, []
    live = np.zeros(starts[-1], bool)
    live[: network.input_size] = live[network.outputs] = True
    for layer, (first, end) in reversed(list(zip(network.layers, pairwise(starts), strict=True))):
        if not len(kept := np.flatnonzero(live[first:end])):
            continue
        if len(kept) < end - first:
            layer = replace(
                layer.with_rows(layer.rows.take(kept)), bias=layer.bias[kept],
                factors=None if layer.factors is None else layer.factors[kept],
                limits=None if layer.limits is None else layer.limits[:, kept],
            )  # fmt: skip
        live[layer.rows.variables() if layer.factors is None else layer.factors] = True
        layers.append(layer)
    if live.all():
        return replace(network, layers=tuple(layers[::-1]))
    numbers = np.where(live, np.cumsum(live) - 1, -1).astype(np.int32)
    renumbered = (
        replace(
            layer.with_rows(layer.rows.renumbered(numbers)),
            factors=None if layer.factors is None else numbers[layer.factors].astype(np.int64),
        )
        for layer in reversed(layers)
    )  # fmt: skip
    return Network(network.input_size, tuple(renumbered), numbers[network.outputs].astype(np.int64))

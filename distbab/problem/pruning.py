"""Drops the neurons that no output depends on."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distbab.problem.network import Layer, Network


def pruned(network: Network) -> Network:
    """A ReLU network stays as it is, because stored proofs and checkpoints number its variables.

    So does one with roundoff: a neuron that overflows spoils even those that read it with a weight of 0.
    """
    if network.is_piecewise_linear or network.has_roundoff:
        return network
    return of_inputs(network, np.arange(network.input_size))


def inputs_read(network: Network, variables: np.ndarray) -> np.ndarray:
    """The inputs that these variables depend on."""
    return np.flatnonzero(_needed(network, variables)[0][: network.input_size])


def _needed(network: Network, variables: np.ndarray) -> tuple[np.ndarray, list[Layer]]:
    """Marks all that `variables` depend on. The layers hold only those neurons, and the last is first."""
    starts, layers = network.layer_starts, []
    live = np.zeros(starts[-1], bool)
    live[variables] = True
    for layer, (first, end) in reversed(list(zip(network.layers, pairwise(starts), strict=True))):
        if not len(kept := np.flatnonzero(live[first:end])):
            continue
        if len(kept) < end - first:
            layer = replace(
                layer.with_rows(layer.rows.take(kept)), bias=layer.bias[kept], original=-1,
                factors=None if layer.factors is None else layer.factors[kept],
                limits=None if layer.limits is None else layer.limits[:, kept],
            )  # fmt: skip
        live[layer.rows.variables() if layer.factors is None else layer.factors] = True
        layers.append(layer)
    return live, layers


def of_inputs(network: Network, inputs: np.ndarray) -> Network:
    """Pruned, with only these inputs, in rising order. They must be all that its outputs depend on."""
    live, layers = _needed(network, network.outputs)
    live[inputs] = True
    assert np.count_nonzero(live[: network.input_size]) == len(inputs)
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
    return Network(len(inputs), tuple(renumbered), numbers[network.outputs].astype(np.int64))

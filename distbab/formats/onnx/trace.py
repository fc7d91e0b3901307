"""The values that distbab has for each node's outputs, at one input."""

from __future__ import annotations

import random
from dataclasses import dataclass

import numpy as np

from distbab.formats.onnx import noise
from distbab.formats.onnx.lowering import Lowered, Step
from distbab.formats.onnx.ports import places
from distbab.formats.onnx.tensor import Tensor
from distbab.problem.network import Layer
from distbab.problem.rows import Rows

LARGEST_COMPARED = 1e150  # whose square is still a float64


@dataclass(frozen=True)
class Trace:
    """NaN stands for all that is too large or outside a function's domain, and for what depends on it."""

    given: dict[str, np.ndarray]  # each value, as the nodes after it get it
    expected: dict[str, np.ndarray]  # and as its own node computes it
    variables: np.ndarray  # each variable, as later nodes get it
    unscrambled: np.ndarray  # and as its own node computes it


def trace(lowered: Lowered, x: np.ndarray, scramble: int = 0) -> Trace:
    """With `scramble`, later nodes get random numbers up to that size in the place of each ReLU's output."""
    network, generator = lowered.network, random.Random(0)
    starts, is_piecewise_linear = network.layer_starts, network.is_piecewise_linear
    variables = np.zeros(starts[-1])
    variables[: network.input_size] = x
    unscrambled = variables.copy() if scramble else variables
    x = variables[: network.input_size]
    given, expected = {p.name: x[place] for p, place in zip(lowered.ports, places(lowered.ports), strict=True)}, {}
    products: dict[tuple[int, ...], np.ndarray] = {}

    def affine(rows: Rows, bias: np.ndarray) -> np.ndarray:
        key = rows.identity  # a node often shares its rows with the next, and with a layer
        if key not in products:
            products[key] = rows.times(variables)
        return np.asarray(products[key] + bias)

    def compute(layers: range) -> None:
        for index in layers:
            layer, span = network.layers[index], slice(starts[index], starts[index + 1])
            z = affine(layer.rows, layer.bias) if layer.factors is None else layer.inputs(variables)
            variables[span] = unscrambled[span] = _applied(layer, z)

    def outputs(step: Step) -> dict[str, np.ndarray]:
        return {name: affine(t.rows, t.bias) for name, t in step.outputs.items() if isinstance(t, Tensor)}

    def scrambled_layers(step: Step) -> list[int]:
        # Elsewhere a ReLU may be part of a Boolean, or of a curve that is read from several nodes.
        if scramble and (is_piecewise_linear or step.node.op_type == "Relu"):
            return [index for index in step.layers if network.layers[index].relu]
        return []

    done = 0
    for step in lowered.steps:
        compute(range(done, step.layers.stop))
        done, results = max(done, step.layers.stop), outputs(step)
        expected.update(results)
        if (relus := scrambled_layers(step)) and all(lowered.types[name].kind == "f" for name in results):
            for start, stop in (starts[index : index + 2] for index in relus):
                # Whole and not negative, as a later rule may know that of this ReLU.
                variables[start:stop] = np.ceil(scramble * noise.uniform(generator, int(stop - start)))
            products.clear()
            results = outputs(step)
        given.update(results)
        kept = {t.rows.identity for t in step.outputs.values() if isinstance(t, Tensor)}
        for key in products.keys() - kept if kept else ():
            del products[key]
    compute(range(done, len(network.layers)))
    return Trace(given, expected, variables, unscrambled)


def _applied(layer: Layer, z: np.ndarray) -> np.ndarray:
    y = layer.apply(z)
    return np.where((np.abs(z) < LARGEST_COMPARED) & (np.abs(y) < LARGEST_COMPARED), y, np.nan)

"""A ReLU network over the real numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.problem.sparse import Sparse

# Importing may round a weight this often (a division, a batch norm), but never adds up two rounded
# numbers. So each one is within that many float64 steps of its true value, and the bounds allow it.
MAX_ROUNDINGS = 16


@dataclass(frozen=True)
class Layer:
    """Appends the variables `matrix @ (all earlier variables) + bias`, through a ReLU or not."""

    matrix: Sparse
    bias: np.ndarray
    relu: bool


@dataclass(frozen=True)
class Network:
    """The variables are the flattened input, then each layer's neurons."""

    input_size: int
    layers: tuple[Layer, ...]
    outputs: np.ndarray  # the neuron that each output is, no two the same

    @property
    def output_size(self) -> int:
        return len(self.outputs)

    @property
    def layer_starts(self) -> np.ndarray:
        """Each layer's first variable, then the number of variables."""
        return np.cumsum([self.input_size, *(len(layer.bias) for layer in self.layers)])

    def variables(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(x, np.float64).ravel()
        for layer in self.layers:
            z = layer.matrix.times(values) + layer.bias
            values = np.concatenate([values, np.maximum(z, 0) if layer.relu else z])
        return values

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.variables(x)[self.outputs])

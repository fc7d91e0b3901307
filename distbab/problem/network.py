"""A network over the real numbers, which may allow for the rounding of a runtime."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distbab.problem.convolution import Convolution
from distbab.problem.functions import FUNCTIONS, Function
from distbab.problem.roundoff import Roundoff
from distbab.problem.rows import Rows
from distbab.problem.sparse import Sparse

# Importing may round a weight this often (a division, a batch norm), but never adds up two rounded
# numbers. So each one is within that many float64 steps of its true value, and the bounds allow it.
MAX_ROUNDINGS = 16
LARGE = 10**6  # weights, with a convolution's counted at every position


LINEAR, RELU, PRODUCT = "linear", "relu", "product"


@dataclass(frozen=True)
class Layer:
    """Appends the variables `y = function(z)`, where `z = matrix @ (all earlier variables) + bias`.

    In a layer of products the rows are empty, and `y = z` is the product of two earlier variables.
    These must differ, and be neurons of linear layers or of curves: never inputs, ReLUs or products.
    """

    matrix: Sparse
    bias: np.ndarray
    function: str  # LINEAR, RELU, PRODUCT, or a curve: a name in `FUNCTIONS`
    parameter: float = 0.0
    factors: np.ndarray | None = None  # (neurons, 2)
    # (2, neurons): bounds on `z` that hold at every input, such as [0, 1] for a probability. They are trusted.
    limits: np.ndarray | None = None
    source: str = ""  # the file's node, for messages
    convolutions: tuple[Convolution, ...] = ()  # that add to `matrix`. No two parts of a row share a variable.
    entries_before: tuple[np.ndarray, ...] = ()  # as in `Rows`
    part: int = 0  # which network of a stack it is from
    is_exact: bool = False  # importing has rounded none of its weights and biases
    original: int = -1  # the same for the copies of one layer in a stack, and otherwise -1
    roundoff: Roundoff | None = None  # with it, `z` may be anything that a float32 runtime can make of the row

    @property
    def rows(self) -> Rows:
        return Rows(self.matrix, self.convolutions, self.entries_before)

    def with_rows(self, rows: Rows) -> Layer:
        return replace(self, matrix=rows.matrix, convolutions=rows.convolutions, entries_before=rows.entries_before)

    def is_copy_of(self, other: Layer) -> bool:
        """Then their true weights are the same too, however they have been rounded."""
        return self.original == other.original >= 0

    @property
    def relu(self) -> bool:
        return self.function == RELU

    @property
    def curve(self) -> Function | None:
        return None if self.function in (LINEAR, RELU, PRODUCT) else FUNCTIONS[self.function]

    def inputs(self, values: np.ndarray) -> np.ndarray:
        """`z`, from the earlier variables."""
        if self.factors is not None:
            return np.asarray(values[self.factors].prod(1))
        return np.asarray(self.rows.times(values) + self.bias)

    def expanded(self, rows: np.ndarray) -> Sparse:
        """These rows, with their parts of the convolutions."""
        return Sparse.side_by_side([self.matrix.take(rows), *(part.expanded(rows) for part in self.convolutions)])

    @property
    def weight_count(self) -> int:
        return self.rows.weight_count

    def apply(self, z: np.ndarray) -> np.ndarray:
        return self.curve.at(z, self.parameter) if self.curve else np.maximum(z, 0) if self.relu else z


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
    def inputs_and_outputs(self) -> np.ndarray:
        """The variable that each column of a property's rows is."""
        return np.append(np.arange(self.input_size), self.outputs)

    @property
    def layer_starts(self) -> np.ndarray:
        """Each layer's first variable, then the number of variables."""
        return np.cumsum([self.input_size, *(len(layer.bias) for layer in self.layers)])

    @property
    def is_piecewise_linear(self) -> bool:
        return all(layer.function in (LINEAR, RELU) and layer.limits is None for layer in self.layers)

    @property
    def has_roundoff(self) -> bool:
        return any(layer.roundoff for layer in self.layers)

    @property
    def is_large(self) -> bool:
        return sum(layer.weight_count for layer in self.layers) > LARGE

    def variables(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(x, np.float64).ravel()
        for layer in self.layers:
            values = np.concatenate([values, layer.apply(layer.inputs(values))])
        return values

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.variables(x)[self.outputs])

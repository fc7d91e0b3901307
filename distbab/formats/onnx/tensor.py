"""Tensors that are affine in the network's variables, and the layers that they give rise to.

A value in the graph is either a NumPy array (a constant) or a `Tensor`. Arithmetic merges into a
tensor's rows only while each coefficient keeps a small *relative* error (see `MAX_ROUNDINGS`).
Where it would not, the tensor first becomes a linear layer of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distbab.formats.onnx.facts import Facts
from distbab.problem import memory
from distbab.problem.errors import InputError
from distbab.problem.network import LINEAR, MAX_ROUNDINGS, RELU, Layer, Network
from distbab.problem.pruning import inputs_read
from distbab.problem.roundoff import REAL, Roundoff
from distbab.problem.rows import Rows
from distbab.problem.sparse import Sparse

READING = "reading the network"
MAX_WEIGHTS = 2**27  # in one table of a layer
# A convolution with fewer weights, counted at every position, is expanded into sparse rows.
SMALL_CONVOLUTION: float = 2**16


@dataclass(frozen=True)
class Tensor:
    builder: Builder
    rows: Rows
    bias: np.ndarray
    shape: tuple[int, ...]
    roundings: int = 0
    roundoff: Roundoff | None = None  # of a float32 runtime, if that counts: see `roundoff.py`

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return len(self.bias)

    def reshape(self, shape: Sequence[int]) -> Tensor:
        return replace(self, shape=np.broadcast_to(0, self.shape).reshape(shape).shape)


Value = Tensor | np.ndarray


class NeedsFixedInputs(InputError):
    """An integer or a Boolean must be a constant, and would be if these flat `inputs` were fixed."""

    def __init__(self, message: str, inputs: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.inputs = inputs


class Builder:
    def __init__(self, input_shape: tuple[int, ...], is_curved: bool = False, known: Sequence[Layer] = ()) -> None:
        """`known` are the layers from an earlier reading of the graph, which then take no memory twice."""
        self._known = known
        self._units: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # the rows' starts and weights, for a size
        self.layers: list[Layer] = []
        self.roundings: list[int] = []  # of each layer's weights
        self.size = 0
        self.source = ""  # the node that is being read
        # Stored proofs number the variables of a ReLU network, so only one with a curve or a product takes short cuts.
        self.is_curved = is_curved
        self.softmaxes: list[int] = []  # the first layer of each. Their layers do not show that they saturate.
        self.has_fixed_inputs, self.rounding = False, REAL
        self.discrete: set[int] = set()  # the inputs that a node treats as whole numbers or as a mask
        self.samples = 1  # in a fixed batch, if only the first of them is wanted
        self.input = self._new_variables(input_shape)
        self.facts = Facts(self.size, self.layers, self.roundings)
        self.shared: dict[Hashable, Any] = {}  # neurons that a later node may use again

    def add_layer(self, tensor: Tensor, relu: bool) -> Tensor:
        return self.append(tensor, RELU if relu else LINEAR)

    def append(
        self, z: Tensor, function: str, parameter: float = 0.0, factors: np.ndarray | None = None,
        limits: np.ndarray | None = None,
    ) -> Tensor:  # fmt: skip
        is_curved = function not in (LINEAR, RELU)
        layer = Layer(z.rows.matrix, finite(z.bias), function, parameter, factors, limits, self.source * is_curved)
        layer = replace(layer, roundoff=z.roundoff, source=self.source) if z.roundoff else layer
        layer = replace(layer, is_exact=not z.roundings)
        is_known = len(self.layers) < len(self._known)
        self.layers.append(self._known[len(self.layers)] if is_known else layer.with_rows(z.rows.in_float64()))
        self.roundings.append(z.roundings)
        self.is_curved |= is_curved
        return self._new_variables(z.shape)

    def as_neurons(self, value: Value) -> Tensor:
        """`value`, with each item a neuron of its own."""
        tensor = self.lift(value)
        return tensor if self._are_neurons(tensor) else self.add_layer(tensor, relu=False)

    def network(self, output: Value, layer_count: int | None = None) -> Network:
        """Of the first `layer_count` layers, which must be all that `output` needs."""
        tensor = self.lift(output)
        network = Network(self.input.size, tuple(self.layers[:layer_count]), np.zeros(0, np.int64))
        if self._are_neurons(tensor):
            return replace(network, outputs=tensor.rows.expanded().columns.astype(np.int64))
        last = Layer(tensor.rows.matrix, finite(tensor.bias), LINEAR, is_exact=not tensor.roundings)
        layers = *network.layers, last.with_rows(tensor.rows.in_float64())
        return Network(self.input.size, layers, network.layer_starts[-1] + np.arange(tensor.size))

    def lift(self, value: Value) -> Tensor:
        if isinstance(value, Tensor):
            return value
        finite(value[value != -np.inf])  # which masks an input of a Softmax, and which no layer takes
        return Tensor(self, Rows(Sparse.empty(value.size)), value.astype(np.float64).ravel(), value.shape)

    def _are_neurons(self, tensor: Tensor) -> bool:
        if not is_selection(tensor) or tensor.rows.entry_count != tensor.size:
            return False
        return not (tensor.rows.variables() < self.input.size).any()

    def _new_variables(self, shape: tuple[int, ...]) -> Tensor:
        check_size(count := item_count(shape))
        if count not in self._units:
            self._units[count] = np.arange(count + 1), np.ones(count)
        starts, ones = self._units[count]
        rows = Sparse(starts, np.arange(self.size, self.size + count, dtype=np.int32), ones)
        self.size += count
        return Tensor(self, Rows(rows), np.zeros(count), shape)


def as_constant(tensor: Tensor, dtype: np.dtype) -> np.ndarray | None:
    """Its values, if they follow exactly from the inputs that are fixed, and its type in the runtime holds them."""
    if not tensor.builder.has_fixed_inputs or tensor.roundings or tensor.roundoff or not tensor.rows.is_empty:
        return None
    typed = tensor.bias.astype(dtype)
    is_held = (typed == tensor.bias).all() and (dtype.kind == "f" or (np.abs(tensor.bias) < 2**53).all())
    return typed.reshape(tensor.shape) if is_held else None


def note_as_discrete(value: Value) -> None:
    """Fixed at a whole number, such an input would sit right on a step's jump, unless it is read as a constant."""
    if isinstance(value, Tensor) and value.rows.entry_count <= value.size:
        variables = value.rows.variables()
        value.builder.discrete.update(variables[variables < value.builder.input.size].tolist())


def required_constant(tensor: Tensor, dtype: np.dtype, name: object) -> np.ndarray:
    message = f"its input {name!r} depends on the network's input, but must be a constant"
    if dtype.kind == "f":  # a rule may round what it computes from constants alone
        raise InputError(message)
    if (constant := as_constant(tensor, dtype)) is None:
        so_far = Network(tensor.builder.input.size, tuple(tensor.builder.layers), np.zeros(0, np.int64))
        raise NeedsFixedInputs(message, inputs_read(so_far, tensor.rows.variables()).tolist())
    return constant


def finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError("a weight is NaN or infinite")
    return values.astype(np.float64, copy=False)


def check_size(count: int) -> None:
    if count > MAX_WEIGHTS:
        raise InputError(f"it needs {count:,} numbers, which is over the limit of {MAX_WEIGHTS:,}")
    memory.require(32 * count, READING)


def item_count(shape: Iterable[int]) -> int:
    """In Python's integers, as a file's sizes may overflow NumPy's."""
    return math.prod(map(int, shape))


def positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(item_count(shape), dtype=np.int32).reshape(shape)


def rearrange(move: Callable[..., Any], *values: Value) -> Value:
    """Apply a NumPy function that only moves, copies or drops the items of its arguments."""
    builder = next((value.builder for value in values if isinstance(value, Tensor)), None)
    if builder is None:
        return np.asarray(move(*values))
    tensors = [builder.lift(value) for value in values]
    offsets = np.cumsum([0, *(tensor.size for tensor in tensors)])
    index = np.asarray(move(*(positions(t.shape) + offsets[i] for i, t in enumerate(tensors))))
    check_size(index.size)
    entries = max(len(tensor.rows.matrix.values) / max(tensor.size, 1) for tensor in tensors)
    memory.require((48 + 56 * entries) * index.size, READING)
    return Tensor(
        builder,
        expanded_if_small(Rows.stack([tensor.rows for tensor in tensors]).take(index.ravel())),
        np.concatenate([tensor.bias for tensor in tensors])[index.ravel()],
        index.shape,
        max(tensor.roundings for tensor in tensors),
    )


def expanded_if_small(rows: Rows) -> Rows:
    return Rows(rows.expanded()) if rows.weight_count < SMALL_CONVOLUTION else rows


def take(value: Value, index: np.ndarray) -> Value:
    """`value.flat[index]`."""
    return rearrange(lambda x: x.ravel()[index], value)


def part(value: Value, index: Any) -> Value:
    """`value[index]`."""
    return rearrange(lambda x: x[index], value)


def move_axis(value: Value, source: int, destination: int) -> Value:
    return rearrange(lambda x: np.moveaxis(x, source, destination), value)


def join(parts: Sequence[Value], axis: int) -> Value:
    return rearrange(lambda *arrays: np.concatenate(arrays, axis), *parts)


def choose(mask: np.ndarray, chosen: Value, otherwise: Value) -> Value:
    return rearrange(lambda a, b: np.where(mask, a, b), chosen, otherwise)


def combine(value: Value, index: np.ndarray, weights: np.ndarray, roundings: int = 0) -> Value:
    """`(value.flat[index] * weights).sum(-1)`, where an index of -1 stands for zero.

    No row of `index` may repeat a position. `roundings` is how often `weights` has been rounded.
    """
    shape = np.broadcast_shapes(index.shape, weights.shape)
    check_size(item_count(shape))
    if not isinstance(value, Tensor):
        return np.asarray((np.append(value, 0)[index] * weights).sum(-1), value.dtype)
    rows = Sparse.from_table(variables_of(value)[index], finite(weights))
    return Tensor(value.builder, Rows(rows), np.zeros(rows.height), shape[:-1], roundings)


def variables_of(value: Tensor) -> np.ndarray:
    """A variable for each item, or -1 if it is zero; then one more -1. It makes a layer if it must."""
    rows = (value if is_selection(value) else value.builder.add_layer(value, relu=False)).rows.expanded()
    variables = np.full(value.size + 1, -1, np.int32)
    variables[:-1][rows.counts == 1] = rows.columns
    return variables


def scale(value: Value, factor: np.ndarray | float, roundings: int = 0) -> Value:
    """`value * factor`, for a constant factor that has been rounded `roundings` times."""
    if not isinstance(value, Tensor):
        return np.asarray(value * factor, value.dtype)
    factors = finite(np.asarray(factor))
    if roundings or not (np.isin(factors, (-1, 0, 1)).all() or _multiplies_exactly(value, factors)):
        roundings += 1
    if value.roundings + roundings > MAX_ROUNDINGS:
        value = value.builder.add_layer(value, relu=False)
    tensor = broadcast(value, np.broadcast_shapes(value.shape, factors.shape))
    factors = np.broadcast_to(factors, tensor.shape).ravel()
    return replace(
        tensor,
        rows=_scaled(tensor.rows, factors),
        bias=product_of_weights(tensor.bias, factors),
        roundings=tensor.roundings + roundings,
    )


def _scaled(rows: Rows, factors: np.ndarray) -> Rows:
    parts = []
    for part in rows.convolutions:
        by_filter = np.zeros(len(part.filters))
        by_filter[part.filter_of] = own = factors[part.rows]
        if (by_filter[part.filter_of] != own).any():
            return _scaled(Rows(rows.expanded()), factors)
        memory.require(8 * part.filters.size, READING)
        parts.append(part._replace(filters=product_of_weights(part.filters, by_filter[:, None])))
    if len((matrix := rows.matrix).values):
        memory.require(32 * len(matrix.values), READING)
        values = product_of_weights(matrix.values, np.repeat(factors, matrix.counts))
        matrix = matrix._replace(values=values).keep(values != 0)
    return replace(rows, matrix=matrix, convolutions=tuple(parts))


def add(left: Value, right: Value) -> Value:
    builder = next((v.builder for v in (left, right) if isinstance(v, Tensor)), None)
    if builder is None:
        return np.asarray(np.add(left, right))  # type: ignore[arg-type]
    a, b = builder.lift(left), builder.lift(right)
    overlap = share_variables(a.rows, b.rows, builder.size)
    if overlap or (a.bias.any() and b.bias.any()):
        a, b = (builder.add_layer(t, relu=False) if t.roundings else t for t in (a, b))
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = broadcast(a, shape), broadcast(b, shape)
    memory.require(64 * (a.size + len(a.rows.matrix.values) + len(b.rows.matrix.values)), READING)
    rows, rounded = a.rows.beside(b.rows), _sum_rounds(a.bias, b.bias)
    if overlap:
        rows, entries_rounded = _merge_repeats(rows, builder.size)
        rounded |= entries_rounded
    elif rows.convolutions and share_variables(a.rows, b.rows, builder.size, Rows.taps):
        rows = Rows(rows.expanded())  # a weight of 0 in a window lies on a variable of the other part
    return Tensor(builder, rows, a.bias + b.bias, shape, max(a.roundings, b.roundings, int(rounded)))


def subtract(left: Value, right: Value) -> Value:
    return add(left, scale(right, -1))


def relu(value: Value) -> Value:
    if isinstance(value, Tensor):
        return value.builder.add_layer(value, relu=True)
    return np.asarray(np.maximum(value, 0))


def maximum(left: Value, right: Value) -> Value:
    """max(a, b) = a + relu(b - a)."""
    if isinstance(left, Tensor) and not isinstance(right, Tensor):
        left, right = right, left
    if not isinstance(left, Tensor) and not isinstance(right, Tensor):
        return np.asarray(np.maximum(left, right))
    left = for_reuse(left)
    return add(left, relu(subtract(right, left)))


def minimum(left: Value, right: Value) -> Value:
    return scale(maximum(scale(left, -1), scale(right, -1)), -1)


def for_reuse(value: Value) -> Value:
    """`value` in a form that is cheap to copy into several rows."""
    if isinstance(value, Tensor) and (value.roundings or value.rows.entry_count > 8 * value.size):
        return value.builder.add_layer(value, relu=False)
    return value


def is_selection(tensor: Tensor) -> bool:
    """Whether each item is zero or a variable of its own."""
    if tensor.roundings or tensor.bias.any() or tensor.rows.entry_count > tensor.size:
        return False
    rows = tensor.rows.expanded()
    if (rows.counts > 1).any() or (rows.values != 1).any():
        return False
    return bool(np.bincount(rows.columns).max(initial=0) <= 1)


def _multiplies_exactly(tensor: Tensor, factors: np.ndarray) -> bool:
    """Two float32 numbers do."""
    if not tensor.builder.is_curved:
        return False
    numbers = factors, tensor.bias, tensor.rows.weights()
    return all((array.astype(np.float32) == array).all() for array in numbers)


def broadcast(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    if tensor.size == item_count(shape):
        return replace(tensor, shape=shape)
    if tensor.builder.is_curved and tensor.rows.entry_count > 8 * tensor.size and np.isfinite(tensor.bias).all():
        tensor = tensor.builder.add_layer(tensor, relu=False)
    return tensor.builder.lift(rearrange(lambda index: np.broadcast_to(index, shape), tensor))


def share_variables(a: Rows, b: Rows, width: int, read: Callable[[Rows], np.ndarray] = Rows.variables) -> bool:
    if b.is_empty or a.is_empty:
        return False
    in_a = np.zeros(width, bool)
    in_a[read(a)] = True
    return bool(in_a[read(b)].any())


def _merge_repeats(joined: Rows, width: int) -> tuple[Rows, bool]:
    """Add up the columns that occur twice in a row, and say whether a sum was rounded."""
    memory.require(96 * joined.entry_count, READING)
    rows = joined.expanded()
    keys = rows.row_of_entry * width + rows.columns
    order = np.argsort(keys, kind="stable")
    values = rows.values[order]
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    rounded = _sum_rounds(values[first], values[first + 1])
    values[first] += values[first + 1]
    values[first + 1] = 0
    return Rows(Sparse(rows.starts, rows.columns[order], values).keep(values != 0)), rounded


def _sum_rounds(a: np.ndarray, b: np.ndarray) -> bool:
    total = a + b
    return bool(((total - a != b) | (total - b != a)).any())


def product_of_weights(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(over="raise", under="raise"):
            return np.asarray(a * b)
    except FloatingPointError:
        raise InputError("a product of weights is outside the range of float64") from None

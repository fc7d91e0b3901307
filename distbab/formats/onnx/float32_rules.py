"""How a float32 runtime rounds each operator that `--rounding float32` covers. docs/guarantees.md lists them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from distbab.formats.onnx.arithmetic_rules import batch_norm_parts, clamp, gemm_product
from distbab.formats.onnx.classifier_rules import ALWAYS_FLOAT32, per_feature
from distbab.formats.onnx.logic_rules import cast_type
from distbab.formats.onnx.roundoff import (
    OF_INPUT,
    carrying,
    largest,
    of_terms,
    pending,
    rounded_product,
    rounded_sum,
    settled,
)
from distbab.formats.onnx.rules import Node, Outputs, Reading, read_by_rule
from distbab.formats.onnx.tensor import Builder, Tensor, Value, is_selection, relu
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.roundoff import Roundoff

READINGS: dict[str, Reading] = {}

_SAME_ITEMS = "Identity ZipMap Dropout Reshape Flatten Squeeze Unsqueeze"
_MOVES = (
    "Transpose Concat Split Slice Pad Expand Tile Gather GatherElements GatherND ScatterND Trilu DepthToSpace"
    " SpaceToDepth ArrayFeatureExtractor Where OneHot OneHotEncoder"
)
_EXTREMES = "Min Max Clip Abs MaxPool GlobalMaxPool ReduceMin ReduceMax"
_COPY_CONSTANTS = f"{_SAME_ITEMS} {_MOVES} Constant ConstantOfShape"
# On constants, each of these is exact or rounds once. So all runtimes agree, unless they flush a number to 0.
_ONE_RESULT = (
    f"{_EXTREMES} Relu Neg Sign Floor Ceil Round Equal Less LessOrEqual Greater GreaterOrEqual IsNaN ArgMin ArgMax"
    " Add Sub Mul Div Sqrt Reciprocal Cast CastLike"
)
_OFTEN_LAST = ("Softmax", "LogSoftmax", "Sigmoid", "Tanh", "ArgMax")
_SMALLEST_NORMAL = 2.0**-126
_UNFOLDED = "the first node on constants that is not folded"


def read_in_float32(node: Node, builder: Builder) -> Outputs:
    """What the operator's own rule gives, with the `roundoff` that the runtime adds."""
    if node.operator in ("Shape", "Size"):
        return read_by_rule(node)
    if node.operator == "CastLike":
        node = replace(node, inputs=[node[0], np.zeros((), cast_type(node))])
    if not node.varies and (folded := _folded(node)) is not None:
        return folded
    types = [_type_of(node, i) for i, value in enumerate(node.inputs) if value is not None]
    if node.operator not in ("Cast", "CastLike", *ALWAYS_FLOAT32) and all(dtype.kind != "f" for dtype in types):
        return read_by_rule(node)  # on integers that the property has fixed
    if node.operator not in READINGS:
        hint = ". If it comes last, name its input with --output" * (node.operator in _OFTEN_LAST)
        raise _not_covered(f"this operator{hint}")
    for value, dtype in zip(node.given, types, strict=True):
        _require_float32(dtype)
        if dtype.kind != "f" and isinstance(value, Tensor) and not value.rows.is_empty:
            raise _not_covered(f"values of type {dtype} that are not constants")
    if not node.varies:  # runtimes differ on it, so it needs neurons with an error of their own
        node = replace(node, inputs=[builder.add_layer(builder.lift(node[0]), relu=False), *node.inputs[1:]])
        builder.shared.setdefault(_UNFOLDED, builder.source)
    if node.operator in ALWAYS_FLOAT32 and types[0].kind != "f":  # it casts its input
        node = replace(node, inputs=[of_terms(_tensor(node, 0), 1)])
    try:
        return READINGS[node.operator](node)
    except InputError as error:
        if (source := builder.shared.get(_UNFOLDED)) and "must be a constant" in str(error):
            raise InputError(f"{error}. With rounding=float32, {source} gives no constant: runtimes differ") from None
        raise


def rounded_inputs(builder: Builder, inputs: dict[Port, Value]) -> dict[Port, Value]:
    if builder.samples > 1:
        raise _not_covered(f"one sample of a fixed batch of {builder.samples}: export it with a dynamic batch size")
    for port in inputs:
        _require_float32(np.dtype(port.element_type), f"the input {port.name!r}")
    return {port: _as_input(builder.lift(value)) for port, value in inputs.items()}


def as_output(tensor: Tensor) -> Tensor:
    """Some layer must have a roundoff, as that is how a network is known to be for float32."""
    is_known = any(layer.roundoff for layer in tensor.builder.layers)
    return settled(tensor if is_known else carrying(tensor, pending(tensor)))


def _as_input(tensor: Tensor) -> Tensor:
    """An input is read as a constant only if its type holds it."""
    return carrying(tensor, None if tensor.rows.is_empty else OF_INPUT)


def _require_float32(dtype: np.dtype, what: str = "values") -> None:
    if dtype.kind == "f" and dtype != np.float32:
        raise _not_covered(f"{what} of type {dtype}")


def _not_covered(what: str) -> InputError:
    return InputError(f"rounding=float32 does not cover {what}")


def _type_of(node: Node, position: int) -> np.dtype:
    value = node[position]
    return node.type_of(position) if isinstance(value, Tensor) else value.dtype


def _folded(node: Node) -> Outputs | None:
    """The result of a node on constants, if it is the same on every runtime."""
    if node.operator in _COPY_CONSTANTS.split():
        return read_by_rule(node)
    if node.operator in ("ReduceSum", "CumSum"):  # such as of a mask
        terms = node.constant(0)
        is_exact = terms.dtype == np.float32 and (terms % 1 == 0).all() and np.abs(terms).sum(dtype=float) <= 2**24
        return read_by_rule(node) if is_exact else None
    if node.operator not in _ONE_RESULT.split() or len(node.given) > 2 + (node.operator == "Clip"):
        return None
    result = read_by_rule(node)
    if isinstance(result, np.ndarray) and result.dtype == np.float16:  # many compute that in float32
        return None
    numbers = (value for value in (*node.given, result) if isinstance(value, np.ndarray) and value.dtype.kind == "f")
    return None if any(((a != 0) & (np.abs(a.astype(float)) <= _SMALLEST_NORMAL)).any() for a in numbers) else result


def _reading(operators: str) -> Callable[[Reading], Reading]:
    def register(read: Reading) -> Reading:
        READINGS.update(dict.fromkeys(operators.split(), read))
        return read

    return register


def _each(results: Outputs, change: Callable[[Tensor], Tensor]) -> Outputs:
    listed = results if isinstance(results, list) else [results]
    return [change(result) if isinstance(result, Tensor) else result for result in listed]


def _tensor(node: Node, position: int) -> Tensor:
    return next(value.builder for value in node.given if isinstance(value, Tensor)).lift(node[position])


def _with_settled(node: Node) -> Node:
    return replace(node, inputs=[settled(value) if isinstance(value, Tensor) else value for value in node.inputs])


_reading(_SAME_ITEMS)(read_by_rule)


@_reading(_MOVES)
def _moved(node: Node) -> Outputs:
    """Each item gets the worst roundoff of any."""
    given = [value.roundoff for value in node.given if isinstance(value, Tensor) and value.roundoff]

    def carried(result: Tensor) -> Tensor:
        if all(roundoff is OF_INPUT for roundoff in given):
            return _as_input(result)
        steps, cancelled, gains = zip(*given, strict=True)
        return carrying(result, Roundoff(max(steps), np.concatenate(cancelled).max(keepdims=True), max(gains)))

    return _each(read_by_rule(node), carried) if given else read_by_rule(node)


@_reading("Cast CastLike")
def _cast(node: Node) -> Outputs:
    value, dtype = _tensor(node, 0), cast_type(node)
    _require_float32(dtype)
    if dtype.kind == "f" and node.type_of(0).kind == "f":
        return value
    if value.roundoff or not value.rows.is_empty:
        raise _not_covered(f"a cast to {dtype} of a value that the property does not fix")
    if dtype.kind == "f":
        return value if (value.bias.astype(dtype) == value.bias).all() else of_terms(value, 1)
    return read_by_rule(node)


@_reading("Imputer")
def _imputer(node: Node) -> Outputs:
    """No value is NaN, as overflow is ruled out."""
    if not np.isnan(node.get("replaced_value_float", 0.0)):
        raise _not_covered("a test for any missing value but NaN")
    return read_by_rule(node)


@_reading("Relu")
def _relu(node: Node) -> Value:
    """It rounds nothing, but may flush its input."""
    return relu(carrying(value := _tensor(node, 0), pending(value)))


@_reading(f"{_EXTREMES} LeakyRelu PRelu")
def _rounded_once(node: Node) -> Outputs:
    """At most, and then relative to the result, which its rows' terms exceed however it is lowered."""
    return _each(read_by_rule(_with_settled(node)), partial(of_terms, steps=1))


@_reading("HardSigmoid")
def _hard_sigmoid(node: Node) -> Value:
    slope, offset = node.get("alpha", float(np.float32(0.2))), np.array(node.get("beta", 0.5))
    line = settled(rounded_sum(rounded_product(_tensor(node, 0), slope), offset))
    return of_terms(line.builder.lift(clamp(line, 0, 1)), 1)


@_reading("Add Sum")
def _sum(node: Node) -> Value:
    return _total(node)


def _total(node: Node) -> Tensor:
    first, count = _tensor(node, 0), len(node.given)
    if count > 2:  # a partial sum may become a layer, but in another order its terms meet all the later ones
        first = rounded_product(first, 1, steps=count - 2)
    return reduce(rounded_sum, node.given[1:], first)


@_reading("Mean")
def _mean(node: Node) -> Value:
    return rounded_product(_total(node), 1 / len(node.given), steps=2)


@_reading("Sub")
def _sub(node: Node) -> Value:
    return rounded_sum(node[0], rounded_product(_tensor(node, 1), -1, steps=0))


@_reading("Neg")
def _neg(node: Node) -> Value:
    return rounded_product(_tensor(node, 0), -1, steps=0)


@_reading("Mul")
def _mul(node: Node) -> Outputs:
    for value, factor in (node[0], node[1]), (node[1], node[0]):
        if isinstance(value, Tensor) and not isinstance(factor, Tensor):
            return rounded_product(value, factor)
    return _sums_of_products(node, read_by_rule, 0)


@_reading("Div")
def _div(node: Node) -> Value:
    """A runtime may multiply by the rounded reciprocal."""
    if isinstance(divisor := node[1], Tensor):
        raise _not_covered("a divisor that varies")
    if not divisor.all():
        raise InputError("it divides by zero")
    return rounded_product(_tensor(node, 0), 1 / divisor.astype(float), steps=2, gain=largest(divisor))


@_reading("Scaler")
def _scaler(node: Node) -> Value:
    shifted = rounded_sum(node[0], -per_feature(node, "offset", 0.0))
    return rounded_product(shifted, per_feature(node, "scale", 1.0))


@_reading("BatchNormalization")
def _batch_normalization(node: Node) -> Value:
    """Its factor takes a sum, a root, a reciprocal and two products. Three more steps allow for flushing in the sum."""
    centre, gain, spread, shift = batch_norm_parts(node)
    if not ((spread > 2.0**-50) & (spread < 2.0**50)).all():
        raise _not_covered("a variance that is, with epsilon, below 2^-100 or above 2^100")
    reach = largest(gain) * largest(1 / spread)
    return rounded_sum(rounded_product(rounded_sum(node[0], -centre), gain / spread, 8, reach), shift)


def _sums_of_products(node: Node, read: Reading, steps: int) -> Outputs:
    """`read` must give each term an entry of its own, and add at most one constant, which `steps` counts."""
    varying = [value for value in node.given if isinstance(value, Tensor)]
    # An error that is only relative to single neurons, as that of the input, is relative to the terms too.
    if len(varying) > 1 or pending(varying[0]).cancelled.any() or not is_selection(varying[0]):
        node = _with_settled(node)
        varying = [value for value in node.given if isinstance(value, Tensor)]
    steps += sum(value.roundoff.steps + 1 for value in varying if value.roundoff) + (len(varying) > 1)
    gain = float(np.prod([pending(value).gain for value in varying]))
    return _each(read(node), partial(of_terms, steps=steps, gain=gain))


_reading("MatMul Einsum ReduceSum CumSum")(partial(_sums_of_products, read=read_by_rule, steps=0))
_reading("LinearRegressor AveragePool GlobalAveragePool ReduceMean")(
    partial(_sums_of_products, read=read_by_rule, steps=1)
)


@_reading("Conv ConvTranspose")
def _conv(node: Node) -> Value:
    result = _only(_sums_of_products(replace(node, inputs=node.inputs[:2]), read_by_rule, 0))
    bias = node.optional(2)
    return result if bias is None else rounded_sum(result, bias.reshape((-1,) + (1,) * (result.ndim - 2)))


@_reading("Gemm")
def _gemm(node: Node) -> Value:
    factors = replace(node, inputs=node.inputs[:2])
    if not factors.varies:
        first = _tensor(node, 0)
        factors = replace(node, inputs=[first.builder.add_layer(first, relu=False), node[1]])
    result = _only(_sums_of_products(factors, gemm_product, 0))
    alpha, beta = node.get("alpha", 1), node.get("beta", 1)
    result = result if alpha == 1 else rounded_product(result, alpha)
    if node.optional(2) is None:
        return result
    return rounded_sum(result, _tensor(node, 2) if beta == 1 else rounded_product(_tensor(node, 2), beta))


def _only(results: Outputs) -> Tensor:
    assert isinstance(results, list) and isinstance(results[0], Tensor)
    return results[0]

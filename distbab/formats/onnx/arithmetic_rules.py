"""Sums, products and piecewise-linear activations."""

from __future__ import annotations

from functools import reduce

import numpy as np

from distbab.formats.onnx.curves import above, curve
from distbab.formats.onnx.products import contract, divide, multiply
from distbab.formats.onnx.rules import FLOAT32_STEP, MANY, Node, rule
from distbab.formats.onnx.tensor import (
    Tensor,
    Value,
    add,
    choose,
    combine,
    for_reuse,
    maximum,
    minimum,
    move_axis,
    positions,
    rearrange,
    relu,
    scale,
    subtract,
    take,
)
from distbab.problem.errors import InputError


@rule("Add Sum", inputs=MANY)
def sum_(node: Node) -> Value:
    return reduce(add, node.given)


@rule("Mean", inputs=MANY)
def mean(node: Node) -> Value:
    return scale(reduce(add, node.given), 1 / len(node.given), roundings=1)


@rule("Sub", inputs=2)
def sub(node: Node) -> Value:
    return subtract(node[0], node[1])


@rule("Neg")
def neg(node: Node) -> Value:
    return scale(node[0], -1)


@rule("Mul", inputs=2)
def mul(node: Node) -> Value:
    for gate, value in (0, node[1]), (1, node[0]):
        sigmoid, tanh = node.made_by(gate, "Sigmoid"), node.made_by(gate, "Tanh")
        softplus = tanh and tanh.made_by(0, "Softplus")
        for name, first in ("silu", sigmoid), ("mish", softplus):
            if first and first[0] is value and isinstance(value, Tensor):
                return curve(value, name)
    return multiply(node[0], node[1])


@rule("Div", inputs=2)
def div(node: Node) -> Value:
    value, divisor = node[0], node[1]
    if isinstance(divisor, Tensor) and (root := node.made_by(1, "Sqrt")):
        return multiply(value, curve(root[0], "inverse_power", -0.5))
    if isinstance(value, Tensor) or isinstance(divisor, Tensor):
        return divide(value, divisor)
    if value.dtype.kind in "iu":
        return np.asarray((value - np.fmod(value, divisor)) // divisor)
    return np.asarray(value / divisor)


@rule("MatMul", inputs=2)
def mat_mul(node: Node) -> Value:
    return matrix_product(node[0], node[1])


@rule("Gemm", "alpha beta transA? transB?", inputs=3)
def gemm(node: Node) -> Value:
    product = gemm_product(node)
    if (alpha := node.get("alpha", 1)) != 1:
        product = scale(product, alpha)
    offset = node.optional(2)
    if isinstance(product, Tensor) and offset is not None:
        offset = product.builder.lift(offset)
    return product if offset is None else add(product, scale(offset, node.get("beta", 1)))


def gemm_product(node: Node) -> Value:
    a = rearrange(np.transpose, node[0]) if node.get("transA") else node[0]
    b = rearrange(np.transpose, node[1]) if node.get("transB") else node[1]
    return matrix_product(a, b)


@rule("Einsum", "equation", inputs=MANY)
def einsum(node: Node) -> Value:
    equation = node.get("equation").replace(" ", "")
    varying = [i for i, value in enumerate(node.given) if isinstance(value, Tensor)]
    if not varying:
        return np.asarray(np.einsum(equation, *(node.constant(i) for i in range(len(node.given)))))
    if equation.partition("->")[0].count(",") > 1:
        raise InputError("a product of more than two tensors is not supported")

    def positions_in(which: int) -> np.ndarray:
        """For each term, the item of this input that it reads."""
        operands = (positions(v.shape) if i == which else np.ones(v.shape, np.int32) for i, v in enumerate(node.given))
        return _einsum_terms(equation, *operands)

    if len(varying) == 2:
        a, b = node[0], node[1]
        assert isinstance(a, Tensor) and isinstance(b, Tensor)
        return contract(a, positions_in(0), b, positions_in(1))
    (which,) = varying
    factors = (np.ones(value.shape) if i == which else node.constant(i) for i, value in enumerate(node.given))
    index, weights = positions_in(which), _einsum_terms(equation, *factors)
    if (np.diff(np.sort(index)) == 0).any():
        raise InputError("a sum over an axis of the constant alone is not supported")
    return combine(node[which], index, weights)


def _einsum_terms(equation: str, *operands: np.ndarray) -> np.ndarray:
    """The terms that `np.einsum` would add up, along one further axis."""
    given, arrow, result = equation.partition("->")
    if not arrow:
        once = sorted(label for label in given if label.isalpha() and given.count(label) == 1)
        result = "..." * ("..." in given) + "".join(once)
    summed = "".join(dict.fromkeys(label for label in given if label.isalpha() and label not in result))
    terms = np.einsum(f"{given}->{result}{summed}", *operands)
    return terms.reshape(*terms.shape[: terms.ndim - len(summed)], -1)


@rule("BatchNormalization", "epsilon momentum spatial? training_mode?", inputs=5, outputs=5)
def batch_normalization(node: Node) -> Value:
    centre, gain, spread, shift = batch_norm_parts(node)
    return add(scale(subtract(node[0], centre), gain / spread, roundings=3), shift)


def batch_norm_parts(node: Node) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """It is `(x - centre) * gain / spread + shift`."""
    # Before opset 14, only the further outputs say so.
    if node.get("training_mode") or node.output_count > 1:
        raise InputError("it is in training mode, where it normalises by the input's own mean and variance")
    gain, shift, centre, variance = (
        node.constant(i).astype(float).reshape(node[i].shape + (1,) * (node[0].ndim - 1 - node[i].ndim))
        for i in range(1, 5)
    )
    spread = np.sqrt(variance + node.get("epsilon", float(np.float32(1e-5))))
    # The runtime first joins the centre and the shift, which may cancel.
    node.remarks.absolute_error = 4 * FLOAT32_STEP * float(np.abs(centre * gain / spread).max(initial=0))
    return centre, gain, spread, shift


@rule("ScatterElements", "axis reduction=none|add", inputs=3)
def scatter_elements(node: Node) -> Value:
    data, updates, index = node[0], node[2], list(np.indices(node[1].shape))
    index[node.get("axis", 0)] = node.constant(1)
    targets, waiting = positions(data.shape)[tuple(index)].ravel(), np.arange(updates.size)
    while len(waiting):
        places, first = np.unique(targets[waiting], return_index=True)
        if len(first) < len(waiting) and node.get("reduction") != "add":
            raise InputError("it writes to one place twice, in an order that is not specified")
        chosen = np.full(data.shape, -1)
        chosen.flat[places], waiting = waiting[first], np.delete(waiting, first)
        spread = take(updates, chosen)
        if node.get("reduction") == "add":
            data = add(data, scale(spread, chosen >= 0))
        else:
            data = choose(chosen >= 0, spread, data)
    return data


@rule("CumSum", "exclusive? reverse?", inputs=2)
def cum_sum(node: Node) -> Value:
    axis, length = node.constant(1).item(), node[0].shape[node.constant(1).item()]
    summed = np.tri(length, k=-node.get("exclusive", 0))
    index = np.moveaxis(positions(node[0].shape), axis, -1)[..., None, :]
    sums = combine(node[0], index, summed.T if node.get("reverse") else summed)
    return move_axis(sums, -1, axis)


@rule("Relu")
def relu_(node: Node) -> Value:
    return relu(node[0])


@rule("LeakyRelu", "alpha")
def leaky_relu(node: Node) -> Value:
    return _two_slopes(node[0], np.array(node.get("alpha", float(np.float32(0.01)))))


@rule("PRelu", inputs=2)
def p_relu(node: Node) -> Value:
    return _two_slopes(node[0], node.constant(1))


@rule("Abs")
def abs_(node: Node) -> Value:
    return _two_slopes(node[0], np.array(-1))


@rule("Max", inputs=MANY)
def max_(node: Node) -> Value:
    return reduce(maximum, node.given)


@rule("Min", inputs=MANY)
def min_(node: Node) -> Value:
    return reduce(minimum, node.given)


@rule("Clip", "min max", inputs=3)
def clip(node: Node) -> Value:
    low, high = node.get("min", -np.inf, position=1), node.get("max", np.inf, position=2)
    return clamp(node[0], np.ravel(low)[0], np.ravel(high)[0])


@rule("HardSigmoid", "alpha beta")
def hard_sigmoid(node: Node) -> Value:
    line = add(scale(node[0], node.get("alpha", float(np.float32(0.2)))), np.array(node.get("beta", 0.5)))
    return clamp(line, 0, 1)


@rule("Shrink", "bias lambd")
def shrink(node: Node) -> Value:
    threshold, bias = np.array(node.get("lambd", 0.5)), node.get("bias", 0.0)
    if threshold < 0:
        raise InputError("its lambd is negative")
    if node.type_of(0).kind != "f":
        raise InputError("it is on integers, which it would have to round")
    value = for_reuse(node[0])
    return subtract(_beyond(value, threshold, bias), _beyond(scale(value, -1), threshold, bias))


@rule("ThresholdedRelu", "alpha")
def thresholded_relu(node: Node) -> Value:
    return _beyond(for_reuse(node[0]), np.array(node.get("alpha", 1.0)), 0)


def _beyond(value: Value, threshold: np.ndarray, bias: float) -> Value:
    """`value - bias` above the threshold, and 0 elsewhere."""
    excess = subtract(value, threshold)
    ramp = relu(excess)
    return ramp if bias == threshold else add(ramp, scale(above(excess), threshold - bias, roundings=1))


def matrix_product(a: Value, b: Value) -> Value:
    if not isinstance(a, Tensor) and not isinstance(b, Tensor):
        return np.asarray(a @ b)
    left, right = (positions(v.shape) if isinstance(v, Tensor) else v for v in (a, b))
    if right.ndim > 1:
        right = right.swapaxes(-1, -2)
    if left.shape[-1] != right.shape[-1]:
        raise InputError(f"the shapes {a.shape} and {b.shape} do not fit")
    if left.ndim > 1 and right.ndim > 1:
        left, right = left[..., :, None, :], right[..., None, :, :]
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return contract(a, left, b, right)
    return combine(a, left, right) if isinstance(a, Tensor) else combine(b, right, left)


def _two_slopes(value: Value, negative_slope: np.ndarray) -> Value:
    """relu(x) + slope * (x - relu(x))."""
    value = for_reuse(value)
    positive = relu(value)
    if isinstance(value, Tensor):
        negative_slope = negative_slope.astype(float)
    return add(scale(value, negative_slope), scale(positive, 1 - negative_slope, roundings=1))


def clamp(value: Value, low: float, high: float) -> Value:
    if not isinstance(value, Tensor):
        return np.asarray(np.minimum(np.maximum(value, low), high), value.dtype)
    # Old opsets spell "no limit" as the largest float32.
    unlimited = float(np.finfo(np.float32).max)
    if low > -unlimited:
        value = maximum(value, np.array(low, float))
    return minimum(value, np.array(high, float)) if high < unlimited else value

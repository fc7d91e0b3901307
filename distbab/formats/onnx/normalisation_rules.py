"""Norms, the reductions that are not piecewise linear, and scaling by the input's own statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from distbab.formats.onnx.curve_rules import power
from distbab.formats.onnx.curves import curve, limited
from distbab.formats.onnx.products import divide, multiply
from distbab.formats.onnx.rules import Node, Outputs, Unreadable, rule
from distbab.formats.onnx.softmax_rules import log_sum_exp
from distbab.formats.onnx.tensor import (
    Tensor,
    Value,
    add,
    combine,
    join,
    part,
    positions,
    relu,
    scale,
    subtract,
    take,
)
from distbab.formats.onnx.window_rules import REDUCTION, reduce_axes
from distbab.problem.errors import InputError

_EPSILON = float(np.float32(1e-5))


@rule("LayerNormalization", "axis epsilon stash_type", inputs=3, outputs=3)
@rule("RMSNormalization", "axis epsilon stash_type", inputs=2)
def layer_normalization(node: Node) -> Outputs:
    value = node[0]
    rows = value.reshape((-1, math.prod(value.shape[node.get("axis", -1) :])))
    result = _standardised(rows, node.get("epsilon", _EPSILON), centred=node.operator == "LayerNormalization")
    result, shift = multiply(result.reshape(value.shape), node[1]), node.optional(2)
    statistics = Unreadable("the statistics that it keeps for training are not supported")
    return [result if shift is None else add(result, shift), statistics, statistics]


@rule("InstanceNormalization", "epsilon", inputs=3)
@rule("GroupNormalization", "epsilon num_groups stash_type", inputs=3)
def group_normalization(node: Node) -> Value:
    value, (batch, channels) = node[0], node[0].shape[:2]
    rows = value.reshape((batch * node.get("num_groups", channels), -1))
    # Before opset 21 there is a gain for each group, and not for each channel.
    result = _standardised(rows, node.get("epsilon", _EPSILON), centred=True).reshape((batch, node[1].size, -1))
    return add(multiply(result, node[1].reshape((-1, 1))), node[2].reshape((-1, 1))).reshape(value.shape)


def _standardised(rows: Value, epsilon: float, centred: bool) -> Value:
    count = rows.shape[-1]
    if not epsilon >= 0:
        raise InputError("its epsilon is negative")
    if centred:
        rows = _centred(rows)
    variance = add(_mean(curve(rows, "square")), np.array(epsilon))
    result = multiply(rows, curve(variance, "inverse_power", -0.5, limits=(epsilon, np.inf)))
    reach = math.nextafter(math.sqrt(count - centred), math.inf)
    return limited(result, -reach, reach)


def _centred(rows: Value) -> Value:
    rows = _as_neurons(rows)
    return _as_neurons(subtract(rows, _as_neurons(_mean(rows))))


def _as_neurons(value: Value) -> Value:
    return value.builder.as_neurons(value) if isinstance(value, Tensor) else value


def _mean(rows: Value) -> Value:
    return combine(rows, positions(rows.shape)[..., None, :], np.array([1 / rows.shape[-1]]), roundings=1)


@rule("MeanVarianceNormalization", "axes")
def mean_variance_normalization(node: Node) -> Value:
    index = _grouped(node[0].shape, node.get("axes", [0, 2, 3]))
    rows = _centred(take(node[0], index))
    deviation = add(curve(_mean(curve(rows, "square")), "sqrt"), np.array(float(np.float32(1e-9))))
    return _ungrouped(divide(rows, deviation), index, node[0].shape)


@rule("LpNormalization", "axis p=1|2")
def lp_normalization(node: Node) -> Value:
    index = _grouped(node[0].shape, [node.get("axis", -1)])
    return _ungrouped(unit_rows(take(node[0], index), node.get("p", 2)), index, node[0].shape)


def unit_rows(rows: Value, p: int) -> Value:
    """Each divided by its norm. That is undefined for a row of zeros, which the runtime leaves as it is."""
    rows, index = _as_neurons(rows), positions(rows.shape)[..., None, :]
    if p == 2:
        return limited(multiply(rows, curve(_sum_of_squares(rows, index), "inverse_power", -0.5)), -1, 1)
    is_positive = isinstance(rows, Tensor) and rows.builder.facts.never_negative(rows.rows).all()
    sizes = rows if is_positive else subtract(scale(relu(rows), 2), rows)
    return limited(divide(rows, combine(sizes, index, np.ones(1))), 0 if is_positive else -1, 1)


@rule("LRN", "alpha beta bias size")
def local_response_normalization(node: Node) -> Value:
    value, size = _as_neurons(node[0].reshape((*node[0].shape[:2], -1))), node.get("size")
    channels = np.arange(value.shape[1])[:, None] + np.arange(size) - (size - 1) // 2
    index = np.moveaxis(positions(value.shape)[:, channels.clip(0, value.shape[1] - 1)], 2, -1)
    index = np.where(((channels >= 0) & (channels < value.shape[1]))[:, None], index, -1)
    weight = np.array([node.get("alpha", float(np.float32(1e-4))) / size])
    energy = add(combine(curve(value, "square"), index, weight, roundings=1), np.array(node.get("bias", 1.0)))
    return multiply(value, power(energy, -node.get("beta", 0.75))).reshape(node[0].shape)


def _grouped(shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    """Positions, with a row for each group that lies along these axes."""
    index = np.moveaxis(positions(shape), axes, range(-len(axes), 0))
    return index.reshape(-1, math.prod(shape[axis] for axis in axes))


def _ungrouped(rows: Value, index: np.ndarray, shape: tuple[int, ...]) -> Value:
    return take(rows, np.argsort(index.ravel()).reshape(shape))


def _sum_of_squares(value: Value, index: np.ndarray) -> Value:
    return combine(curve(value, "square"), index, np.ones(1, int))


def _log_sum_exp(value: Value, index: np.ndarray) -> Value:
    return log_sum_exp(take(_as_neurons(value), index), np.ones(index.shape, bool)).reshape(index.shape[:-1])


def _product(value: Value, index: np.ndarray) -> Value:
    if not isinstance(value, Tensor):
        return np.asarray(value.ravel()[index].prod(-1))
    factors = take(value, index) if index.shape[-1] else np.ones((*index.shape[:-1], 1))
    while (count := factors.shape[-1]) > 1:
        half = count // 2
        a, b, bye = (part(factors, np.s_[..., i:j]) for i, j in ((0, half), (half, 2 * half), (2 * half, count)))
        factors = join([multiply(a, b), bye], -1)
    return factors.reshape(index.shape[:-1])


for _operator, _over in {
    "ReduceSumSquare": _sum_of_squares,
    "ReduceL2": lambda value, index: curve(_sum_of_squares(value, index), "sqrt"),
    "ReduceLogSum": lambda value, index: curve(combine(value, index, np.ones(1, int)), "log"),
    "ReduceLogSumExp": _log_sum_exp,
    "ReduceProd": _product,
}.items():
    rule(_operator, REDUCTION, inputs=2)(partial(reduce_axes, _over))

"""Softmax, and what is built on it. `probabilities` decides how tight their bounds are."""

from __future__ import annotations

import numpy as np

from distbab.formats.onnx.arithmetic_rules import matrix_product
from distbab.formats.onnx.curves import ONE, curve, limited
from distbab.formats.onnx.products import divide
from distbab.formats.onnx.rules import Node, Ordered, Source, rule
from distbab.formats.onnx.tensor import (
    Tensor,
    Value,
    add,
    choose,
    item_count,
    join,
    move_axis,
    part,
    rearrange,
    scale,
    subtract,
)
from distbab.problem.errors import InputError


def probabilities(logits: Value, counted: np.ndarray) -> Value:
    """The Softmax along the last axis, of the logits that are `counted`. Those come first in each row."""
    if logits.shape[-1] == 2 and counted.all():
        second = curve(subtract(part(logits, np.s_[..., 1:]), part(logits, np.s_[..., :1])), "sigmoid")
        return join([subtract(ONE, second), second], -1)
    logs = choose(counted, subtract(logits, log_sum_exp(logits, counted)), 0 * ONE)
    return scale(curve(logs, "exp", limits=(-np.inf, 0)), counted)


def log_sum_exp(values: Value, counted: np.ndarray) -> Value:
    """A knock-out tournament of log(e^a + e^b) = a + softplus(b - a), in which nothing can overflow."""
    while (count := values.shape[-1]) > 1:
        pairs, kept = count // 2, count - count // 2
        a, bye, b = (part(values, np.s_[..., i:j]) for i, j in ((0, pairs), (pairs, kept), (kept, count)))
        gain = scale(curve(scale(subtract(b, a), counted[..., kept:]), "softplus"), counted[..., kept:])
        values, counted = join([add(a, gain), bye], -1), counted[..., :kept]
    return values.builder.as_neurons(values) if isinstance(values, Tensor) else values


@rule("Softmax LogSoftmax", "axis")
def softmax(node: Node) -> Value:
    value, axis = node[0], node.get("axis", -1 if node.opset >= 13 else 1)
    if node.opset < 13:
        rows = value.reshape((item_count(value.shape[:axis]), -1))
        return along_last_axis(node, rows, node.operator, origin=node.sources[0]).reshape(value.shape)
    result = along_last_axis(node, move_axis(value, axis, -1), node.operator, origin=node.sources[0])
    if item_count(value.shape[axis:]) > value.shape[axis]:  # its rows are interleaved
        node.remarks.meanings.clear()
    return move_axis(result, -1, axis)


def along_last_axis(node: Node, value: Value, operator: str, output: int = 0, origin: Source | None = None) -> Value:
    """A Softmax or LogSoftmax, which is that `output` of the node."""
    offsets = value.bias.reshape(value.shape) if isinstance(value, Tensor) else value
    counted = offsets != -np.inf
    if not counted.any(-1).all() or not (counted.all() or operator == "Softmax"):
        raise InputError("its result is NaN or infinite, as logits are masked with -infinity")
    logits = value if counted.all() else choose(counted, value, 0 * ONE)
    if isinstance(logits, Tensor):
        builder, logits = logits.builder, logits.builder.as_neurons(logits)
        builder.softmaxes += [len(builder.layers)] * (operator == "Softmax")
        if counted.all() and logits.size == builder.samples * logits.shape[-1]:
            node.remarks.meanings[output] = Ordered(logits, len(builder.layers), operator, origin)
    # Masks go last, also finite ones, as a huge number must not be added and taken away again.
    order = np.argsort(-offsets, kind="stable")
    logits, counted = rearrange(lambda x: np.take_along_axis(x, order, -1), logits), np.sort(counted)[..., ::-1]
    if operator == "Softmax":
        result = probabilities(logits, counted)
    else:
        result = limited(subtract(logits, log_sum_exp(logits, counted)), -np.inf, 0)
    return rearrange(lambda x: np.take_along_axis(x, np.argsort(order), -1), result)


@rule("Attention", "is_causal? kv_num_heads q_num_heads scale softcap softmax_precision qk_matmul_output_mode", 4)
def attention(node: Node) -> Value:
    """Without a cache of earlier keys and values."""
    q, k, v = node[0], node[1], node[2]
    if q.ndim == 3:
        heads = node.get("q_num_heads"), node.get("kv_num_heads"), node.get("kv_num_heads")
        q, k, v = (_swap(x.reshape((*x.shape[:2], n, -1)), 1, 2) for x, n in zip((q, k, v), heads, strict=True))
    shared = np.arange(q.shape[1]) // (q.shape[1] // k.shape[1])
    scores = matrix_product(q, _swap(part(k, np.s_[:, shared]), 2, 3))
    scores = scale(scores, node.get("scale", 1 / np.sqrt(q.shape[-1])), roundings=2 * (node.get("scale") is None))
    if (cap := node.get("softcap", 0.0)) > 0:
        if node.optional(3) is not None or node.get("is_causal"):
            raise InputError("a softcap together with a mask is not supported, as their order has changed in ONNX")
        scores = scale(curve(divide(scores, np.array(cap)), "tanh"), cap)
    seen = (np.tri(scores.shape[-2], scores.shape[-1]) > 0) | (not node.get("is_causal"))
    if (mask := node.optional(3)) is not None:
        if mask.shape[-1] != scores.shape[-1]:
            raise InputError("its mask must have an entry for each key")
        if node.type_of(3).kind == "b":
            seen = seen & node.constant(3)
        else:
            scores = add(scores, mask)
    weights = along_last_axis(node, choose(seen, scores, -np.inf * ONE), "Softmax")
    node.remarks.meanings.clear()
    result = matrix_product(weights, part(v, np.s_[:, shared]))
    node.remarks.types[0] = node.type_of(0)
    return _swap(result, 1, 2).reshape((*node[0].shape[:2], -1)) if node[0].ndim == 3 else result


def _swap(value: Value, first: int, second: int) -> Value:
    return rearrange(lambda x: x.swapaxes(first, second), value)

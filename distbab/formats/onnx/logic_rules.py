"""Comparisons, Boolean operators and choices. A Boolean that depends on the input is 0 or 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from distbab.formats.onnx.curves import ONE, above, at_least_zero, curve, is_whole, is_zero, refuse_if_maybe_nan
from distbab.formats.onnx.products import multiply
from distbab.formats.onnx.proto import data_type
from distbab.formats.onnx.rules import Choice, Node, Source, rule
from distbab.formats.onnx.tensor import (
    Tensor,
    Value,
    add,
    broadcast,
    check_size,
    choose,
    combine,
    for_reuse,
    item_count,
    join,
    move_axis,
    note_as_discrete,
    part,
    positions,
    rearrange,
    relu,
    scale,
    subtract,
)
from distbab.problem.errors import InputError

_ORDERS = "Greater GreaterOrEqual Less LessOrEqual"


_TESTS: dict[str, tuple[np.ufunc, Callable[..., Value]]] = {
    "Greater": (np.greater, lambda a, b: above(subtract(a, b))),
    "GreaterOrEqual": (np.greater_equal, lambda a, b: at_least_zero(subtract(a, b))),
    "Less": (np.less, lambda a, b: above(subtract(b, a))),
    "LessOrEqual": (np.less_equal, lambda a, b: at_least_zero(subtract(b, a))),
    "Equal": (np.equal, lambda a, b: is_zero(subtract(a, b))),
    "Not": (np.logical_not, lambda a: subtract(ONE, a)),
    "And": (np.logical_and, lambda a, b: at_least_zero(subtract(add(a, b), 1.5 * ONE))),
    "Or": (np.logical_or, lambda a, b: at_least_zero(subtract(add(a, b), 0.5 * ONE))),
    "Xor": (np.logical_xor, lambda a, b: subtract(ONE, is_zero(subtract(a, b)))),
}


def _test(node: Node) -> Value:
    on_constants, on_tensors = _TESTS[node.operator]
    builder = next((value.builder for value in node.given if isinstance(value, Tensor)), None)
    if builder is None:
        return np.asarray(on_constants(*node.given))
    node.remarks.types[0] = np.dtype(bool)
    for value in node.given:
        note_as_discrete(value)
    return on_tensors(*map(builder.lift, node.given))


for _operator, (_function, _) in _TESTS.items():
    rule(_operator, inputs=_function.nin)(_test)


@rule("IsNaN")
def is_nan(node: Node) -> Value:
    """Exporters guard a Softmax with it."""
    value = node[0]
    if not isinstance(value, Tensor):
        return np.asarray(np.isnan(value))
    refuse_if_maybe_nan(value)
    node.remarks.types[0] = np.dtype(bool)
    return value.builder.lift(np.zeros(value.shape))


@rule("Where", inputs=3)
def where(node: Node) -> Value:
    condition = node[0]
    node.remarks.types[0] = node.type_of(1)
    if not isinstance(condition, Tensor):
        return choose(condition, node[1], node[2])
    if condition.rows.is_empty:
        return condition.builder.lift(choose(condition.bias.reshape(condition.shape) > 0, node[1], node[2]))
    chosen, otherwise = condition.builder.lift(node[1]), condition.builder.lift(node[2])
    if np.isinf(chosen.bias).any() or np.isinf(otherwise.bias).any():
        node.constant(0)  # which raises: only a constant mask can put -infinity into a Softmax
    if (kinked := _as_relu(node)) is not None:
        return broadcast(kinked, np.broadcast_shapes(condition.shape, chosen.shape, otherwise.shape))
    base = for_reuse(otherwise)
    return add(base, multiply(condition, subtract(chosen, base)))


def _as_relu(node: Node) -> Tensor | None:
    """A Where whose branches meet where its condition changes."""
    condition = node[0]
    if not (test := node.made_by(0, _ORDERS)) or not isinstance(condition, Tensor):
        return None
    lift = condition.builder.lift
    larger, smaller = (test[0], test[1]) if test.operator.startswith("Greater") else (test[1], test[0])
    for sign, (first, second) in (1, (larger, smaller)), (-1, (smaller, larger)):
        if _is_same(node[1], first) and _is_same(node[2], second):
            return lift(add(lift(second), scale(relu(subtract(lift(larger), lift(smaller))), sign)))
        if isinstance(first, Tensor) and _is_same(second, np.array(0)):
            slopes = _slope(node, 1, first), _slope(node, 2, first)
            if slopes[0] is not None and slopes[1] is not None:
                value = for_reuse(first)
                bend = scale(relu(scale(value, sign)), sign * (slopes[0] - slopes[1]), roundings=1)
                return lift(add(scale(value, slopes[1]), bend))
    return None


def _is_same(a: Value, b: Value) -> bool:
    return a is b if isinstance(a, Tensor) or isinstance(b, Tensor) else bool((a == b).all())


def _slope(node: Node, position: int, base: Tensor) -> np.ndarray | None:
    """The constant that this input is `base` times, if the graph says so."""
    if node[position] is base or _is_same(node[position], np.array(0)):
        return np.array(float(node[position] is base))
    if (negation := node.made_by(position, "Neg")) and negation[0] is base:
        return -ONE
    if product := node.made_by(position, "Mul"):
        for value, factor in (product[0], product[1]), (product[1], product[0]):
            if value is base and not isinstance(factor, Tensor):
                return factor.astype(float)
    return None


@rule("Cast", "to saturate round_mode")  # the last two concern only 8-bit floats
@rule("CastLike", "saturate round_mode", inputs=2)
def cast(node: Node) -> Value:
    value, dtype = node[0], cast_type(node)
    if not isinstance(value, Tensor):
        return value.astype(float if isinstance(node.optional(1), Tensor) and dtype.kind == "f" else dtype)
    given = node.type_of(0)
    if dtype.kind == "f" or np.can_cast(given, dtype):
        return value
    note_as_discrete(value)
    if dtype.kind == "b":
        return subtract(ONE, is_zero(value))
    if dtype not in ("i4", "i8"):
        raise InputError(f"a cast from {given} to {dtype} may wrap round, which is not supported")
    if given.kind != "f" or is_whole(value):
        return value
    shared = for_reuse(value)  # it rounds towards zero
    up, down = (curve(relu(side), "floor", limits=(0, np.inf)) for side in (shared, scale(shared, -1)))
    return subtract(up, down)


def cast_type(node: Node) -> np.dtype:
    like = node.optional(1)
    return data_type(node.get("to")) if like is None else node.type_of(1) if isinstance(like, Tensor) else like.dtype


@rule("ArgMax ArgMin", "axis keepdims? select_last_index?")
def arg_max(node: Node) -> Value:
    axis, order = node.get("axis", 0), slice(None, None, -1 if node.get("select_last_index") else 1)
    scores = rearrange(lambda x: np.moveaxis(x, axis, -1)[..., order], node[0])
    labels = np.arange(scores.shape[-1])[order]
    if not isinstance(scores, Tensor):
        result: Value = np.asarray(labels[scores.argmax(-1) if node.operator == "ArgMax" else scores.argmin(-1)])
    elif node.operator == "ArgMax":
        keeps_order = order.step > 0 and item_count(node[0].shape[axis:]) == len(labels)
        result = winner(node, scores, labels, node.sources[0] if keeps_order else None)
    else:
        result = winner(node, scores.builder.lift(scale(scores, -1)), labels, None)
    return rearrange(partial(np.expand_dims, axis=axis), result) if node.get("keepdims", 1) else result


@rule("Hardmax", "axis")
def hardmax(node: Node) -> Value:
    shape, axis = node[0].shape, node.get("axis", -1 if node.opset >= 13 else 1)
    if node.opset < 13:
        return _wins(node[0].reshape((item_count(shape[:axis]), -1))).reshape(shape)
    return move_axis(_wins(move_axis(node[0], axis, -1)), -1, axis)


def winner(node: Node, scores: Tensor, labels: np.ndarray, origin: Source | None) -> Value:
    """The label of the first largest score along the last axis, as the node's first output."""
    return _labelled(node, Choice(scores, _wins(scores), labels, origin))


@rule("Gather", "axis", inputs=2)
@rule("ArrayFeatureExtractor", inputs=2)
def look_up(node: Node) -> Value:
    """Of the indices that depend on the input, only a choice such as an ArgMax is known to stay inside a table."""
    table, choice = node[0], node.meaning(1)
    if not isinstance(choice, Choice) or isinstance(table, Tensor) or table.ndim != 1:
        if node.operator == "Gather":
            return rearrange(lambda x: np.take(x, node.constant(1), node.get("axis", 0)), table)
        return rearrange(lambda x: np.atleast_2d(x)[..., node.constant(1).ravel()], table)
    result = _labelled(node, choice._replace(labels=table[choice.labels.astype(int)]))
    return result.reshape(node[1].shape if node.operator == "Gather" else (1, -1))


def _labelled(node: Node, choice: Choice) -> Value:
    node.remarks.types[0], node.remarks.meanings[0] = choice.labels.dtype, choice
    return combine(choice.wins, positions(choice.wins.shape), choice.labels)


def _wins(scores: Value) -> Value:
    """1 at the first largest score along the last axis, and 0 at the others."""
    count, scores = scores.shape[-1], for_reuse(scores)
    if not isinstance(scores, Tensor):
        return np.asarray(np.arange(count) == scores.argmax(-1)[..., None], scores.dtype)
    check_size(scores.size * count)
    earlier, later = np.triu_indices(count, 1)
    holds = at_least_zero(subtract(part(scores, (..., earlier)), part(scores, (..., later))))
    if count == 2:
        return join([holds, subtract(ONE, holds)], -1)
    # A score wins if it holds against all later ones, and no earlier one holds against it.
    duel = np.zeros((count, count), int)
    duel[earlier, later] = duel[later, earlier] = np.arange(len(earlier))
    index = positions(scores.shape[:-1])[..., None, None] * len(earlier) + duel
    signs = np.sign(np.arange(count) - np.arange(count)[:, None])
    return at_least_zero(subtract(combine(holds, np.where(signs == 0, -1, index), signs), (signs > 0).sum(-1) - 0.5))

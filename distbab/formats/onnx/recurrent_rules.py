"""RNN, GRU and LSTM, unrolled over a sequence of fixed length."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distbab.formats.onnx.arithmetic_rules import clamp, matrix_product
from distbab.formats.onnx.curves import ONE, curve
from distbab.formats.onnx.products import multiply
from distbab.formats.onnx.rules import Node, Outputs, rule
from distbab.formats.onnx.tensor import Tensor, Value, add, part, rearrange, relu, scale, subtract
from distbab.problem.errors import InputError

Activation = Callable[[Value], Value]
State = tuple[Value, ...]  # the hidden values, and then an LSTM's cells

_COMMON = (
    "activations activation_alpha activation_beta clip direction=forward|reverse|bidirectional hidden_size layout=0"
)
_DEFAULT_ACTIVATIONS = {"RNN": ("Tanh",), "GRU": ("Sigmoid", "Tanh"), "LSTM": ("Sigmoid", "Tanh", "Tanh")}


@dataclass(frozen=True)
class _Cell:
    """One direction of a node."""

    node: Node
    direction: int
    activations: list[Activation]

    def affine(self, value: Value, recurrent: bool, gate: int) -> Value:
        size, matrix = self.node[2].shape[-1], self.node.constant(1 + recurrent)[self.direction]
        product = matrix_product(value, matrix[gate * size : (gate + 1) * size].T)
        if self.node.optional(3) is None:
            return product
        return add(product, self.node.constant(3)[self.direction].reshape(2, -1, size)[int(recurrent), gate])

    def both(self, x: Value, h: Value, gate: int) -> Value:
        return add(self.affine(x, False, gate), self.affine(h, True, gate))

    def activate(self, which: int, value: Value) -> Value:
        limit = self.node.get("clip", np.inf)
        return self.activations[which](clamp(value, -limit, limit))

    def rnn(self, x: Value, h: Value) -> State:
        return (self.activate(0, self.both(x, h, 0)),)

    def gru(self, x: Value, h: Value) -> State:
        update, reset = (self.activate(0, self.both(x, h, gate)) for gate in (0, 1))
        if self.node.get("linear_before_reset"):
            z = add(self.affine(x, False, 2), multiply(reset, self.affine(h, True, 2)))
        else:
            z = self.both(x, multiply(reset, h), 2)
        candidate = self.activate(1, z)
        return (add(candidate, multiply(update, subtract(h, candidate))),)

    def lstm(self, x: Value, h: Value, c: Value) -> State:
        def gate(index: int, cell: Value) -> Value:
            z = self.both(x, h, index)
            if self.node.optional(7) is not None:
                z = add(z, scale(cell, self.node.constant(7)[self.direction].reshape(3, -1)[index]))
            return self.activate(0, z)

        admit = gate(0, c)
        forget = subtract(ONE, admit) if self.node.get("input_forget") else gate(2, c)
        c = _for_gates(add(multiply(forget, c), multiply(admit, self.activate(1, self.both(x, h, 3)))))
        return multiply(gate(1, c), self.activations[2](c)), c


_STEPS: dict[str, Callable[..., State]] = {"RNN": _Cell.rnn, "GRU": _Cell.gru, "LSTM": _Cell.lstm}


@rule("RNN", _COMMON, inputs=6, outputs=2)
@rule("GRU", f"{_COMMON} linear_before_reset?", inputs=6, outputs=2)
@rule("LSTM", f"{_COMMON} input_forget?", inputs=8, outputs=3)
def recurrent(node: Node) -> Outputs:
    (length, batch, _), (directions, _, size) = node[0].shape, node[2].shape
    lengths = np.full(batch, length) if node.optional(4) is None else node.constant(4)
    if not (length and (lengths == length).all()):
        raise InputError("each sequence must have the full length, and at least one step")
    builder = next((value.builder for value in node.given if isinstance(value, Tensor)), None)
    # Lifted, so that no sum of constants is rounded to their type.
    lift: Callable[[Value], Value] = builder.lift if builder else np.asarray
    starts = [node.optional(5 + i) for i in range(2 if node.operator == "LSTM" else 1)]
    histories, ends, activations = [], [], _activations(node, directions)
    for direction in range(directions):
        cell = _Cell(node, direction, [next(activations) for _ in _DEFAULT_ACTIVATIONS[node.operator]])
        order = slice(None, None, -1 if direction or node.get("direction") == "reverse" else 1)
        state = tuple(lift(np.zeros((batch, size)) if start is None else part(start, direction)) for start in starts)
        history = []
        for time in range(length)[order]:
            h, *others = _STEPS[node.operator](cell, _for_gates(lift(part(node[0], time))), *state)
            state = (_for_gates(h), *others)
            history.append(state[0])
        histories.append(_stack(history[order], 0))
        ends.append(state)
    return [_stack(histories, 1), *(_stack(list(parts), 0) for parts in zip(*ends, strict=True))]


def _for_gates(value: Value) -> Value:
    """As neurons, once for all the gates that take it."""
    if not isinstance(value, Tensor) or not (value.bias.any() or (value.rows.counts > 1).any() or value.roundings):
        return value
    return value.builder.as_neurons(value)


def _stack(parts: list[Value], axis: int) -> Value:
    return rearrange(lambda *arrays: np.stack(arrays, axis), *parts)


def _activations(node: Node, directions: int) -> Iterator[Activation]:
    names = node.get("activations") or _DEFAULT_ACTIVATIONS[node.operator] * directions
    if len(names) < directions * len(_DEFAULT_ACTIVATIONS[node.operator]):
        raise InputError("it names too few activations")
    alphas, betas = (list(node.get(name, [])) for name in ("activation_alpha", "activation_beta"))
    for name in names:
        if name.lower() in ("sigmoid", "tanh"):
            yield partial(curve, name=name.lower())
        elif name.lower() == "relu":
            yield relu
        elif name.lower() == "hardsigmoid" and len(alphas) and len(betas) and node.operator != "RNN":
            yield partial(_hard_sigmoid, alphas.pop(0), betas.pop(0))
        else:
            raise InputError(f"its activation {name} is not supported")


def _hard_sigmoid(alpha: float, beta: float, value: Value) -> Value:
    return clamp(add(scale(value, alpha), np.array(beta)), 0, 1)

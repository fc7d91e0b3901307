"""Operators that apply one function to each item."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distbab.formats.onnx.curves import ONE, above, at_least_zero, curve, is_whole, items
from distbab.formats.onnx.products import divide, multiply
from distbab.formats.onnx.rules import RULES, Node, rule
from distbab.formats.onnx.tensor import Tensor, Value, add, broadcast, choose, for_reuse, join, scale, subtract, take
from distbab.problem.errors import InputError
from distbab.problem.functions import FUNCTIONS

# Stored proofs rest on the very bits that these give for a constant.
_ON_CONSTANTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": np.sqrt, "reciprocal": np.reciprocal, "exp": np.exp, "log": np.log, "tanh": np.tanh, "sin": np.sin,
    "cos": np.cos, "sign": np.sign, "floor": np.floor, "round": np.round, "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
}  # fmt: skip
_from_table: set[str] = set()


def follow_table() -> None:
    """Gives a rule to each operator that `FUNCTIONS` names now, unless it has one of its own."""
    named = {function.operator: name for name, function in FUNCTIONS.items() if function.operator}
    for operator in _from_table - named.keys():
        del RULES[operator]
        _from_table.remove(operator)
    for operator in named.keys() - RULES.keys():
        rule(operator)(_as_in_table)
        _from_table.add(operator)


def _as_in_table(node: Node) -> Value:
    return _apply(node[0], next(name for name, function in FUNCTIONS.items() if function.operator == node.operator))


def _apply(value: Value, name: str) -> Value:
    if not isinstance(value, Tensor):
        return np.asarray(_ON_CONSTANTS[name](value)) if name in _ON_CONSTANTS else curve(value, name)
    return value if name in ("floor", "round") and is_whole(value) else curve(value, name)


@rule("Ceil")
def ceil(node: Node) -> Value:
    value = node[0]
    return scale(_apply(scale(value, -1), "floor"), -1) if isinstance(value, Tensor) else np.asarray(np.ceil(value))


@rule("Sign")
def sign(node: Node) -> Value:
    value = node[0]
    # Binarised networks write sign(sign(x) + 0.1) for the sign that is 1 at 0.
    if isinstance(value, Tensor) and (shifted := node.made_by(0, "Add")) and len(shifted.given) == 2:
        for position in 0, 1:
            inner, shift = shifted.made_by(position, "Sign"), shifted[1 - position]
            if inner and not isinstance(shift, Tensor) and shift.size == 1 and 0 < abs(shift.item()) < 1:
                step = at_least_zero(inner[0]) if shift.item() > 0 else above(inner[0])
                return subtract(scale(step, 2), ONE).reshape(value.shape)
    if isinstance(value, Tensor) and is_whole(value):
        return subtract(at_least_zero(value), at_least_zero(scale(value, -1)))
    return _apply(value, "sign")


@rule("Log")
def log(node: Node) -> Value:
    inverse = node.made_by(0, "Exp")
    return inverse[0] if inverse and node.varies else _apply(node[0], "log")


@rule("Elu", "alpha")
def elu(node: Node) -> Value:
    return curve(node[0], "elu", node.get("alpha", 1.0))


@rule("Selu", "alpha gamma")
def selu(node: Node) -> Value:
    alpha, gamma = node.get("alpha", float(np.float32(1.6732632))), node.get("gamma", float(np.float32(1.050701)))
    return scale(curve(node[0], "elu", alpha), gamma)


@rule("Celu", "alpha")
def celu(node: Node) -> Value:
    alpha = node.get("alpha", 1.0)
    if not alpha > 0:
        raise InputError("its alpha must be positive")
    return scale(curve(divide(node[0], np.array(alpha)), "elu", 1.0), alpha)


@rule("Gelu", "approximate=none|tanh")
def gelu(node: Node) -> Value:
    return curve(node[0], "gelu_tanh" if node.get("approximate") == "tanh" else "gelu")


@rule("Swish", "alpha")
def swish(node: Node) -> Value:
    alpha = np.array(node.get("alpha", 1.0))
    return divide(curve(scale(node[0], alpha), "silu"), alpha) if alpha else scale(node[0], 0.5)


@rule("Tan")
def tan(node: Node) -> Value:
    value = for_reuse(node[0])
    return divide(curve(value, "sin"), curve(value, "cos"))


@rule("Sinh Cosh")
def hyperbolic(node: Node) -> Value:
    value = for_reuse(node[0])
    halves = scale(curve(value, "exp"), 0.5), scale(curve(scale(value, -1), "exp"), 0.5)
    return subtract(*halves) if node.operator == "Sinh" else add(*halves)


@rule("Pow", inputs=2)
def pow_(node: Node) -> Value:
    base, exponent = node[0], node[1]
    if isinstance(exponent, Tensor):
        node.remarks.types[0] = node.type_of(0)
        if not isinstance(base, Tensor):
            if not (base > 0).all():
                raise InputError("its base must be positive, as its exponent depends on the network's input")
            return curve(scale(exponent, np.log(base.astype(float)), roundings=4), "exp")
        return curve(multiply(exponent, curve(base, "log")), "exp")
    if not isinstance(base, Tensor):
        return np.asarray(np.power(base, exponent).astype(base.dtype))
    base = broadcast(base, np.broadcast_shapes(base.shape, exponent.shape))
    exponents = np.broadcast_to(exponent, base.shape).ravel()
    groups = [np.flatnonzero(exponents == number) for number in np.unique(exponent, equal_nan=False)]
    if not np.isfinite(exponents).all():
        raise InputError("an exponent is NaN or infinite")
    powers = [power(items(base, group), float(exponents[group[0]])) for group in groups if len(group)]
    return base if not powers else take(join(powers, 0), np.argsort(np.concatenate(groups)).reshape(base.shape))


def power(value: Value, exponent: float) -> Value:
    if exponent in (0, 1):
        return choose(np.array(exponent == 1), value, ONE)
    if name := {2: "square", 0.5: "sqrt", -1: "reciprocal"}.get(exponent):
        return curve(value, name)
    if exponent % 1:
        return curve(value, "power" if exponent > 0 else "inverse_power", exponent)
    if exponent < 0:
        return power(curve(value, "reciprocal"), -exponent)
    return curve(value, "odd_power" if exponent % 2 else "even_power", exponent)


follow_table()

"""Nodes whose inputs follow from those that a property fixes, such as a mask or an index.

Such a value is a `Tensor` with empty rows, so that arithmetic on it is still that of the real numbers. A rule gets it
as a constant only where that rounds nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distbab.formats.onnx.proto import data_type
from distbab.formats.onnx.tensor import Builder, Tensor, Value, as_constant
from distbab.problem.errors import InputError

_NEVER_ROUND = (
    "Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Not", "And", "Or", "Xor", "Min", "Max", "Clip",
    "Relu", "ReduceMin", "ReduceMax", "ArgMin", "ArgMax",
)  # fmt: skip
_ON_INTEGERS = ("Add", "Sub", "Mul", "Div", "Mod", "Abs", "Sign", "ReduceSum", "CumSum")
_CONSTANT_FACTORS = {"Mul": (1, 0), "MatMul": (1, 0), "Div": (1,)}


def with_constants(
    builder: Builder, operator: str, attributes: dict[str, Any], inputs: list[Value | None],
    type_of: Callable[[int], np.dtype],
) -> list[Value | None]:  # fmt: skip
    """A node's inputs, with fixed ones as constants wherever that spares it neurons."""
    known = [as_constant(value, type_of(i)) if isinstance(value, Tensor) else value for i, value in enumerate(inputs)]
    given = [constant for constant, value in zip(known, inputs, strict=True) if value is not None]
    arrays = [constant for constant in given if constant is not None]
    if arrays and len(arrays) == len(given) and _is_exact(operator, attributes, arrays):
        return list(known)
    for position in _CONSTANT_FACTORS.get(operator, ()) if len(given) == len(inputs) == 2 else ():
        factor, other = known[position], inputs[1 - position]
        is_fixed, would_be_curved = isinstance(inputs[position], Tensor), isinstance(other, Tensor) or operator == "Div"
        if factor is not None and other is not None and is_fixed and would_be_curved:
            return [builder.lift(other), factor] if position else [factor, other]
    return inputs


def as_tensor(builder: Builder, result: np.ndarray) -> Tensor:
    if result.dtype.kind in "iu" and np.abs(result.astype(float)).max(initial=0) >= 2**53:
        raise InputError("it makes an integer of 2^53 or more from the inputs that are fixed")
    return builder.lift(result)


def as_held_in(dtype: np.dtype, tensor: Tensor) -> Tensor:
    """A fixed item that the runtime must round counts as rounded. A later step then gets a neuron, and its warning."""
    if not tensor.builder.has_fixed_inputs or dtype.kind != "f" or tensor.roundings or tensor.roundoff:
        return tensor
    fixed = tensor.bias[tensor.rows.counts == 0]
    return tensor if (fixed.astype(dtype) == fixed).all() else replace(tensor, roundings=1)


def _is_exact(operator: str, attributes: dict[str, Any], arrays: list[np.ndarray]) -> bool:
    first = arrays[0]
    if operator == "Cast":
        return data_type(attributes["to"]).kind == "b"
    if operator in _NEVER_ROUND or first.dtype.kind != "f":
        return operator in _NEVER_ROUND + _ON_INTEGERS
    if operator in ("ReduceSum", "CumSum"):
        return bool((first % 1 == 0).all() and np.abs(first).sum(dtype=float) <= 2 ** np.finfo(first.dtype).nmant)
    if operator == "Add":  # as of a causal mask and one for padding
        return bool(np.logical_or(*((array == 0) | np.isinf(array) for array in arrays)).all())
    return operator == "Mul" and any(np.isin(array, (-1, 0, 1)).all() for array in arrays)

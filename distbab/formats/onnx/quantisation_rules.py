"""Static quantisation: integers on a grid whose scale and zero point are constants."""

from __future__ import annotations

import numpy as np

from distbab.formats.onnx.arithmetic_rules import clamp
from distbab.formats.onnx.curves import curve
from distbab.formats.onnx.products import divide
from distbab.formats.onnx.proto import data_type
from distbab.formats.onnx.rules import Node, rule
from distbab.formats.onnx.tensor import Tensor, Value, add, scale, subtract
from distbab.problem.errors import InputError


@rule("QuantizeLinear", "axis block_size output_dtype precision=0|1 saturate", inputs=3)
def quantize_linear(node: Node) -> Value:
    value, (step, zero) = node[0], _grid(node)
    dtype = node.constant(2).dtype if node.optional(2) is not None else data_type(node.get("output_dtype") or 2)
    if dtype.kind not in "iu":
        raise InputError(f"it gives {dtype}, but only integers are supported")
    node.remarks.types[0], limits = dtype, np.iinfo(dtype)
    if not isinstance(value, Tensor):
        return np.asarray((np.rint(value / step) + zero).clip(limits.min, limits.max), dtype)
    return clamp(add(curve(divide(value, step), "round"), zero), limits.min, limits.max)


@rule("DequantizeLinear", "axis block_size output_dtype", inputs=3)
def dequantize_linear(node: Node) -> Value:
    value, (step, zero) = node[0], _grid(node)
    dtype = node.remarks.types[0] = data_type(node.get("output_dtype")) if node.get("output_dtype") else step.dtype
    if not isinstance(value, Tensor):
        return np.asarray((value - zero).astype(dtype) * step, dtype)
    return scale(subtract(value, zero), step)


def _grid(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the zero point, shaped to broadcast against the first input."""
    shape, axis, block = node[0].shape, node.get("axis", 1), node.get("block_size", 0)

    def spread(array: np.ndarray) -> np.ndarray:
        if array.size == 1:
            return array.reshape(())
        if block:
            return np.take(array, np.arange(shape[axis]) // block, axis)
        return array.reshape((shape[axis],) + (1,) * (len(shape) - 1 - axis % len(shape)))

    zero = np.zeros(1) if node.optional(2) is None else node.constant(2)
    return spread(node.constant(1)), spread(zero.astype(float))

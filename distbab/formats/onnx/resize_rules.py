"""Resize and Upsample, nearest or linear: a matrix applied along each axis in turn."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from distbab.formats.onnx.rules import FLOAT32_STEP, Node, rule
from distbab.formats.onnx.tensor import Value, check_size, combine, move_axis, positions, rearrange
from distbab.problem.errors import InputError

HALF = Fraction(1, 2)
# From an output position, the scale, the axis's old and new lengths, and 1/2, to a place in the input.
# In float32, the order of these steps decides ties, and is the one that onnxruntime has.
_SOURCES: dict[str, Callable[[Any, Any, Any, Any, Any], Any]] = {
    "asymmetric": lambda i, scale, old, new, half: i / scale,
    "half_pixel": lambda i, scale, old, new, half: (i + half) / scale - half,
    "pytorch_half_pixel": lambda i, scale, old, new, half: ((i + half) / scale - half) * int(new > 1),
    "half_pixel_symmetric": lambda i, scale, old, new, half: (
        old * half * (1 - new / (scale * old)) + (i + half) / scale - half
    ),
    "tf_half_pixel_for_nn": lambda i, scale, old, new, half: (i + half) / scale,
    "align_corners": lambda i, scale, old, new, half: i * (old - 1) / max(new - 1, 1),
}
_NEAREST: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "round_prefer_floor": lambda place: np.ceil(place - 0.5),
    "round_prefer_ceil": lambda place: np.floor(place + 0.5),
}
_ATTRIBUTES = (
    f"mode=nearest|linear coordinate_transformation_mode={'|'.join(_SOURCES)} nearest_mode={'|'.join(_NEAREST)}"
    " axes antialias=0 keep_aspect_ratio_policy=stretch"
    " cubic_coeff_a exclude_outside? extrapolation_value"  # these concern only the modes that are refused
)


@rule("Resize", _ATTRIBUTES, inputs=4)
@rule("Upsample", "mode=nearest|linear scales", inputs=2)
def resize(node: Node) -> Value:
    value, is_old = node[0], node.opset < 11
    mode = node.get("coordinate_transformation_mode", "asymmetric" if is_old else "half_pixel")
    source, changes = _SOURCES[mode], _changes(node)
    if all(new == value.shape[axis] for axis, _, new in changes):  # onnxruntime then copies, whatever the scales
        return value
    for axis, scale, new in changes:
        old = value.shape[axis]
        check_size(64 * new)
        if node.get("mode", "nearest") == "nearest":
            default = ("floor" if scale > 1 else "ceil") if is_old else "round_prefer_floor"
            # It is only in this one mode that onnxruntime takes some of the steps in float64.
            items = np.arange(new, dtype=float if mode == "half_pixel_symmetric" else np.float32)
            rounded = source(items, *np.array([float(scale), old, new, 0.5], np.float32)).astype(np.float32)
            picked = _NEAREST[node.get("nearest_mode", default)](rounded.astype(float)).clip(0, old - 1)
            value = rearrange(partial(np.take, indices=picked.astype(int), axis=axis), value)
        elif node.type_of(0).kind != "f":
            raise InputError("it is linear on integers, which it would have to round")
        else:
            exact = (source(Fraction(i), scale, old, new, HALF) for i in range(new))
            value = _interpolate(value, axis, [min(max(place, Fraction(0)), Fraction(old - 1)) for place in exact])
            node.remarks.relative_error += 8 * FLOAT32_STEP * old  # the runtime finds the places in float32
    return value


def _changes(node: Node) -> list[tuple[int, Fraction, int]]:
    """The axis, its scale and its new length, for each scale other than 1."""
    scales, sizes = node.get("scales", position=1 if node.opset < 11 else 2), node.get("sizes", position=3)
    changes = []
    for index, axis in enumerate(node.get("axes") or range(node[0].ndim)):
        old = node[0].shape[axis]
        scale = Fraction(sizes[index], old) if sizes else Fraction(scales[index])
        if scale != 1:
            changes.append((axis, scale, sizes[index] if sizes else int(np.float32(old) * np.float32(scale))))
    return changes


def _interpolate(value: Value, axis: int, places: list[Fraction]) -> Value:
    taps = np.array([[math.floor(place), math.ceil(place)] for place in places])
    weights = np.array([[1 - place % 1, place % 1] for place in places], float)
    mixed = combine(value, np.moveaxis(positions(value.shape), axis, -1)[..., taps], weights, roundings=1)
    return move_axis(mixed, -1, axis)

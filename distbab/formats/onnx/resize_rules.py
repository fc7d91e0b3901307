"""Resize and Upsample, nearest or linear: a matrix applied along each axis in turn."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from distbab.formats.onnx.rules import Node, rule
from distbab.formats.onnx.tensor import Value, check_size, combine, positions, rearrange
from distbab.problem.errors import InputError

HALF = Fraction(1, 2)
# From an output position, the scale, and the axis's old and new lengths, to a place in the input.
_SOURCES: dict[str, Callable[[int, Fraction, int, int], Fraction]] = {
    "asymmetric": lambda i, scale, old, new: i / scale,
    "half_pixel": lambda i, scale, old, new: (i + HALF) / scale - HALF,
    "pytorch_half_pixel": lambda i, scale, old, new: ((i + HALF) / scale - HALF) * (new > 1),
    "half_pixel_symmetric": lambda i, scale, old, new: (old - new / scale) / 2 + (i + HALF) / scale - HALF,
    "tf_half_pixel_for_nn": lambda i, scale, old, new: (i + HALF) / scale,
    "align_corners": lambda i, scale, old, new: Fraction(i * (old - 1), max(new - 1, 1)),
}
_NEAREST: dict[str, Callable[[Fraction], int]] = {
    "floor": math.floor,
    "ceil": math.ceil,
    "round_prefer_floor": lambda place: math.ceil(place - HALF),
    "round_prefer_ceil": lambda place: math.floor(place + HALF),
}


@rule("Resize", "Upsample")
def resize(node: Node) -> Value:
    value, is_old, mode = node[0], node.opset < 11, node.get("mode", "nearest")
    transformation = node.get("coordinate_transformation_mode", "asymmetric" if is_old else "half_pixel")
    if (
        mode == "cubic"
        or transformation not in _SOURCES
        or node.get("antialias")
        or node.get("keep_aspect_ratio_policy", "stretch") != "stretch"
    ):
        raise InputError("only nearest and linear resizing is supported, with no crop, antialiasing or aspect policy")
    scales, sizes = node.get("scales", position=1 if is_old else 2), node.get("sizes", position=3)
    for index, axis in enumerate(node.get("axes", range(value.ndim))):
        old = value.shape[axis]
        scale = Fraction(sizes[index], old) if sizes else Fraction(scales[index])
        new = sizes[index] if sizes else int(np.float32(old) * np.float32(scale))
        if scale == 1:
            continue
        check_size(64 * new)
        places = [
            min(max(_SOURCES[transformation](i, scale, old, new), Fraction(0)), Fraction(old - 1)) for i in range(new)
        ]
        if mode == "nearest":
            pick = _NEAREST[
                node.get("nearest_mode", ("floor" if scale > 1 else "ceil") if is_old else "round_prefer_floor")
            ]
            value = rearrange(partial(np.take, indices=list(map(pick, places)), axis=axis), value)
        else:
            taps = np.array([[math.floor(place), math.ceil(place)] for place in places])
            weights = np.array([[1 - place % 1, place % 1] for place in places], float)
            mixed = combine(value, np.moveaxis(positions(value.shape), axis, -1)[..., taps], weights, roundings=1)
            value = rearrange(partial(np.moveaxis, source=-1, destination=axis), mixed)
    return value

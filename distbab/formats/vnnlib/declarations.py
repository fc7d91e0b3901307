"""The types and shapes that a VNN-LIB 2.0 file may declare."""

from __future__ import annotations

import re

from distbab.formats.vnnlib.syntax import SyntaxFault
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property

_REAL_TYPES = (
    "real", "float", "double", "float16", "float32", "float64", "bfloat16",
    "float8e4m3fn", "float8e4m3fnuz", "float8e5m2", "float8e5m2fnuz", "float8e8m0", "float4e2m1",
)  # fmt: skip
_OTHER_TYPES = re.compile(r"u?int(2|4|8|16|32|64)?|bool|string|complex(64|128)")


def check_element_type(name: str, element_type: str, offset: int) -> None:
    """The search is over real numbers, so its witness need not be a value of any other type."""
    if element_type.lower() not in _REAL_TYPES:
        kind = "unsupported" if _OTHER_TYPES.fullmatch(element_type.lower()) else "unknown"
        raise SyntaxFault(
            offset, f"{name[:40]} has the {kind} type {element_type[:40]!r}: use real or a float type, such as float32"
        )


def check_shapes(prop: Property, model: Model) -> None:
    """With another shape, an index would name another element than the one that its author meant."""
    ports = prop.declared[1:] if prop.declared else (None, None)
    for side, port, shape in zip(("input", "output"), ports, (model.input_shape, model.output_shape), strict=True):
        if port and len(axes := _long_axes(port.shape)) > 1 and axes != _long_axes(shape):
            raise InputError(
                f"{port.name} is declared with the shape {list(port.shape)}, but the network's {side} has {list(shape)}"
            )


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]

"""A graph's inputs and outputs, and their places in the flat vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distbab.formats.onnx import proto
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError

_LABEL_TYPES = (6, 7, 8)  # int32, int64 and string


def input_ports(graph: Any) -> tuple[Port, ...]:
    weights = {tensor.name for tensor in graph.initializer}
    ports = tuple(_input_port(port) for port in graph.input if port.name not in weights)
    if not ports:
        raise InputError("the model has no input")
    if len({port.name for port in ports}) < len(ports):
        raise InputError("two of the model's inputs have the same name")
    return ports


def _input_port(port: Any) -> Port:
    kind = port.type.tensor_type
    if kind.elem_type not in proto.DATA_TYPES:
        raise InputError(f"the input {port.name!r} must be a tensor of numbers, but has the data type {kind.elem_type}")
    sizes = [dim.dim_value for dim in kind.shape.dim]
    if not kind.HasField("shape") or min(sizes[1:], default=1) <= 0:
        raise InputError(f"the input {port.name!r} must have a fixed size on every axis but the first")
    return Port(port.name, proto.data_type(kind.elem_type).name, tuple(max(size, 1) for size in sizes))


def chosen_outputs(graph: Any, wanted: str | Sequence[str] | None) -> tuple[str, ...]:
    """`wanted` may name the output of any node. A text that is no such name is a list with commas."""
    names = [port.name for port in graph.output]
    if wanted is None:
        # A classifier from scikit-learn also gives the winning label, which says nothing of a margin.
        return tuple([p.name for p in graph.output if p.type.tensor_type.elem_type not in _LABEL_TYPES] or names)
    known = {*names, *(name for node in graph.node for name in node.output if name)}
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in known else [name.strip() for name in wanted.split(",")]
    for name in wanted or [""]:
        if name not in known:
            raise InputError(f"the model has no output {name!r}, and no hidden tensor of that name: it gives {names}")
    return tuple(wanted)


def places(ports: Sequence[Port]) -> list[slice]:
    ends = [0]
    for port in ports:
        ends.append(ends[-1] + math.prod(port.shape))
    return list(map(slice, ends, ends[1:]))


def flat_shape(ports: Sequence[Port]) -> tuple[int, ...]:
    return ports[0].shape if len(ports) == 1 else (places(ports)[-1].stop,)


def is_float(port: Port) -> bool:
    return np.dtype(port.element_type).kind == "f"


def coarsest_float(ports: Sequence[Port]) -> np.dtype:
    types = (np.dtype(port.element_type) for port in ports if is_float(port))
    return min(types, key=lambda dtype: dtype.itemsize, default=np.dtype(np.float64))

"""Digests of a graph that leave out its names, for VNN-LIB 2.0's `equal-to` and `isomorphic-to`."""

from __future__ import annotations

import hashlib
from typing import Any

from distbab.formats.onnx import proto

_PASSING = ("Identity", "Cast")  # isomorphic graphs may share other weights, and have other element types


def graph_digest(content: bytes, with_weights: bool) -> bytes:
    """Of the operators that give the outputs, how they are joined, and their constants' shapes.

    `with_weights` adds the constants' values, the attributes, the types and the opsets.
    """
    model = proto.parse_model(content)
    graph, known = model.graph, {"": b""}
    weights = {tensor.name for tensor in graph.initializer}
    for position, port in enumerate(port for port in graph.input if port.name not in weights):
        known[port.name] = _digest("input", position, with_weights and port.type.tensor_type.elem_type)
    for tensor in graph.initializer:
        known[tensor.name] = _constant(tensor, with_weights)
    for node in graph.node:
        inputs = [known.get(name, b"") for name in node.input]
        if node.op_type == "Constant" and node.attribute and node.attribute[0].HasField("t"):
            known[node.output[0]] = _constant(node.attribute[0].t, with_weights)
        elif node.op_type in _PASSING and not with_weights:
            known[node.output[0]] = inputs[0]
        else:
            attributes = sorted(a.SerializeToString() for a in node.attribute) if with_weights else []
            # A subgraph reads the values around it by their names.
            scope = sorted(known.items()) if with_weights and any(a.HasField("g") for a in node.attribute) else []
            own = _digest(node.op_type, inputs, _digest(*attributes), scope)
            known.update((name, _digest(own, position)) for position, name in enumerate(node.output) if name)
    opsets = sorted((opset.domain, opset.version) for opset in model.opset_import) if with_weights else []
    return _digest([known.get(port.name) for port in graph.output], opsets)


def _constant(tensor: Any, with_weights: bool) -> bytes:
    if not with_weights:
        return _digest("constant", list(tensor.dims))
    values = proto.to_array(tensor).tobytes() if tensor.data_type in proto.DATA_TYPES else tensor.SerializeToString()
    return _digest("constant", list(tensor.dims), tensor.data_type, values)


def _digest(*parts: object) -> bytes:
    pieces = (hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest() for part in parts)
    return hashlib.sha256(b"".join(pieces)).digest()

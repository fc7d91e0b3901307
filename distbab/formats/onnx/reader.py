"""From an ONNX graph to a `Model`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from distbab.formats.files import MAX_MODEL_BYTES, read_bytes
from distbab.formats.onnx import arithmetic_rules, proto, resize_rules, shape_rules, window_rules  # noqa: F401
from distbab.formats.onnx.labels import class_labels, stored_labels
from distbab.formats.onnx.rules import RULES, Node
from distbab.formats.onnx.runtime import Runtime, check_import
from distbab.formats.onnx.tensor import Builder, Value
from distbab.problem.errors import InputError
from distbab.problem.model import Model

_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_LABEL_TYPES = (6, 7, 8)  # int32, int64 and string
_ORDER_KEEPING = ("Softmax", "LogSoftmax")
_RESHAPING = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "ZipMap")


def read_model(path: Path, output: str | None = None) -> Model:
    content = read_bytes(path, MAX_MODEL_BYTES)
    try:
        return parse_model(content, output, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_model(content: bytes, output: str | None = None, folder: Path | None = None) -> Model:
    """`output` names the graph's output to use, and `folder` is where external weights lie."""
    message = proto.parse_model(content)
    if proto.inline_external_data(message, folder):
        content = message.SerializeToString()
    graph = message.graph
    output = _choose_output(graph, output)
    port, shape, dtype = _input_port(graph)
    opset = max((o.version for o in message.opset_import if o.domain in _DOMAINS[:2]), default=1)
    target, squash = _strip_squash(graph, output)

    builder = Builder(shape)
    values: dict[str, Value] = {port: builder.input}
    initializers = {tensor.name: tensor for tensor in graph.initializer}
    with np.errstate(all="ignore"):
        for node in _needed_nodes(graph, target):
            _apply(node, opset, values, initializers)
    if target not in values:
        raise InputError(f"no node of the ONNX graph computes {target!r}")
    if squash is not None and squash.op_type in _ORDER_KEEPING:
        _check_whole_output(squash, values[target].shape, opset)

    network = builder.finish(values[target])
    keys = next(
        (stored_labels(node) for node in graph.node if node.op_type == "ZipMap" and _leads_to(graph, node, output)), ()
    )
    runtime = Runtime(content, port, shape, dtype, output, keys)
    squashed_by = squash and ("LogSoftmax" if squash.op_type == "LogSoftmax" else "Softmax")
    labels = class_labels(graph, output, network.output_size)
    output_shape = runtime.shaped(np.zeros(shape)).shape if squash else values[target].shape
    model = Model(network, dtype, shape, output_shape, runtime, squashed_by, labels)
    with np.errstate(all="ignore"):
        check_import(model, _coarsest_precision(graph, dtype))
    return model


def supported_operators() -> list[str]:
    """Without those that work only on constants."""
    return sorted({*RULES, *_ORDER_KEEPING} - {*shape_rules.ON_CONSTANTS, "Mod", "ReduceProd"})


def _choose_output(graph: Any, wanted: str | None) -> str:
    names = [port.name for port in graph.output]
    # A classifier from scikit-learn also gives the winning label, which says nothing of a margin.
    numeric = [port.name for port in graph.output if port.type.tensor_type.elem_type not in _LABEL_TYPES]
    if wanted is None and (len(names) == 1 or len(numeric) == 1):
        return str((numeric or names)[0])
    if wanted is not None and wanted in names:
        return wanted
    problem = "has several outputs" if wanted is None else f"has no output {wanted!r}"
    raise InputError(f"the model {problem}: choose one of {names} with --output")


def _input_port(graph: Any) -> tuple[str, tuple[int, ...], np.dtype]:
    weights = {tensor.name for tensor in graph.initializer}
    ports = [port for port in graph.input if port.name not in weights]
    if len(ports) != 1:
        raise InputError(f"the model must have one input, but has {[port.name for port in ports]}")
    name, kind = ports[0].name, ports[0].type.tensor_type
    dtype = proto.data_type(kind.elem_type)
    if dtype.kind != "f":
        raise InputError(f"the input {name!r} is of type {dtype}, but must be floating point")
    sizes = [dim.dim_value for dim in kind.shape.dim]
    if not kind.HasField("shape") or min(sizes[1:], default=1) <= 0:
        raise InputError(f"the input {name!r} must have a fixed size on every axis but the first")
    return name, tuple(max(size, 1) for size in sizes), dtype


def _strip_squash(graph: Any, output: str) -> tuple[str, Any]:
    """The value before a trailing Softmax and that node, or else the output and None."""
    name = output
    for node in reversed(graph.node):
        if name in node.output and node.input and node.domain in _DOMAINS:
            if node.op_type in _ORDER_KEEPING:
                return node.input[0], node
            if node.op_type == "LinearClassifier" and proto.attributes(node).get("post_transform") == "SOFTMAX":
                return name, node
            # Scaling to a sum of 1 changes nothing after a Softmax.
            if node.op_type not in (*_RESHAPING, "Normalizer"):
                break
            name = node.input[0]
    return output, None


def _leads_to(graph: Any, node: Any, output: str) -> bool:
    for later in reversed(graph.node):
        if later.op_type == "Identity" and output in later.output and later.input:
            output = later.input[0]
    return output in node.output


def _check_whole_output(node: Any, shape: tuple[int, ...], opset: int) -> None:
    axis = proto.attributes(node).get("axis", -1 if opset >= 13 else 1)
    covered = shape[axis:][:1] if opset >= 13 else shape[axis:]
    if np.prod(covered) != np.prod(shape):
        raise InputError(f"a trailing {node.op_type} must run over all outputs at once")


def _needed_nodes(graph: Any, target: str) -> list[Any]:
    needed, nodes = {target}, []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(name for name in node.input if name)
            nodes.append(node)
    unknown = {n.op_type for n in nodes if n.op_type not in RULES or n.domain not in _DOMAINS}
    if unknown:
        raise InputError(f"unsupported operator: {', '.join(sorted(map(str, unknown)))}")
    return nodes[::-1]


def _apply(node: Any, opset: int, values: dict[str, Value], initializers: dict[str, Any]) -> None:
    try:
        for name in filter(None, node.input):
            if name not in values and name not in initializers:
                raise InputError(f"nothing before it computes its input {name!r}")
            if name not in values:
                values[name] = proto.to_array(initializers[name])
        inputs = [values[name] if name else None for name in node.input]
        results = RULES[node.op_type](Node(inputs, proto.attributes(node), opset, len(node.output)))
    # NumPy raises these on shapes and attributes that do not fit together.
    except (ValueError, IndexError, TypeError, ArithmeticError) as error:
        raise InputError(f"the {node.op_type} node {node.name or node.output[0]!r}: {error}") from None
    values.update(zip(node.output, results if isinstance(results, list) else [results], strict=False))


def _coarsest_precision(graph: Any, input_type: np.dtype) -> float:
    casts = (a.i for n in graph.node if n.op_type == "Cast" for a in n.attribute if a.name == "to")
    codes = {*casts, *(tensor.data_type for tensor in graph.initializer)} & proto.DATA_TYPES.keys()
    types = [input_type, *(proto.data_type(code) for code in codes)]
    # Even in float64, onnxruntime computes some constants in float32.
    return max(float(np.finfo(t).eps) for t in [*types, np.dtype(np.float32)] if t.kind == "f")

"""Walks an ONNX graph, and applies each node's rule."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbab.formats.onnx import arithmetic_rules, proto, resize_rules, shape_rules, window_rules  # noqa: F401
from distbab.formats.onnx.ending import SIGNATURES, Ending, find_ending, without_softmax
from distbab.formats.onnx.rules import RULES, Node, Remarks, Unreadable
from distbab.formats.onnx.tensor import Builder, Tensor, Value
from distbab.formats.onnx.versions import DOMAINS, STANDARD, check_version, opsets
from distbab.problem.errors import InputError
from distbab.problem.network import Network

_ALWAYS_FLOAT32 = ("Scaler", "LinearRegressor", "LinearClassifier")


@dataclass(frozen=True)
class Step:
    """One node, as it was read."""

    node: Any
    outputs: dict[str, Value]
    layers: range  # those that it added to the network
    remarks: Remarks


@dataclass(frozen=True)
class Lowered:
    network: Network
    port: str
    ending: Ending
    steps: list[Step]
    values: dict[str, Value]
    types: dict[str, np.dtype]  # in which the runtime holds each value that depends on the input


def lower(model: Any, output: str) -> Lowered:
    port, shape, dtype = _input_port(model.graph)
    ending, walk = find_ending(model.graph, output), _Walk(model, port, shape, dtype)
    with np.errstate(all="ignore"):
        for node in _needed_nodes(model, ending.scores):
            is_squashing = node.op_type == "LinearClassifier" and ending.nodes and ending.scores in node.output
            walk.apply(without_softmax(node) if is_squashing and ending.nodes[0].op_type == node.op_type else node)
    if ending.scores not in walk.values and ending.scores not in walk.unreadable:
        raise InputError(f"no node of the ONNX graph computes {ending.scores!r}")
    scores = walk.value(ending.scores)
    for node in ending.nodes:
        if node.op_type != "LinearClassifier":
            with _naming(node):
                walk.known_attributes(node)
    ending.check(scores.shape, walk.opsets[STANDARD])
    return Lowered(walk.builder.finish(scores), port, ending, walk.steps, walk.values, walk.types)


def title(node: Any) -> str:
    return f"the {node.op_type} node {node.name or node.output[0]!r}"


class _Walk:
    def __init__(self, model: Any, port: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.builder, self.opsets = Builder(shape), opsets(model)
        self.values: dict[str, Value] = {port: self.builder.input}
        self.types = {port: dtype}
        self.unreadable: dict[str, str] = {}
        self.steps: list[Step] = []
        self._initializers = {tensor.name: tensor for tensor in model.graph.initializer}

    def value(self, name: str) -> Value:
        if name in self.unreadable:
            raise InputError(self.unreadable[name])
        if name not in self.values:
            if name not in self._initializers:
                raise InputError(f"nothing before it computes its input {name!r}")
            self.values[name] = proto.to_array(self._initializers[name])
        return self.values[name]

    def known_attributes(self, node: Any) -> dict[str, Any]:
        """Refuses a node that has anything which its rule does not know."""
        domain, attributes = DOMAINS[node.domain], proto.attributes(node)
        check_version(node.op_type, domain, self.opsets[domain])
        signature = RULES[node.op_type].signature if node.op_type in RULES else SIGNATURES[node.op_type]
        signature.check(attributes, len(node.input), len(node.output))
        return attributes

    def apply(self, node: Any) -> None:
        first_layer = len(self.builder.layers)
        with _naming(node):
            attributes = self.known_attributes(node)
            inputs = [self.value(name) if name else None for name in node.input]
            if node.op_type in ("Shape", "Size"):
                self._check_shapes_are_specified(node.input[0])
            given = Node(inputs, attributes, self.opsets[DOMAINS[node.domain]], len(node.output))
            results = RULES[node.op_type].read(given)
            outputs: dict[str, Value] = {}
            for name, result in zip(node.output, results if isinstance(results, list) else [results], strict=False):
                if isinstance(result, Unreadable):
                    self.unreadable[name] = f"{name!r} comes from {title(node)}, and {result.reason}"
                elif name:
                    outputs[name] = result
                    if isinstance(result, Tensor):
                        self.types[name] = self._result_type(node, attributes)
        self.values.update(outputs)
        self.steps.append(Step(node, outputs, range(first_layer, len(self.builder.layers)), given.remarks))

    def _result_type(self, node: Any, attributes: dict[str, Any]) -> np.dtype:
        if node.op_type in _ALWAYS_FLOAT32:
            return np.dtype(np.float32)
        if node.op_type == "Cast":
            return proto.data_type(attributes["to"])
        if node.op_type == "CastLike":
            return self._runtime_type(node.input[1])
        return next(self.types[name] for name in node.input if name in self.types)

    def _runtime_type(self, name: str) -> np.dtype:
        value = self.values[name]
        if isinstance(value, Tensor):
            return self.types[name]
        # A constant that was cast like a varying value is held in float64 here.
        for step in self.steps:
            if name in step.outputs and value.dtype == np.float64 and step.node.op_type != "Cast":
                floats = (n for n in step.node.input if n and self._is_float(n))
                return next(map(self._runtime_type, reversed(list(floats))), value.dtype)
        return value.dtype

    def _is_float(self, name: str) -> bool:
        value = self.values[name]
        return isinstance(value, Tensor) or value.dtype.kind == "f"

    def _check_shapes_are_specified(self, name: str) -> None:
        """onnxruntime may answer a Shape from the specification, and so contradict its own arrays."""
        sources = {name}
        for step in reversed(self.steps):
            if sources.intersection(step.outputs):
                if step.remarks.unspecified_shape:
                    raise InputError(f"onnxruntime and the specification give {title(step.node)} different shapes")
                sources.update(step.node.input)


@contextmanager
def _naming(node: Any) -> Iterator[None]:
    try:
        yield
    # NumPy raises these on shapes and attributes that do not fit together.
    except (ValueError, IndexError, TypeError, ArithmeticError) as error:
        raise InputError(f"{title(node)}: {error}") from None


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


def _needed_nodes(model: Any, target: str) -> list[Any]:
    needed, nodes = {target}, []
    for node in reversed(model.graph.node):
        if needed.intersection(node.output):
            needed.update(name for name in node.input if name)
            nodes.append(node)
    unknown = {n.op_type for n in nodes if n.op_type not in RULES or n.domain not in DOMAINS}
    if unknown:
        raise InputError(f"unsupported operator: {', '.join(sorted(map(str, unknown)))}")
    redefined = {f.name for f in model.functions if f.domain in DOMAINS} & {n.op_type for n in model.graph.node}
    if redefined:
        raise InputError(f"the model has its own definition of {', '.join(sorted(redefined))}")
    return nodes[::-1]

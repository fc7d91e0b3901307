"""If on a constant condition, and sequences of fixed length, rewritten as plain nodes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from distbab.formats.onnx import proto
from distbab.formats.onnx.rules import MANY, Signature
from distbab.formats.onnx.tensor import Tensor, Value, required_constant
from distbab.problem.errors import InputError

SIGNATURES = {
    "If": Signature("then_branch else_branch", 1, MANY),
    "SequenceMap": Signature("body", MANY, MANY),
    "SequenceConstruct": Signature(inputs=MANY),
    "SequenceEmpty": Signature("dtype", 0),
    "SequenceInsert": Signature(inputs=3),
    "SequenceErase": Signature(inputs=2),
    "SequenceAt": Signature(inputs=2),
    "SequenceLength": Signature(),
    "SplitToSequence": Signature("axis keepdims?", 2),
    "ConcatFromSequence": Signature("axis new_axis?"),
}
_INTEGER, _TENSOR = 2, 4  # types of an attribute


def needed_nodes(nodes: Sequence[Any], outputs: Sequence[str]) -> tuple[list[Any], set[str]]:
    """The nodes that `outputs` depend on, and the names that they depend on."""
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(name for name in _mentioned(node) if name)
            kept.append(node)
    return kept[::-1], needed


def _mentioned(node: Any) -> Iterator[str]:
    """Its inputs, and those of the nodes inside it, which may come from outside."""
    yield from node.input
    for graph in _graphs(node):
        yield from (port.name for port in graph.output)
        for inner in graph.node:
            yield from _mentioned(inner)


def _graphs(node: Any) -> list[Any]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


class Unrolling:
    """A sequence is the names of its tensors, so the nodes that are made of it need none."""

    def __init__(
        self, value: Callable[[str], Value], type_of: Callable[[str], np.dtype],
        follow: Callable[[Sequence[Any], Sequence[str]], None],
    ) -> None:  # fmt: skip
        self._value, self._type_of, self._follow = value, type_of, follow
        self._sequences: dict[str, list[str]] = {}
        self._numbers = count()

    def handles(self, node: Any) -> bool:
        copies_sequence = node.op_type == "Identity" and any(name in self._sequences for name in node.input)
        return node.op_type in SIGNATURES or copies_sequence

    def apply(self, node: Any, attributes: dict[str, Any], needed: Collection[str]) -> None:
        inputs, output = [name for name in node.input if name], node.output[0]
        match node.op_type:
            case "If":
                branch = attributes.get("then_branch" if self._constant(inputs[0]).item() else "else_branch")
                for name, result in zip(node.output, self._inline(branch, []), strict=True):
                    if name in needed:
                        self._copy(result, name)
            case "SequenceMap":
                steps = range(len(self._sequence(inputs[0])))
                arguments = [[self._sequences[n][i] if n in self._sequences else n for n in inputs] for i in steps]
                results = [self._inline(attributes.get("body"), names) for names in arguments]
                self._sequences |= {name: [result[i] for result in results] for i, name in enumerate(node.output)}
            case "Identity":
                self._copy(inputs[0], output)
            case "SequenceConstruct" | "SequenceEmpty":
                self._sequences[output] = inputs
            case "SequenceInsert":
                names = self._sequence(inputs[0])
                place = self._constant(inputs[2]).item() if inputs[2:] else len(names)
                self._sequences[output] = [*names[:place], inputs[1], *names[place:]]
            case "SequenceErase":
                self._sequences[output] = list(self._sequence(inputs[0]))
                del self._sequences[output][self._constant(inputs[1]).item() if inputs[1:] else -1]
            case "SequenceAt":
                self._copy(self._sequence(inputs[0])[self._constant(inputs[1]).item()], output)
            case "SequenceLength":
                self._copy(self._integers(len(self._sequence(inputs[0]))), output)
            case "SplitToSequence":
                self._sequences[output] = self._split(inputs, attributes.get("axis", 0), attributes.get("keepdims", 1))
            case "ConcatFromSequence":
                names, axis = self._sequence(inputs[0]), attributes.get("axis")
                if attributes.get("new_axis"):
                    names = [self._with_new_axis(name, axis) for name in names]
                self._copy(self._plain("Concat", names, axis=axis), output)

    def _inline(self, graph: Any, arguments: list[str]) -> list[str]:
        """Follows a copy of `graph` whose values have new names. Returns those of its outputs."""
        if not hasattr(graph, "node"):
            raise InputError("a graph of its own is missing")
        copy, suffix = type(graph)(), f" ({next(self._numbers)})"
        copy.CopyFrom(graph)
        names = {name: name + suffix for name in _defined(copy)}
        _rename(copy, names | dict(zip((port.name for port in graph.input), arguments, strict=True)))
        for node in copy.node:
            node.name += suffix * bool(node.name)
        constants = [self._node("Constant", [], tensor.name, value=tensor) for tensor in copy.initializer]
        outputs = [port.name for port in copy.output]
        self._follow([*constants, *copy.node], outputs)
        return outputs

    def _split(self, inputs: list[str], axis: int, keeps_axis: bool) -> list[str]:
        places = np.arange(self._value(inputs[0]).shape[axis])
        parts = list(places[:, None] if keeps_axis else places)
        if inputs[1:]:
            sizes = self._constant(inputs[1])
            if not sizes.ndim and not keeps_axis:
                raise InputError("onnxruntime and the specification differ on one size without keepdims")
            parts = np.split(places, np.cumsum(sizes)[:-1] if sizes.ndim else places[:: sizes.item()][1:])
        return [self._plain("Gather", [inputs[0], self._integers(part)], axis=axis) for part in parts]

    def _with_new_axis(self, name: str, axis: Any) -> str:
        shape = np.expand_dims(np.broadcast_to(0, self._value(name).shape), axis).shape
        return self._plain("Reshape", [name, self._integers(shape)])

    def _copy(self, source: str, name: str) -> None:
        if source in self._sequences:
            self._sequences[name] = self._sequences[source]
        else:
            self._follow([self._node("Identity", [source], name)], [name])

    def _integers(self, numbers: Any) -> str:
        array = np.asarray(numbers, "<i8")
        tensor = proto.messages().TensorProto(dims=array.shape, data_type=7, raw_data=array.tobytes())
        return self._plain("Constant", [], value=tensor)

    def _plain(self, operator: str, inputs: list[str], **attributes: Any) -> str:
        name = f"{operator} ({next(self._numbers)})"
        self._follow([self._node(operator, inputs, name, **attributes)], [name])
        return name

    @staticmethod
    def _node(operator: str, inputs: list[str], output: str, **attributes: Any) -> Any:
        node = proto.messages().NodeProto(op_type=operator, input=inputs, output=[output])
        for name, value in attributes.items():
            if isinstance(value, int):
                node.attribute.add(name=name, type=_INTEGER, i=value)
            elif value is not None:
                node.attribute.add(name=name, type=_TENSOR).t.ParseFromString(value.SerializeToString())
        return node

    def _sequence(self, name: str) -> list[str]:
        if name not in self._sequences:
            raise InputError(f"its input {name!r} is not a sequence")
        return self._sequences[name]

    def _constant(self, name: str) -> np.ndarray:
        value = self._value(name)
        return required_constant(value, self._type_of(name), name) if isinstance(value, Tensor) else value


def _defined(graph: Any) -> set[str]:
    return {*(t.name for t in graph.initializer), *(name for node in graph.node for name in node.output)} - {""}


def _rename(graph: Any, names: dict[str, str]) -> None:
    for named in (*graph.initializer, *graph.output):
        named.name = names.get(named.name, named.name)
    for node in graph.node:
        node.input[:], node.output[:] = ([names.get(n, n) for n in side] for side in (node.input, node.output))
        for inner in _graphs(node):
            own = _defined(inner) | {port.name for port in inner.input}
            _rename(inner, {old: new for old, new in names.items() if old not in own})

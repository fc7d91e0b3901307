"""The class labels that a classifier stores beside its scores."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from distbab.formats.onnx import proto
from distbab.problem.errors import InputError
from distbab.problem.model import ClassLabels

_SAME_ITEMS = ("Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze")
_SAME_CLASSES = (*_SAME_ITEMS, "Softmax", "LogSoftmax", "Sigmoid", "Normalizer", "ZipMap")
_STRING = 8


def class_labels(graph: Any, output: str, count: int) -> ClassLabels | None:
    """A label for each of the `count` scores in `output`, in their order."""
    scores = _linked(graph, output, _SAME_CLASSES)
    for labels in _candidates(graph, scores):
        if len(labels) == count and len(set(labels)) == count:
            return labels
    return None


def zip_map_keys(graph: Any, output: str) -> ClassLabels:
    """Those of the dictionary that `output` is, if it is one, in the order of its scores."""
    for node in reversed(graph.node):
        if output in node.output and node.op_type == "Identity" and node.input:
            output = node.input[0]
        elif output in node.output and node.op_type == "ZipMap":
            keys = _stored_labels(node)
            if len(set(keys)) < len(keys):
                raise InputError("the ZipMap has a label twice, and so drops a score")
            return keys
    return ()


def _stored_labels(node: Any) -> ClassLabels:
    """Those of a ZipMap or a LinearClassifier."""
    found = proto.attributes(node)
    return tuple(
        found.get("classlabels_strings") or found.get("classlabels_int64s") or found.get("classlabels_ints") or ()
    )


def _candidates(graph: Any, scores: set[str]) -> Iterator[ClassLabels]:
    for node in graph.node:
        if node.op_type in ("ZipMap", "LinearClassifier") and scores.intersection(node.output[-1:]):
            yield _stored_labels(node)
    for node in graph.node:
        if node.op_type == "ArgMax" and node.output and scores.intersection(node.input):
            winner = _linked(graph, node.output[0], _SAME_ITEMS)
            for lookup in graph.node:
                if lookup.op_type in ("ArrayFeatureExtractor", "Gather") and winner.intersection(lookup.input[1:]):
                    yield _table(graph, lookup.input[0])


def _linked(graph: Any, name: str, operators: Collection[str]) -> set[str]:
    """The values that `name` comes from or leads to, through these operators alone."""
    steps = [(n.input[0], n.output[0]) for n in graph.node if n.op_type in operators and n.input and n.output]
    names = {name}
    for step in (*reversed(steps), *steps):
        if names.intersection(step):
            names.update(step)
    return names


def _table(graph: Any, name: str) -> ClassLabels:
    constants = (n for n in graph.node if n.op_type == "Constant" and name in n.output)
    tensors = [t for t in graph.initializer if t.name == name]
    for attribute in (a for node in constants for a in node.attribute):
        if attribute.name == "value_ints":
            return tuple(attribute.ints)
        if attribute.name == "value_strings":
            return proto.texts(attribute.strings)
        if attribute.name == "value":
            tensors.append(attribute.t)
    if not tensors:
        return ()
    if tensors[0].data_type == _STRING:
        return proto.texts(tensors[0].string_data)
    try:
        numbers = proto.to_array(tensors[0]).ravel().tolist()
    except ValueError:
        return ()
    return tuple(map(int, numbers)) if all(number % 1 == 0 for number in numbers) else ()

"""A trailing Softmax, which is left out of the network because it keeps the outputs' order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbab.formats.onnx import proto
from distbab.formats.onnx.rules import Signature
from distbab.formats.onnx.versions import DOMAINS
from distbab.problem.errors import InputError

ORDER_KEEPING = ("Softmax", "LogSoftmax")
SIGNATURES = {**dict.fromkeys(ORDER_KEEPING, Signature("axis")), "Normalizer": Signature("norm=L1")}
# Scaling to a sum of 1 changes nothing after a Softmax.
_AFTER_SOFTMAX = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "ZipMap", "Normalizer")


@dataclass(frozen=True)
class Ending:
    scores: str  # the value that the network computes
    nodes: tuple[Any, ...] = ()  # the node that squashes the scores, and those after it

    @property
    def squashed_by(self) -> str | None:
        if not self.nodes:
            return None
        return "LogSoftmax" if self.nodes[0].op_type == "LogSoftmax" else "Softmax"

    def check(self, shape: tuple[int, ...], opset: int) -> None:
        """`shape` is that of the scores."""
        if not self.nodes:
            return
        node = self.nodes[0]
        one_axis = opset >= 13 or node.op_type == "LinearClassifier"
        covered = shape[proto.attributes(node).get("axis", -1 if one_axis else 1) :]
        if math.prod(covered[:1] if one_axis else covered) != math.prod(shape):
            raise InputError(f"a trailing {self.squashed_by} must run over all outputs at once")
        if self.squashed_by == "LogSoftmax" and any(node.op_type == "Normalizer" for node in self.nodes):
            raise InputError("a Normalizer after a LogSoftmax is not supported")


def find_ending(graph: Any, output: str) -> Ending:
    name, nodes = output, []
    for node in reversed(graph.node):
        if name in node.output and node.input and node.domain in DOMAINS:
            nodes.append(node)
            if node.op_type in ORDER_KEEPING:
                return Ending(node.input[0], tuple(nodes[::-1]))
            if node.op_type == "LinearClassifier" and proto.attributes(node).get("post_transform") == "SOFTMAX":
                return Ending(name, tuple(nodes[::-1]))
            if node.op_type not in _AFTER_SOFTMAX:
                break
            name = node.input[0]
    return Ending(output)


def without_softmax(classifier: Any) -> Any:
    """A copy of a LinearClassifier that gives its raw scores."""
    node = type(classifier)()
    node.CopyFrom(classifier)
    for attribute in node.attribute:
        if attribute.name == "post_transform":
            attribute.s = b"NONE"
    return node


def squash(scores: np.ndarray, operator: str | None) -> np.ndarray:
    if operator is None:
        return scores
    shifted = scores - scores.max()
    logs = np.asarray(shifted - np.logaddexp.reduce(shifted))
    return np.exp(logs) if operator == "Softmax" else logs

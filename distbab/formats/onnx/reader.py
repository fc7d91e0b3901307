"""From an ONNX file to a `Model`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from distbab.formats.files import MAX_MODEL_BYTES, read_bytes
from distbab.formats.onnx import proto
from distbab.formats.onnx.comparison import Comparison, foreseeing_the_search
from distbab.formats.onnx.control_flow import SIGNATURES
from distbab.formats.onnx.curve_rules import follow_table
from distbab.formats.onnx.ending import views
from distbab.formats.onnx.labels import class_labels, zip_map_keys
from distbab.formats.onnx.lowering import lower
from distbab.formats.onnx.probe import Probe
from distbab.formats.onnx.rules import RULES
from distbab.formats.onnx.runtime import Runtime
from distbab.formats.onnx.tensor import READING
from distbab.problem import memory
from distbab.problem.errors import InputError
from distbab.problem.model import Model

_LABEL_TYPES = (6, 7, 8)  # int32, int64 and string


def read_model(path: Path, output: str | None = None) -> Model:
    content = read_bytes(path, MAX_MODEL_BYTES)
    try:
        return parse_model(content, output, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_model(content: bytes, output: str | None = None, folder: Path | None = None) -> Model:
    """`output` names the graph's output to use, and `folder` is where external weights lie."""
    memory.require(2 * len(content), READING, in_all=16 * len(content))
    message = proto.parse_model(content)
    if proto.inline_external_data(message, folder):
        content = message.SerializeToString()
    message, weights = proto.weights_apart(message)
    graph = message.graph
    output = _choose_output(graph, output)
    lowered = lower(message, output, weights)
    network = lowered.network
    shape, dtype = lowered.values[lowered.port].shape, lowered.types[lowered.port]
    runtime = Runtime(content, lowered.port, shape, dtype, output, zip_map_keys(graph, output))
    with foreseeing_the_search(network):
        output_shape = runtime.shaped(np.zeros(shape)).shape
        labels, precision = class_labels(graph, output, network.output_size), _coarsest_precision(graph, dtype)
        comparison = Comparison(network, runtime, precision, Probe(message, lowered))
        comparison.anywhere()
    found = views(network, lowered.output, lowered.origin)
    return Model(network, dtype, shape, output_shape, runtime, found, labels, comparison.inside)


def supported_operators() -> list[str]:
    """Without those that work only on constants."""
    follow_table()
    return sorted({*RULES, *SIGNATURES} - {"Mod"})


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


def _coarsest_precision(graph: Any, input_type: np.dtype) -> float:
    casts = (a.i for n in graph.node if n.op_type == "Cast" for a in n.attribute if a.name == "to")
    codes = {*casts, *(tensor.data_type for tensor in graph.initializer)} & proto.DATA_TYPES.keys()
    types = [input_type, *(proto.data_type(code) for code in codes)]
    # Even in float64, onnxruntime computes some constants in float32.
    return max(float(np.finfo(t).eps) for t in [*types, np.dtype(np.float32)] if t.kind == "f")

"""The forms in which the Python API takes a network and a property."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.onnx import proto
from distbab.formats.onnx.reader import parse_model, read_model
from distbab.formats.polytope import bounded
from distbab.formats.vnnlib.reader import read_property
from distbab.problem.arrays import as_array
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property

if TYPE_CHECKING:
    from onnx import ModelProto

Weights: TypeAlias = Sequence[tuple[ArrayLike, ArrayLike]]
NetworkSource: TypeAlias = "str | os.PathLike[str] | ModelProto | Weights"
Networks: TypeAlias = "NetworkSource | Mapping[str, NetworkSource]"  # by their names in a query
PropertySource: TypeAlias = "str | os.PathLike[str] | Property"


def load_model(source: NetworkSource | Model, output: str | Sequence[str] | None = None) -> Model:
    if isinstance(source, Model):
        return source
    if isinstance(source, str | os.PathLike):
        return read_model(Path(source), output)
    if isinstance(source, list | tuple):
        return parse_model(dense_onnx(source))
    if hasattr(source, "SerializeToString"):
        return parse_model(source.SerializeToString(), output)
    if hasattr(source, "model_proto"):  # what `torch.onnx.export` returns
        return load_model(source.model_proto, output)
    advice = ": export it with torch.onnx.export" * hasattr(source, "state_dict")
    raise InputError(
        f"a network is a path, an onnx.ModelProto or a list of (W, b), not a {type(source).__name__}{advice}"
    )


def load_property(source: PropertySource) -> Property:
    if isinstance(source, str | os.PathLike):
        return read_property(Path(source))
    if not isinstance(source, Property):
        raise InputError(f"a property is a path or a distbab.Property, not a {type(source).__name__}")
    return bounded(source)


def name_of(source: object) -> str:
    if isinstance(source, Mapping):
        return ", ".join(f"{name}={name_of(network)}" for name, network in source.items())
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "(in memory)"


def dense_onnx(layers: Weights) -> bytes:
    """The model `y = W x + b` for each layer, with a ReLU between layers.

    It computes in float32 if all the arrays are float32, and in float64 otherwise.
    """
    try:
        arrays = [(as_array(weights), as_array(bias)) for weights, bias in layers]
        code = 1 if all(array.dtype == np.float32 for pair in arrays for array in pair) else 11
        arrays = [(w.astype(proto.data_type(code)), b.astype(proto.data_type(code))) for w, b in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"the layers must be pairs (W, b) of arrays of numbers: {error}") from None
    if not arrays:
        raise InputError("the list of layers is empty")
    model = proto.messages().ModelProto(ir_version=8, opset_import=[{"version": 17}])
    graph, value, width = model.graph, "x", arrays[0][0].shape[-1:]
    graph.name = "dense"
    for index, (weights, bias) in enumerate(arrays):
        if weights.shape[1:] != width or bias.shape != weights.shape[:1] or not weights.size:
            raise InputError(
                f"layer {index} has W of shape {weights.shape} and b of shape {bias.shape}: W must be"
                " (outputs, inputs), with as many inputs as the layer before has outputs"
            )
        if index:
            graph.node.add(op_type="Relu", input=[value], output=[value := f"y{index}"])
        for name, array in (f"W{index}", weights), (f"b{index}", bias):
            graph.initializer.add(name=name, dims=array.shape, data_type=code, raw_data=array.tobytes())
        node = graph.node.add(op_type="Gemm", input=[value, f"W{index}", f"b{index}"], output=[value := f"z{index}"])
        node.attribute.add(name="transB", type=2, i=1)
        width = bias.shape
    for port, name, size in ((graph.input, "x", arrays[0][0].shape[1]), (graph.output, value, width[0])):
        shape = {"dim": [{"dim_value": 1}, {"dim_value": size}]}
        port.add(name=name, type={"tensor_type": {"elem_type": code, "shape": shape}})
    return bytes(model.SerializeToString())

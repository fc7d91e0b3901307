"""ONNX graphs for networks that come as plain weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.onnx import proto
from distbab.problem.arrays import as_array
from distbab.problem.errors import InputError

Weights: TypeAlias = Sequence[tuple[ArrayLike, ArrayLike]]


class Chain:
    """A graph on one row `x`, built a node at a time."""

    def __init__(self, inputs: int, dtype: np.dtype) -> None:
        self._model = proto.messages().ModelProto(ir_version=8, opset_import=[{"version": 17}])
        self._graph, self._dtype = self._model.graph, dtype
        self._graph.name = "dense"
        self._add_port(self._graph.input, "x", inputs)

    def node(self, operator: str, *inputs: str | np.ndarray, name: str = "") -> str:
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self._graph.node.add(op_type=operator, input=names, output=[name := name or f"v{len(self._graph.node)}"])
        return name

    def dense(self, value: str, layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> str:
        """Layer `k` gives `zk`, and the ReLU before it `yk`."""
        for index, (weights, bias) in enumerate(layers):
            value = self.node("Relu", value, name=f"y{index}") if index else value
            constants = self._constant(weights, f"W{index}"), self._constant(bias, f"b{index}")
            value = self.node("Gemm", value, *constants, name=f"z{index}")
            self._graph.node[-1].attribute.add(name="transB", type=2, i=1)
        return value

    def finished(self, output: str, size: int) -> bytes:
        self._add_port(self._graph.output, output, size)
        return bytes(self._model.SerializeToString())

    def _constant(self, array: np.ndarray, name: str = "") -> str:
        name, content = name or f"c{len(self._graph.initializer)}", array.astype(self._dtype).tobytes()
        self._graph.initializer.add(
            name=name, dims=array.shape, data_type=proto.type_code(self._dtype), raw_data=content
        )
        return name

    def _add_port(self, ports: Any, name: str, size: int) -> None:
        shape = {"dim": [{"dim_value": 1}, {"dim_value": size}]}
        ports.add(name=name, type={"tensor_type": {"elem_type": proto.type_code(self._dtype), "shape": shape}})


def dense_onnx(layers: Weights) -> bytes:
    """The model `y = W x + b` for each layer, with a ReLU between layers.

    It computes in float32 if all the arrays are float32, and in float64 otherwise.
    """
    try:
        arrays = [(as_array(weights), as_array(bias)) for weights, bias in layers]
        dtype = np.dtype("f4" if all(array.dtype == np.float32 for pair in arrays for array in pair) else "f8")
        arrays = [(weights.astype(dtype), bias.astype(dtype)) for weights, bias in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"the layers must be pairs (W, b) of arrays of numbers: {error}") from None
    if not arrays:
        raise InputError("the list of layers is empty")
    width = arrays[0][0].shape[-1:]
    for index, (weights, bias) in enumerate(arrays):
        if weights.ndim != 2 or weights.shape[1:] != width or bias.shape != weights.shape[:1] or not weights.size:
            raise InputError(
                f"layer {index} has W of shape {weights.shape} and b of shape {bias.shape}: W must be"
                " (outputs, inputs), with as many inputs as the layer before has outputs"
            )
        width = bias.shape
    chain = Chain(arrays[0][0].shape[1], dtype)
    return chain.finished(chain.dense("x", arrays), width[0])

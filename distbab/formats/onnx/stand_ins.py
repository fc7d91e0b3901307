"""Stand-ins for the nodes that need fixed inputs, where all that matters is which inputs an output depends on."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from distbab.formats.onnx.rules import Node, Outputs, read_by_rule
from distbab.formats.onnx.tensor import NeedsFixedInputs, Tensor, Value, add, broadcast, check_size, item_count


def read_for_dependence(node: Node) -> Outputs:
    """As its rule reads it, or else as a tensor of the right shape whose items read all that the true ones may."""
    try:
        return read_by_rule(node)
    except NeedsFixedInputs:
        if node.operator == "Where":
            shape = np.broadcast_shapes(*(value.shape for value in node.given))
            return reduce(add, (_spread(value, shape) for value in node.given if isinstance(value, Tensor)))
        position = int(node.operator == "Gather")
        varying = [k for k, value in enumerate(node.inputs) if isinstance(value, Tensor)]
        if node.operator not in ("Gather", "OneHot", "OneHotEncoder") or varying != [position]:
            raise
    indices = node[position]
    assert isinstance(indices, Tensor)
    if node.operator == "Gather":
        node.remarks.types[0], axis = node.type_of(0), node.get("axis", 0) % node[0].ndim
        before, after = node[0].shape[:axis], node[0].shape[axis + 1 :]
        return _spread(indices.reshape(indices.shape + (1,) * len(after)), before + indices.shape + after)
    is_encoder = node.operator == "OneHotEncoder"
    node.remarks.types[0] = np.dtype(np.float32) if is_encoder else node.type_of(2)
    depth = len(node.get("cats_int64s", [])) if is_encoder else node.whole_numbers(1).item()
    axis = node.get("axis", -1) % (indices.ndim + 1)
    before, after = indices.shape[:axis], indices.shape[axis:]
    return _spread(indices.reshape((*before, 1, *after)), (*before, depth, *after))


def _spread(tensor: Tensor, shape: tuple[int, ...]) -> Value:
    """Each item is a new neuron, so that nothing later can cancel it."""
    check_size(item_count(shape))
    return tensor.builder.add_layer(broadcast(replace(tensor, bias=np.zeros(tensor.size)), shape), relu=False)

"""Operators that move items without changing them, and those that make constants."""

from __future__ import annotations

from functools import partial

import numpy as np

from distbab.formats.onnx.rules import MANY, Node, Outputs, Unreadable, rule
from distbab.formats.onnx.tensor import Tensor, Value, check_size, item_count, rearrange
from distbab.problem.errors import InputError

_LARGEST_INTEGERS = (2**31 - 1, 2**63 - 1)


@rule("Identity")
@rule("ZipMap", "classlabels_int64s classlabels_strings")
def identity(node: Node) -> Value:
    return node[0]


@rule("Dropout", "ratio seed", inputs=3, outputs=2)
def dropout(node: Node) -> Outputs:
    if node.get("training_mode", False, position=2):
        raise InputError("it is in training mode")
    if node.opset < 12:
        return [node[0], Unreadable("the mask has no defined value before opset 12")]
    return [node[0], np.ones(node[0].shape, bool)]


@rule("Reshape", "shape allowzero?", inputs=2)
def reshape(node: Node) -> Value:
    shape = node.get("shape", position=1)
    if not node.get("allowzero"):
        shape = [size or node[0].shape[axis] for axis, size in enumerate(shape)]
    return node[0].reshape(shape)


@rule("Flatten", "axis")
def flatten(node: Node) -> Value:
    return node[0].reshape((item_count(node[0].shape[: node.get("axis", 1)]), -1))


@rule("Squeeze", "axes", inputs=2)
def squeeze(node: Node) -> Value:
    axes = node.get("axes", position=1)
    stand_in = np.broadcast_to(0, node[0].shape)
    return node[0].reshape(stand_in.squeeze(tuple(np.ravel(axes)) if axes not in (None, []) else None).shape)


@rule("Unsqueeze", "axes", inputs=2)
def unsqueeze(node: Node) -> Value:
    axes = tuple(np.ravel(node.get("axes", position=1)))
    return node[0].reshape(np.expand_dims(np.broadcast_to(0, node[0].shape), axes).shape)


@rule("Transpose", "perm")
def transpose(node: Node) -> Value:
    return rearrange(lambda x: x.transpose(node.get("perm")), node[0])


@rule("Concat", "axis", inputs=MANY)
def concat(node: Node) -> Value:
    return rearrange(lambda *parts: np.concatenate(parts, node.get("axis", 1)), *node.given)


@rule("Expand", inputs=2)
def expand(node: Node) -> Value:
    shape = np.broadcast_shapes(node[0].shape, tuple(node.constant(1)))
    check_size(item_count(shape))
    return rearrange(lambda x: np.broadcast_to(x, shape), node[0])


@rule("Tile", inputs=2)
def tile(node: Node) -> Value:
    check_size(node[0].size * item_count(node.constant(1).flat))
    return rearrange(lambda x: np.tile(x, node.constant(1)), node[0])


@rule("GatherElements", "axis", inputs=2)
def gather_elements(node: Node) -> Value:
    index = list(np.indices(node[1].shape))
    index[node.get("axis", 0)] = node.constant(1)
    return rearrange(lambda x: x[tuple(index)], node[0])


@rule("GatherND", "batch_dims", inputs=2)
def gather_nd(node: Node) -> Value:
    indices = node.constant(1)
    batch = np.indices(indices.shape[:-1])[: node.get("batch_dims", 0)]
    return rearrange(lambda x: x[(*batch, *np.moveaxis(indices, -1, 0))], node[0])


@rule("ScatterND", "reduction=none", inputs=3)
def scatter_nd(node: Node) -> Value:
    def scatter(data: np.ndarray, updates: np.ndarray) -> np.ndarray:
        result = data.copy()
        result[tuple(np.moveaxis(node.constant(1), -1, 0))] = updates
        return result

    return rearrange(scatter, node[0], node[2])


@rule("Trilu", "upper?", inputs=2)
def trilu(node: Node) -> Value:
    triangle = np.triu if node.get("upper", 1) else np.tril
    kept = triangle(np.ones(node[0].shape, bool), int(np.ravel(node.get("k", 0, position=1))[0]))
    return rearrange(partial(np.where, kept), node[0], _scalar_like(node[0], 0))


@rule("Slice", "starts ends axes", inputs=5)
def slice_(node: Node) -> Value:
    starts, ends = node.get("starts", position=1), node.get("ends", position=2)
    axes = node.get("axes", range(len(starts)), position=3)
    steps = node.get("steps", [1] * len(starts), position=4)
    index = [slice(None)] * node[0].ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and end in _LARGEST_INTEGERS:  # onnxruntime goes to the far end, the specification nowhere
            end, node.remarks.unspecified_shape = None, True
        # Python gives nothing for a backward slice that starts before the axis; ONNX its first item.
        index[axis] = slice(max(start, -node[0].shape[axis]), end, step)
    return rearrange(lambda x: x[tuple(index)], node[0])


@rule("Split", "axis split num_outputs", inputs=2, outputs=MANY)
def split(node: Node) -> Outputs:
    axis = node.get("axis", 0)
    length = node[0].shape[axis]
    sizes = node.get("split", position=1) or [-(-length // node.output_count)] * node.output_count
    parts = np.split(np.arange(length), np.cumsum(sizes)[:-1])
    return [rearrange(partial(np.take, indices=part, axis=axis), node[0]) for part in parts]


@rule("Pad", "pads value mode=constant|edge|reflect|wrap", inputs=4)
def pad(node: Node) -> Value:
    value, mode = node[0], node.get("mode", "constant")
    pads = np.zeros((value.ndim, 2), int)
    axes = node.get("axes", list(range(value.ndim)), position=3)
    pads[axes] = np.reshape(node.get("pads", position=1), (2, -1)).T
    check_size(item_count(pads.sum(1) + value.shape))
    if not pads.any():
        return value
    crop = tuple(slice(max(-a, 0), size - max(-b, 0)) for size, (a, b) in zip(value.shape, pads, strict=True))
    if mode != "constant":
        return rearrange(lambda x: np.pad(x[crop], pads.clip(0), mode), value)
    filler = _scalar_like(value, np.ravel(node.get("value", 0, position=2))[0])
    return rearrange(lambda x, fill: np.pad(x[crop], pads.clip(0), constant_values=fill), value, filler)


@rule("DepthToSpace", "blocksize mode=DCR|CRD")
def depth_to_space(node: Node) -> Value:
    (n, _, h, w), b = node[0].shape, node.get("blocksize")
    if node.get("mode", "DCR") == "DCR":
        shape, order = (n, b, b, -1, h, w), (0, 3, 4, 1, 5, 2)
    else:
        shape, order = (n, -1, b, b, h, w), (0, 1, 4, 2, 5, 3)
    return rearrange(lambda x: x.reshape(shape).transpose(order).reshape(n, -1, h * b, w * b), node[0])


@rule("SpaceToDepth", "blocksize mode=DCR|CRD")
def space_to_depth(node: Node) -> Value:
    (n, c, h, w), b = node[0].shape, node.get("blocksize")
    shape = n, c, h // b, b, w // b, b
    order = (0, 3, 5, 1, 2, 4) if node.get("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return rearrange(lambda x: x.reshape(shape).transpose(order).reshape(n, -1, h // b, w // b), node[0])


@rule("Shape", "start end")
def shape_(node: Node) -> Value:
    return np.array(node[0].shape[node.get("start", 0) : node.get("end")], np.int64)


@rule("Size")
def size_(node: Node) -> Value:
    return np.array(node[0].size, np.int64)


@rule("Constant", "value value_float value_floats value_int value_ints", inputs=0)
def constant(node: Node) -> Value:
    ((name, value),) = node.attributes.items()
    return np.asarray(value, np.float32 if "float" in name else np.int64 if "int" in name else None)


@rule("ConstantOfShape", "value")
def constant_of_shape(node: Node) -> Value:
    fill = node.get("value", np.zeros(1, np.float32))
    check_size(item_count(node.constant(0).flat))
    return np.full(node.constant(0), fill.ravel()[0])


@rule("Range", "stash_type=1", inputs=3)
def range_(node: Node) -> Value:
    start, limit, delta = (node.constant(i).item() for i in range(3))
    check_size(int((limit - start) / delta))
    return np.arange(start, limit, delta, dtype=node.constant(0).dtype)


@rule("OneHot", "axis", inputs=3)
def one_hot(node: Node) -> Value:
    indices, depth = node.whole_numbers(0), node.whole_numbers(1).item()
    check_size(indices.size * depth)
    is_hot = np.where(indices < 0, indices + depth, indices)[..., None] == np.arange(depth)
    node.remarks.types[0] = node.type_of(2)
    return rearrange(lambda values: values[np.moveaxis(is_hot, -1, node.get("axis", -1)).astype(int)], node[2])


@rule("Mod", "fmod?", inputs=2)
def mod(node: Node) -> Value:
    return np.asarray((np.fmod if node.get("fmod") else np.mod)(node.constant(0), node.constant(1)))


def _scalar_like(value: Value, number: float) -> np.ndarray:
    return np.array(number, float if isinstance(value, Tensor) else value.dtype)

"""Operators that move items, and those that make constants."""

import math

import numpy as np
from onnx import numpy_helper

from operators.case import maker

FAR = 2**31 - 1, 2**63 - 1, -(2**31), -(2**63), 1000, -1000


@maker("Dropout")
def dropout(c, op):
    options = {"ratio": c.number(0, 0.9), "training_mode": c.pick(None, False, False, True)}
    output, mask = c(op, c.operand(c.shape()), outputs=2, **options)
    return [output, output, mask]


@maker("Reshape")
def reshape(c, op):
    shape = c.shape()
    new = c.rng.permutation(shape).tolist() + [1] * c.between(0, 1)
    new = [0 if size == old and c.chance() else size for size, old in zip(new, [*shape, None], strict=False)]
    if c.chance():
        new[c.between(0, len(new) - 1)] = -1
    return c(op, c.operand(shape), shape=new, allowzero=c.flag())


@maker("Flatten")
def flatten(c, op):
    shape = c.shape()
    return c(op, c.operand(shape), axis=c.pick(None, len(shape), c.axis(len(shape)), c.axis(len(shape))))


@maker("Squeeze")
def squeeze(c, op):
    shape = c.shape(longest=2)
    return c(op, c.operand(shape), axes=c.maybe([axis for axis in c.axes(len(shape)) if shape[axis] == 1], 0.8))


@maker("Unsqueeze")
def unsqueeze(c, op):
    rank = c.between(1, 5)
    axes = c.axes(rank)
    return c(op, c.operand(c.shape(rank - len(axes), rank - len(axes))), axes=axes)


@maker("Transpose")
def transpose(c, op):
    shape = c.shape()
    return c(op, c.operand(shape), perm=c.maybe(c.rng.permutation(len(shape))))


def _changed(shape, axis, size):
    return [size if i == axis % len(shape) else old for i, old in enumerate(shape)]


@maker("Concat")
def concat(c, op):
    shape = c.shape()
    axis = c.axis(len(shape))
    return c(op, *(c.either(_changed(shape, axis, c.between(0, 3))) for _ in range(c.between(1, 3))), axis=axis)


@maker("Expand")
def expand(c, op):
    shape = c.shape()
    return c(op, c.operand(c.broadcast(shape)), shape=c.broadcast(shape))


@maker("Tile")
def tile(c, op):
    shape = c.shape(1, 3)
    return c(op, c.operand(shape), repeats=c.between(1, 3, len(shape)))


def _indices(c, length, shape):
    return np.asarray(c.rng.integers(-length * (c.opset >= 11), length, shape))


@maker("Gather")
def gather(c, op):
    shape = c.shape()
    axis = c.maybe(c.axis(len(shape)))
    indices = _indices(c, shape[axis or 0], c.shape(0, 2)).astype(c.pick(np.int32, np.int64))
    return c(op, c.operand(shape), indices, axis=axis)


@maker("GatherElements")
def gather_elements(c, op):
    shape = c.shape()
    axis = c.maybe(c.axis(len(shape)))
    taken = _changed(c.between(1, shape), axis or 0, c.between(1, 5))
    return c(op, c.operand(shape), _indices(c, shape[axis or 0], taken), axis=axis)


@maker("GatherND")
def gather_nd(c, op):
    shape = c.shape(2)
    batch = c.between(0, len(shape) - 1) if c.opset >= 12 else 0
    outer, indexed = shape[:batch] + c.shape(0, 2), shape[batch : c.between(batch + 1, len(shape))]
    return c(op, c.operand(shape), np.stack([_indices(c, size, outer) for size in indexed], -1), batch_dims=batch)


def _reduction(c):
    return c.pick(None, None, None, "none", "add", *["mul", "max", "min"] * (c.opset >= 18))


@maker("ScatterND")
def scatter_nd(c, op):
    shape, outer = c.shape(), c.shape(1, 2, 2)
    depth = c.between(1, len(shape))
    indices = np.stack([_indices(c, size, outer) for size in shape[:depth]], -1)
    return c(op, c.either(shape), indices, c.operand(outer + shape[depth:]), reduction=_reduction(c))


@maker("ScatterElements Scatter")
def scatter_elements(c, op):
    shape = c.shape(1, 3)
    axis, written = c.maybe(c.axis(len(shape))), c.between(1, shape)
    indices = _indices(c, shape[axis or 0], written)
    return c(op, c.either(shape), indices, c.operand(written), axis=axis, reduction=_reduction(c))


@maker("ArrayFeatureExtractor")
def array_feature_extractor(c, op):
    shape = c.shape(1, 3)
    return c(op, c.operand(shape), c.rng.integers(0, shape[-1], c.shape(0, 2)))


@maker("Where")
def where(c, op):
    shape = c.shape()
    chosen = c.rng.random(c.broadcast(shape)) < 0.5
    if c.chance(0.4):
        chosen = c(c.pick("Less", "Greater"), c.operand(c.broadcast(shape)), c.either(()))
    return c(op, chosen, c.either(c.broadcast(shape)), c.either(c.broadcast(shape)))


@maker("Trilu")
def trilu(c, op):
    return c(op, c.operand(c.shape(2)), k=c.maybe(c.between(-4, 4)), upper=c.flag())


@maker("Slice")
def slice_(c, op):
    shape = c.shape(1, 3, 6)
    axes = c.maybe(c.axes(len(shape)), 0.8)
    count = len(axes) if axes else c.between(1, len(shape))
    steps = c.maybe([c.pick(1, 2, 3, -1, -1, -2, c.pick(*FAR)) for _ in range(count)]) if c.opset >= 10 else None
    ends = [[c.pick(*FAR) if c.chance(0.3) else c.between(-7, 7) for _ in range(2)] for _ in range(count)]
    if c.chance(0.8):  # so that few results are empty
        for pair, axis, step in zip(ends, axes or range(count), steps or [1] * count, strict=True):
            pair.sort(key=lambda end, size=shape[axis]: end + size * (end < 0), reverse=step < 0)
    starts, ends = map(list, zip(*ends, strict=True))
    return c(op, c.operand(shape), starts=starts, ends=ends, axes=axes, steps=steps)


@maker("Split")
def split(c, op):
    shape, sizes = c.shape(1, 3), c.between(0, 3, c.between(1, 4))
    axis = c.maybe(c.axis(len(shape)))
    if c.chance():
        return c(op, c.operand(_changed(shape, axis or 0, sum(sizes))), axis=axis, split=sizes, outputs=len(sizes))
    length = 2 * len(sizes) + c.between(0, 3) * (c.opset >= 18)
    return c(op, c.operand(_changed(shape, axis or 0, length)), axis=axis, num_outputs=len(sizes), outputs=len(sizes))


@maker("Pad")
def pad(c, op):
    shape, filler = c.between(2, 5, c.between(1, 3)), c.number()
    axes = c.maybe(c.axes(len(shape))) if c.opset >= 18 else None
    pads = c.between(c.pick(0, -1, -2), c.pick(1, 2, 6), 2 * len(axes or shape))
    mode = c.pick(None, "constant", "edge", "reflect", "wrap")
    return c(op, c.operand(shape), pads=pads, axes=axes, mode=mode, value=filler, constant_value=filler)


@maker("DepthToSpace SpaceToDepth")
def blocks(c, op):
    (n, channels, h, w), b = c.between(1, 2, 4), c.between(1, 3)
    shape = [n, channels * b * b, h, w] if op == "DepthToSpace" else [n, channels, h * b, w * b]
    return c(op, c.operand(shape), blocksize=b, mode=c.pick(None, "DCR", "CRD"))


@maker("Shape Size")
def shape_(c, op):
    return c(op, c.operand(c.shape()), start=c.maybe(c.between(-5, 2)), end=c.maybe(c.between(-2, 5)))


@maker("Constant")
def constant(c, op):
    forms = {"value": numpy_helper.from_array(c.weights(c.shape(0)).astype(c.dtype))}
    if c.opset >= 12:
        forms |= {"value_float": 0.3, "value_floats": c.weights([3]), "value_int": -7, "value_ints": c.shape()}
    name = c.pick(*forms)
    return c(op, **{name: forms[name]})


@maker("ConstantOfShape")
def constant_of_shape(c, op):
    value = numpy_helper.from_array(c.weights([1]).astype(c.pick(np.float32, np.int64, bool)))
    return c(op, input=c.shape(0), value=c.maybe(value))


@maker("Range")
def range_(c, op):
    start, count, delta = c.between(-9, 9), c.between(1, 9), c.pick(1, 2, -3, 0.1, 0.3, -0.7)
    limit = start + count * delta + c.pick(0, 0, int(math.copysign(1, delta)))
    return c(op, *np.array([start, limit, delta]))

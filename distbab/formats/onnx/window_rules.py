"""Convolutions, pools and reductions: each output is a sum or a maximum over a window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from distbab.formats.onnx.convolutions import convolved, is_small_convolution
from distbab.formats.onnx.rules import Node, Outputs, Unreadable, rule
from distbab.formats.onnx.tensor import (
    Tensor,
    Value,
    add,
    check_size,
    combine,
    for_reuse,
    item_count,
    join,
    maximum,
    part,
    positions,
    relu,
    scale,
    subtract,
    take,
)
from distbab.problem.errors import InputError

PADDING, BEYOND = -1, -2  # taps on the padding, and those that `ceil_mode` puts past it
_WINDOW = "auto_pad=NOTSET|VALID|SAME_UPPER|SAME_LOWER dilations kernel_shape pads strides"
REDUCTION = "axes keepdims? noop_with_empty_axes?"


@rule("Conv", f"{_WINDOW} group", inputs=3)
def conv(node: Node) -> Value:
    weights = node.constant(1)
    return _convolve(node, _sliding_taps(node, weights.shape[2:]), weights)


@rule("ConvTranspose", f"{_WINDOW} group output_padding output_shape", inputs=3)
def conv_transpose(node: Node) -> Value:
    weights, groups = node.constant(1), node.get("group", 1)
    sizes, kernel = node[0].shape[2:], weights.shape[2:]
    per_axis, phases = [], np.zeros((), int)
    for axis, (size, width) in enumerate(zip(sizes, kernel, strict=True)):
        stride, dilation, before, after = _geometry(node, axis)
        extra = node.get("output_padding", [0] * len(sizes))[axis]
        full = stride * (size - 1) + (width - 1) * dilation + 1 + extra
        mode, wanted = node.get("auto_pad", "NOTSET"), node.get("output_shape")
        length = full - before - after
        if wanted or mode.startswith("SAME"):
            length = wanted[axis - len(sizes)] if wanted else min(size * stride, full)
            cut = max(full - length, 0)
            before = cut // 2 if mode == "SAME_UPPER" else cut - cut // 2
        check_size(length * width)
        spot, remainder = np.divmod(np.arange(length)[:, None] + before - dilation * np.arange(width), stride)
        per_axis.append(np.where((remainder == 0) & (spot >= 0) & (spot < size), spot, PADDING))
        phases = np.add.outer(phases * min(stride, length), np.arange(length) % stride)
    by_output = weights.reshape(groups, -1, *weights.shape[1:]).swapaxes(1, 2)
    return _convolve(node, _all_axes(per_axis, sizes), by_output.reshape(-1, *by_output.shape[2:]), phases)


@rule("AveragePool", f"{_WINDOW} ceil_mode? count_include_pad?")
def average_pool(node: Node) -> Value:
    taps = _sliding_taps(node, node.get("kernel_shape"), pooling=True, averaging=True)
    counted = taps != BEYOND if node.get("count_include_pad") else taps >= 0
    return combine(node[0], _per_channel(node[0], taps), 1 / counted.sum(-1, keepdims=True), roundings=1)


@rule("MaxPool", f"{_WINDOW} ceil_mode? storage_order?", outputs=2)
def max_pool(node: Node) -> Outputs:
    taps = _sliding_taps(node, node.get("kernel_shape"), pooling=True)
    if (taps.max(-1) < 0).any():
        raise InputError("a window lies wholly on the padding")
    # Repeating one of a window's items does not change its maximum.
    taps = np.where(taps < 0, taps.max(-1, keepdims=True), taps)
    return [
        _window_maximum(node[0], _per_channel(node[0], taps)),
        Unreadable("the place of a maximum is not piecewise linear"),
    ]


def _window_sum(value: Value, index: np.ndarray) -> Value:
    return combine(value, index, np.ones(1, int))


def _window_mean(value: Value, index: np.ndarray) -> Value:
    return combine(value, index, np.array([1 / index.shape[-1]]), roundings=1)


def _window_maximum(value: Value, index: np.ndarray) -> Value:
    """A knock-out tournament: `k` items take log2(k) layers."""
    items = take(for_reuse(value), index)
    while (count := items.shape[-1]) > 1:
        paired = count - count % 2
        left, right, bye = (part(items, (..., which)) for which in np.s_[0:paired:2, 1:paired:2, paired:])
        items = join([maximum(left, right), bye], -1)
    return items.reshape(items.shape[:-1])


def _window_minimum(value: Value, index: np.ndarray) -> Value:
    return scale(_window_maximum(scale(value, -1), index), -1)


def _window_one_norm(value: Value, index: np.ndarray) -> Value:
    value = for_reuse(value)
    return _window_sum(subtract(scale(relu(value), 2), value), index)


def reduce_axes(over: Callable[[Value, np.ndarray], Value], node: Node, spatial: bool = False) -> Value:
    value = node[0]
    axes = range(2, value.ndim) if spatial else node.get("axes", position=1)
    if not axes:
        axes = [] if node.get("noop_with_empty_axes") else range(value.ndim)
    axes = sorted({axis % value.ndim for axis in axes})
    index = np.moveaxis(positions(value.shape), axes, range(-len(axes), 0))
    result = over(value, index.reshape(*index.shape[: value.ndim - len(axes)], -1))
    if not node.get("keepdims", 1):
        return result
    return result.reshape([1 if axis in axes else size for axis, size in enumerate(value.shape)])


rule("ReduceSum", REDUCTION, inputs=2)(partial(reduce_axes, _window_sum))
rule("ReduceMean", REDUCTION, inputs=2)(partial(reduce_axes, _window_mean))
rule("ReduceMax", REDUCTION, inputs=2)(partial(reduce_axes, _window_maximum))
rule("ReduceMin", REDUCTION, inputs=2)(partial(reduce_axes, _window_minimum))
rule("ReduceL1", REDUCTION, inputs=2)(partial(reduce_axes, _window_one_norm))
rule("GlobalAveragePool")(partial(reduce_axes, _window_mean, spatial=True))
rule("GlobalMaxPool")(partial(reduce_axes, _window_maximum, spatial=True))


def _geometry(node: Node, axis: int) -> tuple[int, int, int, int]:
    """The stride, the dilation, and the padding before and after, along one spatial axis."""
    rank = node[0].ndim - 2
    explicit = node.get("auto_pad", "NOTSET") == "NOTSET"
    pads = (explicit and node.get("pads")) or [0] * 2 * rank
    strides, dilations = (node.get(name) or [1] * rank for name in ("strides", "dilations"))
    return strides[axis], dilations[axis], pads[axis], pads[axis + rank]


def _sliding_taps(node: Node, kernel: Sequence[int], pooling: bool = False, averaging: bool = False) -> np.ndarray:
    """Shape (*output positions, taps): where in one channel each tap of each window lies."""
    sizes, mode = node[0].shape[2:], node.get("auto_pad", "NOTSET")
    per_axis = []
    for axis, (size, width) in enumerate(zip(sizes, kernel, strict=True)):
        stride, dilation, before, after = _geometry(node, axis)
        reach = (width - 1) * dilation + 1
        if mode.startswith("SAME"):
            last_start = (-(-size // stride) - 1) * stride
            # onnxruntime leaves a pool's dilation out of the padding. If that is negative it crops, a Conv by less.
            total = last_start + (width if pooling else reach) - size
            before = int((total + (mode == "SAME_LOWER") + (total < 0 and not pooling)) / 2)
            after = total - before
        length, left_over = divmod(size + before + after - reach + stride, stride)
        if node.get("ceil_mode") and left_over and length * stride < size + before:
            length += 1
        if length <= 0:
            raise InputError("its window is larger than its padded input")
        node.remarks.unspecified_shape |= mode.startswith("SAME") and length != -(-size // stride)
        check_size(length * width)
        spot = stride * np.arange(length)[:, None] - before + dilation * np.arange(width)
        inside = np.where((spot >= 0) & (spot < size), spot, PADDING)
        per_axis.append(np.where(spot >= size + after, BEYOND, inside) if averaging else inside)
    return _all_axes(per_axis, sizes)


def _all_axes(per_axis: list[np.ndarray], sizes: tuple[int, ...]) -> np.ndarray:
    """Join each axis's (positions, taps) table into one over flat positions."""
    rank = len(sizes)
    check_size(item_count(table.size for table in per_axis))
    flat = outside = np.zeros((), np.int32)
    for axis, table in enumerate(per_axis):
        spot = np.expand_dims(table, [i for i in range(2 * rank) if i % rank != axis])
        flat, outside = flat * sizes[axis] + spot, np.minimum(outside, spot)
    taps = np.where(outside < 0, outside, flat).astype(np.int32)
    return taps.reshape(*taps.shape[:rank], -1)


def _per_channel(value: Value, taps: np.ndarray) -> np.ndarray:
    """Shape (batch, channels, *output positions, taps): positions in `value`, or -1."""
    first = positions(value.shape[:2]) * item_count(value.shape[2:])
    check_size(first.size * taps.size)
    return np.where(taps < 0, -1, first.reshape(first.shape + (1,) * taps.ndim) + taps)


def _convolve(node: Node, taps: np.ndarray, weights: np.ndarray, phases: np.ndarray | None = None) -> Value:
    """Output positions with the same number in `phases` use the same few taps."""
    (batch, channels), groups = node[0].shape[:2], node.get("group", 1)
    if weights.shape[1] * groups != channels:
        raise InputError(f"its weights are for {weights.shape[1] * groups} channels, not {channels}")
    value, shape = node[0], (batch, len(weights), *taps.shape[:-1])
    if isinstance(value, Tensor) and not is_small_convolution(
        batch * taps.size * weights.shape[1] * len(weights), groups
    ):
        result: Value = convolved(value, taps, weights, groups, phases)
    else:
        index = _per_channel(value, taps).reshape(batch, groups, channels // groups, -1, taps.shape[-1])
        index = index.swapaxes(2, 3).reshape(batch, groups, 1, index.shape[3], -1)
        result = combine(value, index, weights.reshape(groups, len(weights) // groups, 1, -1)).reshape(shape)
    bias = node.optional(2)
    return result if bias is None else add(result, bias.reshape((-1,) + (1,) * (taps.ndim - 1)))

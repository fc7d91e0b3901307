"""Convolutions, pools and resizing."""

import numpy as np

from operators.case import Exactly, maker


def _window(c, rank):
    kernel = c.between(1, 3, rank)
    options = {
        "strides": c.maybe(c.between(1, c.pick(3, 3, 6), rank)),
        "dilations": c.maybe(c.between(1, 3, rank), 0.4),
    }
    if c.chance(0.4):
        return kernel, options | {"auto_pad": c.pick("SAME_UPPER", "SAME_LOWER", "VALID")}
    pads = c.maybe(c.between(0, np.tile(kernel, 2) - c.pick(0, 1, 1, 1)), 0.8)
    return kernel, options | {"auto_pad": c.maybe("NOTSET", 0.2), "pads": pads}


def _image(c, rank, channels):
    image = c.operand([c.pick(1, 1, 2), channels, *c.between(2, (9, 7, 5)[rank - 1], rank)])
    if c.chance(0.2):  # onnxruntime may fuse a Pad with the node after it
        return c("Pad", image, pads=[0, 0, *c.between(0, 1, rank), 0, 0, *c.between(0, 1, rank)])
    return image


@maker("Conv ConvTranspose")
def conv(c, op):
    rank, groups, (inputs, outputs) = c.pick(1, 1, 2, 2, 3), c.pick(1, 1, 2, 3), c.between(1, 2, 2)
    kernel, options = _window(c, rank)
    shape = [groups * outputs, inputs] if op == "Conv" else [groups * inputs, outputs]
    options |= {
        "group": groups if groups > 1 else c.maybe(1),
        "kernel_shape": c.maybe(kernel),
        "output_padding": c.maybe(c.between(0, np.array(options["strides"] or [1] * rank) - 1), 0.4),
        "output_shape": c.maybe(c.between(2, 12, rank), 0.25),
        "B": c.maybe(c.pick(c.weights, c.either)([groups * outputs])),
    }
    return c(op, _image(c, rank, groups * inputs), c.weights(shape + kernel), **options)


@maker("AveragePool MaxPool LpPool")
def pool(c, op):
    rank = c.pick(1, 1, 2, 2, 3)
    kernel, options = _window(c, rank)
    options |= {name: c.flag() for name in ("ceil_mode", "count_include_pad", "storage_order")}
    outputs = 1 + (op == "MaxPool" and c.chance(0.2))
    image = _image(c, rank, c.pick(1, 2, 16 if rank == 2 else 1))  # 16 channels get another memory layout
    return c(op, image, kernel_shape=kernel, p=c.maybe(c.between(1, 3)), outputs=outputs, **options)


@maker("GlobalAveragePool GlobalMaxPool GlobalLpPool")
def global_pool(c, op):
    return c(op, c.operand(c.shape(3, 5, 3)), p=c.maybe(c.between(1, 3)))


_TRANSFORMATIONS = "half_pixel half_pixel_symmetric pytorch_half_pixel align_corners asymmetric tf_half_pixel_for_nn"


@maker("Resize Upsample")
def resize(c, op):
    leading = c.pick([], [1, 2], [1, 2], [2])
    sizes = c.between(1, 10, 2 if leading != [2] else 3)
    choices = [1, 1.2, 1.5, 1.7, 2, 7 / 3, 3, c.rng.uniform(1, 3)] + [0.3, 0.5, 0.6, 0.8, 0.9] * (op == "Resize")
    axes = c.maybe(list(range(len(leading), len(leading + sizes))), 0.3) if c.opset >= 18 else None
    kept = [] if axes else leading
    scales = [1.0] * len(kept) + [float(c.pick(*choices)) for _ in sizes]
    options = {
        "mode": c.pick(None, *["nearest", "linear"] * 6, "cubic"),
        "coordinate_transformation_mode": c.pick(None, *_TRANSFORMATIONS.split()),
        "nearest_mode": c.pick(None, "floor", "ceil", "round_prefer_floor", "round_prefer_ceil"),
        "axes": axes and [axis - len(leading + sizes) * c.chance(0.3) for axis in axes],
        "antialias": c.maybe(c.flag(), 0.1),
        "exclude_outside": c.maybe(c.flag(), 0.1),
        "extrapolation_value": c.maybe(c.number(), 0.2),
        "keep_aspect_ratio_policy": c.maybe(c.pick("stretch", "not_larger", "not_smaller"), 0.1),
        "roi": Exactly([], np.float32) if c.opset < 13 else None,
    }
    if c.opset >= 11 and c.chance(0.4):
        options |= {"scales": options["roi"], "sizes": kept + c.between(1, 12, len(sizes))}
    else:
        options["scales"] = scales if c.opset < 9 else Exactly(scales, np.float32)
    return c(op, c.operand(leading + sizes), **options)

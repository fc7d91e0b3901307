"""Peak memory on a convolutional network of 57,000 ReLUs, as the region grows.

python benchmarks/large_network.py [RADIUS ...]
"""

from __future__ import annotations

import instances  # noqa: F401  isort: skip

import resource
import sys
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

import distbab

CONVOLUTIONS = (3, 32, 3, 1), (32, 32, 4, 2), (32, 48, 3, 1), (48, 64, 4, 2)  # channels in and out, kernel, stride


def network() -> Any:
    rng, nodes, value = np.random.default_rng(0), [], "x"
    weights: list[TensorProto] = []

    def weight(*shape: int) -> str:
        values = rng.normal(size=shape) / np.sqrt(np.prod(shape[1:]))
        weights.append(numpy_helper.from_array(values.astype(np.float32), f"w{len(weights)}"))
        return f"w{len(weights) - 1}"

    for k, (given, made, size, stride) in enumerate(CONVOLUTIONS):
        window = weight(made, given, size, size)
        nodes.append(helper.make_node("Conv", [value, window], [f"z{k}"], strides=[stride] * 2, pads=[1] * 4))
        nodes.append(helper.make_node("Relu", [f"z{k}"], [value := f"y{k}"]))
    nodes.append(helper.make_node("Flatten", [value], ["flat"]))
    nodes.append(helper.make_node("Gemm", ["flat", weight(1, 64 * 8 * 8)], ["y"], transB=1))
    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in (("x", [1, 3, 32, 32]), ("y", [1, 1])))
    graph = helper.make_graph(nodes, "large", [x], [y], weights)
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])


def main() -> None:
    model, image = network(), np.random.default_rng(1).normal(size=3 * 32 * 32)
    for radius in map(float, sys.argv[1:] or ["0.002", "0.02", "0.2"]):
        prop = distbab.Property.ball(image, radius).outputs_satisfy([[1]], [0.5 + 20 * radius])
        result = distbab.verify(model, prop, timeout=60, track=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"radius {radius}: {result.verdict} in {result.seconds:.1f} s, peak {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    main()

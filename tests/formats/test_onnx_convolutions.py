"""Convolutions that are kept give the very network that expanding them gives."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from builders import GraphBuilder
from onnx import TensorProto, helper, numpy_helper
from operators.judge import FAULTS, judge

from distbab import Property, verify
from distbab.formats.onnx import proto, tensor
from distbab.formats.onnx.rules import RULES
from distbab.formats.onnx.window_rules import conv
from distbab.formats.sources import load_model
from distbab.plan.fingerprint import network_digest
from distbab.problem.errors import InputError


class Graph:
    """Of random nodes on images of 4 channels and 4 by 4 pixels, each reading any earlier ones."""

    def __init__(self, seed):
        self.random, self.nodes, self.weights = np.random.default_rng(seed), [], []
        self.images, self.is_curved = ["x"], seed % 3 == 0
        for _ in range(self.random.integers(3, 10)):
            self.images.append(self.step() if self.nodes else self.convolution("x"))

    def node(self, operator, *inputs, **attributes):
        names = [item if isinstance(item, str) else self.constant(np.asarray(item)) for item in inputs]
        self.nodes.append(helper.make_node(operator, names, [f"n{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def constant(self, array):
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def numbers(self, *shape):
        values = self.random.normal(size=shape) / 2 * (self.random.random(shape) < self.random.choice([1, 1, 0.7, 0.1]))
        return [values, values, np.abs(values), np.rint(2 * values)][self.random.integers(4)]

    def convolution(self, x):
        groups, kernel = int(self.random.choice([1, 1, 2, 4])), int(self.random.choice([1, 3]))
        weights, bias = self.numbers(4, 4 // groups, kernel, kernel), [self.numbers(4)] * self.random.integers(2)
        if self.random.random() < 0.7:
            return self.node("Conv", x, weights, *bias, group=groups, pads=[kernel // 2] * 4)
        geometry = {"group": groups, "pads": [kernel // 2] * 4, "strides": [2, 2]}
        small = self.node("Conv", x, weights, **geometry)
        return self.node("ConvTranspose", small, weights, *bias, output_padding=[1, 1], **geometry)

    def energy(self, x):
        return self.node("Conv", self.node("Relu", x), np.abs(self.numbers(4, 4, 3, 3)), pads=[1] * 4)

    def step(self):
        x, other, node, numbers = self.images[-1], str(self.random.choice(self.images)), self.node, self.numbers
        pair = [x, other][:: self.random.choice([1, -1])]
        steps = [
            *[lambda: self.convolution(x), lambda: node("Add", *pair), lambda: node("Relu", x)] * 2,
            lambda: node("Sum", other, self.convolution(x), str(self.random.choice(self.images))),
            lambda: node("Sub", self.convolution(other), x),
            lambda: node("BatchNormalization", x, numbers(4), numbers(4), numbers(4), 1 + np.abs(numbers(4))),
            lambda: node("Mul", x, numbers(4, 1, 1)),
            lambda: node("Mul", x, numbers(4, 4)),
            lambda: node("Transpose", x, perm=[0, 3, 1, 2]),
            lambda: node("Gather", node("Concat", *pair, axis=1), self.random.integers(8, size=4), axis=1),
            lambda: node("Pad", node("Slice", x, [1], [4], [2]), [0, 0, 0, 0, 0, 0, 1, 0]),
            lambda: node("Expand", node("Slice", x, [1, 1], [2, 2], [2, 3]), [1, 4, 4, 4]),
            lambda: node("MaxPool", x, kernel_shape=[2, 2], pads=[0, 0, 1, 1]),
            lambda: node("LeakyRelu", x),
        ]
        if self.is_curved:
            steps += [lambda: node("Tanh", x), lambda: node("Mul", *pair), lambda: node("Sigmoid", x)] * 2
            steps += [lambda: node("Sqrt", node("Abs", x)), lambda: node("Sqrt", self.energy(x))]
        return steps[self.random.integers(len(steps))]()

    def model(self):
        ends = (("x", [1, 4, 4, 4]), (self.images[-1], None))
        ports = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)] for name, shape in ends)
        graph = helper.make_graph(self.nodes, "g", *ports, self.weights)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def networks(seed, small, monkeypatch):
    monkeypatch.setattr(tensor, "SMALL_CONVOLUTION", small)
    model = load_model(Graph(seed).model())
    return [model.network, *(view.network for view in model.views)]


def check_promises(layer):
    for part in layer.convolutions:
        assert (np.diff(part.rows) > 0).all() and part.filters.dtype == np.float64
        assert {array.dtype for array in part[1:]} == {np.dtype(np.int32)}
        assert len(set(zip(part.filter_of, part.window_of, strict=True))) == len(part.rows)
    all_taps = tuple(part._replace(filters=np.ones_like(part.filters)) for part in layer.convolutions)
    rows = replace(layer, convolutions=all_taps).expanded(np.arange(len(layer.bias)))
    assert len(set(zip(rows.row_of_entry, rows.columns, strict=True))) == len(rows.columns)


def compare(seed, monkeypatch):
    """Says whether a convolution was kept."""
    kept, expanded = networks(seed, 0, monkeypatch), networks(seed, np.inf, monkeypatch)
    for ours, reference in zip(kept, expanded, strict=True):
        assert not any(layer.convolutions for layer in reference.layers)
        assert network_digest(ours, expanded=True) == network_digest(reference), seed
        for layer in ours.layers:
            check_promises(layer)
    return any(layer.convolutions for layer in kept[0].layers)


def test_kept_convolutions_give_the_same_layers_and_digest(monkeypatch):
    assert sum(compare(seed, monkeypatch) for seed in range(60)) > 40


@pytest.mark.parametrize("operator", ["Conv", "ConvTranspose"])
def test_kept_convolutions_agree_with_onnxruntime(operator, monkeypatch):
    monkeypatch.setattr(tensor, "SMALL_CONVOLUTION", 0)
    assert not {seed: result for seed in range(25) if (result := judge(operator, seed))[0] in FAULTS}


def test_a_block_with_a_stride_a_batch_norm_and_a_shortcut_expands_nothing(monkeypatch):
    monkeypatch.setattr(tensor, "SMALL_CONVOLUTION", 0)
    graph, ones = Graph(1), np.ones(4)
    graph.nodes, graph.weights = [], []
    wide = graph.node("Relu", graph.node("ConvTranspose", "x", np.ones((4, 4, 4, 4)), strides=[2, 2], pads=[1] * 4))
    narrow = graph.node("Conv", wide, np.ones((4, 4, 3, 3)), strides=[2, 2], pads=[1] * 4)
    scaled = graph.node("BatchNormalization", narrow, np.arange(1.0, 5), 0 * ones, ones, 3 * ones)
    graph.images.append(graph.node("Add", scaled, "x"))
    first, last = load_model(graph.model()).network.layers
    assert [part.filters.shape for part in first.convolutions] == [(4, 16)] * 4 and not len(first.matrix.values)
    assert len(last.convolutions) == 1 and (last.matrix.counts == 1).all()


@pytest.mark.parametrize("shortcut", ["Slice", "Conv"])
@pytest.mark.parametrize("limit, verdict", [(0.65, "sat"), (0.75, "unsat")])
def test_a_shortcut_from_a_channel_on_which_a_convolution_is_zero(shortcut, limit, verdict, monkeypatch):
    """The maximum is 9 * 0.1 + 1 - 1.2."""
    monkeypatch.setattr(tensor, "SMALL_CONVOLUTION", 0)
    g, (on_first, on_second) = GraphBuilder([1, 2, 3, 3]), np.zeros((2, 1, 2, 3, 3))
    on_first[0, 0], on_second[0, 1, 1, 1] = 0.1, 1
    image = g("Relu", "x")
    second = g("Slice", image, [1], [2], [1]) if shortcut == "Slice" else g("Conv", image, on_second, pads=[1] * 4)
    total = g("Add", g("Conv", image, on_first, pads=[1] * 4), second)
    g("Slice", g("Relu", g("Sub", total, 1.2)), [1, 1], [2, 2], [2, 3])
    for layer in load_model(g.model()).network.layers:
        check_promises(layer)
    prop = Property.box(-np.ones(18), np.ones(18)).outputs_satisfy([[1]], [limit])
    assert verify(g.model(), prop, attack=False, workers=1, timeout=120).verdict == verdict


def test_large_weights_are_compared_with_onnxruntime_also_by_a_copy_of_the_model(monkeypatch):
    monkeypatch.setattr(proto, "_LARGE_TENSOR", 1)
    box = Property.box(-np.ones(64), np.ones(64))
    model = pickle.loads(pickle.dumps(load_model(Graph(4).model())))
    model.fitted(box)
    monkeypatch.setitem(RULES, "Conv", RULES["Conv"]._replace(read=lambda node: tensor.scale(conv(node), 2)))
    with pytest.raises(InputError, match="disagree"):
        load_model(Graph(4).model())

"""One small ReLU network behind several ports, an embedding or a fixed batch."""

import numpy as np
from builders import GraphBuilder
from onnx import TensorProto, helper
from oracles import exact_maximum, random_layers

RNG = np.random.default_rng(0)
LAYERS = [(w.astype("f4"), b.astype("f4")) for w, b in random_layers(RNG, [4, 6, 3])]
TABLE = RNG.normal(size=(5, 2)).astype("f4")


class Graph(GraphBuilder):
    """Each port is a shape, or a shape and a type."""

    def __init__(self, **ports):
        super().__init__([1])
        self.ports = {name: port if isinstance(port, tuple) else (port, "f4") for name, port in ports.items()}

    def dense(self, value, layers=LAYERS):
        for index, (weights, bias) in enumerate(layers):
            self.hidden = value = self("Relu", value) if index else value
            value = self("Add", self("MatMul", value, weights.T), bias)
        return value

    def columns(self, value, start, stop):
        return self("Slice", value, [start], [stop], [1])

    def model(self, *outputs):
        model = super().model(*outputs)
        del model.graph.input[:]
        for name, (shape, dtype) in self.ports.items():
            code = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
            model.graph.input.append(helper.make_tensor_value_info(name, code, shape))
        return model


def maximum_of(lower, upper, row, layers=LAYERS):
    return exact_maximum(layers, np.array(lower, float), np.array(upper, float), row)


def embedding(kind, batch=1):
    """The first input picks a row of the table, and two more vary."""
    if kind == "cast":
        graph = Graph(x=[batch, 3])
        index, rest = graph("Cast", graph.columns("x", 0, 1), to=TensorProto.INT64), graph.columns("x", 1, 3)
    elif kind == "wrapped":  # as Keras treats a negative index
        graph = Graph(index=[batch, 1], x=[batch, 2])
        index, rest = graph("Cast", "index", to=TensorProto.INT32), "x"
        index = graph("Where", graph("Less", index, np.int32(0)), graph("Add", index, np.int32(5)), index)
    else:
        graph, index, rest = Graph(index=([batch, 1], kind), x=[batch, 2]), "index", "x"
    graph.dense(graph("Concat", graph("Flatten", graph("Gather", TABLE, index)), rest, axis=1))
    return graph.model()


def batch_of(size, last=lambda graph, scores: scores):
    graph = Graph(state=[size, 3], action=[size, 1])
    return graph.model(last(graph, graph.dense(graph("Concat", "state", "action", axis=1))))

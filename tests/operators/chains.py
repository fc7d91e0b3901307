"""Deep graphs of badly scaled blocks, which the comparison at load must accept however they round."""

import numpy as np
from builders import GraphBuilder
from onnx import ValueInfoProto, helper

from distbab.formats.sources import load_model
from distbab.problem.errors import InputError
from distbab.problem.property import Property

WIDTH = 6
_PLAIN = "Relu Relu Relu Abs Sigmoid Tanh Erf Exp Log Sqrt Reciprocal Sin Cos Tan Atan Softplus Elu Selu Mish"
_PLAIN += " Gelu HardSwish HardSigmoid Sign Floor Ceil Round Softmax LogSoftmax Hardmax Sinh Cosh Celu LpNormalization"


def _size(r):
    return 10.0 ** r.choice([0, 0, 0, 1, 2, 4, -1, -3])


def _quantised(g, x, r):
    grid = np.array(r.uniform(0.01, 0.1)), np.array(r.integers(100), np.uint8)
    x = g("Neg", x)  # onnxruntime joins two grids that follow each other, and is then rightly refused
    return g("DequantizeLinear", g("QuantizeLinear", x, *grid), *grid)


def _recurrent(g, x, r):
    operator, gates = [("RNN", 1), ("GRU", 3), ("LSTM", 4)][r.integers(3)]
    weights = (r.normal(size=(1, gates * WIDTH, WIDTH)) for _ in range(2))
    return g("Reshape", g(operator, g("Unsqueeze", x, [1]), *weights, hidden_size=WIDTH), [-1, WIDTH])


def _branch(g, x, r):
    name = f"{x}_{len(g.nodes)}"
    nodes = [helper.make_node("Relu", [x], [name + "a"]), helper.make_node("Cos", [name + "a"], [name])]
    body = helper.make_graph(nodes, name, [], [ValueInfoProto(name=name)])
    return g("If", True, then_branch=body, else_branch=body)


def _masked(g, x, r):
    mask = np.where(np.tri(3), 0, r.choice([-np.inf, -1e4, np.finfo(g.dtype).min]))
    return g("MatMul", g("Softmax", g("Add", g("MatMul", x, g("Transpose", x)), mask)), x)


_BLOCKS = [
    *[lambda g, x, r: g("Gemm", x, r.normal(size=(WIDTH, WIDTH)) * _size(r), r.normal(size=WIDTH) * _size(r))] * 4,
    *[lambda g, x, r: g(str(r.choice(_PLAIN.split())), x)] * 12,
    lambda g, x, r: g("Add", x, np.array(r.normal() * _size(r))),
    lambda g, x, r: g("Mul", x, r.normal(size=WIDTH) * _size(r)),
    lambda g, x, r: g("Pow", x, np.array(r.choice([2, 3, 4, -1, -2, 0.5, 1.5]))),
    lambda g, x, r: g("LayerNormalization", x, r.normal(size=WIDTH), r.normal(size=WIDTH)),
    lambda g, x, r: g("Squeeze", g("InstanceNormalization", g("Unsqueeze", x, [0]), *r.normal(size=(2, 3))), [0]),
    lambda g, x, r: g("BatchNormalization", x, *r.normal(size=(3, WIDTH)) * _size(r), r.uniform(0, 2, WIDTH)),
    lambda g, x, r: g("Sub", x, g(str(r.choice(["ReduceMean", "ReduceMax", "ReduceL2", "ReduceLogSumExp"])), x, [1])),
    lambda g, x, r: g("Clip", x, np.array(-_size(r)), np.array(_size(r))),
    lambda g, x, r: g("Cast", g("Cast", x, to=int(r.choice([7, 9, 10, 11]))), to=_code(g)),
    lambda g, x, r: g("Cast", g("Add", g("ArgMax", x, axis=1), np.arange(WIDTH)), to=_code(g)),
    _quantised,
    _recurrent,
    _branch,
    _masked,
]
_JOINS = [
    lambda g, a, b, r: g(str(r.choice(["Add", "Sub", "Mul", "Mul", "Div", "Max"])), a, b),
    lambda g, a, b, r: g("Where", g(str(r.choice(["Greater", "LessOrEqual", "Equal"])), a, b), a, g("Neg", b)),
]


def _code(graph):
    return helper.np_dtype_to_tensor_dtype(graph.dtype)


def chain(seed):
    """A model, and a region for it."""
    r = np.random.default_rng(seed)
    graph, values = GraphBuilder([3, WIDTH], 21, [np.float32, np.float16, np.float64][max(r.integers(-6, 3), 0)]), ["x"]
    for _ in range(r.integers(2, 10)):
        if r.random() < 0.2:
            other = _BLOCKS[r.integers(len(_BLOCKS))](graph, values[r.integers(len(values))], r)
            values.append(_JOINS[int(r.random() < 0.3)](graph, values[-1], other, r))
        else:
            values.append(_BLOCKS[r.integers(len(_BLOCKS))](graph, values[-1], r))
    middle, radius = r.normal(size=3 * WIDTH).round(r.integers(3)) * _size(r), r.choice([0, 1e-3, 1]) * _size(r)
    return graph.model(), Property.box(middle - radius, middle + radius)


def false_refusal(seed):
    """What the comparison has against the chain. A rule or onnxruntime itself may refuse it."""
    with np.errstate(over="ignore"):
        model, prop = chain(seed)
    try:
        load_model(model).fitted(prop)
    except InputError as error:
        return str(error) * ("disagree" in str(error))
    return ""

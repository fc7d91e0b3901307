"""An oracle for `--rounding float32`: an ONNX interpreter that rounds each operation, and adds in any order."""

from itertools import product

import numpy as np
from builders import GraphBuilder, inline_workers
from onnx import helper, numpy_helper

from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.formats.onnx.lowering import lower
from distbab.problem.model import Variant
from distbab.problem.property import Property

F = np.float32
ORDERS = {
    "forwards": lambda terms: terms,
    "backwards": lambda terms: terms[::-1],
    "largest first": lambda terms: sorted(terms, key=abs, reverse=True),
    "smallest first": lambda terms: sorted(terms, key=abs),
    "rising": sorted,
}


class Runtime:
    def __init__(self, order, flushes):
        self.order, self.flushes = ORDERS[order], flushes

    def __call__(self, model, x):
        values = {w.name: numpy_helper.to_array(w) for w in model.graph.initializer}
        values["x"] = np.asarray(x, float).astype(F).reshape(1, -1)
        with np.errstate(all="ignore"):
            for node in model.graph.node:
                attributes = {a.name: helper.get_attribute_value(a) for a in node.attribute}
                operands = (self.flush(values[name]) for name in node.input)
                values[node.output[0]] = self.flush(self.apply(node.op_type, *operands, **attributes))
        return values[model.graph.output[0].name].astype(float).ravel()

    def flush(self, a):
        return np.where(np.abs(a) < 2.0**-126, 0 * a, a) if self.flushes else a

    def total(self, terms):
        result = F(0)
        for term in self.order(list(self.flush(np.array(terms, F)))):
            result = self.flush(result + term)
        return result

    def apply(self, operator, a, *more, alpha=1.0, epsilon=1e-5):
        if operator in ("MatMul", "Gemm"):
            b, biases = more[0], np.broadcast_to(more[1] if more[1:] else F(0), more[0].shape[1:])
            return np.array([[self.total([*(a[0] * b[:, j]), bias]) for j, bias in enumerate(biases)]], F)
        if operator == "Sum":
            return np.array([[self.total(terms) for terms in np.array(np.broadcast_arrays(a, *more))[:, 0].T]], F)
        if operator == "ReduceSum":
            return np.array([[self.total(a[0])]], F)
        if operator == "BatchNormalization":
            gain, shift, centre, variance = more
            factor = self.flush(gain * (1 / np.sqrt(variance + F(epsilon))))
            if self.order is ORDERS["forwards"]:
                return self.flush(self.flush(a - centre) * factor) + shift
            return self.flush(a * factor) + self.flush(shift - self.flush(centre * factor))
        if operator == "LeakyRelu":
            return np.where(a < 0, a * F(alpha), a)
        if operator == "Relu":
            return np.fmax(a, F(0))  # which hides a NaN, as x86 does
        return {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide, "Max": np.maximum}[operator](
            a, *more
        )


RUNTIMES = [Runtime(*choice) for choice in product(ORDERS, (False, True))]


def badly_scaled_graph(seed, width=4):
    """A model whose constants span many orders of magnitude, and often cancel."""
    r, g, values = np.random.default_rng(seed), GraphBuilder([1, width]), ["x"]

    def numbers(*shape):
        return r.normal(size=shape) * 10.0 ** r.choice(
            [0, 0, 0, 0, 0, 3, 6, -3, -7, -20, -39], shape[: r.integers(3)][-1:]
        )

    blocks = [
        *[lambda x, _: g("Relu", x)] * 2,
        lambda x, _: g("MatMul", x, numbers(width, width)),
        lambda x, _: g("Gemm", x, numbers(width, width), numbers(width)),
        lambda x, _: g("Sub", g("Add", x, shift := numbers(width)), shift),
        lambda x, _: g("Div", g("Mul", x, factor := numbers(width) + 1e-9), factor),
        lambda x, _: g("Mul", x, numbers(width)),
        lambda x, _: g("Add", x, g("MatMul", numbers(1, width), numbers(width, width))),
        lambda x, _: g("BatchNormalization", x, *(numbers(width) for _ in range(3)), r.uniform(0, 2, width)),
        lambda x, _: g("LeakyRelu", x, alpha=float(r.normal())),
        lambda x, other: g("Add", x, g("ReduceSum", other)),
        lambda x, other: g("Sum", x, other, numbers(1, width)),
        *[lambda x, other: g(str(r.choice(["Add", "Sub", "Sub", "Max", "Mul"])), x, other)] * 3,
    ]
    for _ in range(r.integers(2, 7)):
        values.append(blocks[r.integers(len(blocks))](values[-1], values[r.integers(len(values))]))
    return g.model()


def enclosure(network, x):
    """What the first bounds allow each output to be at the one input `x`, or None if float32 may overflow."""
    bounds = NeuronBounds(network, Property.box(x, x).regions[0], inline_workers())
    bounds.propagate()
    if bounds.obstacle:
        return None
    low, high = bounds.lower[: bounds.size], bounds.upper[: bounds.size]
    values = np.maximum([low, high], bounds.floor[: bounds.size])
    values = np.array(bounds.nonlinear.value_ranges(low, high)) if bounds.nonlinear else values
    return values[:, network.outputs - network.input_size]


def float32_network(model):
    """Without the comparison at load, which takes most of the time."""
    return lower(model, Variant((model.graph.output[0].name,), rounding="float32")).network


def escapes(seed):
    """Whether some runtime's output of a `badly_scaled_graph` lies outside its bounds. None if it has none."""
    model, r = badly_scaled_graph(seed), np.random.default_rng(seed)
    x = r.normal(size=4) * 10.0 ** r.choice([0, 0, 4, -4, -38], 4)
    if (allowed := enclosure(float32_network(model), x)) is None:
        return None
    outputs = np.array([run(model, x) for run in RUNTIMES])
    return not ((allowed[0] <= outputs) & (outputs <= allowed[1])).all()

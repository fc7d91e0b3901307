"""A graph around one operator, whose operands come through a ReLU that is dead for small inputs."""

import functools
import math

import numpy as np
import onnx
from builders import GraphBuilder
from onnx import defs, helper

DEAD = 40  # inputs up to this size give 0
ML = "ai.onnx.ml"
MAKERS = {}


def maker(operators):
    """Declares a function of a case and an operator that adds the node, and returns its outputs."""

    def register(make):
        for operator in operators.split():
            MAKERS.setdefault(operator, []).append(make)
        return make

    return register


@functools.cache
def versions(operator):
    """The opsets from 8 on in which it changed."""
    history = [s for s in _history() if s.name == operator]
    return sorted({max(s.since_version, 8) for s in history if not s.deprecated and s.domain != ML}) or [13, 21]


@functools.cache
def _history():
    return defs.get_all_schemas_with_history()


class Case:
    def __init__(self, operator, seed, hidden=True):
        """Unless they are `hidden`, the operands are the inputs themselves."""
        self.rng = np.random.default_rng([seed, *operator.encode()])
        opset = self.pick(*versions(operator)) + self.pick(0, 0, 0, 1)
        self.graph = GraphBuilder(None, opset, self.pick(*[np.float32] * 8, np.float64, np.float16))
        self.opset, self.dtype = opset, self.graph.dtype
        self.all_constant = self.chance(0.1)
        self.integers = None  # the type of the operands, if it is not the graph's
        self.positive = []  # for each input, whether it must be
        self.varying, self.operands = "x", []  # each operand's inputs
        if hidden:
            self.varying = self("Sub", *(self("Relu", self("Sub", x, float(DEAD))) for x in ("x", self("Neg", "x"))))
        self.integers = self.maybe(self.pick(np.int32, np.int64, np.int64, np.int8, np.uint8), 0.15)
        results = self.pick(*MAKERS[operator])(self, operator)
        result = self("Cast", results if isinstance(results, str) else self.pick(*results), to=self.code(self.dtype))
        self.all_constant, self.integers = False, None
        self.output = self("Add", result, self.operand(()))

    def __call__(self, operator, *inputs, outputs=1, **parameters):
        """Each parameter becomes an attribute or an input, as the opset has it, or is left out."""
        is_standard = defs.has(operator, self.opset)
        domain = ML if not is_standard and defs.has(operator, ML) else ""
        schema = defs.get_schema(operator, domain) if domain else defs.get_schema(operator, self.opset)
        names, inputs, attributes = [port.name for port in schema.inputs], list(inputs), {}
        for name, value in parameters.items():
            if value is None:
                continue
            if name in schema.attributes:
                value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
                if value != []:
                    attributes[name] = value
            elif name in names:
                inputs += [""] * (names.index(name) + 1 - len(inputs))
                inputs[names.index(name)] = value if np.size(value) else np.zeros(0, np.int64)
        inputs = [self._initializer(value) for value in inputs]
        return self.graph(operator, *inputs, outputs=outputs, domain=domain, **attributes)

    def _initializer(self, value):
        if self.integers and isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f":
            return np.asarray(np.ceil(value).astype(int).astype(self.integers))
        if not isinstance(value, Exactly):
            return "" if value is None else value
        self.graph.weights.append(onnx.numpy_helper.from_array(value.array, f"w{len(self.graph.weights)}"))
        return self.graph.weights[-1].name

    def operand(self, shape, positive=False):
        if self.all_constant:
            return self.weights(shape, positive)
        start, size = len(self.positive), math.prod(shape)
        self.positive += [positive] * size
        self.operands.append(range(start, start + size))
        value = self("Gather", self.varying, np.arange(start, start + size).reshape(shape))
        if not self.integers:
            return value
        if np.dtype(self.integers).itemsize > 1 or self.opset < 10:
            return self("Cast", self("Ceil", value) if positive else value, to=self.code(self.integers))
        zero = np.array(2 * positive + (self.integers is np.uint8), self.integers)
        return self("QuantizeLinear", value, Exactly(self.pick(1, 2.0**-5), self.dtype), zero)

    def weights(self, shape, positive=False):
        values = self._numbers(shape)
        return np.asarray(np.abs(values) + 0.25 if positive else values)

    def either(self, shape, positive=False):
        return self.pick(self.operand, self.weights)(shape, positive)

    def inputs(self):
        """A point at which the ReLU is alive."""
        values = self._numbers(len(self.positive))
        values = np.where(self.positive, np.abs(values) + 0.25, values)
        return (values + DEAD * np.sign(values)).astype(self.dtype)

    def _numbers(self, shape):
        """Few enough digits to pass the ReLU unrounded. On the coarser grid, ties are common."""
        grid = self.pick(2, 32 if self.dtype == np.float16 else 4096)
        return np.round(self.rng.normal(size=shape).clip(-4, 4) * 2 * grid) / grid

    def model(self):
        self.graph.shape = [len(self.positive)]
        model = self.graph.model(self.output)
        model.opset_import.append(helper.make_opsetid(ML, 3))
        return model

    @staticmethod
    def code(dtype):
        return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share=0.5):
        return self.rng.random() < share

    def maybe(self, value, share=0.6):
        return value if self.chance(share) else None

    def flag(self):
        return self.pick(None, 0, 1)

    def number(self, low=-2, high=2):
        return self.maybe(float(np.float32(self.rng.uniform(low, high))), 0.7)

    def between(self, low, high, count=None):
        """Both ends included."""
        return self.rng.integers(low, np.add(high, 1), count).tolist()

    def shape(self, least=1, most=4, longest=4):
        return self.between(1, longest, self.between(least, most))

    def broadcast(self, shape):
        """A shape that broadcasts to `shape`."""
        return [self.pick(1, size, size) for size in shape[self.pick(0, self.between(0, len(shape))) :]]

    def axis(self, rank):
        return self.between(-rank if self.opset >= 11 else 0, rank - 1)

    def axes(self, rank, least=1):
        chosen = self.rng.permutation(rank)[: self.between(least, rank)]
        return [int(axis) - rank * (self.opset >= 11 and self.chance(0.3)) for axis in chosen]


class Exactly:
    """A constant that keeps its type, whatever the graph computes in."""

    def __init__(self, values, dtype):
        self.array = np.asarray(values, dtype)

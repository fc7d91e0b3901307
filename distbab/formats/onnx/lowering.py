"""Walks an ONNX graph, and applies each node's rule."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

# Importing a module of rules adds them to `RULES`.
from distbab.formats.onnx import (  # noqa: F401
    arithmetic_rules,
    batch,
    classifier_rules,
    curve_rules,
    logic_rules,
    normalisation_rules,
    proto,
    quantisation_rules,
    recurrent_rules,
    resize_rules,
    shape_rules,
    softmax_rules,
    window_rules,
)
from distbab.formats.onnx.control_flow import SIGNATURES, Unrolling, needed_nodes
from distbab.formats.onnx.ending import pass_on_meaning
from distbab.formats.onnx.fixed_values import as_held_in, as_tensor, with_constants
from distbab.formats.onnx.float32_rules import as_output, read_in_float32, rounded_inputs
from distbab.formats.onnx.ports import flat_shape, input_ports, is_float, places
from distbab.formats.onnx.rules import RULES, Node, Reading, Remarks, Source, Unreadable, read_by_rule
from distbab.formats.onnx.stand_ins import read_for_dependence
from distbab.formats.onnx.tensor import Builder, NeedsFixedInputs, Tensor, Value, choose, join, part
from distbab.formats.onnx.versions import DOMAINS, check_version, opsets
from distbab.problem import memory
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.functions import FUNCTIONS
from distbab.problem.model import Variant
from distbab.problem.network import Layer, Network
from distbab.problem.roundoff import FLOAT32

Initializers = dict[str, np.ndarray]  # the large ones, from `proto.weights_apart`

# On integers these round.
_FLOAT_ONLY = (
    "Div", "Pow", "Mean", "ReduceMean", "ReduceL2", "ReduceLogSum", "ReduceLogSumExp", "Gemm", "PRelu", "Erf",
)  # fmt: skip
# On integers other than int32 and int64, these may wrap round.
_WIDE_ONLY = (
    "Add", "Sum", "Sub", "Neg", "Abs", "Mul", "MatMul", "Einsum", "CumSum", "ReduceSum", "ReduceProd", "ReduceL1",
    "ReduceSumSquare", "ScatterElements",
)  # fmt: skip


@dataclass(frozen=True)
class Step:
    """One node, as it was read."""

    node: Any
    outputs: dict[str, Value]
    layers: range  # those that it added to the network
    remarks: Remarks


@dataclass(frozen=True)
class Lowered:
    network: Network
    ports: tuple[Port, ...]
    fixed: np.ndarray  # each input's value, or NaN if it varies
    output: Tensor
    origin: Source | None  # of `output`
    steps: list[Step]
    values: dict[str, Value]
    types: dict[str, np.dtype]  # in which the runtime holds each value that depends on the input
    weights: Initializers


def lower(
    model: Any, variant: Variant | str, weights: Initializers | None = None, known: Sequence[Layer] = ()
) -> Lowered:
    """`variant` may be just an output's name. The network takes and gives the whole of a batch.

    `weights` stand for the initializers of those names. `known` are the layers that it has given before.
    """
    variant = Variant((variant,)) if isinstance(variant, str) else variant
    ports, outputs = input_ports(model.graph), variant.outputs
    curve_rules.follow_table()
    builder = Builder(flat_shape(ports), _is_surely_curved(model.graph, ports, outputs), known)
    builder.has_fixed_inputs, builder.samples = bool(variant.fixed), variant.samples
    builder.rounding, in_float32 = variant.rounding, variant.rounding == FLOAT32
    fixed = fixed_input_values(ports, variant)
    inputs = _input_tensors(builder, ports, fixed)
    read: Reading = read_by_rule
    if in_float32:
        inputs, read = rounded_inputs(builder, inputs), partial(read_in_float32, builder=builder)
    walk = _Walk(model, inputs, builder, weights or {}, read)
    before = memory.resident()

    def still_needed() -> float:
        """The nodes that are left are taken to be like those so far."""
        return (memory.resident() - before) * len(model.graph.node) / (len(walk.steps) + 1)

    with np.errstate(all="ignore"), memory.expecting(still_needed):
        walk.follow(model.graph.node, outputs)
    for output in outputs:
        if output not in walk.values and output not in walk.unreadable:
            raise InputError(f"no node of the ONNX graph computes {output!r} as a tensor")
    results = [builder.lift(walk.value(output)) for output in outputs]
    if in_float32:
        results = [as_output(tensor) for tensor in results]
    result, origin = results[0], walk.sources.get(outputs[0])
    if len(results) > 1:
        result, origin = builder.lift(join([tensor.reshape((-1,)) for tensor in results], 0)), None
    return Lowered(
        builder.network(result), ports, fixed, result, origin, walk.steps, walk.values, walk.types, walk.weights
    )


def dependence(model: Any, outputs: Sequence[str], weights: Initializers) -> Network:
    """Not the graph's function, but one whose outputs depend on all the inputs that the graph's may, integers too."""
    ports = input_ports(model.graph)
    builder = Builder(flat_shape(ports))
    walk = _Walk(model, _by_port(builder.input.reshape((-1,)), ports), builder, weights, read_for_dependence)
    with np.errstate(all="ignore"):
        walk.follow(model.graph.node, outputs)
    return builder.network(join([walk.value(output).reshape((-1,)) for output in outputs], 0))


def fixed_input_values(ports: Sequence[Port], variant: Variant) -> np.ndarray:
    """For each flat input of the graph, with NaN for those that vary."""
    values = np.full(places(ports)[-1].stop // variant.samples, np.nan)
    values[[index for index, _ in variant.fixed]] = [value for _, value in variant.fixed]
    return values[batch.copies(batch.by_sample(ports))] if variant.samples > 1 else values


def _input_tensors(builder: Builder, ports: Sequence[Port], fixed: np.ndarray) -> dict[Port, Value]:
    varies = np.isnan(fixed)
    for port, place in zip(ports, places(ports), strict=True):
        if not is_float(port) and varies[place].any():
            raise InputError(f"the input {port.name!r} is of type {port.element_type}, so a property must fix it")
    if len(ports) == 1 and varies.all():
        return {ports[0]: builder.input}
    return _by_port(choose(varies, builder.input.reshape((-1,)), np.nan_to_num(fixed)), ports)


def _by_port(flat: Value, ports: Sequence[Port]) -> dict[Port, Value]:
    return {port: part(flat, place).reshape(port.shape) for port, place in zip(ports, places(ports), strict=True)}


def title(node: Any) -> str:
    return f"the {node.op_type} node {node.name or node.output[0]!r}"


class _Walk:
    def __init__(
        self, model: Any, inputs: dict[Port, Value], builder: Builder, weights: Initializers, read: Reading
    ) -> None:
        self.weights, self._read = weights, read
        self.builder, self.opsets = builder, opsets(model)
        self.values = {port.name: tensor for port, tensor in inputs.items()}
        self.types = {port.name: np.dtype(port.element_type) for port in inputs}
        self.unreadable: dict[str, str] = {}
        self.steps: list[Step] = []
        self.sources: dict[str, Source] = {}
        self._model, self._initializers = model, {tensor.name: tensor for tensor in model.graph.initializer}
        self._unrolling = Unrolling(self.value, self._runtime_type, self.follow)

    def follow(self, nodes: Sequence[Any], outputs: Sequence[str]) -> None:
        """Applies those of `nodes` that `outputs` need."""
        nodes, needed = needed_nodes(nodes, outputs)
        refuse_unknown(self._model, nodes)
        for node in nodes:
            if self._unrolling.handles(node):
                with _naming(node):
                    self._unrolling.apply(node, self.known_attributes(node), needed)
            else:
                self.apply(node, needed)

    def value(self, name: str) -> Value:
        if name in self.unreadable:
            raise InputError(self.unreadable[name])
        if name not in self.values:
            if name not in self._initializers:
                raise InputError(f"nothing before it computes its input {name!r}")
            self.values[name] = self.weights[name] if name in self.weights else proto.to_array(self._initializers[name])
        return self.values[name]

    def known_attributes(self, node: Any) -> dict[str, Any]:
        """Refuses a node that has anything which its rule does not know."""
        domain, attributes = DOMAINS[node.domain], proto.attributes(node)
        attributes |= {a.name: a.g for a in node.attribute if a.HasField("g") and node.op_type in SIGNATURES}
        check_version(node.op_type, domain, self.opsets[domain])
        signature = RULES[node.op_type].signature if node.op_type in RULES else SIGNATURES[node.op_type]
        signature.check(attributes, len(node.input), len(node.output))
        return attributes

    def apply(self, node: Any, needed: Collection[str]) -> None:
        first_layer, self.builder.source = len(self.builder.layers), title(node)
        with _naming(node):
            attributes = self.known_attributes(node)
            inputs = [self.value(name) if name else None for name in node.input]
            if node.op_type in ("Shape", "Size"):
                self._check_shapes_are_specified(node.input[0])
            type_of = partial(self._input_type, node)
            # What follows from fixed inputs stays a tensor, so that no later rule rounds it as a constant.
            stays_tensor = self.builder.has_fixed_inputs and _reads_a_tensor(node.op_type, inputs)
            if stays_tensor:
                inputs = with_constants(self.builder, node.op_type, attributes, inputs, type_of)
            given = Node(
                inputs, attributes, self.opsets[DOMAINS[node.domain]], len(node.output), node.op_type,
                [self.sources.get(name) for name in node.input], type_of, [name in needed for name in node.output],
            )  # fmt: skip
            results = self._read(given)
            pass_on_meaning(given)
            outputs = self._record(node, given, results if isinstance(results, list) else [results], stays_tensor)
        self.values.update(outputs)
        self.steps.append(Step(node, outputs, range(first_layer, len(self.builder.layers)), given.remarks))

    def _record(
        self, node: Any, given: Node, results: list[Value | Unreadable], stays_tensor: bool
    ) -> dict[str, Value]:
        """Notes each result's source and type. Returns those that can be read, by their names."""
        outputs: dict[str, Value] = {}
        for position, (name, result) in enumerate(zip(node.output, results, strict=False)):
            if isinstance(result, Unreadable):
                self.unreadable[name] = f"{name!r} comes from {title(node)}, and {result.reason}"
            elif name:
                outputs[name], self.sources[name] = result, Source(given, position)
                if isinstance(result, Tensor):
                    self.types[name] = given.remarks.types.get(position, self._result_type(node, given.attributes))
                    _check_integers(node.op_type, self.types[name])
                    outputs[name] = as_held_in(self.types[name], result)
                elif stays_tensor:
                    outputs[name] = as_tensor(self.builder, np.asarray(result))
                    self.types[name] = given.remarks.types.get(position, self._constant_type(node, result.dtype))
        return outputs

    def _input_type(self, node: Any, position: int) -> np.dtype:
        return self._runtime_type(node.input[position])

    def _result_type(self, node: Any, attributes: dict[str, Any]) -> np.dtype:
        if node.op_type in classifier_rules.ALWAYS_FLOAT32:
            return np.dtype(np.float32)
        if node.op_type == "Cast":
            return proto.data_type(attributes["to"])
        if node.op_type == "CastLike":
            return self._input_type(node, 1)
        if self.builder.has_fixed_inputs and node.op_type in ("ScatterND", "ScatterElements"):
            return self._input_type(node, 0)
        # Under float32 rounding, a sum of constants is a tensor too.
        return next((self.types[name] for name in node.input if name in self.types), np.dtype(np.float32))

    def _constant_type(self, node: Any, held_in: np.dtype) -> np.dtype:
        types = (self._runtime_type(name) for name in node.input if name)
        return next((dtype for dtype in types if dtype.kind == "f"), held_in) if held_in.kind == "f" else held_in

    def _runtime_type(self, name: str) -> np.dtype:
        value = self.values[name]
        if isinstance(value, Tensor):
            return self.types[name]
        # A constant that was cast like a varying value is held in float64 here.
        for step in self.steps:
            if name in step.outputs and value.dtype == np.float64 and step.node.op_type != "Cast":
                floats = (n for n in step.node.input if n and self._is_float(n))
                return next(map(self._runtime_type, reversed(list(floats))), value.dtype)
        return value.dtype

    def _is_float(self, name: str) -> bool:
        value = self.values[name]
        return isinstance(value, Tensor) or value.dtype.kind == "f"

    def _check_shapes_are_specified(self, name: str) -> None:
        """onnxruntime may answer a Shape from the specification, and so contradict its own arrays."""
        sources = {name}
        for step in reversed(self.steps):
            if sources.intersection(step.outputs):
                if step.remarks.unspecified_shape:
                    raise InputError(f"onnxruntime and the specification give {title(step.node)} different shapes")
                sources.update(step.node.input)


def _reads_a_tensor(operator: str, inputs: Sequence[Value | None]) -> bool:
    """Its items, and not only its shape or type."""
    read = () if operator in ("Shape", "Size") else inputs[:1] if operator == "CastLike" else inputs
    return any(isinstance(value, Tensor) for value in read)


@contextmanager
def _naming(node: Any) -> Iterator[None]:
    try:
        yield
    except NeedsFixedInputs as error:
        raise NeedsFixedInputs(f"{title(node)}: {error}", error.inputs) from None
    # NumPy raises these on shapes and attributes that do not fit together.
    except (ValueError, IndexError, TypeError, ArithmeticError) as error:
        raise InputError(f"{title(node)}: {error}") from None


def _is_surely_curved(graph: Any, ports: Sequence[Port], outputs: Sequence[str]) -> bool:
    varying, curves = {port.name for port in ports}, {"Pow", *(function.operator for function in FUNCTIONS.values())}
    for node in needed_nodes(graph.node, outputs)[0]:
        varies = [name in varying for name in node.input[: 1 if node.op_type == "CastLike" else None]]
        if (any(varies) and node.op_type in curves) or (varies == [True, True] and node.op_type in ("Mul", "MatMul")):
            return True
        if any(varies) and node.op_type not in ("Shape", "Size"):
            varying.update(name for name in node.output[:1] if name)
    return False


def refuse_unknown(model: Any, nodes: list[Any]) -> None:
    known = {*RULES, *SIGNATURES}
    if unknown := {n.op_type for n in nodes if n.op_type not in known or n.domain not in DOMAINS}:
        raise InputError(f"unsupported operator: {', '.join(sorted(map(str, unknown)))}")
    if redefined := {f.name for f in model.functions if f.domain in DOMAINS} & {n.op_type for n in nodes}:
        raise InputError(f"the model has its own definition of {', '.join(sorted(redefined))}")


def _check_integers(operator: str, dtype: np.dtype) -> None:
    if dtype.kind != "f" and (operator in _FLOAT_ONLY or (operator in _WIDE_ONLY and dtype not in ("i4", "i8"))):
        raise InputError(f"it is not supported on {dtype} values that depend on the network's input")

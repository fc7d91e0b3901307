"""From an ONNX file to a `Model`, and to the variants of it that properties need."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distbab.formats.onnx import batch, proto
from distbab.formats.onnx.comparison import Comparison, foreseeing_the_search
from distbab.formats.onnx.control_flow import SIGNATURES, needed_nodes
from distbab.formats.onnx.curve_rules import follow_table
from distbab.formats.onnx.ending import views
from distbab.formats.onnx.fixed_inputs import FixedInputs
from distbab.formats.onnx.labels import class_labels, zip_map_keys
from distbab.formats.onnx.lowering import Initializers, Lowered, dependence, lower, refuse_unknown
from distbab.formats.onnx.ports import chosen_outputs, flat_shape, input_ports, is_float
from distbab.formats.onnx.probe import Probe
from distbab.formats.onnx.rules import RULES
from distbab.formats.onnx.runtime import Runtime
from distbab.formats.onnx.tensor import READING, NeedsFixedInputs, check_size, take
from distbab.problem import memory
from distbab.problem.endings import View
from distbab.problem.errors import InputError
from distbab.problem.model import Model, Unread, Variant
from distbab.problem.property import Property

VARIANTS_KEPT = 16  # a data set may have a mask or a category for each sample


def parse_model(content: bytes, output: str | Sequence[str] | None = None, folder: Path | None = None) -> Model:
    """`output` names the tensors to give, and `folder` is where external weights lie."""
    memory.require(2 * len(content), READING, in_all=16 * len(content))
    message = proto.parse_model(content)
    if proto.inline_external_data(message, folder):
        content = message.SerializeToString()
    message, weights = proto.weights_apart(message)
    file = OnnxFile(content, tuple(port.name for port in message.graph.output))
    return file.read(message, weights, Variant(chosen_outputs(message.graph, output)), may_wait=True)


def supported_operators() -> list[str]:
    """Without those that work only on constants."""
    follow_table()
    return sorted({*RULES, *SIGNATURES} - {"Mod", "OneHot", "OneHotEncoder"})


class OnnxFile:
    """A `ModelFile`. Which variant a property gets depends on nothing but the two, so a proof finds the same again."""

    def __init__(self, content: bytes, outputs: tuple[str, ...]) -> None:
        self.content, self.outputs = content, outputs
        self._models: dict[tuple[Variant, bool], Model] = {}
        self._runtimes: dict[tuple[str, ...], Runtime] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[OnnxFile], tuple[object, ...]]:
        return OnnxFile, (self.content, self.outputs)

    def with_outputs(self, model: Model, names: Sequence[str]) -> Model:
        return self._variant(model.variant._replace(outputs=tuple(names)), may_wait=True)

    def under(self, model: Model, rounding: str) -> Model:
        variant = model.variant._replace(rounding=rounding)
        if isinstance(model.network, Unread):
            return model.read_from(self, variant)
        try:
            return self._variant(variant, may_wait=True)
        except InputError as error:
            if not model.discrete:  # a cast or a comparison is covered once the property fixes its input
                raise
            unread = Unread(model.network.input_size, model.network.output_size, str(error))
            return replace(model, network=unread, views=(), compare=None).read_from(self, variant)

    def one_sample(self, model: Model) -> Model:
        samples = batch.batch_size(model.inputs, model.outputs)
        if samples == 1:
            return model
        return self._variant(model.variant._replace(samples=samples), may_wait=isinstance(model.network, Unread))

    def suited(self, model: Model, prop: Property) -> Model:
        if model.fixed:
            return model
        if prop.input_size * batch.batch_size(model.inputs, model.outputs) == model.network.input_size:
            model = self.one_sample(model)
        waits = isinstance(model.network, Unread)
        may_have_mask = len(model.inputs) > 1 and not waits and not model.network.is_piecewise_linear
        if prop.input_size != model.network.input_size or not (waits or may_have_mask or model.discrete):
            return model
        fixed = FixedInputs.of(model.inputs, prop.regions)
        fixed.require_integers()
        if not (waits or (may_have_mask and fixed.fill_a_port) or fixed.include_any(model.discrete)):
            return model
        try:
            return self._variant(model.variant._replace(fixed=fixed.pairs))
        except NeedsFixedInputs as error:
            inexact = "it does not follow exactly, as a whole number, from the inputs that are fixed"
            cause = fixed.why_not(error.inputs[0]) if error.inputs else inexact
            raise InputError(f"{error}, and {cause}") from None

    def read(self, message: Any, weights: Initializers, variant: Variant, may_wait: bool = False) -> Model:
        """With `may_wait`, a model that can be read only once some inputs are fixed gets an `Unread` network."""
        graph, outputs = message.graph, chosen_outputs(message.graph, variant.outputs)
        inputs = input_ports(graph)
        if outputs not in self._runtimes:
            hidden, keys = frozenset(outputs) - set(self.outputs), tuple(zip_map_keys(graph, n) for n in outputs)
            self._runtimes[outputs] = Runtime(self.content, inputs, outputs, keys, hidden)
        runtime = self._runtimes[outputs]
        follow_table()
        refuse_unknown(message, needed_nodes(graph.node, outputs)[0])
        try:
            lowered = lower(message, variant, weights)
        except InputError as error:
            could_be_fixed = isinstance(error, NeedsFixedInputs) or len(inputs) > 1 or not is_float(inputs[0])
            if isinstance(error, NeedsFixedInputs) and variant.samples > 1:
                error.inputs = batch.copies(batch.by_sample(inputs))[list(error.inputs)].tolist()
            if variant.fixed or not (may_wait and could_be_fixed):
                raise
            return _waiting(message, weights, runtime, variant.samples, str(error)).read_from(self, variant)
        return _compared(message, lowered, runtime, variant).read_from(self, variant)

    def _variant(self, variant: Variant, may_wait: bool = False) -> Model:
        with self._lock:
            if not (model := self._models.pop((variant, may_wait), None)):
                if memory.is_tight():
                    self._models = {}
                memory.require(2 * len(self.content), READING, in_all=16 * len(self.content))
                model = self.read(*proto.weights_apart(proto.parse_model(self.content)), variant, may_wait)
            self._models[variant, may_wait] = model
            if len(self._models) > VARIANTS_KEPT:
                del self._models[next(iter(self._models))]  # the one that was used longest ago
            return model


def _compared(message: Any, lowered: Lowered, runtime: Runtime, variant: Variant) -> Model:
    network, inputs, discrete = lowered.network, runtime.inputs, sorted(lowered.output.builder.discrete)
    with foreseeing_the_search(network):
        outputs = runtime.ports(np.nan_to_num(lowered.fixed))
        size = network.output_size // variant.samples
        labels = class_labels(message.graph, outputs[0].name, size) if len(outputs) == 1 else None
        precision = _coarsest_precision(message.graph, runtime.dtype)
        comparison = Comparison(network, runtime, variant, precision, Probe(message, lowered))
        comparison.anywhere()
    run: Callable[[np.ndarray], np.ndarray] = runtime
    if variant.samples == 1:
        found = views(network, lowered.output, lowered.origin)
    else:
        given, results = batch.layout(inputs, outputs, variant.samples)
        found = _first_sample_views(lowered, given, results)
        batch.check_samples_alike(network, given, results)
        network, run = found[0].unpruned, batch.FilledBatch(runtime, batch.copies(given), results[0])
        inputs, outputs = batch.one_sample_of(inputs), batch.one_sample_of(outputs)
        discrete = np.flatnonzero(np.isin(given[0], discrete)).tolist()
    return Model(
        network, runtime.dtype, flat_shape(inputs), flat_shape(outputs), run, found, labels, comparison.inside,
        inputs=inputs, outputs=outputs, fixed=variant.fixed, discrete=tuple(discrete),
    )  # fmt: skip


def _first_sample_views(lowered: Lowered, given: np.ndarray, results: np.ndarray) -> tuple[View, ...]:
    """`given` and `results` are from `batch.layout`."""
    builder = lowered.output.builder
    own = builder.lift(take(lowered.output, results[0]))
    of_batch = views(builder.network(own), own, lowered.origin)
    return tuple(replace(view, unpruned=batch.first_sample(view.unpruned, given)) for view in of_batch)


def _waiting(message: Any, weights: Initializers, runtime: Runtime, samples: int, reason: str) -> Model:
    check_size(math.prod(flat_shape(inputs := runtime.inputs)))
    outputs = runtime.likely_ports()
    run: Callable[[np.ndarray], np.ndarray] = runtime
    if samples > 1:
        # Once they are fixed, all samples have the same indices, and it no longer shows whose a node reads.
        given, results = batch.layout(inputs, outputs, samples)
        try:
            traced = dependence(message, runtime.outputs, weights)
        except InputError as error:
            raise batch.refusal(samples, f"distbab cannot show that its samples do not mix, as in {error}") from None
        if traced.output_size != results.size:
            raise batch.refusal(samples, "the shapes of its outputs are not known")
        batch.check_samples_apart(traced, given, results)
        inputs, outputs = batch.one_sample_of(inputs), batch.one_sample_of(outputs)
        run = batch.FilledBatch(runtime, batch.copies(given), results[0])
    shapes = flat_shape(inputs), flat_shape(outputs)
    network = Unread(math.prod(shapes[0]), math.prod(shapes[1]), reason)
    labels = class_labels(message.graph, outputs[0].name, network.output_size) if len(outputs) == 1 else None
    return Model(network, runtime.dtype, *shapes, run, (), labels, inputs=inputs, outputs=outputs)


def _coarsest_precision(graph: Any, input_type: np.dtype) -> float:
    casts = (a.i for n in graph.node if n.op_type == "Cast" for a in n.attribute if a.name == "to")
    codes = {*casts, *(tensor.data_type for tensor in graph.initializer)} & proto.DATA_TYPES.keys()
    types = [input_type, *(proto.data_type(code) for code in codes)]
    # Even in float64, onnxruntime computes some constants in float32.
    return max(float(np.finfo(t).eps) for t in [*types, np.dtype(np.float32)] if t.kind == "f")

"""A copy of the graph in which every edge that depends on the input is cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distbab.formats.onnx import proto
from distbab.formats.onnx.control_flow import SIGNATURES, needed_nodes
from distbab.formats.onnx.lowering import Lowered, Step
from distbab.formats.onnx.rules import Remarks
from distbab.formats.onnx.runtime import Session
from distbab.formats.onnx.tensor import Tensor
from distbab.problem.errors import InputError

_COMPUTED = " (computed)"


class CutGraph:
    """Each varying value is an input to the nodes that use it, and an output of the node that computes it.

    A sequence is neither: it stays joined to the nodes that take it apart.
    """

    def __init__(self, model: Any, lowered: Lowered) -> None:
        """Rewrites `model`."""
        self._model, self._lowered = model, lowered
        # A ZipMap gives no array.
        steps = [step for step in _with_control_flow(model, lowered) if step.node.op_type != "ZipMap"]
        self._makers = {name: step.node for step in steps for name in step.node.output}
        # Large weights are fed, so that onnxruntime needs no copy of them.
        for index in reversed(range(len(model.graph.initializer))):
            if model.graph.initializer[index].name in lowered.weights:
                del model.graph.initializer[index]
        try:
            self._session = self._open(steps)
        except InputError:
            # onnxruntime drops nodes that do nothing, and so runs some that it has no code for.
            self._session = self._open([step for step in steps if not self._does_nothing(step)])

    def run(self, outputs: Sequence[str], feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        if not outputs:
            return []
        assert self._session
        names = [name + _COMPUTED * (name in self.varying) for name in outputs]
        feed = feed | self._lowered.weights
        try:
            return self._session.run(names, feed)
        except InputError:
            # onnxruntime runs some pools only once it has changed their memory layout.
            self._session = Session(self._model.SerializeToString(), optimised=True)
            return self._session.run(names, feed)

    def inputs(self, node: Any) -> Iterator[str]:
        """Those that are fed and reach it, also through a sequence or from outside a graph of its own."""
        for name in self._names(node):
            if isinstance(self._lowered.values.get(name), Tensor):
                yield name

    def has_inner_nodes(self, node: Any) -> bool:
        """Whether it stands for several nodes, which are not cut apart."""
        makers = (self._makers[name] for name in self._names(node) if self._is_sequence(name))
        return any(attribute.HasField("g") for maker in (node, *makers) for attribute in maker.attribute)

    def _names(self, node: Any) -> set[str]:
        names: set[str] = set()
        waiting = [node]
        while waiting:
            new = needed_nodes([last := waiting.pop()], last.output)[1] - names - set(last.output)
            names |= new
            waiting += [self._makers[name] for name in new if self._is_sequence(name)]
        return names

    def _is_sequence(self, name: str) -> bool:
        return name in self._makers and name not in self._lowered.values

    def _does_nothing(self, step: Step) -> bool:
        ends = [self._lowered.values.get(names[0]) for names in (step.node.input, step.node.output) if names]
        if len(ends) < 2 or not isinstance(before := ends[0], Tensor) or not isinstance(after := ends[1], Tensor):
            return False
        pairs = zip(_arrays(before), _arrays(after), strict=False)
        is_alike = before.shape == after.shape and len(before.rows.convolutions) == len(after.rows.convolutions)
        return is_alike and all(np.array_equal(*pair) for pair in pairs)

    def _open(self, steps: list[Step]) -> Session | None:
        graph, values = self._model.graph, self._lowered.values
        computed = {name: step for step in steps if step.node.op_type != "Constant" for name in step.outputs}
        self.varying = {name: step for name, step in computed.items() if isinstance(values[name], Tensor)}
        self.constants = {name: step for name, step in computed.items() if name not in self.varying}
        self.fed = sorted({name for step in steps for name in self.inputs(step.node)})
        if not computed:
            return None
        weights = {tensor.name for tensor in graph.initializer}
        ports = [port for port in graph.input if port.name in weights]
        # The steps keep the old nodes, which live on outside the graph.
        for part in "node", "input", "output", "value_info":
            graph.ClearField(part)
        graph.input.extend(ports)
        for name in *self.fed, *(arrays := self._lowered.weights):
            shape = {"dim": [{"dim_value": size} for size in (arrays if name in arrays else values)[name].shape]}
            dtype = arrays[name].dtype if name in arrays else self._lowered.types[name]
            kind = {"elem_type": proto.type_code(dtype), "shape": shape}
            graph.input.add(name=name, type={"tensor_type": kind})
        graph.node.extend(step.node for step in steps)
        for node in graph.node:
            node.output[:] = [name + _COMPUTED * (name in self.varying) for name in node.output]
        for name in computed:
            graph.output.add(name=name + _COMPUTED * (name in self.varying))
        return Session(self._model.SerializeToString(), optimised=False)


def _arrays(tensor: Tensor) -> list[np.ndarray]:
    return [tensor.bias, *tensor.rows.matrix, *(array for part in tensor.rows.convolutions for array in part)]


def _with_control_flow(model: Any, lowered: Lowered) -> list[Step]:
    """The steps, with each If and sequence operator in the place of the copy that its unrolling ends in."""
    steps = {next(filter(None, step.node.output)): step for step in lowered.steps}
    for node in needed_nodes(model.graph.node, list(lowered.values))[0]:
        if node.op_type in SIGNATURES or (node.op_type == "Identity" and node.output[0] not in lowered.values):
            copies = [steps.pop(name) for name in node.output if name in steps]
            outputs = {name: value for copy in copies for name, value in copy.outputs.items()}
            step = copies[-1] if copies else Step(node, {}, range(0), Remarks())
            steps[node.output[0]] = replace(step, node=node, outputs=outputs)
    return list(steps.values())

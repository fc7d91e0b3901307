"""Compares each node with onnxruntime on its own, so that none can hide behind another.

A second session holds the graph with every varying edge cut. Each node is fed the values that
distbab has for its inputs, and must return those that distbab has for its outputs.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from distbab.formats.onnx import noise, proto
from distbab.formats.onnx.lowering import Lowered, Step, title
from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.runtime import Session
from distbab.formats.onnx.tensor import Tensor
from distbab.formats.onnx.trace import Trace, trace
from distbab.problem.errors import InputError

_NUDGES = 8
_CONSTANT_TOLERANCE = 2**-8  # constants are not cut apart, so their rounding adds up
_COMPUTED = " (computed)"


def disagreement(where: str, what: str, ours: object, theirs: object) -> InputError:
    return InputError(
        f"distbab and onnxruntime disagree {where}: {what} is {ours} against {theirs}. The model is refused"
    )


def difference(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """0 where either overflows or is undefined, which says nothing about the real numbers."""
    return np.nan_to_num(np.abs(ours - theirs), nan=0, posinf=0)


class Probe:
    _session: Session

    def __init__(self, model: Any, lowered: Lowered) -> None:
        """Rewrites `model`."""
        self._model, self._lowered, self.network = model, lowered, lowered.network
        # A ZipMap gives no array.
        steps = [step for step in lowered.steps if step.node.op_type != "ZipMap"]
        try:
            self._open(model, steps)
        except InputError:
            # onnxruntime drops nodes that do nothing, and so runs some that it has no code for.
            self._open(model, [step for step in steps if not self._does_nothing(step)])

    def compare(self, x: np.ndarray, where: str, scramble: float = 0) -> np.ndarray:
        """Returns the network's variables at `x`.

        With `scramble`, later nodes get random numbers up to that size in the place of each ReLU's
        output, so that they are tested even behind a ReLU that is dead.
        """
        point = trace(self._lowered, x, scramble)
        if not self._varying:
            return point.variables
        feed = {name: self._typed(name, point.given[name]) for name in self._fed}
        for (name, step), theirs in zip(self._varying.items(), self._run(list(self._varying), feed), strict=True):
            shape, ours = self._tensor(name).shape, point.expected[name]
            if theirs.shape != shape:
                raise disagreement(where, f"the shape of {title(step.node)}", shape, theirs.shape)
            result = theirs.astype(np.float64).ravel()
            excess = difference(ours, result)
            for allowance in self._allowances(name, point, feed, result):
                excess -= np.where(np.isnan(allowance), np.inf, allowance)
                if (excess <= 0).all():
                    break
            else:
                worst = int(np.argmax(excess))
                raise disagreement(
                    where, f"item {worst} of {title(step.node)}", f"{ours[worst]:.7g}", f"{result[worst]:.7g}"
                )
        return point.variables

    def compare_constants(self) -> None:
        if not self._constants:
            return
        feed = {name: self._typed(name, np.full(self._tensor(name).size, np.nan)) for name in self._fed}
        for (name, step), theirs in zip(self._constants.items(), self._run(list(self._constants), feed), strict=True):
            ours = np.asarray(step.outputs[name])
            if ours.shape != theirs.shape:
                raise disagreement("on a constant", f"the shape of {title(step.node)}", ours.shape, theirs.shape)
            same = ours == theirs
            if theirs.dtype.kind == "f":
                arrays = (self._lowered.values.get(n) for n in (name, *step.node.input))
                floats = (a for a in arrays if isinstance(a, np.ndarray) and a.dtype.kind == "f")
                size = max((float(np.abs(a[np.isfinite(a)]).max(initial=0)) for a in floats), default=0)
                same = np.isclose(ours, theirs, 0, _CONSTANT_TOLERANCE * size, equal_nan=True) | np.isinf(theirs)
            if not np.all(same):
                worst = int(np.argmin(same))
                what = f"item {worst} of {title(step.node)}"
                raise disagreement("on a constant", what, ours.flat[worst], theirs.flat[worst])

    def _allowances(
        self, name: str, point: Trace, feed: dict[str, np.ndarray], result: np.ndarray
    ) -> Iterator[np.ndarray | float]:
        """What may explain a difference, the cheapest first."""
        step, tensor, ours = self._varying[name], self._tensor(name), point.expected[name]
        inputs = {n: feed[n] for n in _inputs(step.node) if n in feed and feed[n].dtype.kind == "f"}
        rounding = noise.Rounding.of(self._lowered.types[name], *(array.dtype for array in inputs.values()))
        yield 16 * rounding.step * np.fmax.reduce(np.abs(ours), initial=0)

        largest = max((np.fmax.reduce(np.abs(array), None, float, initial=0) for array in inputs.values()), default=0)
        if np.isinf(largest):
            yield np.inf
        outright = noise.DEVIATIONS * rounding.smallest + rounding.step / FLOAT32_STEP * step.remarks.absolute_error
        yield outright + step.remarks.relative_error * largest

        variables = point.variables.copy()
        own = slice(*self.network.layer_starts[[step.layers.start, step.layers.stop]])
        variables[own] = point.unscrambled[own]
        yield rounding.sum_error(tensor, variables)
        variance = rounding.variances(self.network, variables, step.layers)
        yield noise.DEVIATIONS * np.sqrt(noise.squared(tensor.rows).times(variance))

        # The runtime may use a formula that cancels. Nudging the inputs shows how much it makes of rounding.
        generator = random.Random(0)
        for _ in range(_NUDGES):
            (moved,) = self._run([name], feed | {n: _nudge(array, generator) for n, array in inputs.items()})
            yield np.abs(moved.ravel() - result)

    def _typed(self, name: str, values: np.ndarray) -> np.ndarray:
        dtype = self._lowered.types[name]
        if dtype.kind != "f":  # nothing that depends on a NaN is compared, and 1 is safe to divide by
            values = np.where(np.isnan(values), 1, values.round())
        return values.astype(dtype).reshape(self._tensor(name).shape)

    def _run(self, outputs: list[str], feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        names = [name + _COMPUTED * (name in self._varying) for name in outputs]
        try:
            return self._session.run(names, feed)
        except InputError:
            # onnxruntime runs some pools only once it has changed their memory layout.
            self._session = Session(self._model.SerializeToString(), optimised=True)
            return self._session.run(names, feed)

    def _tensor(self, name: str) -> Tensor:
        tensor = self._lowered.values[name]
        assert isinstance(tensor, Tensor)
        return tensor

    def _does_nothing(self, step: Step) -> bool:
        ends = [self._lowered.values.get(names[0]) for names in (step.node.input, step.node.output) if names]
        if len(ends) < 2 or not isinstance(before := ends[0], Tensor) or not isinstance(after := ends[1], Tensor):
            return False
        pairs = zip((*before.rows, before.bias), (*after.rows, after.bias), strict=True)
        return before.shape == after.shape and all(np.array_equal(*pair) for pair in pairs)

    def _open(self, model: Any, steps: list[Step]) -> None:
        types, graph = self._lowered.types, model.graph
        computed = {name: step for step in steps if step.node.op_type != "Constant" for name in step.outputs}
        # A sequence is neither: it stays joined to the nodes that take it apart.
        self._varying = {n: step for n, step in computed.items() if isinstance(step.outputs[n], Tensor)}
        self._constants = {n: step for n, step in computed.items() if isinstance(step.outputs[n], np.ndarray)}
        used = dict.fromkeys(name for step in steps for name in _inputs(step.node))
        self._fed = [name for name in used if isinstance(self._lowered.values.get(name), Tensor)]
        if not self._varying and not self._constants:
            return
        # The steps keep the old nodes, which live on outside the graph.
        weights = {tensor.name for tensor in graph.initializer}
        ports = [port for port in graph.input if port.name in weights]
        for part in "node", "input", "output", "value_info":
            graph.ClearField(part)
        graph.input.extend(ports)
        for name in self._fed:
            shape = {"dim": [{"dim_value": size} for size in self._tensor(name).shape]}
            kind = {"elem_type": proto.type_code(types[name]), "shape": shape}
            graph.input.add(name=name, type={"tensor_type": kind})
        graph.node.extend(step.node for step in steps)
        for node in graph.node:
            node.output[:] = [name + _COMPUTED * (name in self._varying) for name in node.output]
        for name in (*(name + _COMPUTED for name in self._varying), *self._constants):
            graph.output.add(name=name)
        self._session = Session(model.SerializeToString(), optimised=False)


def _inputs(node: Any) -> Iterator[str]:
    """With those that the branches of an If take from outside."""
    yield from node.input
    for inner in (inner for attribute in node.attribute for inner in attribute.g.node):
        yield from _inputs(inner)


def _nudge(array: np.ndarray, generator: random.Random) -> np.ndarray:
    steps = 16 * noise.uniform(generator, array.size).reshape(array.shape) - 8
    return np.asarray(array + steps * np.spacing(array) * (array != 0), array.dtype)

"""Compares each node with onnxruntime on its own, so that none can hide behind another.

A second session holds the graph with every varying edge cut. Each node is fed the values that
distbab has for its inputs, and must return those that distbab has for its outputs.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbab.formats.onnx import noise, proto
from distbab.formats.onnx.lowering import Lowered, Step, title
from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.runtime import Session
from distbab.formats.onnx.tensor import Tensor
from distbab.problem.errors import InputError
from distbab.problem.sparse import Sparse

LARGEST_COMPARED = 1e150  # whose square is still a float64
_NUDGES = 8
_CONSTANT_TOLERANCE = 2**-8  # constants are not cut apart, so their rounding adds up
_FED = " (fed)"


def disagreement(where: str, what: str, ours: object, theirs: object) -> InputError:
    return InputError(
        f"distbab and onnxruntime disagree {where}: {what} is {ours} against {theirs}. The model is refused"
    )


@dataclass(frozen=True)
class _Trace:
    """The network at one point."""

    variables: np.ndarray
    given: dict[str, np.ndarray]  # each value, as the nodes after it get it
    expected: dict[str, np.ndarray]  # and as its own node computes it
    unscrambled: np.ndarray  # each variable, as its own node computes it


class Probe:
    def __init__(self, model: Any, lowered: Lowered) -> None:
        """Rewrites `model`."""
        self._lowered = lowered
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
        trace = self._trace(x, scramble)
        if not self._varying or not np.abs(trace.variables).max(initial=0) < LARGEST_COMPARED:
            return trace.variables
        feed = self._feed(trace)
        theirs = dict(zip(self._varying, self._run(list(self._varying), feed), strict=True))
        for name, step in self._varying.items():
            tensor, ours = self._tensor(name), trace.expected[name]
            if theirs[name].shape != tensor.shape:
                raise disagreement(where, f"the shape of {title(step.node)}", tensor.shape, theirs[name].shape)
            result = theirs[name].astype(np.float64).ravel()
            # Where the runtime overflows, it says nothing about the real numbers.
            difference = np.abs(np.where(np.isfinite(result), ours - result, 0))
            tolerance = np.zeros(len(ours))
            for allowance in self._allowances(name, trace, feed, result):
                tolerance += allowance
                if (difference <= tolerance).all():
                    break
            else:
                worst = int(np.argmax(difference - tolerance))
                raise disagreement(
                    where, f"item {worst} of {title(step.node)}", f"{ours[worst]:.7g}", f"{result[worst]:.7g}"
                )
        return trace.variables

    def compare_constants(self) -> None:
        if not self._constants:
            return
        feed = {name: np.zeros(self._tensor(name).shape, self._lowered.types[name]) for name in self._fed}
        for (name, step), theirs in zip(self._constants.items(), self._run(list(self._constants), feed), strict=True):
            ours = np.asarray(step.outputs[name])
            if ours.shape != theirs.shape:
                raise disagreement("on a constant", f"the shape of {title(step.node)}", ours.shape, theirs.shape)
            same = ours == theirs
            if theirs.dtype.kind == "f":
                arrays = (self._lowered.values[n] for n in (name, *step.node.input) if n)
                floats = (a for a in arrays if isinstance(a, np.ndarray) and a.dtype.kind == "f")
                size = max((float(np.abs(a[np.isfinite(a)]).max(initial=0)) for a in floats), default=0)
                same = np.isclose(ours, theirs, 0, _CONSTANT_TOLERANCE * size, equal_nan=True) | np.isinf(theirs)
            if not np.all(same):
                worst = int(np.argmin(same))
                what = f"item {worst} of {title(step.node)}"
                raise disagreement("on a constant", what, ours.flat[worst], theirs.flat[worst])

    def _allowances(
        self, name: str, trace: _Trace, feed: dict[str, np.ndarray], result: np.ndarray
    ) -> Iterator[np.ndarray | float]:
        """What may explain a difference, the cheapest first."""
        step, tensor, number = self._varying[name], self._tensor(name), np.finfo(self._lowered.types[name])
        # Even in float64, onnxruntime computes some constants in float32.
        precision = max(float(number.eps), FLOAT32_STEP)
        yield 16 * precision * np.abs(trace.expected[name]).max(initial=0)

        largest = max(float(np.abs(feed[n]).max(initial=0)) for n in step.node.input if n in feed)
        if not np.isfinite(largest):
            yield np.inf
        underflow = 32 * max(float(number.smallest_subnormal), float(np.finfo(np.float32).tiny))
        coarseness = precision / FLOAT32_STEP
        yield underflow + coarseness * step.remarks.absolute_error + step.remarks.relative_error * largest
        variables = np.maximum(np.abs(trace.variables), np.abs(trace.unscrambled))
        yield noise.sum_error(tensor, variables, precision)

        # The inputs were rounded to be fed. Nudging them shows how much the node makes of that.
        generator = random.Random(0)
        for _ in range(_NUDGES):
            nudged = {n: _nudge(array, generator) if n in step.node.input else array for n, array in feed.items()}
            (moved,) = self._run([name], nudged)
            yield np.nan_to_num(np.abs(moved.ravel() - result), nan=np.inf)

        # distbab's own float64 counts where a huge constant is added and taken away again, as in a Clip.
        variance = noise.variances(self._lowered.network, variables, 2.0**-52)
        yield 32 * np.sqrt(tensor.rows._replace(values=tensor.rows.values**2).times(variance))

    def _trace(self, x: np.ndarray, scramble: float) -> _Trace:
        network, generator = self._lowered.network, random.Random(0)
        starts = network.layer_starts
        variables = np.zeros(starts[-1])
        variables[: network.input_size] = x
        unscrambled = variables.copy()
        given, expected = {self._lowered.port: variables[: network.input_size]}, {}
        products: dict[tuple[int, ...], np.ndarray] = {}

        def affine(rows: Sparse, bias: np.ndarray) -> np.ndarray:
            key = tuple(map(id, rows))  # a node often shares its rows with the next, and with a layer
            if key not in products:
                products[key] = rows.times(variables)
            return np.asarray(products[key] + bias)

        def compute(layers: range) -> None:
            for index in layers:
                layer, span = network.layers[index], slice(starts[index], starts[index + 1])
                z = affine(layer.matrix, layer.bias)
                variables[span] = unscrambled[span] = np.maximum(z, 0) if layer.relu else z

        def outputs(step: Step) -> dict[str, np.ndarray]:
            return {name: affine(t.rows, t.bias) for name, t in step.outputs.items() if isinstance(t, Tensor)}

        done = 0
        for step in self._lowered.steps:
            compute(step.layers)
            done, results = step.layers.stop, outputs(step)
            expected.update(results)
            if scramble and (relus := [index for index in step.layers if network.layers[index].relu]):
                for start, stop in (starts[index : index + 2] for index in relus):
                    variables[start:stop] = scramble * (2 * noise.uniform(generator, int(stop - start)) - 1)
                products.clear()
                results = outputs(step)
            given.update(results)
        compute(range(done, len(network.layers)))
        return _Trace(variables, given, expected, unscrambled)

    def _feed(self, trace: _Trace) -> dict[str, np.ndarray]:
        types = self._lowered.types
        return {name: trace.given[name].astype(types[name]).reshape(self._tensor(name).shape) for name in self._fed}

    def _run(self, outputs: list[str], feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        return self._session.run(outputs, {name + _FED: array for name, array in feed.items()})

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
        self._varying = {name: step for name, step in computed.items() if name in types}
        self._constants = {name: step for name, step in computed.items() if name not in types}
        self._fed = list(dict.fromkeys(name for step in steps for name in step.node.input if name in types))
        if not computed:
            return
        # The steps keep the old nodes, which live on outside the graph.
        ports = [port for port in graph.input if port.name != self._lowered.port]
        for part in "node", "input", "output", "value_info":
            graph.ClearField(part)
        graph.input.extend(ports)
        for name in self._fed:
            shape = {"dim": [{"dim_value": size} for size in self._tensor(name).shape]}
            kind = {"elem_type": proto.type_code(types[name]), "shape": shape}
            graph.input.add(name=name + _FED, type={"tensor_type": kind})
        graph.node.extend(step.node for step in steps)
        for node in graph.node:
            node.input[:] = [name + _FED if name in types else name for name in node.input]
        for name in computed:
            graph.output.add(name=name)
        self._session = Session(model.SerializeToString(), optimised=False)


def _nudge(array: np.ndarray, generator: random.Random) -> np.ndarray:
    steps = 16 * noise.uniform(generator, array.size).reshape(array.shape) - 8
    return np.asarray(array + steps * np.spacing(array), array.dtype)

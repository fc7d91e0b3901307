"""Compares each node with onnxruntime on its own, so that none can hide behind another.

Each node is fed the values that distbab has for its inputs, and must return those that distbab has
for its outputs.
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from distbab.formats.onnx import noise
from distbab.formats.onnx.cutting import CutGraph
from distbab.formats.onnx.lowering import Lowered, Step, title
from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.tensor import Tensor
from distbab.formats.onnx.trace import Trace, trace
from distbab.problem import memory
from distbab.problem.errors import InputError

ANYWHERE, INSIDE = "on a random input", "inside the property's region"
_NUDGES = 8
_CONSTANT_TOLERANCE = 2**-8  # constants are not cut apart, so their rounding adds up


def disagreement(where: str, what: str, ours: object, theirs: object) -> InputError:
    return InputError(
        f"distbab and onnxruntime disagree {where}: {what} is {ours} against {theirs}. The model is refused"
    )


def difference(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """0 where either overflows or is undefined, which says nothing about the real numbers."""
    gap = np.abs(ours - theirs)
    return np.where(np.isfinite(gap), gap, 0)


class Probe:
    def __init__(self, model: Any, lowered: Lowered) -> None:
        """Rewrites `model`."""
        self._lowered, self._graph = lowered, CutGraph(model, lowered)
        self._starts = lowered.network.layer_starts
        self._constant_errors: dict[str, float] = {}  # the rounding that was seen in each computed constant
        with np.errstate(all="ignore"):
            self._compare_constants()

    def compare(self, x: np.ndarray, where: str, scramble: int = 0) -> np.ndarray:
        """Returns the network's variables at `x`.

        With `scramble`, later nodes get random numbers up to that size in the place of each ReLU's
        output, so that they are tested even behind a ReLU that is dead.
        """
        items = sum(self._tensor(name).size for name in self._graph.varying)
        memory.require((2 if scramble else 1) * 8 * self._starts[-1] + 18 * items, "the comparison with onnxruntime")
        point, graph = trace(self._lowered, x, scramble), self._graph
        feed = {name: self._typed(name, point.given[name]) for name in graph.fed}
        for (name, step), theirs in zip(graph.varying.items(), graph.run(list(graph.varying), feed), strict=True):
            shape, ours = self._tensor(name).shape, point.expected[name]
            if theirs.shape != shape:
                raise disagreement(where, f"the shape of {title(step.node)}", shape, theirs.shape)
            result = theirs.astype(np.float64).ravel()
            excess = difference(ours, result)
            if where == ANYWHERE and theirs.dtype.kind in "iu":  # inside the region, an integer must not overflow
                excess[self._is_lost(name, ours)] = 0
            for allowance in self._allowances(name, point, feed, result):
                excess -= allowance
                if not (excess > 0).any():  # NaN where nothing can be said
                    break
            else:
                if scramble and graph.has_inner_nodes(step.node):
                    continue
                worst = int(np.nanargmax(excess))
                raise disagreement(
                    where, f"item {worst} of {title(step.node)}", f"{ours[worst]:.7g}", f"{result[worst]:.7g}"
                )
        return point.variables

    def _compare_constants(self) -> None:
        if not (constants := self._graph.constants):
            return
        fed = ((name, self._tensor(name)) for name in self._graph.fed)
        feed = {name: self._typed(name, t.bias if t.rows.is_empty else np.full(t.size, np.nan)) for name, t in fed}
        reach: dict[str, float] = {}  # the largest number that each is computed from
        for (name, step), theirs in zip(constants.items(), self._graph.run(list(constants), feed), strict=True):
            ours = np.asarray(step.outputs[name])
            if ours.shape != theirs.shape:
                raise disagreement("on a constant", f"the shape of {title(step.node)}", ours.shape, theirs.shape)
            same = ours == theirs
            if theirs.dtype.kind == "f":
                arrays = (self._lowered.values.get(n) for n in (name, *step.node.input))
                size = _largest(
                    np.asarray(a) for a in arrays if isinstance(a, np.ndarray | np.generic) and a.dtype.kind == "f"
                )
                reach[name] = max([size, *(reach.get(n, 0) for n in step.node.input)])
                rounding = noise.DEVIATIONS * noise.Rounding.of(theirs.dtype).step * reach[name]
                self._constant_errors[name] = min(rounding, _largest([difference(ours.astype(float), theirs)]))
                same = np.isclose(ours, theirs, 0, _CONSTANT_TOLERANCE * size + rounding, equal_nan=True)
                same |= np.isinf(theirs)
            if not np.all(same):
                worst = int(np.argmin(same))
                what = f"item {worst} of {title(step.node)}"
                raise disagreement("on a constant", what, ours.flat[worst], theirs.flat[worst])

    def _allowances(
        self, name: str, point: Trace, feed: dict[str, np.ndarray], result: np.ndarray
    ) -> Iterator[np.ndarray | float]:
        """What may explain a difference, the cheapest first."""
        step, tensor, sizes = self._graph.varying[name], self._tensor(name), np.abs(point.expected[name])
        yield 16 * FLOAT32_STEP * sizes
        # A sum that cancels is off by steps of its neighbours' size. A few huge ones must not excuse the rest.
        yield 128 * FLOAT32_STEP * float(np.nan_to_num(np.partition(sizes, len(sizes) // 4)[len(sizes) // 4]))

        inputs = {n: feed[n] for n in self._graph.inputs(step.node) if feed[n].dtype.kind == "f"}
        rounding = noise.Rounding.of(self._lowered.types[name], *(array.dtype for array in inputs.values()))
        if any(self._is_lost(n, point.given[n]).any() for n in self._graph.inputs(step.node)):
            yield np.inf
        outright = noise.DEVIATIONS * rounding.smallest + rounding.step / FLOAT32_STEP * step.remarks.absolute_error
        largest, inherited = _largest(inputs.values()), sum(self._constant_errors.get(n, 0) for n in step.node.input)
        yield outright + step.remarks.relative_error * largest + inherited * (1 + largest)

        own, variables = slice(self._starts[step.layers.start], self._starts[step.layers.stop]), point.variables
        memory.require(48 * tensor.size, "the comparison with onnxruntime")
        if point.unscrambled is not variables:
            memory.require(variables.nbytes, "the comparison with onnxruntime")
            variables = variables.copy()
            variables[own] = point.unscrambled[own]
        yield rounding.sum_error(tensor, variables)
        for layers in step.layers, self._layers_since_inputs(step):
            variance = rounding.variances(self._lowered.network, variables, layers)
            yield noise.DEVIATIONS * np.sqrt(tensor.rows.mapped(np.square).times(variance))

        # The runtime may use a formula that cancels. Nudging the inputs shows how much it makes of rounding.
        generator = random.Random(0)
        for _ in range(_NUDGES):
            nudged = {n: _nudge(inputs[n], point.given[n], generator) for n in sorted(inputs)}
            (moved,) = self._graph.run([name], feed | nudged)
            yield np.abs(moved.ravel() - result)

    def _layers_since_inputs(self, step: Step) -> range:
        """All that it can consist of: it may share an earlier node's neurons, or stand for several nodes."""
        newest = (self._tensor(name).rows.variables().max(initial=0) for name in self._graph.inputs(step.node))
        return range(int(np.searchsorted(self._starts, min(newest, default=0), "right")), step.layers.stop)

    def _is_lost(self, name: str, values: np.ndarray) -> np.ndarray:
        """Which are undefined, or do not fit the runtime's type. A mask of -infinity does."""
        dtype = self._lowered.types[name]
        largest = 1 if dtype.kind == "b" else float((np.finfo if dtype.kind == "f" else np.iinfo)(dtype).max)
        return np.asarray(~(np.abs(values) <= largest + 1) & (values != -np.inf))

    def _typed(self, name: str, values: np.ndarray) -> np.ndarray:
        dtype = self._lowered.types[name]
        if dtype.kind != "f":  # nothing that depends on a NaN is compared, and 0 is a safe index
            values = np.nan_to_num(values.round())
        return values.astype(dtype).reshape(self._tensor(name).shape)

    def _tensor(self, name: str) -> Tensor:
        tensor = self._lowered.values[name]
        assert isinstance(tensor, Tensor)
        return tensor


def _largest(arrays: Iterable[np.ndarray]) -> float:
    return max((float(np.abs(array[np.isfinite(array)]).max(initial=0)) for array in arrays), default=0)


def _nudge(array: np.ndarray, unrounded: np.ndarray, generator: random.Random) -> np.ndarray:
    """A true 0 stays, but not a number that has underflowed."""
    steps = 16 * noise.uniform(generator, array.size).reshape(array.shape) - 8
    moves = np.isfinite(array) & (unrounded.reshape(array.shape) != 0)
    return np.asarray(array + np.where(moves, steps * np.spacing(array), 0), array.dtype)

"""Random numbers for the comparison, and how far rounding may move what it compares."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass

import numpy as np

from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.tensor import Tensor
from distbab.problem.functions import Domain, Function
from distbab.problem.network import Layer, Network

DEVIATIONS = 32  # that a difference may reach: errors are neither normal nor quite independent
# The curves that onnxruntime computes to a few steps of their own size, however small that is.
_ACCURATE = ("exp", "sqrt", "reciprocal", "square", "even_power", "odd_power", "power", "inverse_power")


def uniform(generator: random.Random, count: int) -> np.ndarray:
    """In [0, 1). `numpy.random` takes longer to import than a whole comparison."""
    return np.frombuffer(generator.randbytes(2 * count), np.uint16) / 2**16


@dataclass(frozen=True)
class Rounding:
    """The arithmetic of onnxruntime, in which every product is off by up to `step` at random."""

    step: float
    smallest: float  # below which a number may be lost
    largest: float

    @staticmethod
    def of(*types: np.dtype) -> Rounding:
        """That of the coarsest type. Even in float64, onnxruntime computes some things in float32."""
        floats = [np.finfo(dtype) for dtype in types if dtype.kind == "f"] or [np.finfo(np.float32)]
        return Rounding(
            max(FLOAT32_STEP, *(float(number.eps) for number in floats)),
            max(float(np.finfo(np.float32).tiny), *(float(number.smallest_subnormal) for number in floats)),
            min(float(number.max) for number in floats),
        )

    def variances(self, network: Network, variables: np.ndarray, layers: range) -> np.ndarray:
        """Of each variable, if only `layers` round. Infinite where the runtime's value may be anything."""
        variance, starts = np.zeros(len(variables)), network.layer_starts
        for index in layers:
            layer, span = network.layers[index], slice(starts[index], starts[index + 1])
            own = self._of_inputs(layer, variables, variance)
            if curve := layer.curve:
                own = self._of_curve(curve, layer, layer.inputs(variables), variables[span], own)
            variance[span] = np.where((np.abs(variables[span]) <= self.largest) & ~np.isnan(own), own, np.inf)
        return variance

    def sum_error(self, tensor: Tensor, variables: np.ndarray) -> np.ndarray:
        """For each item: the rounding of its terms, and the worst that adding them in float32 can do."""
        rows = tensor.rows
        squares, sizes = (
            rows.mapped(np.square).times(variables, np.square),
            rows.mapped(np.abs).times(variables, np.abs),
        )
        of_terms = DEVIATIONS * self.step * np.sqrt(squares + tensor.bias**2)
        return np.asarray(of_terms + FLOAT32_STEP * rows.counts * (sizes + np.abs(tensor.bias)))

    def _of_inputs(self, layer: Layer, variables: np.ndarray, variance: np.ndarray) -> np.ndarray:
        if layer.factors is None:
            rows = layer.rows.mapped(np.square)
            sizes, inherited = rows.times(variables, _squares) + _squares(layer.bias), rows.times(variance)
        else:
            (a, b), (of_a, of_b) = _squares(variables[layer.factors.T]), variance[layer.factors.T]
            sizes, inherited = a * b, a * of_b + b * of_a + DEVIATIONS**2 * of_a * of_b
        # Zero stays exact, so that a step at the output of a dead ReLU is still compared.
        return np.asarray(inherited + self.step**2 * sizes + self.smallest**2 * (sizes > 0))

    def _of_curve(
        self, curve: Function, layer: Layer, z: np.ndarray, y: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        reach = DEVIATIONS * np.sqrt(variance)
        change = np.maximum(*(np.abs(layer.apply(z + side * reach) - y) for side in (-1, 1)))
        if curve.domain != Domain.ALL:
            change[reach > np.abs(z)] = np.inf
        change[~np.isfinite(reach)] = np.inf
        if curve.is_step:  # it flips by a whole jump or not at all
            return np.asarray(change**2)
        if curve.period < math.inf:
            change = np.maximum(change, reach)
        # onnxruntime's Sigmoid, Tanh and Erf are fits, which are off by steps of 1 even where they are near 0.
        # Its Gelu and the like multiply such a fit by z.
        size = np.abs(y)
        if layer.function not in _ACCURATE:
            size += 1 if np.isfinite(curve.image).all() else 1 + np.abs(z)
        return np.asarray((change / DEVIATIONS) ** 2 + (self.step * size) ** 2 + self.smallest**2)


def _squares(values: np.ndarray) -> np.ndarray:
    """Which are 0 only at 0."""
    return np.asarray(values**2 + 1e-120 * (values != 0))

"""Arithmetic on tensors that keeps count of what a float32 runtime rounds.

A tensor's `roundoff` is pending: it goes into the layer that the tensor becomes. So the functions of `tensor`, which
know nothing of it, may only be given a tensor that is `settled`, or be sure to make no layer of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from distbab.formats.onnx.tensor import Tensor, Value, add, scale, share_variables
from distbab.problem.roundoff import Roundoff

NOTHING = np.zeros(1)
OF_INPUT = Roundoff(1, NOTHING, 1.0)  # the runtime gets the float32 that is nearest to each input


def pending(tensor: Tensor) -> Roundoff:
    """With none, each item is one neuron or one constant."""
    roundoff = tensor.roundoff or Roundoff(0, NOTHING, 1.0)
    return roundoff._replace(gain=max(roundoff.gain, largest(tensor.bias)))


def carrying(tensor: Tensor, roundoff: Roundoff | None) -> Tensor:
    """Each of its steps has room for a few roundings in float64, so these need no count of their own."""
    return replace(tensor, roundoff=roundoff, roundings=0)


def settled(tensor: Tensor) -> Tensor:
    """As neurons that hold the runtime's values, so that all its readers see the same error."""
    if not tensor.roundoff:
        return tensor
    builder, key = tensor.builder, ("settled", id(tensor))
    if key not in builder.shared:  # the entry keeps the tensor, and so its id
        builder.shared[key] = builder.add_layer(carrying(tensor, pending(tensor)), relu=False), tensor
    return builder.shared[key][0]


def of_terms(tensor: Tensor, steps: int, gain: float = 1.0) -> Tensor:
    """`tensor`, as a sum of the terms that its rows show. `gain` is that of the values which they multiply."""
    weights = tensor.rows.mapped(lambda w: np.abs(w) + (w != 0)).times(np.ones(tensor.builder.size))
    return carrying(tensor, Roundoff(steps, NOTHING, gain * (largest(weights) + largest(tensor.bias))))


def rounded_sum(left: Value, right: Value) -> Tensor:
    """It counts as one sum of all the terms of both, in any order: a runtime may start a MatMul's sum at the bias."""
    builder = next(value.builder for value in (left, right) if isinstance(value, Tensor))
    shape = np.broadcast_shapes(left.shape, right.shape)
    a, b = sorted((_fit(builder.lift(value), shape) for value in (left, right)), key=lambda t: t.rows.entry_count)
    steps, gain = pending(a).steps + pending(b).steps + 1, pending(a).gain + pending(b).gain
    if share_variables(a.rows, b.rows, builder.size):  # merged, terms could cancel that the runtime rounds apart
        own, others = (int(t.rows.counts.max()) for t in (a, b))
        a, steps = settled(carrying(a, pending(a)._replace(steps=steps + others))), steps + own
    x, y = (tensor.bias.reshape(tensor.shape) for tensor in (a, b))
    lost = 2 * np.minimum(np.abs(x), np.abs(y)) * (np.sign(x) != np.sign(y))
    cancelled = _flat(_cancelled(a) + _cancelled(b) + lost, shape)
    return carrying(builder.lift(add(a, b)), Roundoff(steps, cancelled, gain))


def rounded_product(tensor: Tensor, factor: np.ndarray | float, steps: int = 1, gain: float = 1.0) -> Tensor:
    """By a constant. `steps` and `gain` also cover the runtime's own way to that constant."""
    shape = np.broadcast_shapes(tensor.shape, np.shape(factor))
    tensor, factors = _fit(tensor, shape), np.asarray(factor, float)
    before, cancelled = pending(tensor), _flat(_cancelled(tensor) * np.abs(factors), shape)
    after = Roundoff(before.steps + steps, cancelled, before.gain * max(gain, largest(factors)))
    return carrying(tensor.builder.lift(scale(tensor, factors)), after)


def largest(numbers: np.ndarray) -> float:
    """In size, and at least 1."""
    return float(np.abs(numbers).max(initial=1))


def _fit(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Broadcasting may make a layer."""
    return tensor if tensor.size == math.prod(shape) or tensor.rows.is_empty else settled(tensor)


def _cancelled(tensor: Tensor) -> np.ndarray:
    cancelled = pending(tensor).cancelled
    return cancelled.reshape(tensor.shape if len(cancelled) > 1 else ())


def _flat(cancelled: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(cancelled, shape).flatten() if cancelled.any() else NOTHING

"""Products of two tensors that both depend on the network's input."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distbab.formats.onnx.curves import curve, from_variables, items, neurons
from distbab.formats.onnx.tensor import (
    Builder,
    Tensor,
    Value,
    check_size,
    finite,
    item_count,
    positions,
    product_of_weights,
    scale,
)
from distbab.problem.errors import InputError
from distbab.problem.network import LINEAR, MAX_ROUNDINGS, PRODUCT
from distbab.problem.rows import Rows
from distbab.problem.sparse import Sparse


class _Factors(NamedTuple):
    """Each item is its weight times its variable, or with a variable of -1, its weight alone."""

    variables: np.ndarray
    weights: np.ndarray
    roundings: int


def multiply(a: Value, b: Value) -> Value:
    if not isinstance(b, Tensor):
        return scale(a, b)
    if not isinstance(a, Tensor):
        return scale(b, a)
    if a is b:
        return curve(a, "square")
    return contract(a, positions(a.shape)[..., None], b, positions(b.shape)[..., None])


def divide(a: Value, b: Value) -> Value:
    if isinstance(b, Tensor):
        return multiply(a, curve(b, "reciprocal"))
    if not b.all():
        raise InputError("it divides by zero")
    return scale(a, 1 / b.astype(float), roundings=1)


def contract(a: Tensor, in_a: np.ndarray, b: Tensor, in_b: np.ndarray) -> Tensor:
    """`(a.flat[in_a] * b.flat[in_b]).sum(-1)`."""
    builder, shape = a.builder, np.broadcast_shapes(in_a.shape, in_b.shape)
    check_size(item_count(shape))
    left, right = _factors(a), _factors(b)
    in_a, in_b = (np.broadcast_to(index, shape).reshape(-1, shape[-1]) for index in (in_a, in_b))
    weights = product_of_weights(left.weights[in_a], right.weights[in_b])
    is_exact = all((side.weights.astype(np.float32) == side.weights).all() for side in (left, right))
    roundings = left.roundings + right.roundings + (not is_exact)
    u, v = left.variables[in_a], right.variables[in_b]
    lower, variables = np.minimum(u, v), np.maximum(u, v)
    squared, paired = (lower >= 0) & (u == v), (lower >= 0) & (u != v)
    variables[squared] = neurons(from_variables(builder, lower[squared]), "square")
    variables[paired] = _products(builder, lower[paired], variables[paired])

    # Rounded weights are never added: a term like an earlier one of its sum gets a neuron of its own.
    keys = np.where(weights == 0, -2 - np.arange(shape[-1]), variables)
    order = np.argsort(keys, kind="stable")
    row, rank = np.nonzero(np.diff(np.take_along_axis(keys, order, -1)) == 0)
    if len(row):
        repeats = row, order[row, rank + 1]
        copies = replace(from_variables(builder, variables[repeats]), bias=1.0 * (variables[repeats] < 0))
        variables[repeats] = builder.add_layer(copies, relu=False).rows.variables()
    bias = np.where(variables < 0, weights, 0).sum(-1)
    return Tensor(builder, Rows(Sparse.from_table(variables, weights)), bias, shape[:-1], roundings)


def _factors(tensor: Tensor) -> _Factors:
    builder = tensor.builder
    if 2 * tensor.roundings >= MAX_ROUNDINGS:
        return _Factors(neurons(tensor, LINEAR), np.ones(tensor.size), 0)
    counts = tensor.rows.counts
    is_multiple = (counts == 1) & (tensor.bias == 0)
    is_sum, multiples = (counts > 0) & ~is_multiple, tensor.rows.expanded(np.flatnonzero(is_multiple))
    variables, weights = np.full(tensor.size, -1), np.where(is_sum, 1, finite(tensor.bias))
    bases = multiples.columns
    unfit = ~builder.facts.may_be_factors(bases)
    bases[unfit] = neurons(from_variables(builder, bases[unfit]), LINEAR)
    variables[is_multiple], weights[is_multiple] = bases, multiples.values
    variables[is_sum] = neurons(items(tensor, np.flatnonzero(is_sum)), LINEAR)
    return _Factors(variables, weights, 0 if is_sum.all() else tensor.roundings)


def _products(builder: Builder, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One neuron for each different pair, also among those of earlier nodes."""
    known: dict[int, int] = builder.shared.setdefault(PRODUCT, {})
    pairs, position = np.unique(first << 32 | second, return_inverse=True)
    variables = np.array([known.get(pair, -1) for pair in pairs.tolist()], int)
    if len(new := pairs[variables < 0]):
        factors = np.stack([new >> 32, new & (2**32 - 1)], 1)
        made = builder.append(builder.lift(np.zeros(len(new))), PRODUCT, factors=factors).rows.variables()
        variables[variables < 0] = made
        known.update(zip(new.tolist(), made.tolist(), strict=True))
    return np.asarray(variables[position])

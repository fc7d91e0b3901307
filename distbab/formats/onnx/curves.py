"""Functions of one variable, steps among them, applied to each item of a tensor."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distbab.formats.onnx.tensor import Builder, Tensor, Value, finite, for_reuse, scale, subtract, take
from distbab.problem.errors import InputError
from distbab.problem.functions import FUNCTIONS, Domain
from distbab.problem.network import LINEAR, MAX_ROUNDINGS
from distbab.problem.rows import Rows
from distbab.problem.sparse import Sparse

ONE = np.array(1.0)
_MAX_SHARED_WEIGHTS = 2**19  # of a tensor whose rows are compared with earlier ones
_FUNCTION_ROUNDINGS = 7  # in the value of a curve at a constant


def curve(value: Value, name: str, parameter: float = 0.0, limits: tuple[float, float] | None = None) -> Value:
    """`limits` must hold for every item of `value`, wherever the network is defined."""
    function = FUNCTIONS[name]
    if not isinstance(value, Tensor):
        return function.at(value.astype(float), parameter).astype(value.dtype)
    finite(value.bias)
    # The function may magnify the error of a rounded constant, so that one gets a neuron too.
    is_constant = (value.rows.counts == 0) & ((value.bias == 0) | (value.roundings == 0))
    bias, variables = np.zeros(value.size), np.full(value.size, -1)
    bias[is_constant] = function.at(value.bias[is_constant], parameter)
    if not np.isfinite(bias).all():
        raise InputError(f"it is undefined or overflows at the constant {value.bias[~np.isfinite(bias)][0]:g}")
    z = items(value, np.flatnonzero(~is_constant))
    bounds = _each(limits, z.size) if limits else _floor_of(z) if function.domain != Domain.ALL else None
    variables[~is_constant] = neurons(z, name, parameter, bounds)
    is_exact = function.is_step or (not value.bias[is_constant].any() and np.isin(bias, (0, 0.5, 1)).all())
    roundings = 0 if is_exact else _FUNCTION_ROUNDINGS
    return replace(from_variables(value.builder, variables.reshape(value.shape)), bias=bias, roundings=roundings)


def limited(value: Value, low: float, high: float) -> Value:
    """`value`, which must lie within these limits wherever the network is defined."""
    if not isinstance(value, Tensor):
        return value
    return value.builder.append(value, LINEAR, limits=_each((low, high), value.size))


def at_least_zero(value: Value) -> Value:
    """1 where `value >= 0`, and 0 elsewhere."""
    if isinstance(value, Tensor) and not value.roundings and value.builder.facts.are_whole(value.rows):
        # Half way between two values, no margin for rounding can straddle the jump.
        value = replace(value, bias=np.where(np.abs(value.bias) < 2**51, np.floor(value.bias) + 0.5, value.bias))
    return curve(value, "step")


def above(value: Value) -> Value:
    """1 where `value > 0`, and 0 elsewhere."""
    return subtract(ONE, at_least_zero(scale(value, -1)))


def is_zero(value: Value) -> Value:
    value = for_reuse(value)
    return subtract(at_least_zero(value), above(value))


def refuse_if_maybe_nan(value: Tensor) -> None:
    """For a node that tests for NaN, which no real number is."""
    value.builder.facts.catch_up()
    if value.builder.facts.has_gaps or np.isnan(value.bias).any():
        raise InputError("it is not supported after a function that may be undefined")


def is_whole(value: Tensor) -> bool:
    return not value.roundings and bool((value.bias % 1 == 0).all()) and value.builder.facts.are_whole(value.rows)


def items(tensor: Tensor, index: np.ndarray) -> Tensor:
    """Flat, at these positions, which must rise."""
    return tensor.reshape((-1,)) if len(index) == tensor.size else tensor.builder.lift(take(tensor, index))


def from_variables(builder: Builder, variables: np.ndarray) -> Tensor:
    """-1 stands for zero."""
    rows = Sparse.from_table(variables.reshape(-1, 1), np.ones(1))
    return Tensor(builder, Rows(rows), np.zeros(variables.size), variables.shape)


def neurons(z: Tensor, function: str, parameter: float = 0.0, limits: np.ndarray | None = None) -> np.ndarray:
    """A variable for each item. Equal items share one, so that a split of its range serves them all."""
    builder = z.builder
    if not z.size:
        return np.zeros(0, int)
    known = builder.shared.setdefault((function, parameter), {})
    if z.roundings or z.rows.entry_count > _MAX_SHARED_WEIGHTS:
        # Rounded rows that look alike may still differ. The entry keeps the arrays, and so their ids.
        key = (*z.rows.identity, id(z.bias))
        if key not in known:
            known[key] = builder.append(z, function, parameter, limits=limits).rows.variables(), z
        return np.asarray(known[key][0])
    rows = z.rows.expanded()
    columns, values, variables = rows.columns.tobytes(), rows.values.tobytes(), np.empty(z.size, int)
    new: list[int] = []
    for item, ((first, end), bias) in enumerate(zip(pairwise(rows.starts.tolist()), z.bias.tolist(), strict=True)):
        content, unused = (columns[4 * first : 4 * end], values[8 * first : 8 * end], bias), builder.size + len(new)
        variables[item] = variable = known.setdefault(content, unused)
        if variable == unused:
            new.append(item)
    if new:
        builder.append(items(z, np.array(new)), function, parameter, limits=None if limits is None else limits[:, new])
    return variables


def _each(limits: tuple[float, float], count: int) -> np.ndarray:
    return np.repeat(np.array(limits, float)[:, None], count, 1)


def _floor_of(z: Tensor) -> np.ndarray | None:
    """Limits for items such as a sum of squares plus epsilon, which keep them inside a function's domain."""
    known = z.builder.facts.never_negative(z.rows) & (z.bias >= 0)
    lowest = z.bias * (1 - 2.0**-51 * MAX_ROUNDINGS * bool(z.roundings))
    return np.array([np.where(known, lowest, -np.inf), np.full(z.size, np.inf)]) if known.any() else None

"""The last operators of a network, moved into the property so that the search need not relax them.

A rewritten property is met wherever the written one is, so a proof for it is a proof for both.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from distbab.problem.functions import FUNCTIONS
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.pruning import pruned
from distbab.problem.sparse import Sparse

INCREASING = ("sigmoid", "tanh", "erf", "exp")  # strictly, on all the reals, and never at an end of their image
_VALUE_ERROR = Fraction(1, 2**48)  # of a function's value, as a share of it
_SMALLEST = Fraction(1, 2**1000)  # below this, that share is not kept
_FAR = 2.0**10  # beyond it, each of these functions is within rounding of its end, or overflows


class Ending(Protocol):
    @property
    def fragile(self) -> tuple[str, ...]:
        """The names of what in it can flip or saturate by rounding."""

    def rewrite(self, region: Region) -> Region | None:
        """About the values before this ending, or None if its rows do not allow that."""


@dataclass(frozen=True, eq=False)
class View:
    """A network without its `endings`, of which the outermost is first."""

    unpruned: Network
    endings: tuple[Ending, ...]
    has_softmax: bool  # among its own layers

    def __reduce__(self) -> tuple[type[View], tuple[object, ...]]:
        return View, (self.unpruned, self.endings, self.has_softmax)

    @cached_property
    def network(self) -> Network:
        return pruned(self.unpruned)

    @property
    def fragile(self) -> list[str]:
        """The steps and saturating functions, those that are cut off included."""
        curves = ((layer.function, layer.curve) for layer in self.network.layers)
        names = {name for name, curve in curves if curve and (curve.is_step or curve.saturates)}
        # Where a Softmax saturates, its largest output is still the largest.
        only_compared = len(self.endings) == 1 and isinstance(self.endings[0], KeptOrder)
        cut = () if only_compared else (ending.fragile for ending in self.endings)
        return sorted(names.union(["softmax"] * self.has_softmax, *cut))

    def rewrite(self, region: Region) -> Region | None:
        rewritten: Region | None = region
        for ending in self.endings:
            rewritten = rewritten and ending.rewrite(rewritten)
        return rewritten if rewritten is None or rewritten is region else replace(rewritten, written=region)


class _Row(NamedTuple):
    weights: dict[int, float]  # by column
    constant: float
    strict: bool


_ALWAYS, _NEVER = _Row({}, 1.0, False), _Row({}, -1.0, False)


@dataclass(frozen=True)
class KeptOrder:
    """The outputs are in the order of the scores before them, as after a Softmax."""

    operator: str

    @property
    def fragile(self) -> tuple[str, ...]:
        return ("softmax",) * (self.operator == "Softmax")

    def rewrite(self, region: Region) -> Region | None:
        group = np.where(region.rows.columns < len(region.lower), -1, 0)
        return region if only_compares(region, group) else None


def only_compares(region: Region, group: np.ndarray) -> bool:
    """Whether each row in use that reads a group is `w (a - b)` within it. `group` has each entry's, or -1 for none."""
    rows = region.rows
    reads_a_group, first = rows.row_sums(group >= 0) > 0, rows.starts[rows.row_of_entry]
    compares = (rows.counts == 2) & (rows.row_sums(rows.values) == 0) & (region.constants == 0)
    compares &= rows.row_sums(group != group[first]) == 0
    return not (reads_a_group & ~compares)[_used_rows(region)].any()


@dataclass(frozen=True, eq=False)
class Squashing:
    """Output `i` is within `errors[i]` of `scales[i] * f(z_i) + offsets[i]`, or with no function, is `z_i`."""

    functions: tuple[str, ...]
    neurons: np.ndarray  # the same for outputs that share their `z`
    scales: np.ndarray
    offsets: np.ndarray
    errors: np.ndarray

    @property
    def fragile(self) -> tuple[str, ...]:
        return tuple(name for name in set(self.functions) if name and FUNCTIONS[name].saturates)

    def rewrite(self, region: Region) -> Region | None:
        rows, inputs = [_ALWAYS] * region.rows.height, len(region.lower)
        for k in _used_rows(region):
            if (row := self._moved(_row(region, k), inputs)) is None:
                return None
            rows[k] = row
        return _with_rows(region, rows, region.cases)

    def _moved(self, row: _Row, inputs: int) -> _Row | None:
        squashed = [column - inputs for column in row.weights if column >= inputs and self.functions[column - inputs]]
        if not squashed:
            return row
        if len(squashed) < len(row.weights) or not np.isfinite(self.errors[squashed]).all():
            return None
        slopes: dict[int, Fraction] = defaultdict(Fraction)  # by the first output with that neuron
        constant, error, first = Fraction(row.constant), Fraction(0), dict[int, int]()
        for i in squashed:
            weight = Fraction(row.weights[inputs + i])
            slopes[first.setdefault(self.neurons[i], i)] += weight * Fraction(self.scales[i])
            constant += weight * Fraction(self.offsets[i])
            error += abs(weight) * Fraction(self.errors[i])
        (i, slope), *others = slopes.items()
        if not slope:
            return None
        sign = 1 if slope > 0 else -1
        if not others:
            return _threshold_row(self.functions[i], inputs + i, sign, -(constant + error) / abs(slope), row.strict)
        j = others[0][0]
        if others != [(j, -slope)] or constant or error or self.functions[i] != self.functions[j]:
            return None
        return _Row({inputs + i: sign, inputs + j: -sign}, 0.0, row.strict)


def _threshold_row(name: str, column: int, sign: int, level: Fraction, strict: bool) -> _Row:
    """A row over `z` that is met wherever `sign * f(z)` reaches `level`."""
    low, high = sorted(sign * end for end in FUNCTIONS[name].image)
    # A runtime does reach the end of the image, so there the search is left a place to find that.
    if level > high or (level == high and strict):
        return _NEVER
    limit = None if level <= low else _last_below(name, sign, level)
    return _ALWAYS if limit is None else _Row({column: sign}, -limit, True)


@lru_cache(4096)
def _last_below(name: str, sign: int, level: Fraction) -> float | None:
    """About the largest `t` at which the increasing `sign * f(sign * t)` is surely below `level`."""
    function, rough = FUNCTIONS[name].value, float(level) if abs(level) < 2**1000 else math.nan

    def is_below(t: float) -> bool:
        try:
            value = sign * function(sign * t, 0.0)
        except OverflowError:
            return sign < 0 and level > -(2**1000)
        if abs(value - rough) > 2.0**-47 * abs(value) + 1e-290:  # no need to be exact
            return value < rough
        return Fraction(value) + abs(Fraction(value)) * _VALUE_ERROR + _SMALLEST < level

    low, high = -_FAR, _FAR
    if not is_below(low):
        return None
    for _ in range(80):
        if (middle := (low + high) / 2) == low:
            break
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return low


@dataclass(frozen=True)
class Winner:
    """The one output is the label of the first largest score."""

    labels: tuple[float, ...]
    fragile: tuple[str, ...] = ("argmax",)

    def rewrite(self, region: Region) -> Region | None:
        """One of a set of classes wins just if one of them beats all the classes outside it."""
        inputs, classes, on_outputs = len(region.lower), range(len(self.labels)), region.on_outputs
        given = {k: _row(region, k) for k in _used_rows(region)}
        if any(len(row.weights) > 1 for k, row in given.items() if on_outputs[k]):
            return None
        unsafe: dict[tuple[int, ...], set[int]] = defaultdict(set)  # by the rows over inputs
        for case in region.cases:
            tests = [given[k] for k in case if on_outputs[k]]
            met = (c for c in classes if all(_is_met(row, self.labels[c]) for row in tests))
            unsafe[tuple(k for k in case if not on_outputs[k])].update(met)
        rows = {(k, -1): row for k, row in given.items() if not on_outputs[k]}
        cases = []
        for polytope, winners in unsafe.items():
            safe = [c for c in classes if c not in winners]
            for c in sorted(winners, key=self.labels.__getitem__):
                rows |= {(c, s): _Row({inputs + c: 1.0, inputs + s: -1.0}, 0.0, s < c) for s in safe}
                cases.append([*((k, -1) for k in polytope), *((c, s) for s in safe)])
        numbers = {key: number for number, key in enumerate(rows)}
        return _with_rows(region, list(rows.values()), tuple(tuple(numbers[key] for key in case) for case in cases))


def _is_met(row: _Row, output: float) -> bool:
    (weight,) = row.weights.values()
    value = Fraction(weight) * Fraction(output) + Fraction(row.constant)
    return value > 0 if row.strict else value >= 0


def _used_rows(region: Region) -> list[int]:
    return sorted({k for case in region.cases for k in case})


def _row(region: Region, k: int) -> _Row:
    span = slice(*region.rows.starts[k : k + 2])
    weights = dict(zip(region.rows.columns[span].tolist(), region.rows.values[span].tolist(), strict=True))
    return _Row(weights, float(region.constants[k]), bool(region.strict[k]))


def _with_rows(region: Region, rows: list[_Row], cases: tuple[tuple[int, ...], ...]) -> Region:
    matrix = Sparse.from_counts(
        np.array([len(row.weights) for row in rows], int),
        np.array([column for row in rows for column in row.weights]),
        np.array([weight for row in rows for weight in row.weights.values()]),
    )
    constants, strict = np.array([row.constant for row in rows], float), np.array([row.strict for row in rows], bool)
    return Region(region.lower, region.upper, matrix, constants, strict, cases, ball=region.ball)

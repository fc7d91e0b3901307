"""Refutes cases that have no margin, such as exact monotonicity, by the signs of differences alone.

Two neurons with one function and the same weights differ by `sum(w (v2 - v1))`. If all these terms have one sign, so
does the sum, and a rising function keeps it. Nothing is added up, so there is no rounding to allow for.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Record, record
from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

BELOW, EQUAL, ABOVE, ANY = 1, 2, 4, 7  # bits: the signs that a difference may have
ZERO = -1  # in the place of a variable
STRICTLY_RISING = (LINEAR, "sigmoid", "tanh", "erf", "atan", "exp", "log", "sqrt", "softplus", "odd_power", "power")
RISING = (RELU, "step", "sign", "floor", "round")
MAX_ENTRIES, MAX_DEPTH = 2**22, 200


class _Entries(NamedTuple):
    """Of a sum. Two may be set against each other only if they have the same `origin`."""

    variables: np.ndarray
    weights: np.ndarray
    origin: np.ndarray


def refute_by_order(
    network: Network, region: Region, cases: np.ndarray, members: Sequence[tuple[int, ...]], deadline: Deadline
) -> Iterator[Record]:
    """A record for each group of the `cases` that it refutes. `members` has their rows."""
    rows, on_outputs = region.rows, region.on_outputs
    is_order = ~on_outputs & (rows.counts == 2) & (rows.row_sums(rows.values) == 0) & (region.constants <= 0)
    has_no_margin = (on_outputs & region.strict & (region.constants == 0)).any()
    if network.has_roundoff or not (is_order.any() or has_no_margin or any(layer.part for layer in network.layers)):
        return
    groups = defaultdict(list)
    for case, own in zip(cases.tolist(), members, strict=True):
        groups[tuple(k for k in own if is_order[k])].append((case, np.array([k for k in own if on_outputs[k]], int)))
    budget = MAX_ENTRIES
    for given, group in groups.items():
        order = _Order(network, region, given, budget, deadline)
        if found := [(case, *reason) for case, own in group if (reason := order.refute(own))]:
            refuted, sums, mates = zip(*found, strict=True)
            pairs, all_mates = np.array(list(order.mates), int).reshape(-1, 2), [*order.mates.values(), *mates]
            yield record(
                "order", cases=refuted, rows=sums, given=np.array(given, int), pairs=pairs,
                mates=np.concatenate(all_mates).astype(np.int32),
            )  # fmt: skip
        if (budget := order.budget) < 0:
            return


class _Order:
    """Under the `given` rows, which each put one input above another."""

    def __init__(self, network: Network, region: Region, given: Sequence[int], budget: int, deadline: Deadline) -> None:
        self._network, self._region, self._starts = network, region, network.layer_starts
        self.budget, self._deadline = budget - int(self._starts[-1]) // 16, deadline
        self.mates: dict[tuple[int, int], np.ndarray] = {}  # of the pairs of neurons with a sign, parents first
        self._signs: dict[tuple[int, int], int] = {}
        self._stated: dict[tuple[int, int], int] = defaultdict(lambda: ANY)
        x = np.random.default_rng(0).uniform(region.lower, region.upper)
        for k in given:
            _, columns, values = region.rows.take(np.array([k]))
            low, high = columns[np.argsort(values)].tolist()
            signs = ABOVE if region.strict[k] or region.constants[k] < 0 else ABOVE | EQUAL
            self._stated[low, high] &= signs
            self._stated[high, low] &= _negated(signs)
            x[max(low, high)] = x[min(low, high)]
        # The copies of a neuron agree at this point, which tells apart those that have the same weight in a row.
        with np.errstate(all="ignore"):
            y = network.variables(x)
            self._key = np.concatenate([x, *(layer.inputs(y) for layer in network.layers)]).astype(np.float32)
            self._row_values = region.rows.times(np.append(x, y[network.outputs]))

    def refute(self, rows: np.ndarray) -> tuple[tuple[int, int], np.ndarray] | None:
        """One or two of a case's rows whose sum is too low for them to be met, and the mates of their entries."""
        region, rows = self._region, rows[self._region.constants[rows] <= 0]
        values, variable_of = self._row_values[rows], np.append(np.arange(self._starts[0]), self._network.outputs)
        cancel = np.triu(np.abs(values[:, None] + values) < 1e-9 * np.abs(values), 1)
        for chosen in [*rows[:, None], *rows[np.argwhere(cancel)]]:
            _, columns, weights = region.rows.take(chosen)
            signs, mates = self._sum(_Entries(variable_of[columns], weights, np.zeros(len(weights), int)), EQUAL, 0)
            is_strict = region.strict[chosen].any() or region.constants[chosen].any()
            if not signs & (ABOVE if is_strict else ABOVE | EQUAL):
                return (int(chosen[0]), int(chosen[1]) if len(chosen) > 1 else -1), mates
        return None

    def _sum(self, entries: _Entries, signs: int, depth: int) -> tuple[int, np.ndarray]:
        """The signs of these entries plus a constant with the given `signs`, and each entry's mate or -1."""
        self._deadline.check()
        self.budget -= len(entries.weights) + 32
        mates, variables = _matched(entries, self._key[entries.variables]), entries.variables
        others = np.where(mates < 0, ZERO, variables[mates])
        terms = np.flatnonzero((entries.weights > 0) | ((mates < 0) & (entries.weights < 0)))
        firsts, seconds, weights = (array[terms].tolist() for array in (others, variables, entries.weights))
        for first, second, weight in zip(firsts, seconds, weights, strict=True):
            term = self._difference(first, second, depth + 1)
            term = term if weight > 0 else _negated(term)
            signs = ((signs | term) & ~EQUAL) | (signs & term)  # 0 needs both to be 0, as they do not cancel
            if signs & ABOVE and signs & BELOW:
                return ANY, mates
        return signs, mates

    def _difference(self, first: int, second: int, depth: int) -> int:
        """The signs of `v[second] - v[first]`."""
        if first == second:
            return EQUAL
        if first > second:
            return _negated(self._difference(second, first, depth))
        if (first, second) not in self._signs:
            if second < self._starts[0]:
                self._signs[first, second] = self._of_inputs(first, second)
            elif 0 <= first < self._starts[0] or depth > MAX_DEPTH or self.budget < 0:
                return ANY
            else:
                self._signs[first, second], mates = self._of_neurons(first, second, depth)
                if self._signs[first, second] != ANY:
                    self.mates[first, second] = mates
        return self._signs[first, second]

    def _of_inputs(self, first: int, second: int) -> int:
        lower, upper = self._region.lower, self._region.upper
        low, high = (0, 0) if first == ZERO else (lower[first], upper[first])
        meet = low <= upper[second] and lower[second] <= high
        possible = BELOW * (lower[second] < high) | EQUAL * meet | ABOVE * (upper[second] > low)
        return int(possible & self._stated[first, second]) or EQUAL  # with none there is no input, and any will do

    def _of_neurons(self, first: int, second: int, depth: int) -> tuple[int, np.ndarray]:
        neurons, no_mates = [second] if first == ZERO else [second, first], np.zeros(0, int)
        indices = np.searchsorted(self._starts, neurons, side="right") - 1
        layers, places = [self._network.layers[k] for k in indices], neurons - self._starts[indices]
        function, parameter = layers[0].function, layers[0].parameter
        if (layers[-1].function, layers[-1].parameter) != (function, parameter):
            return ANY, no_mates
        if first == ZERO and function not in (LINEAR, RELU):
            return ANY, no_mates
        if function == PRODUCT:
            factors = (np.asarray(layer.factors)[place].tolist() for layer, place in zip(layers, places, strict=True))
            same = all(self._difference(a, b, depth + 1) == EQUAL for a, b in zip(*factors, strict=True))
            return EQUAL if same else ANY, no_mates

        entries, constant = _row_difference(layers, places)
        # A hidden ReLU is seldom 0 by signs alone, and looking would go through the whole network.
        gives_up = constant == ANY or (first == ZERO and function == RELU and depth > 2)
        signs, mates = (ANY, no_mates) if gives_up else self._sum(entries, constant, depth)
        if first == ZERO and function == RELU:
            return EQUAL | (signs & ABOVE), mates if signs != ANY else np.full(len(entries.weights), -1)
        if signs == EQUAL or function in STRICTLY_RISING or (function == "elu" and parameter > 0):
            return signs, mates
        return signs | EQUAL if function in RISING else ANY, mates


def _row_difference(layers: Sequence[Layer], places: np.ndarray) -> tuple[_Entries, int]:
    """One neuron's row less another's, if there are two: the entries, and the signs that its constant may have."""
    rows = Sparse.stack([layer.expanded(place[None]) for layer, place in zip(layers, places, strict=True)])
    are_copies = len(layers) > 1 and layers[0].is_copy_of(layers[1]) and places[0] == places[1]
    side, is_exact = rows.row_of_entry, np.array([layer.is_exact for layer in layers])
    # A weight that the reader has rounded is known to equal only the same weight in a copy.
    position = np.arange(len(side)) - rows.starts[side] * are_copies
    entries = _Entries(rows.columns, rows.values * (1 - 2 * side), np.where(is_exact[side], 0, 1 + position))
    bias, other = layers[0].bias[places[0]], layers[1].bias[places[1]] if len(layers) > 1 else 0.0
    if not (are_copies or is_exact.all() or abs(bias - other) >= 2.0**-40 * max(abs(bias), abs(other))):
        return entries, ANY
    return entries, ABOVE if bias > other else BELOW if bias < other else EQUAL


def _negated(signs: int) -> int:
    return (signs & EQUAL) | (ABOVE if signs & BELOW else 0) | (BELOW if signs & ABOVE else 0)


def _matched(entries: _Entries, key: np.ndarray) -> np.ndarray:
    """Among the entries of one size and origin, the k-th positive one by `key` is the mate of the k-th negative."""
    size, is_negative = np.abs(entries.weights), entries.weights < 0
    order = np.lexsort((key, is_negative, entries.origin, size))
    is_new = np.append(True, (np.diff(size[order]) != 0) | (np.diff(entries.origin[order]) != 0))[: len(order)]
    group, is_negative = np.cumsum(is_new) - 1, is_negative[order]
    positives, negatives = (np.bincount(group, marks).astype(int)[group] for marks in (~is_negative, is_negative))
    rank = np.arange(len(order)) - np.flatnonzero(is_new)[group]
    mates, own = np.full(len(order), -1), np.flatnonzero(~is_negative & (rank < negatives))
    mates[order[own]], mates[order[own + positives[own]]] = order[own + positives[own]], order[own]
    return mates

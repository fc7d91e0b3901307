"""The `order` record: cases refuted by the signs of differences, with no arithmetic and so with no margin."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from distbab.problem.network import LINEAR, PRODUCT, RELU, Layer, Network
from distbab.problem.property import Region
from distbab.proof.reader import require

Signs = frozenset[int]  # that a value may have
UNKNOWN, NONE = Signs({-1, 0, 1}), Signs({0})
NOTHING = -1  # stands for the constant 0
# On its whole domain, each of these keeps `<`, or at least `<=`.
KEEP_LESS = {LINEAR, "atan", "erf", "exp", "log", "odd_power", "power", "sigmoid", "softplus", "sqrt", "tanh"}
KEEP_AT_MOST = {RELU, "floor", "round", "sign", "step"}


def check_order(network: Network, region: Region, cases: Sequence[tuple[int, ...]], record: SimpleNamespace) -> None:
    """`cases` has the rows of the record's cases."""
    known = _Known(network, region, record.mates)
    for row in record.given.tolist():
        require([row in case for case in cases], "a given row is not one of every case")
        known.assume(row)
    for first, second in record.pairs.tolist():
        known.compare(first, second)
    variables = network.inputs_and_outputs
    for number, case, rows in zip(record.cases, cases, record.rows, strict=True):
        rows = rows[rows >= 0]
        require(set(rows.tolist()) <= set(case), f"case {number}: it does not have these rows")
        _, columns, weights = region.rows.take(rows)
        constants = [Signs({int(np.sign(constant))}) for constant in region.constants[rows]]
        signs = _of_sum([*constants, *known.terms(variables[columns], weights, np.zeros(len(weights)))])
        allowed = {-1, 0} if region.strict[rows].any() else {-1}
        require(signs <= allowed, f"case {number}: the signs of differences do not refute it")


def _of_sum(terms: Sequence[Signs]) -> Signs:
    moves = Signs().union(*terms) - NONE
    return moves | NONE if len(moves) == 2 or all(0 in term for term in terms) else moves


def _times(factor: float, signs: Signs) -> Signs:
    return signs if factor > 0 else Signs(-sign for sign in signs) if factor < 0 else NONE


class _Known:
    """The signs of `v[second] - v[first]`, for pairs of variables."""

    def __init__(self, network: Network, region: Region, mates: np.ndarray) -> None:
        self._network, self._region, self._mates, self._starts = network, region, mates, network.layer_starts
        self._signs: dict[tuple[int, int], Signs] = {}

    def _of(self, first: int, second: int) -> Signs:
        if first == second:
            return NONE
        if (first, second) not in self._signs and max(first, second) < self._network.input_size:
            (a, b), (c, d) = (self._range(variable) for variable in (first, second))
            signs = Signs(sign for sign, may in ((-1, c < b), (0, c <= b and a <= d), (1, d > a)) if may)
            self._learn(first, second, signs)
        return self._signs.get((first, second), UNKNOWN)

    def _range(self, variable: int) -> tuple[float, float]:
        return (0, 0) if variable == NOTHING else (self._region.lower[variable], self._region.upper[variable])

    def _learn(self, first: int, second: int, signs: Signs) -> None:
        self._signs[first, second], self._signs[second, first] = signs, _times(-1, signs)

    def assume(self, row: int) -> None:
        region = self._region
        _, columns, weights = region.rows.take(np.array([row]))
        is_difference = len(columns) == 2 and weights[0] == -weights[1] != 0 and max(columns) < len(region.lower)
        require(is_difference and region.constants[row] <= 0, "a given row does not put one input above another")
        first, second = columns.tolist()[:: 1 if weights[1] > 0 else -1]
        stated = {1} if region.strict[row] or region.constants[row] else {0, 1}
        # If no sign is left, then no input meets the cases, and anything may be said of them.
        self._learn(first, second, (self._of(first, second) & stated) or NONE)

    def terms(self, variables: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> list[Signs]:
        """Of a sum, whose entries take the next of the record's mates. Mates must have the same label."""
        mates, self._mates = np.split(self._mates, [len(weights)])
        require(len(mates) == len(weights), "there are too few mates")
        own = np.flatnonzero(mates >= 0)
        is_opposite = (mates[mates[own]] == own) & (weights[mates[own]] == -weights[own])
        require(is_opposite & (labels[mates[own]] == labels[own]), "two mates do not have opposite weights")
        firsts = np.where(mates < 0, NOTHING, variables[mates.clip(0)])
        entries = zip(firsts.tolist(), variables.tolist(), np.sign(weights).tolist(), strict=True)
        # Two mates each give the sign of the one term that they share.
        return [_times(sign, self._of(first, second)) for first, second, sign in set(entries)]

    def compare(self, first: int, second: int) -> None:
        layer, row = self._place(second)
        if first == NOTHING:
            require(layer.function in (LINEAR, RELU), "only a linear neuron or a ReLU is compared with 0")
            _, columns, weights = layer.expanded(np.array([row]))
            labels = np.zeros(len(weights)) if layer.is_exact else np.arange(len(weights))
            z = _of_sum([Signs({int(np.sign(layer.bias[row]))}), *self.terms(columns, weights, labels)])
            self._learn(first, second, Signs(max(sign, 0) for sign in z) if layer.relu else z)
            return
        other, other_row = self._place(first)
        function, parameter = layer.function, layer.parameter
        require((function, parameter) == (other.function, other.parameter), "compared neurons differ in their function")
        if function == PRODUCT:
            factors = zip(np.asarray(other.factors)[other_row], np.asarray(layer.factors)[row], strict=True)
            signs = NONE if all(self._of(int(a), int(b)) == NONE for a, b in factors) else UNKNOWN
        else:
            signs = self._of_rows(layer, row, other, other_row)
            if signs != NONE and not (function in KEEP_LESS or (function == "elu" and parameter > 0)):
                signs = signs | NONE if function in KEEP_AT_MOST else UNKNOWN
        self._learn(first, second, signs)

    def _of_rows(self, layer: Layer, row: int, other: Layer, other_row: int) -> Signs:
        """A weight that the reader has rounded is known to equal only its own copy."""
        plus, minus = layer.expanded(np.array([row])), other.expanded(np.array([other_row]))
        are_copies = layer.is_copy_of(other) and row == other_row
        labels = [
            np.zeros(len(part.values)) if its_layer.is_exact else sign * (1.0 + np.arange(len(part.values)))
            for its_layer, part, sign in ((layer, plus, 1), (other, minus, 1 if are_copies else -1))
        ]
        a, b = float(other.bias[other_row]), float(layer.bias[row])
        is_clear = are_copies or (layer.is_exact and other.is_exact) or abs(b - a) >= 2.0**-44 * max(abs(a), abs(b))
        columns, weights = np.append(plus.columns, minus.columns), np.append(plus.values, -minus.values)
        constant = Signs({(b > a) - (b < a)}) if is_clear else UNKNOWN
        return _of_sum([constant, *self.terms(columns, weights, np.concatenate(labels))])

    def _place(self, neuron: int) -> tuple[Layer, int]:
        require(self._starts[0] <= neuron < self._starts[-1], "there is no such neuron")
        index = int(np.searchsorted(self._starts, neuron, side="right")) - 1
        return self._network.layers[index], neuron - int(self._starts[index])

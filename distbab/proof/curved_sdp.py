"""SDP leaves for neurons of any kind: terms that are at least 0 where the case is met, with a negative sum.

A form is its weights on 1 and on the record's variables, each in [-1, 1], and last a bound on its error.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from distbab.problem.network import LINEAR, RELU
from distbab.proof.listed import Listing
from distbab.proof.passes import Passes
from distbab.proof.reader import LARGEST, UNDERFLOW, require
from distbab.proof.semidefinite import is_positive_definite, row_forms
from distbab.proof.terms import magnitude, product_range, product_term, relu_term


def check_curved_sdp(
    listing: Listing, variables: np.ndarray, rows: np.ndarray, ranges: np.ndarray, record: SimpleNamespace
) -> None:
    """`ranges` of the listed `variables` must hold on the node, and `gamma` be on the case's rows."""
    passes, lifted, is_copy = listing.passes, variables[record.variable], record.is_copy != 0
    z_range = np.array([passes.lower, passes.upper])
    z_range[:, variables] = ranges
    y_range = _value_ranges(listing, z_range)
    known = np.where(is_copy, z_range[:, lifted], y_range[:, lifted])
    require((record.least <= known[0]) & (known[1] <= record.most), "a variable's range is too narrow")
    has_row = (lifted >= passes.inputs) & ~passes.is_product[lifted] & ~passes.is_step[lifted]
    require(has_row[is_copy], "an input, a product or a step has a copy")
    require(len(np.unique(2 * lifted + is_copy)) == len(lifted), "a variable is lifted twice")
    require(record.squares >= 0, "a multiplier has the wrong sign")
    along, copy = record.tie_pairs
    require(np.append(False, is_copy)[copy], "a tie is not on a copy")

    unit = np.eye(len(lifted) + 1, len(lifted) + 2)
    own = _spanning(record.least, record.most, unit[1:])
    y, z, by_row = _forms(passes, z_range, y_range, lifted, is_copy, own)
    total = _Sum(unit[:1], 2 * passes.rounding + (len(lifted) + len(along)) * 2.0**-51)
    total.add(record.gamma, by_row[passes.size + rows])
    total.add(record.squares, total.one)
    total.add(-record.squares, unit[1:], unit[1:])
    total.add(record.ties, own[copy - 1], unit[along])
    total.add(-record.ties, by_row[lifted[copy - 1]], unit[along])
    if passes.ball and hasattr(record, "on_ball"):
        is_input = lifted < passes.inputs
        u, limit = passes.ball.as_squares(lifted[is_input], own[is_input], record.on_ball)
        total.add(np.full(1, record.on_ball * limit), total.one)
        total.add(np.full(len(u), -record.on_ball), u, u)
    for layer in listing.by_layer:
        _add_layer(total, listing, layer, (y, z), (y_range, z_range), record)
    require(is_positive_definite(total.negated(), total.rounding), "the SDP's matrix is not positive definite")


class _Sum:
    """Of products of two forms, as `(1, w)' matrix (1, w)`."""

    def __init__(self, one: np.ndarray, rounding: float) -> None:
        self.one, self.rounding = one, rounding
        self.matrix, self.error = np.zeros((one.shape[1] - 1,) * 2), UNDERFLOW

    def add(self, weights: np.ndarray, first: np.ndarray, second: np.ndarray | None = None) -> None:
        shape, used = (len(weights), self.one.shape[1]), weights != 0
        weights = weights[used]
        first, second = (np.broadcast_to(form, shape)[used] for form in (first, self.one if second is None else second))
        size, other = np.abs(first).sum(1), np.abs(second).sum(1)
        require(np.maximum(size, other) < LARGEST, "a form is not bounded")
        self.matrix += (weights[:, None] * first[:, :-1]).T @ second[:, :-1]
        each = first[:, -1] * other + size * second[:, -1] + self.rounding * size * other
        self.error += float(np.abs(weights) @ (each + UNDERFLOW)) + UNDERFLOW * len(weights)

    def negated(self) -> np.ndarray:
        """With the allowance for rounding taken off its corner."""
        matrix = -(self.matrix + self.matrix.T) / 2
        matrix[0, 0] -= self.error * (1 + self.rounding)
        return np.asarray(matrix)


def _add_layer(
    total: _Sum, listing: Listing, layer: int, forms: tuple[np.ndarray, np.ndarray],
    ranges: tuple[np.ndarray, np.ndarray], record: SimpleNamespace,
) -> None:  # fmt: skip
    """Each listed neuron's `peak - (c y - lam z)`, and its identity."""
    passes, here, (y, z), (y_range, z_range) = listing.passes, listing.by_layer[layer], forms, ranges
    neurons, function = listing.neurons[here], passes.functions[layer]
    c, lam, identity = record.c[here], record.lam[here], record.identities[here]
    total.add(-c, y[neurons])
    if layer in passes.factors:
        (a, b), mu = passes.factors[layer][:, listing.in_layer(layer)], record.lam[listing.mu_position[here]]
        total.add(product_term(c, lam, mu, y_range[:, a], y_range[:, b], passes.rounding), total.one)
        total.add(lam, y[a])
        total.add(mu, y[b])
        total.add(identity, y[neurons])
        total.add(-identity, y[a], y[b])
        total.error += UNDERFLOW * float(np.abs(c).sum())
        return
    low, high = z_range[:, neurons]
    if function == LINEAR:
        peak = np.maximum((c - lam) * low, (c - lam) * high)
    else:
        peak = relu_term(c, lam, low, high) if function == RELU else passes.curves[layer].peak(c, lam, low, high)
    size = np.abs(c) @ magnitude(y_range[:, neurons]) + np.abs(lam) @ magnitude(z_range[:, neurons])
    total.error += passes.rounding * size + UNDERFLOW * len(neurons)  # also a step's `z` beside its range
    total.add(peak, total.one)
    total.add(lam, z[neurons])
    if function == RELU:
        total.add(identity, y[neurons], y[neurons])
        total.add(-identity, y[neurons], z[neurons])
    elif function == "square":
        total.add(identity, y[neurons])
        total.add(-identity, z[neurons], z[neurons])
    else:
        require(identity == 0, "a constraint does not apply")


def _value_ranges(listing: Listing, z_range: np.ndarray) -> np.ndarray:
    """Of each `t` and `y` on the node."""
    passes = listing.passes
    values = np.where(passes.is_curve, passes.values, np.maximum(z_range, passes.floor))
    for layer, here in sorted(listing.by_layer.items()):
        neurons = listing.neurons[here]
        if layer in passes.curves:
            least, most = passes.curves[layer].image(*z_range[:, neurons])
        elif layer in passes.factors:
            least, most = product_range(
                *(values[:, side] for side in passes.factors[layer][:, listing.in_layer(layer)])
            )
        else:
            continue
        values[:, neurons] = np.fmax(values[0, neurons], least), np.fmin(values[1, neurons], most)
    return values


def _spanning(least: np.ndarray, most: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The forms `middle + radius * direction` of these ranges."""
    forms = (most / 2 - least / 2)[:, None] * direction
    forms[:, 0] = least / 2 + most / 2
    forms[:, -1] += 2.0**-51 * np.maximum(np.abs(least), np.abs(most)) + UNDERFLOW
    return np.asarray(forms)


def _forms(
    passes: Passes, z_range: np.ndarray, y_range: np.ndarray, lifted: np.ndarray, is_copy: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each `x` and `y`, of each `z`, which is its copy if it has one, and of each row.

    A `y` with no variable is its `z` where the two are equal. Otherwise it is a constant, with its range as the error.
    """
    n, width, slack = passes.inputs, own.shape[1], passes.slack(passes.depth)
    y = _spanning(y_range[0], y_range[1], np.eye(1, width, width - 1))
    y[lifted[~is_copy]] = own[~is_copy]
    reach = np.abs(passes.middle) + passes.radius * np.abs(y[:n]).sum(1)
    y[:n] *= passes.radius[:, None]
    y[:n, 0] += passes.middle
    y[:n, -1] += 2.0**-50 * reach + UNDERFLOW
    equals_z = ~passes.is_curve & ~passes.is_product & (z_range[0] >= passes.floor)
    equals_z[lifted[~is_copy]] = False
    z, by_row = np.zeros((2, passes.starts[-1], width))
    for layer in range(passes.depth + 1):
        span = passes.span(layer)
        if layer in passes.factors:
            continue
        z[span] = by_row[span] = row_forms(passes, layer, y, slack)
        copied = is_copy & (span.start <= lifted) & (lifted < span.stop)
        z[lifted[copied]] = own[copied]
        passing = span.start + np.flatnonzero(equals_z[span])
        y[passing] = z[passing]
    return y, z, by_row

"""What a `ranges` or `boxes` record claims of its nodes. The tree adopts that at once, and these checks follow."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from distbab.proof.boxes import remaining_box
from distbab.proof.linear_bounds import by_slope_rule
from distbab.proof.listed import Listed, Listing
from distbab.proof.neuron_bounds import Nodes, batches, unproved
from distbab.proof.reader import Rejected, require
from distbab.proof.terms import INTERVAL_RULE, SLOPE_RULES
from distbab.proof.ties import Ties

CLEARLY = 1e-9  # of a linear bound's size, which is far more than its rounding

# From rows, a slope rule and each row's node, to slopes and offsets.
RowPass = Callable[[np.ndarray, int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Scope(NamedTuple):
    """What a search is about."""

    listing: Listing
    variables: np.ndarray  # the inputs that vary, and then the listed neurons
    rows: np.ndarray
    has_row: np.ndarray  # (cases, rows)

    @property
    def inputs(self) -> np.ndarray:
        return self.variables[: len(self.variables) - len(self.listing.neurons)]


class Bounded(NamedTuple):
    """The nodes of a record that its claims do not close."""

    present: np.ndarray  # their places in the record
    lower: np.ndarray  # (inputs, nodes)
    upper: np.ndarray
    column: np.ndarray  # each one's in the claims, or -1 where the network may be undefined


class Claims:
    """On the nodes in some `places` of the record. `lower` and `upper` hold only once `confirm` has returned."""

    def __init__(
        self, scope: Scope, record: SimpleNamespace, places: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._scope, self._record, self._places, self.lower, self.upper = scope, record, places, lower, upper
        column = np.full(len(record.node), -1)
        column[places] = np.arange(len(places))
        mine = column[record.owner] >= 0
        owner, variable = column[record.owner[mine]], record.variable[mine]
        sign, bound = record.sign[mine], record.bound[mine]
        require(variable >= len(scope.inputs), "an input is claimed like a neuron")
        is_new = np.where(sign > 0, upper[variable, owner], -lower[variable, owner]) > bound
        self._new = owner, variable, sign, bound = owner[is_new], variable[is_new], sign[is_new], bound[is_new]
        np.minimum.at(upper, (variable[sign > 0], owner[sign > 0]), bound[sign > 0])
        np.maximum.at(lower, (variable[sign < 0], owner[sign < 0]), -bound[sign < 0])

    def confirm(self) -> Listed:
        """Each claim rests only on earlier layers, so all can be assumed while each is checked."""
        scope, lower, upper = self._scope, self.lower, self.upper
        passes, n, nodes = scope.listing.passes, len(scope.inputs), self._record.node[self._places]
        # The first range to cross shows that its node is empty. Nothing after that matters.
        layers = passes.layer_of(scope.variables)
        crossing = np.where(lower > upper, layers[:, None], passes.depth).min(0, initial=passes.depth)
        listed, box = Listed(scope.listing, lower[n:], upper[n:]), np.array([lower[:n], upper[:n]])
        rules = list(range(len(SLOPE_RULES)))
        if hasattr(self._record, "defined") and len(nodes):
            self._confirm_curves(listed, matters=layers[n:, None] < crossing)
            listed.find_slack(scope.inputs, box)
            rules.insert(1, INTERVAL_RULE)
        owner, variable, sign, bound = self._new
        at = np.flatnonzero(layers[variable] <= crossing[owner])
        neurons, about = scope.variables[variable[at]], Nodes(owner[at], listed, scope.inputs, box)
        for k in unproved(passes, neurons, sign[at], bound[at], about, rules)[:1]:
            raise Rejected(f"node {nodes[about.owner[k]]}: a bound on neuron {neurons[k]} does not follow")
        return listed

    def _confirm_curves(self, listed: Listed, matters: np.ndarray) -> None:
        """`listed` adopts the record's slopes and values, which must hold for each (neuron, node) that `matters`."""
        record, places, passes, listing = self._record, self._places, listed.passes, listed.listing
        nodes = record.node[places]
        for layer in passes.doubtful_layers:
            unlisted = (listing.position[passes.span(layer)] < 0) & passes.is_read[passes.span(layer)]
            require(not unlisted.any(), f"node {nodes[0]}: a curve of layer {layer} is not shown to be defined")
        values = np.array([record.least[places].T, record.most[places].T])
        failed = listed.adopt_curves(record.over[places].T, record.under[places].T, values)
        for k, node in np.argwhere(failed & matters)[:1]:
            neuron = listing.neurons[k]
            raise Rejected(f"node {nodes[node]}: neuron {neuron} may be undefined or go beyond the values claimed")

    def confirm_boxes(self, bounded: Bounded, cases: np.ndarray) -> None:
        """`confirm`, and then linear bounds on the rows, which refute the nodes' `cases` or shrink their boxes."""
        listed = self.confirm()
        scope, record, (present, lower, upper, column) = self._scope, self._record, bounded
        if not len(present):
            return
        passes, nodes = listed.passes, record.node[present]
        row_passes: list[RowPass] = [partial(self._untied, listed)]
        if hasattr(record, "twins"):
            require(scope.has_row[:, record.links], "a link is not a row of every case")
            ties = Ties(listed, scope.inputs, scope.rows[record.links], record, present, column)
            ties.confirm(record.node, lower, upper)
            row_passes.append(ties.of_rows)
        is_open = cases >> np.arange(len(scope.has_row))[:, None] & 1 == 1
        slopes, offsets = self._row_bounds(list(product(row_passes, range(int(record.variants)))), is_open, bounded)
        in_ball = partial(passes.highest, scope.inputs) if passes.ball else None
        for case, has_row in enumerate(scope.has_row):
            recipe, rows = record.recipes[present, case], np.flatnonzero(has_row).tolist()
            refuted, low, high = remaining_box(slopes, offsets, rows, recipe, lower, upper, in_ball)
            stays = record.still_open[present] >> case & 1 == 1
            stays &= contains(record.new_lower[present].T, record.new_upper[present].T, low, high)
            require_of_nodes(nodes, ~is_open[case] | refuted | stays, f"case {case} may be met outside what is kept")

    def _untied(self, listed: Listed, rows: np.ndarray, rule: int, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, offset = by_slope_rule(listed.passes, rows, np.ones(len(rows)), rule, (listed, column))
        return slopes[self._scope.inputs], offset

    def _row_bounds(
        self, variants: list[tuple[RowPass, int]], is_open: np.ndarray, bounded: Bounded
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and offsets for each variant, row and node. Where there is no bound they are 0, and say nothing."""
        scope, passes, (_, lower, upper, column) = self._scope, self._scope.listing.passes, bounded
        slopes = np.zeros((len(variants), len(scope.rows), len(scope.inputs), len(column)))
        offsets = np.zeros((len(variants), len(scope.rows), len(column)))
        for k, (row_pass, rule) in enumerate(variants):
            wanted = np.argwhere((scope.has_row.T @ is_open) & (column >= 0))
            for rows, nodes in (wanted[part].T for part in batches(len(wanted), passes)):
                slope, offsets[k, rows, nodes] = row_pass(passes.size + scope.rows[rows], rule, column[nodes])
                slopes[k, rows, :, nodes] = slope.T
            # A case that one row clearly refutes needs no more passes.
            peak = offsets[k] + np.maximum(slopes[k] * lower, slopes[k] * upper).sum(1)
            size = 1 + np.abs(offsets[k]) + np.abs(slopes[k]).sum(1)
            is_open = is_open & ~(scope.has_row @ (peak < -CLEARLY * size))
        undefined = np.flatnonzero(column < 0)  # there, only a row over inputs alone has a bound
        for k, row in enumerate(passes.size + scope.rows):
            if len(undefined) and (passes.property_rows[[row - passes.size]].indices < passes.inputs).all():
                slope, offset = by_slope_rule(passes, np.array([row]), np.ones(1), 0)
                slopes[:, k][..., undefined], offsets[:, k, undefined] = slope[scope.inputs], offset
        usable = np.isfinite(offsets) & np.isfinite(slopes).all(2)
        return np.where(usable[:, :, None], slopes, 0), np.where(usable, offsets, 0)


def contains(lower: np.ndarray, upper: np.ndarray, inner_lower: np.ndarray, inner_upper: np.ndarray) -> Any:
    """For each column. Any box contains an empty one."""
    return ((lower <= inner_lower) & (inner_upper <= upper)).all(0) | (inner_lower > inner_upper).any(0)


def require_of_nodes(nodes: np.ndarray, holds: np.ndarray, reason: str) -> None:
    for node in nodes[~np.broadcast_to(holds, nodes.shape)][:1]:
        raise Rejected(f"node {node}: {reason}")

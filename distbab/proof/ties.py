"""Ties between twin neurons: claims on `d = z2 - z1` at single nodes, and the linear bounds that use them.

Any two neurons with one function have `y2 = y1 + s d`, where `s` is the slope of a chord. So nothing rests on
which neurons a record calls twins. A claim uses only the ties of layers before its second twin's, so all can be
assumed while each is checked.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from distbab.problem.network import RELU
from distbab.proof.linear_bounds import Pass, Seeds, by_slope_rule, follow_rule, one_row_each
from distbab.proof.listed import Listed
from distbab.proof.neuron_bounds import batches
from distbab.proof.patches import NOWHERE, Patch
from distbab.proof.reader import UNDERFLOW, Rejected, require
from distbab.proof.terms import MAX_COST, Lines, magnitude


class _Group(NamedTuple):
    """The pairs between two layers."""

    layer: int  # of the first twins
    first: np.ndarray
    second: np.ndarray
    is_tied: np.ndarray  # (pairs, nodes)
    lines: Lines  # of `y2 - y1` over `d`


class Ties:
    def __init__(
        self, listed: Listed, inputs: np.ndarray, links: np.ndarray, record: SimpleNamespace,
        present: np.ndarray, column: np.ndarray,
    ) -> None:  # fmt: skip
        """For the record's nodes at the places `present`, each with its `column` in `listed`, or -1 for none."""
        passes = self._passes = listed.passes
        self._listed, self._inputs, self._column = listed, inputs, column
        places = record.twins - len(inputs)
        require(places >= 0, "an input has no twin")
        self._twins = first, second = listed.listing.neurons[places]
        require([len(np.unique(side)) == len(side) for side in self._twins], "a neuron is in two pairs")
        self._layers = passes.layer_of(self._twins)
        require(self._layers[0] < self._layers[1], "a first twin is not in an earlier layer")

        mine = np.isin(record.tie_owner, present[column >= 0])
        self._place, self._pair, self._range = record.tie_owner[mine], record.tie_pair[mine], record.difference[:, mine]
        self._owner = np.searchsorted(present, self._place)
        at, shape = (self._pair, column[self._owner]), (len(first), listed.lower.shape[1])
        is_tied, ranges = np.zeros(shape, bool), np.zeros((2, *shape))
        is_tied[at], ranges[:, *at] = True, self._range
        require(self._range[0] <= self._range[1], "the range of a difference is empty")

        self._groups: dict[int, list[_Group]] = {}  # by the second twins' layer
        for one, other in np.unique(self._layers, axis=1).T.tolist():
            own = np.flatnonzero((self._layers[0] == one) & (self._layers[1] == other))
            own = own[np.argsort(first[own])]
            least, most = slopes = record.slopes[:, own, None]
            low, high = self._slopes(
                one, other, listed.lower[places[:, own]].min(0), listed.upper[places[:, own]].max(0)
            )
            require(
                ((least <= low) & (high <= most)) | ~is_tied[own], "twins may be steeper or flatter than is claimed"
            )
            size = magnitude(passes.values[:, first[own], None])
            lines = np.where(is_tied[own], _lines(slopes, ranges[:, own], size, passes.rounding), 0)
            self._groups.setdefault(other, []).append(_Group(one, first[own], second[own], is_tied[own], lines))
        self._links = [self._link(row) for row in links]

    def _slopes(self, one: int, other: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        passes = self._passes
        if passes.functions[one] == passes.functions[other] == RELU:
            return np.array([0.0, 1.0])
        curves = [passes.curves.get(layer) for layer in (one, other)]
        if not (curves[0] and curves[1] and vars(curves[0]) == vars(curves[1])):
            raise Rejected("twins do not have the same ReLU or curve")
        return curves[0].slopes(lower, upper)

    def _link(self, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The two inputs that a row reads, their slopes, and the offset."""
        passes = self._passes
        read = np.intersect1d(passes.property_rows[[row]].indices, self._inputs)
        require(len(read) == 2, "a link is not a row over two inputs")
        slopes, offset = by_slope_rule(passes, np.array([passes.size + row]), np.ones(1), 0)
        require(not np.delete(slopes, read, 0).any(), "a link is not a row over two inputs")
        return read, slopes[read], float(offset[0])

    def confirm(self, nodes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """`lower` and `upper` are the present nodes' boxes."""
        layers = self._layers[:, self._pair]
        for one, other in np.unique(layers, axis=1).T.tolist():
            claims = np.flatnonzero((layers[0] == one) & (layers[1] == other)).repeat(2)
            for part in batches(len(claims), self._passes):
                at, side = claims[part], np.arange(len(claims))[part] % 2
                sign, owner = 2.0 * side - 1, self._owner[at]
                pairs, weights = one_row_each(self._pair[at], sign)
                seeds = [_in_order(self._twins[1, pairs], weights), _in_order(self._twins[0, pairs], -weights)]
                form = self._form(seeds, other, 0, self._column[owner])
                peak = self._passes.highest(self._inputs, *form, lower[:, owner], upper[:, owner])
                for k in at[~(peak <= sign * self._range[side, at])][:1]:
                    first, second = self._twins[:, self._pair[k]]
                    reason = f"a bound on the difference between neurons {first} and {second} does not follow"
                    raise Rejected(f"node {nodes[self._place[k]]}: {reason}")

    def of_rows(self, rows: np.ndarray, rule: int, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A linear bound on each of these rows of the property, on the node in its `column`."""
        return self._form([one_row_each(rows)], self._passes.depth, rule, column)

    def _form(self, seeds: Seeds, layers: int, rule: int, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A link is at least 0, so any positive multiple may be added."""
        state = _TiedPass(self._listed, seeds, layers, column, self._groups)
        slopes, offset = follow_rule(state, layers, rule, (self._listed, column)).form()
        for read, weights, constant in self._links:
            gamma = (-slopes[read] / weights).min(0).clip(0)
            slopes[read] += gamma * weights
            offset = offset + gamma * constant
        return slopes[self._inputs], offset


class _TiedPass(Pass):
    def __init__(
        self, listed: Listed, seeds: Seeds, layers: int, column: np.ndarray, groups: dict[int, list[_Group]]
    ) -> None:
        """`column` has each bound's node."""
        super().__init__(listed.passes, seeds, layers, (listed, column))
        self._column, self._groups = column, groups

    def enter(self, layer: int, also: np.ndarray = NOWHERE) -> Patch:
        """The weight of a tied neuron goes to its twin's `y`, and its multiplier to the two rows."""
        patch, starts = super().enter(layer, also), self._passes.starts
        for group in self._groups.get(layer, ()):
            at = patch.places[:-1].searchsorted(group.second)
            is_tied = group.is_tied.take(self._column, 1) & (patch.places[at] == group.second)[:, None]
            if not len(own := np.flatnonzero(is_tied.any(1))):
                continue
            c = np.where(is_tied[own], patch.values[at[own]], 0)
            patch.values[at[own]] -= c
            (lam,) = self.follow(c, group.lines[:, :, own].take(self._column, -1))
            self.reached.setdefault(group.layer, []).append(Patch(group.first[own], c))
            self._substitute(group.layer, group.first[own] - starts[group.layer], -lam)
            self._substitute(layer, *_in_order(group.second[own] - starts[layer], lam))
        return patch


def _in_order(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(rows)
    return rows[order], weights[order]


def _lines(slopes: np.ndarray, ranges: np.ndarray, size: np.ndarray, rounding: float) -> Lines:
    """Over and under `s d`. Each term also pays for adding the weight to that of a `y1` of this `size`."""
    (least, most), (low, high) = slopes, ranges
    rising = np.where(low >= 0, 1, np.where(high <= 0, 0, high / (high - low)))
    cost = rounding * (size + 4 * magnitude(slopes) * magnitude(ranges)) + UNDERFLOW
    lines = []
    for side, slope in (1, least + rising * (most - least)), (-1, most - rising * (most - least)):
        term = (side * (slopes[:, None] - slope) * ranges[None]).max((0, 1))
        lines.append([term + np.where(cost < MAX_COST, cost, np.inf), slope])
    return np.array(lines)

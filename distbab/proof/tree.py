"""One search's tree: what is known of each open node, and the steps that close them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from distbab.problem.property import Region
from distbab.proof.boxes import remaining_box
from distbab.proof.curved_sdp import check_curved_sdp
from distbab.proof.linear_bounds import by_multipliers, by_slope_rule
from distbab.proof.listed import Listed, Listing
from distbab.proof.neuron_bounds import Nodes, batches, unproved
from distbab.proof.nogoods import check_derivation
from distbab.proof.passes import Passes
from distbab.proof.reader import Rejected, require
from distbab.proof.semidefinite import check_sdp
from distbab.proof.terms import INTERVAL_RULE, SLOPE_RULES
from distbab.proof.ties import Ties

NOT_NEGATIVE, NOT_POSITIVE = 1, 2
WHOLE_FLOATS = 2.0**52  # from here on, a step can jump between two floats

# From rows, a slope rule and each row's node, to slopes and offsets.
RowPass = Callable[[np.ndarray, int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Bounded(NamedTuple):
    """The nodes of a record that are still open, once its claims are confirmed."""

    present: np.ndarray  # their places in the record
    lower: np.ndarray  # (variables, nodes)
    upper: np.ndarray
    listed: Listed
    column: np.ndarray  # each one's in `listed`, or -1 where the network may be undefined


class Tree:
    """Every point that meets a case lies in an open node that has the case's bit.

    Evidence about a node that is not open is ignored, which can only prove less.
    A step's range holds a float that is next to its `z` and has the same value, and not always `z` itself.
    """

    def __init__(self, passes: Passes, region: Region, cases: list[tuple[int, ...]], record: SimpleNamespace) -> None:
        self._passes, self._strict, self._cases = passes, region.strict, cases
        self._variables, self._rows, self._boxed = record.variables, record.rows, int(record.boxed)
        self._n = n = int(np.count_nonzero(passes.radius))
        require(
            np.array_equal(record.variables[:n], np.flatnonzero(passes.radius)), "the varying inputs must come first"
        )
        require(self._boxed <= len(record.variables), "more variables are boxed than are listed")
        self._listing = Listing(passes, record.variables[n:])
        require(len(cases) < 63 and np.bitwise_or.reduce(record.open) == 2 ** len(cases) - 1, "a case has no root")
        require(len(set(record.node)) == len(record.node), "two roots have one id")
        self._has_row = np.array([np.isin(record.rows, case) for case in cases])
        self._lower, self._upper = passes.lower[record.variables], passes.upper[record.variables]
        self.sizes = {
            "V": len(self._lower),
            "M": len(self._lower) - n,
            "L": self._listing.multipliers,
            "K": self._listing.curves,
            "X": self._boxed,
            "R": len(record.rows),
            "C": len(cases),
        }
        root = np.zeros(self.sizes["M"], np.int8), self._lower[: self._boxed], self._upper[: self._boxed]
        # For each open node: its cases' bits, its neurons' signs, and bounds on the first variables.
        self.open = {node: (bits, *root) for node, bits in zip(record.node.tolist(), record.open.tolist(), strict=True)}
        # From the last `ranges` record about a single node: its entry in `open` just after that, and all its bounds.
        self._just_bounded: tuple[object, np.ndarray, np.ndarray] | None = None

    def split(self, record: SimpleNamespace) -> None:
        variables = self._variables[record.variable]
        require(not self._passes.is_product[variables].any(), "a product is split")
        strict = self._passes.is_step[variables] & (np.abs(record.point) < WHOLE_FLOATS)
        beyond = np.where(strict, np.nextafter(record.point, math.inf), record.point)
        cuts = record.node, *record.children, record.variable, record.point, beyond
        for node, below, above, variable, last, first in zip(*(part.tolist() for part in cuts), strict=True):
            if node not in self.open:
                continue
            bits, signs, lower, upper = self.open.pop(node)
            for child, side, point in (below, -1, last), (above, 1, first):
                require(child not in self.open, f"node {child} is made twice")
                own, box = signs.copy(), [lower, upper]
                if variable < self._boxed:
                    limits = box[side < 0] = box[side < 0].copy()
                    limits[variable] = max(limits[variable], point) if side > 0 else min(limits[variable], point)
                if variable >= self._n and side * point >= 0:
                    own[variable - self._n] |= NOT_NEGATIVE if side > 0 else NOT_POSITIVE
                self.open[child] = bits, own, box[0], box[1]

    def leaves(self, record: SimpleNamespace, with_wedges: bool = False) -> None:
        """A mixture of a case's rows, bounded below 0 with the given multipliers."""
        present = self._present(record.node)
        for at in (present[part] for part in batches(len(present), self._passes)):
            nodes, wedged = record.node[at], with_wedges and record.free[at].T != 0
            self._refute(nodes, record.case[at], self._ranges(nodes), record.lam[at], record.gamma[at], wedged)
        self._drop(record.node[present], 1 << record.case[present])

    def _refute(
        self, nodes: np.ndarray, case: np.ndarray, ranges: tuple[np.ndarray, np.ndarray], lam: np.ndarray,
        gamma: np.ndarray, wedged: np.ndarray | bool = False,
    ) -> None:  # fmt: skip
        passes, n, (lower, upper) = self._passes, self._n, ranges
        passes.require_defined()
        is_allowed = (gamma >= 0) & (self._has_row[case] | (gamma == 0))
        self._all(nodes, is_allowed.all(1), "a row's multiplier is not allowed")
        listed, seeds = Listed(self._listing, lower[n:], upper[n:]), [(passes.size + self._rows, gamma.T)]
        slopes, offset = by_multipliers(listed, seeds, passes.depth, lam.T, wedged)
        bound = passes.highest(self._variables[:n], slopes[self._variables[:n]], offset, lower[:n], upper[:n])
        self._all(nodes, (bound < 0) | (lower > upper).any(0), "its bound is not below 0")

    def nogoods(self, record: SimpleNamespace) -> None:
        """Lemmas, which are leaves on the whole region with a few phases, and what follows from them at one node."""
        if not len(self._present(record.node)):
            return
        is_relu, phase = self._passes.floor[self._listing.neurons] == 0, record.phase
        require(is_relu | (phase == 0), "a lemma gives a phase to a neuron that is no ReLU")
        for at in batches(len(phase), self._passes):
            count, signs = len(phase[at]), NOT_NEGATIVE * (phase[at] > 0) + NOT_POSITIVE * (phase[at] < 0)
            whole = (np.tile(side[: self._boxed], (count, 1)) for side in (self._lower, self._upper))
            nodes, case = np.repeat(record.node, count), np.repeat(record.case, count)
            self._refute(nodes, case, self._bounds(signs, *whole), record.lam[at], record.gamma[at])
        signs = self.open[int(record.node[0])][1]
        check_derivation(record, np.where(signs & NOT_NEGATIVE, 1, -np.sign(signs)))
        self._drop(record.node, np.array([1 << record.case]))

    def wedged(self, record: SimpleNamespace) -> None:
        self.leaves(record, with_wedges=True)

    def signs(self, record: SimpleNamespace) -> None:
        """A strict row whose constant is at most 0, and whose terms all are, by their signs."""
        passes, present = self._passes, self._present(record.node)
        passes.require_defined()
        rows = passes.property_rows[self._rows]
        usable = (
            self._strict[self._rows]
            & (passes.bias[passes.size + self._rows] <= 0)
            & ((rows != 0) @ (passes.floor != 0) == 0)
        )
        for node, bits in zip(record.node[present], record.cases[present], strict=True):
            upper = passes.upper.copy()
            upper[self._variables] = self._ranges(np.array([node]))[1][:, 0]
            refuted = self._has_row @ (usable & ((rows > 0) @ (upper > 0) == 0))
            require(refuted[bits >> np.arange(len(refuted)) & 1 == 1], f"node {node}: signs do not refute its case")
        self._drop(record.node[present], record.cases[present])

    def ranges(self, record: SimpleNamespace) -> _Bounded:
        """Tighter neuron bounds on single nodes.

        The record starts from bounds of its own, which must be no tighter than what is known.
        Each claim rests only on earlier layers, so all can be assumed while each is checked.
        """
        passes, present = self._passes, self._present(record.node)
        nodes, is_curved = record.node[present], hasattr(record, "defined")
        require(len(set(record.node)) == len(record.node) and (np.abs(record.sign) == 1).all(), "malformed claims")
        signs = NOT_NEGATIVE * (record.phase > 0) + NOT_POSITIVE * (record.phase < 0)
        lower, upper = self._bounds(signs[present], record.lower[present], record.upper[present])
        known_lower, known_upper = self._ranges(nodes)
        self._all(nodes, _contains(lower, upper, known_lower, known_upper), "it assumes too much")
        if not is_curved:
            passes.require_defined()
        empty = (known_lower > known_upper).any(0)
        defined = np.flatnonzero(~empty & (record.defined[present] != 0 if is_curved else True))
        own_lower, own_upper = lower[:, defined], upper[:, defined]
        listed = self._confirm(record, present[defined], own_lower, own_upper)
        lower[:, defined], upper[:, defined] = own_lower, own_upper
        empty |= (lower > upper).any(0)
        self._learn(nodes, lower, upper)
        self._drop(nodes[empty], np.full(empty.sum(), -1))
        if len(nodes) == 1:
            self._just_bounded = self.open.get(int(nodes[0])), lower.copy(), upper.copy()
        column = np.full(len(nodes), -1)
        column[defined] = np.arange(len(defined))
        return _Bounded(present[~empty], lower[:, ~empty], upper[:, ~empty], listed, column[~empty])

    curved_ranges = ranges

    def _confirm(self, record: SimpleNamespace, places: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Listed:
        """Checks what the record says of the nodes in these places, and narrows their bounds by it."""
        passes, n, nodes = self._passes, self._n, record.node[places]
        mine = np.isin(record.owner, places)
        owner = np.searchsorted(places, record.owner[mine])
        variable, sign, bound = record.variable[mine], record.sign[mine], record.bound[mine]
        require(variable >= n, "an input is claimed like a neuron")
        is_new = np.where(sign > 0, upper[variable, owner], -lower[variable, owner]) > bound
        np.minimum.at(upper, (variable[sign > 0], owner[sign > 0]), bound[sign > 0])
        np.maximum.at(lower, (variable[sign < 0], owner[sign < 0]), -bound[sign < 0])
        # The first range to cross shows that its node is empty. Nothing after that matters.
        layers = passes.layer_of(self._variables)
        crossing = np.where(lower > upper, layers[:, None], passes.depth).min(0, initial=passes.depth)
        listed, box = Listed(self._listing, lower[n:], upper[n:]), np.array([lower[:n], upper[:n]])
        rules = list(range(len(SLOPE_RULES)))
        if hasattr(record, "defined") and len(places):
            for layer in passes.doubtful_layers:
                unlisted = (self._listing.position[passes.span(layer)] < 0) & passes.is_read[passes.span(layer)]
                require(not unlisted.any(), f"node {nodes[0]}: a curve of layer {layer} is not shown to be defined")
            values = np.array([record.least[places].T, record.most[places].T])
            failed = listed.adopt_curves(record.over[places].T, record.under[places].T, values)
            for k, node in np.argwhere(failed & (layers[n:, None] < crossing))[:1]:
                neuron = self._variables[n + k]
                raise Rejected(f"node {nodes[node]}: neuron {neuron} may be undefined or go beyond the values claimed")
            listed.find_slack(self._variables[:n], box)
            rules.insert(1, INTERVAL_RULE)
        at = np.flatnonzero(is_new & (layers[variable] <= crossing[owner]))
        neurons, about = self._variables[variable[at]], Nodes(owner[at], listed, self._variables[:n], box)
        for k in unproved(passes, neurons, sign[at], bound[at], about, rules)[:1]:
            raise Rejected(f"node {nodes[about.owner[k]]}: a bound on neuron {neurons[k]} does not follow")
        return listed

    def boxes(self, record: SimpleNamespace) -> None:
        """`ranges`, then linear bounds on the rows, which refute cases and shrink the box."""
        present, lower, upper, listed, column = self.ranges(record)
        n, nodes = self._n, record.node[present]
        require(self._boxed == n, "the nodes have no boxes of their own")
        require(record.variants <= len(SLOPE_RULES), "there is no such slope rule")
        if not len(nodes):
            return
        bits, new_lower, new_upper = (
            np.array([self.open[node][0] for node in nodes]),
            record.new_lower[present].T,
            record.new_upper[present].T,
        )
        is_wanted = self._has_row.T @ (bits >> np.arange(len(self._cases))[:, None] & 1) > 0
        passes: list[RowPass] = [partial(self._untied, listed)]
        if hasattr(record, "twins"):
            require(self._has_row[:, record.links], "a link is not a row of every case")
            ties = Ties(listed, self._variables[:n], self._rows[record.links], record, present, column)
            ties.confirm(record.node, lower[:n], upper[:n])
            passes.append(ties.of_rows)
        slopes, offsets = self._row_bounds(list(product(passes, range(int(record.variants)))), is_wanted, column)
        in_ball = partial(self._passes.highest, self._variables[:n]) if self._passes.ball else None
        for case, has_row in enumerate(self._has_row):
            recipe = record.recipes[present, case]
            refuted, low, high = remaining_box(
                slopes, offsets, np.flatnonzero(has_row).tolist(), recipe, lower[:n], upper[:n], in_ball
            )
            stays = (record.still_open[present] >> case & 1 == 1) & _contains(new_lower, new_upper, low, high)
            self._all(nodes, (bits >> case & 1 == 0) | refuted | stays, f"case {case} may be met outside what is kept")
        lower[:n], upper[:n] = new_lower, new_upper
        self._learn(nodes, lower, upper)
        self._drop(nodes, ~record.still_open[present])

    curved_boxes = tied_boxes = tied_curved_boxes = boxes

    def _untied(self, listed: Listed, rows: np.ndarray, rule: int, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, offset = by_slope_rule(self._passes, rows, np.ones(len(rows)), rule, (listed, column))
        return slopes[self._variables[: self._n]], offset

    def _row_bounds(
        self, variants: list[tuple[RowPass, int]], is_wanted: np.ndarray, column: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and offsets for each variant, row and node. Where there is no bound they are 0, and say nothing."""
        passes, inputs, undefined = self._passes, self._variables[: self._n], np.flatnonzero(column < 0)
        slopes = np.zeros((len(variants), len(self._rows), self._n, len(column)))
        offsets = np.zeros((len(variants), len(self._rows), len(column)))
        wanted = np.argwhere(is_wanted & (column >= 0))
        for rows, nodes in (wanted[part].T for part in batches(len(wanted), passes)):
            for k, (row_pass, rule) in enumerate(variants):
                slope, offsets[k, rows, nodes] = row_pass(passes.size + self._rows[rows], rule, column[nodes])
                slopes[k, rows, :, nodes] = slope.T
        for k, row in enumerate(passes.size + self._rows):
            if len(undefined) and (passes.property_rows[[row - passes.size]].indices < passes.inputs).all():
                slope, offset = by_slope_rule(passes, np.array([row]), np.ones(1), 0)
                slopes[:, k][..., undefined], offsets[:, k, undefined] = slope[inputs], offset
        usable = np.isfinite(offsets) & np.isfinite(slopes).all(2)
        return np.where(usable[:, :, None], slopes, 0), np.where(usable, offsets, 0)

    def sdp(self, record: SimpleNamespace) -> None:
        passes = self._passes
        passes.require_defined()
        only_relus = not passes.curves and not passes.factors and (passes.floor[self._listing.neurons] == 0).all()
        require(only_relus, "an sdp record takes only ReLUs")
        if not len(self._present(record.node)):
            return
        lower, upper = self._latest_ranges(record.node)
        self._all(
            record.node, _contains(record.lower[:, None], record.upper[:, None], lower, upper), "it assumes too much"
        )
        self._all(
            record.node, _contains(self._lower, self._upper, record.lower, record.upper), "its bounds are too wide"
        )
        self._close_by(record, partial(check_sdp, passes, self._variables, self._rows, record))

    def curved_sdp(self, record: SimpleNamespace) -> None:
        self._passes.require_defined()
        if len(self._present(record.node)):
            ranges = np.array(self._latest_ranges(record.node))[..., 0]
            check = partial(check_curved_sdp, self._listing, self._variables, self._rows, ranges, record)
            self._close_by(record, check if not (ranges[0] > ranges[1]).any() else lambda: None)

    ball_sdp, ball_curved_sdp = sdp, curved_sdp

    def _latest_ranges(self, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A node keeps only its box and signs. But until it changes, all that a record has just shown of it holds."""
        lower, upper = self._ranges(node)
        if self._just_bounded and self._just_bounded[0] is self.open[int(node[0])]:
            return np.maximum(lower, self._just_bounded[1]), np.minimum(upper, self._just_bounded[2])
        return lower, upper

    def _close_by(self, record: SimpleNamespace, check: Callable[[], None]) -> None:
        self._all(
            record.node,
            ((record.gamma >= 0) & (self._has_row[record.case] | (record.gamma == 0))).all(),
            "a row's multiplier is not allowed",
        )
        try:
            check()
        except Rejected as reason:
            raise Rejected(f"node {record.node[0]}: {reason}") from None
        self._drop(record.node, np.array([1 << record.case]))

    def _present(self, nodes: np.ndarray) -> np.ndarray:
        return np.flatnonzero([node in self.open for node in nodes.tolist()])

    def _ranges(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, widths = [self.open[node] for node in nodes.tolist()], (self.sizes["M"], self._boxed, self._boxed)
        return self._bounds(*(np.reshape([s[i + 1] for s in states], (len(nodes), w)) for i, w in enumerate(widths)))

    def _bounds(self, signs: np.ndarray, box_lower: np.ndarray, box_upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shape (variables, nodes): the region's bounds, narrowed by each node's box and signs."""
        sides = []
        for side, region, box, flag in (
            (1, self._lower, box_lower, NOT_NEGATIVE),
            (-1, self._upper, box_upper, NOT_POSITIVE),
        ):
            limits = np.repeat(side * region[:, None], len(signs), 1)
            limits[: self._boxed] = np.maximum(limits[: self._boxed], side * box.T)
            limits[self._n :] = np.where(signs.astype(np.int8).T & flag, limits[self._n :].clip(0), limits[self._n :])
            sides.append(side * limits)
        return sides[0], sides[1]

    def _learn(self, nodes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        learnt = (NOT_NEGATIVE * (lower[self._n :] >= 0) + NOT_POSITIVE * (upper[self._n :] <= 0)).astype(np.int8)
        for node, new_signs, low, high in zip(
            nodes.tolist(), learnt.T, lower[: self._boxed].T, upper[: self._boxed].T, strict=True
        ):
            bits, signs, box_lower, box_upper = self.open[node]
            self.open[node] = bits, signs | new_signs, np.maximum(box_lower, low), np.minimum(box_upper, high)

    def _drop(self, nodes: np.ndarray, closed: np.ndarray) -> None:
        for node, bits in zip(nodes.tolist(), closed.tolist(), strict=True):
            if (state := self.open.pop(node, None)) and state[0] & ~bits:
                self.open[node] = state[0] & ~bits, *state[1:]

    @staticmethod
    def _all(nodes: np.ndarray, holds: np.ndarray, reason: str) -> None:
        for node in nodes[~np.broadcast_to(holds, nodes.shape)][:1]:
            raise Rejected(f"node {node}: {reason}")


def _contains(lower: np.ndarray, upper: np.ndarray, inner_lower: np.ndarray, inner_upper: np.ndarray) -> Any:
    return ((lower <= inner_lower) & (inner_upper <= upper)).all(0) | (inner_lower > inner_upper).any(0)

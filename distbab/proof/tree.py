"""One search's tree: what is known of each open node, and the steps that close them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np

from distbab.problem.property import Region
from distbab.proof.curved_sdp import check_curved_sdp
from distbab.proof.linear_bounds import by_multipliers
from distbab.proof.listed import Listed, Listing
from distbab.proof.neuron_bounds import batches
from distbab.proof.node_claims import Bounded, Claims, Scope, contains, require_of_nodes
from distbab.proof.nogoods import check_derivation
from distbab.proof.open_nodes import NOT_NEGATIVE, NOT_POSITIVE, Known, OpenNodes, sign_flags
from distbab.proof.parallel import Backlog
from distbab.proof.passes import Passes
from distbab.proof.reader import Rejected, require
from distbab.proof.semidefinite import check_sdp
from distbab.proof.terms import SLOPE_RULES

WHOLE_FLOATS = 2.0**52  # from here on, a step can jump between two floats
ALL_CASES = -1  # as bits


class Tree:
    """Every point that meets a case lies in an open node that has the case's bit, once the backlog is finished.

    Evidence about a node that is not open is ignored, which can only prove less.
    A check in the backlog gets its own copy of what is known of its nodes, as later records change that.
    A step's range holds a float that is next to its `z` and has the same value, and not always `z` itself.
    """

    def __init__(
        self, passes: Passes, region: Region, cases: list[tuple[int, ...]], record: SimpleNamespace, backlog: Backlog
    ) -> None:
        self._passes, self._strict, self._backlog = passes, region.strict, backlog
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
        self._scope = Scope(self._listing, record.variables, record.rows, self._has_row)
        signs = np.zeros((len(record.node), self.sizes["M"]), np.int8)
        self.open = OpenNodes(record.node, Known(record.open, signs, *self._whole_boxes(len(signs))))
        # From the last `ranges` record, if it was about one node and that has not changed since: all its bounds.
        self._just_bounded: tuple[int, np.ndarray, np.ndarray] | None = None

    def split(self, record: SimpleNamespace) -> None:
        """All at once, so a child can be split only by a later record."""
        require(not self._passes.is_product[self._variables[record.variable]].any(), "a product is split")
        at = self.open.places_among(record.node)
        nodes, variable, point = record.node[at], record.variable[at], record.point[at]
        require(len(np.unique(nodes)) == len(nodes), "a node is split twice")
        strict = self._passes.is_step[self._variables[variable]] & (np.abs(point) < WHOLE_FLOATS)
        beyond = np.where(strict, np.nextafter(point, math.inf), point)
        below, above = self.open[nodes], self.open[nodes]
        boxed = np.flatnonzero(variable < self._boxed)
        cut = boxed, variable[boxed]
        below.upper[cut] = np.minimum(below.upper[cut], point[boxed])
        above.lower[cut] = np.maximum(above.lower[cut], beyond[boxed])
        for child, has_sign, flag in (below, point <= 0, NOT_POSITIVE), (above, beyond >= 0, NOT_NEGATIVE):
            signed = np.flatnonzero(has_sign & (variable >= self._n))
            child.signs[signed, variable[signed] - self._n] |= flag
        self._forget_latest_ranges(nodes)
        self.open.remove(nodes)
        self.open.add(record.children[0, at], below)
        self.open.add(record.children[1, at], above)

    def leaves(self, record: SimpleNamespace, with_wedges: bool = False) -> None:
        """A mixture of a case's rows, bounded below 0 with the given multipliers."""
        present = self.open.places_among(record.node)
        for at in (present[part] for part in batches(len(present), self._passes)):
            nodes, wedged = record.node[at], with_wedges and record.free[at].T != 0
            evidence = record.case[at], self._ranges(nodes), record.lam[at], record.gamma[at], wedged
            self._backlog.add(partial(self._refute, nodes, *evidence))
        self._drop(record.node[present], 1 << record.case[present])

    def wedged(self, record: SimpleNamespace) -> None:
        self.leaves(record, with_wedges=True)

    def _refute(
        self, nodes: np.ndarray, case: np.ndarray, ranges: tuple[np.ndarray, np.ndarray], lam: np.ndarray,
        gamma: np.ndarray, wedged: np.ndarray | bool = False,
    ) -> None:  # fmt: skip
        passes, n, (lower, upper) = self._passes, self._n, ranges
        passes.require_defined()
        self._require_mixture(nodes, case, gamma)
        listed, seeds = Listed(self._listing, lower[n:], upper[n:]), [(passes.size + self._rows, gamma.T)]
        slopes, offset = by_multipliers(listed, seeds, passes.depth, lam.T, wedged)
        bound = passes.highest(self._variables[:n], slopes[self._variables[:n]], offset, lower[:n], upper[:n])
        require_of_nodes(nodes, (bound < 0) | (lower > upper).any(0), "its bound is not below 0")

    def _require_mixture(self, nodes: np.ndarray, case: np.ndarray, gamma: np.ndarray) -> None:
        """Then `gamma . g` is at least 0 wherever the case is met."""
        is_allowed = (gamma >= 0) & (self._has_row[case] | (gamma == 0))
        require_of_nodes(nodes, is_allowed.all(-1), "a row's multiplier is not allowed")

    def nogoods(self, record: SimpleNamespace) -> None:
        """Lemmas, which are leaves on the whole region with a few phases, and what follows from them at one node."""
        if not len(self.open.places_among(record.node)):
            return
        is_relu, phase = self._passes.floor[self._listing.neurons] == 0, record.phase
        require(is_relu | (phase == 0), "a lemma gives a phase to a neuron that is no ReLU")
        for at in batches(len(phase), self._passes):
            count = len(phase[at])
            ranges = self._bounds(sign_flags(phase[at] > 0, phase[at] < 0), *self._whole_boxes(count))
            self._refute(record.node.repeat(count), record.case.repeat(count), ranges, record.lam[at], record.gamma[at])
        (signs,) = self.open[record.node].signs
        check_derivation(record, np.where(signs & NOT_NEGATIVE, 1, -np.sign(signs)))
        self._drop(record.node, np.array([1 << record.case]))

    def signs(self, record: SimpleNamespace) -> None:
        """A strict row whose constant is at most 0, and whose terms all are, by their signs."""
        passes, present = self._passes, self.open.places_among(record.node)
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

    def ranges(self, record: SimpleNamespace) -> None:
        """Tighter neuron bounds on single nodes."""
        claims, _ = self._adopt_ranges(record)
        self._backlog.add(claims.confirm)

    curved_ranges = ranges

    def boxes(self, record: SimpleNamespace) -> None:
        """`ranges`, and then fewer cases in a smaller box."""
        claims, bounded = self._adopt_ranges(record)
        require(self._boxed == self._n, "the nodes have no boxes of their own")
        require(record.variants <= len(SLOPE_RULES), "there is no such slope rule")
        at, nodes = bounded.present, record.node[bounded.present]
        known = self.open[nodes]
        self._backlog.add(partial(claims.confirm_boxes, bounded, known.cases))
        lower, upper = np.maximum(known.lower, record.new_lower[at]), np.minimum(known.upper, record.new_upper[at])
        self.open.replace(nodes, known._replace(lower=lower, upper=upper))
        self._drop(nodes, ~record.still_open[at])

    curved_boxes = tied_boxes = tied_curved_boxes = boxes

    def _adopt_ranges(self, record: SimpleNamespace) -> tuple[Claims, Bounded]:
        """The record starts from bounds of its own, which must be no tighter than what is known.

        The nodes take on its claims unchecked, so the caller must have them confirmed.
        """
        present, is_curved = self.open.places_among(record.node), hasattr(record, "defined")
        nodes, phase = record.node[present], record.phase[present]
        require(
            len(np.unique(record.node)) == len(record.node) and (np.abs(record.sign) == 1).all(), "malformed claims"
        )
        lower, upper = self._bounds(sign_flags(phase > 0, phase < 0), record.lower[present], record.upper[present])
        known_lower, known_upper = self._ranges(nodes)
        require_of_nodes(nodes, contains(lower, upper, known_lower, known_upper), "it assumes too much")
        if not is_curved:
            self._passes.require_defined()
        empty = (known_lower > known_upper).any(0)
        defined = np.flatnonzero(~empty & (record.defined[present] != 0 if is_curved else True))
        claims = Claims(self._scope, record, present[defined], lower.take(defined, 1), upper.take(defined, 1))
        lower[:, defined], upper[:, defined] = claims.lower, claims.upper
        empty |= (lower > upper).any(0)
        self._learn(nodes, lower, upper)
        self._drop(nodes[empty], np.full(empty.sum(), ALL_CASES))
        if len(nodes) == 1 and not empty.any():
            self._just_bounded = int(nodes[0]), lower, upper
        column = np.full(len(nodes), -1)
        column[defined] = np.arange(len(defined))
        return claims, Bounded(present[~empty], lower[: self._n, ~empty], upper[: self._n, ~empty], column[~empty])

    def sdp(self, record: SimpleNamespace) -> None:
        passes = self._passes
        passes.require_defined()
        only_relus = not passes.curves and not passes.factors and (passes.floor[self._listing.neurons] == 0).all()
        require(only_relus, "an sdp record takes only ReLUs")
        if not len(self.open.places_among(record.node)):
            return
        lower, upper = self._latest_ranges(record.node)
        require_of_nodes(
            record.node, contains(record.lower[:, None], record.upper[:, None], lower, upper), "it assumes too much"
        )
        require_of_nodes(
            record.node, contains(self._lower, self._upper, record.lower, record.upper), "its bounds are too wide"
        )
        self._close_by(record, partial(check_sdp, passes, self._variables, self._rows, record))

    def curved_sdp(self, record: SimpleNamespace) -> None:
        self._passes.require_defined()
        if len(self.open.places_among(record.node)):
            ranges = np.array(self._latest_ranges(record.node))[..., 0]
            check = partial(check_curved_sdp, self._listing, self._variables, self._rows, ranges, record)
            self._close_by(record, check if not (ranges[0] > ranges[1]).any() else lambda: None)

    ball_sdp, ball_curved_sdp = sdp, curved_sdp

    def _latest_ranges(self, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A node keeps only its box and signs. But until it changes, all that a record has just shown of it holds."""
        lower, upper = self._ranges(node)
        if self._just_bounded and self._just_bounded[0] == node[0]:
            return np.maximum(lower, self._just_bounded[1]), np.minimum(upper, self._just_bounded[2])
        return lower, upper

    def _close_by(self, record: SimpleNamespace, check: Callable[[], None]) -> None:
        self._require_mixture(record.node, record.case, record.gamma)
        try:
            check()
        except Rejected as reason:
            raise Rejected(f"node {record.node[0]}: {reason}") from None
        self._drop(record.node, np.array([1 << record.case]))

    def _whole_boxes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self._lower[: self._boxed], (count, 1)), np.tile(self._upper[: self._boxed], (count, 1))

    def _ranges(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self.open[nodes]
        return self._bounds(known.signs, known.lower, known.upper)

    def _bounds(self, signs: np.ndarray, box_lower: np.ndarray, box_upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shape (variables, nodes): the region's bounds, narrowed by each node's box and signs."""
        sides = []
        for side, region, box, flag in (
            (1, self._lower, box_lower, NOT_NEGATIVE),
            (-1, self._upper, box_upper, NOT_POSITIVE),
        ):
            limits = np.repeat(side * region[:, None], len(signs), 1)
            limits[: self._boxed] = np.maximum(limits[: self._boxed], side * box.T)
            limits[self._n :] = np.where(signs.T & flag, limits[self._n :].clip(0), limits[self._n :])
            sides.append(side * limits)
        return sides[0], sides[1]

    def _learn(self, nodes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        known, n, boxed = self.open[nodes], self._n, self._boxed
        signs = known.signs | sign_flags(lower[n:] >= 0, upper[n:] <= 0).T
        box = np.maximum(known.lower, lower[:boxed].T), np.minimum(known.upper, upper[:boxed].T)
        self._forget_latest_ranges(nodes)
        self.open.replace(nodes, Known(known.cases, signs, *box))

    def _drop(self, nodes: np.ndarray, closed: np.ndarray) -> None:
        self._forget_latest_ranges(nodes)
        self.open.drop_cases(nodes, closed)

    def _forget_latest_ranges(self, nodes: np.ndarray) -> None:
        if self._just_bounded and self._just_bounded[0] in nodes:
            self._just_bounded = None

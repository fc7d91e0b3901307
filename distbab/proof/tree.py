"""One search's tree: what is known of each open node, and the steps that close them."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from distbab.problem.property import Region
from distbab.proof.boxes import remaining_box
from distbab.proof.neuron_bounds import batches, unproved
from distbab.proof.passes import Passes, given, highest
from distbab.proof.reader import Rejected, require
from distbab.proof.semidefinite import check_sdp

NOT_NEGATIVE, NOT_POSITIVE = 1, 2


class Tree:
    """Every point that meets a case lies in an open node that has the case's bit.

    Evidence about a node that is not open is ignored, which can only prove less.
    """

    def __init__(self, passes: Passes, region: Region, cases: list[tuple[int, ...]], record: SimpleNamespace) -> None:
        self._passes, self._strict, self._cases = passes, region.strict, cases
        self._variables, self._rows, self._boxed = record.variables, record.rows, int(record.boxed)
        self._n = n = int(np.count_nonzero(passes.radius))
        require(
            np.array_equal(record.variables[:n], np.flatnonzero(passes.radius)), "the varying inputs must come first"
        )
        require(len(set(record.variables)) == len(record.variables), "a variable is listed twice")
        require(
            (passes.floor[record.variables[n:]] == 0).all() and self._boxed <= len(record.variables), "no such neuron"
        )
        require(len(cases) < 63 and np.bitwise_or.reduce(record.open) == 2 ** len(cases) - 1, "a case has no root")
        require(len(set(record.node)) == len(record.node), "two roots have one id")
        self._has_row = np.array([np.isin(record.rows, case) for case in cases])
        self._lower, self._upper = passes.lower[record.variables], passes.upper[record.variables]
        self.sizes = {
            "V": len(self._lower),
            "M": len(self._lower) - n,
            "X": self._boxed,
            "R": len(record.rows),
            "C": len(cases),
        }
        root = np.zeros(self.sizes["M"], np.int8), self._lower[: self._boxed], self._upper[: self._boxed]
        # For each open node: its cases' bits, its neurons' signs, and bounds on the first variables.
        self.open = {node: (bits, *root) for node, bits in zip(record.node.tolist(), record.open.tolist(), strict=True)}

    def split(self, record: SimpleNamespace) -> None:
        cuts = record.node, *record.children, record.variable, record.point
        for node, below, above, variable, point in zip(*(part.tolist() for part in cuts), strict=True):
            if node not in self.open:
                continue
            bits, signs, lower, upper = self.open.pop(node)
            for child, side in (below, -1), (above, 1):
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
        passes, n, present = self._passes, self._n, self._present(record.node)
        for at in (present[part] for part in batches(len(present), passes)):
            nodes, case, gamma, lam = record.node[at], record.case[at], record.gamma[at], record.lam[at].T
            self._all(
                nodes, ((gamma >= 0) & (self._has_row[case] | (gamma == 0))).all(1), "a row's multiplier is not allowed"
            )
            lower, upper = self._ranges(nodes)
            slopes, offset = passes.linear_bound(
                [(passes.size + self._rows, gamma.T)], len(passes.starts) - 2,
                self._variables[n:], lower[n:], upper[n:], given(lam), with_wedges and record.free[at].T != 0,
            )  # fmt: skip
            self._all(
                nodes,
                highest(slopes[self._variables[:n]], offset, lower[:n], upper[:n]) < 0,
                "its bound is not below 0",
            )
            record.case[at] = 1 << case
        self._drop(record.node[present], record.case[present])

    def wedged(self, record: SimpleNamespace) -> None:
        self.leaves(record, with_wedges=True)

    def signs(self, record: SimpleNamespace) -> None:
        """A strict row whose constant is at most 0, and whose terms all are, by their signs."""
        passes, present = self._passes, self._present(record.node)
        rows = passes.matrix[passes.size + self._rows]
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

    def ranges(self, record: SimpleNamespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tighter neuron bounds on single nodes. Returns those that are open, and their bounds.

        The record starts from bounds of its own, which must be no tighter than what is known.
        Each claim rests only on earlier layers, so all can be assumed while each is checked.
        """
        present, n = self._present(record.node), self._n
        nodes = record.node[present]
        require(len(set(record.node)) == len(record.node) and (np.abs(record.sign) == 1).all(), "malformed claims")
        signs = NOT_NEGATIVE * (record.phase > 0) + NOT_POSITIVE * (record.phase < 0)
        lower, upper = self._bounds(signs, record.lower, record.upper)
        known_lower, known_upper = self._ranges(nodes)
        self._all(
            nodes, _contains(lower[:, present], upper[:, present], known_lower, known_upper), "it assumes too much"
        )
        mine = np.isin(record.owner, present)
        owner, variable, sign, bound = (
            part[mine] for part in (record.owner, record.variable, record.sign, record.bound)
        )
        require(variable >= n, "an input is claimed like a neuron")
        np.minimum.at(upper, (variable[sign > 0], owner[sign > 0]), bound[sign > 0])
        np.maximum.at(lower, (variable[sign < 0], owner[sign < 0]), -bound[sign < 0])
        for k in unproved(self._passes, self._variables[variable], sign, bound, (owner, self._variables, lower, upper))[
            :1
        ]:
            raise Rejected(
                f"node {record.node[owner[k]]}: a bound on neuron {self._variables[variable[k]]} does not follow"
            )
        self._learn(nodes, lower[:, present], upper[:, present])
        return present, lower[:, present], upper[:, present]

    def boxes(self, record: SimpleNamespace) -> None:
        """`ranges`, then linear bounds on the rows, which refute cases and shrink the box."""
        present, lower, upper = self.ranges(record)
        passes, n, nodes, count = self._passes, self._n, record.node[present], len(present)
        require(self._boxed == n, "the nodes have no boxes of their own")
        if not count:
            return
        slopes, offsets = (
            np.zeros((record.variants, len(self._rows), n, count)),
            np.zeros((record.variants, len(self._rows), count)),
        )
        for rule, k in np.ndindex(offsets.shape[:2]):
            row = np.full(count, passes.size + self._rows[k])
            slope, offsets[rule, k] = passes.by_slope_rule(
                row, np.ones(count), rule, self._variables[n:], lower[n:], upper[n:]
            )
            slopes[rule, k] = slope[self._variables[:n]]
        bits, new_lower, new_upper = (
            np.array([self.open[node][0] for node in nodes]),
            record.new_lower[present].T,
            record.new_upper[present].T,
        )
        for case, has_row in enumerate(self._has_row):
            recipe = record.recipes[present, case]
            refuted, low, high = remaining_box(
                slopes, offsets, np.flatnonzero(has_row).tolist(), recipe, lower[:n], upper[:n]
            )
            stays = (record.still_open[present] >> case & 1 == 1) & _contains(new_lower, new_upper, low, high)
            self._all(nodes, (bits >> case & 1 == 0) | refuted | stays, f"case {case} may be met outside what is kept")
        lower[:n], upper[:n] = new_lower, new_upper
        self._learn(nodes, lower, upper)
        self._drop(nodes, ~record.still_open[present])

    def sdp(self, record: SimpleNamespace) -> None:
        if not len(self._present(record.node)):
            return
        lower, upper = self._ranges(record.node)
        self._all(
            record.node, _contains(record.lower[:, None], record.upper[:, None], lower, upper), "it assumes too much"
        )
        self._all(
            record.node, _contains(self._lower, self._upper, record.lower, record.upper), "its bounds are too wide"
        )
        self._all(
            record.node,
            ((record.gamma >= 0) & (self._has_row[record.case] | (record.gamma == 0))).all(),
            "a row's multiplier is not allowed",
        )
        try:
            check_sdp(self._passes, self._variables, self._rows, record)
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

"""Follows a proof from its first record to its last, and confirms that it refutes every case."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from fractions import Fraction
from types import SimpleNamespace
from typing import BinaryIO

import numpy as np

from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.proof.forward import Forms
from distbab.proof.halvings import check_halvings
from distbab.proof.neuron_bounds import check_curves, check_layer, check_trees, check_wedges, unproved
from distbab.proof.order import check_order
from distbab.proof.parallel import Backlog
from distbab.proof.passes import Passes
from distbab.proof.reader import UNDERFLOW, Rejected, records, require
from distbab.proof.roundoff import FLOAT32_RECORDS
from distbab.proof.tree import Tree

TREE_STEPS = (  # each is a method of `Tree`
    "split", "leaves", "wedged", "signs", "nogoods", "ranges", "boxes", "curved_ranges", "curved_boxes", "tied_boxes",
    "tied_curved_boxes", "sdp", "curved_sdp", "ball_sdp", "ball_curved_sdp",
)  # fmt: skip
NEURON_BOUNDS = ("bounds", "forward", "probed_forward", "trees", "wedged_trees", "wedges")


def check_proof(network: Network, prop: Property, file: BinaryIO) -> bool:
    """Raises `Rejected`, with the place and the reason, unless no input meets any case. True if it used probes."""
    checker, position, in_float32 = _Checker(network, prop), 0, network.has_roundoff
    try:
        with closing(checker.backlog), np.errstate(all="ignore"):  # a NaN fails every test that it reaches
            for position, (kind, record) in enumerate(records(file, checker.sizes), 1):
                is_announced = position == 1 and in_float32
                require(kind == "float32" or not is_announced, "the proof is about the real numbers, not float32")
                require(is_announced or kind != "float32", "a float32 record is out of place")
                require(kind in FLOAT32_RECORDS or not in_float32, f"a {kind} record does not hold in float32")
                if not is_announced:
                    checker.follow(kind, record)
                if kind == "end":
                    return checker.is_randomised
            checker.backlog.finish()
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, MemoryError, RecursionError) as error:
        raise Rejected(f"the proof is malformed near record {position} ({type(error).__name__}: {error})") from None
    raise Rejected("the proof stops before its end")


class _Checker:
    def __init__(self, network: Network, prop: Property) -> None:
        self._network, self._regions = network, prop.regions
        self._cases = [(index, rows) for index, region in enumerate(prop.regions) for rows in region.cases]
        self._first_case = np.cumsum([0, *(len(region.cases) for region in prop.regions)]).tolist()
        self._why_open = dict.fromkeys(range(len(self._cases)), "the proof does not refute it")
        self._search: tuple[Tree, list[int]] | None = None
        self._forms: Forms | None = None
        self._is_empty = self.is_randomised = False
        self.sizes = {"I": network.input_size}
        self.backlog = Backlog()

    def follow(self, kind: str, record: SimpleNamespace) -> None:
        if kind not in TREE_STEPS:  # it may change what those checks read, or rest on them
            self.backlog.finish()
        if kind == "limits":  # they are in the property's rows by now
            return
        self.is_randomised |= kind == "probed_forward"
        if kind == "halvings":  # it stands alone, so the region and the search under way go on
            check_halvings(self._network, self._regions, record)
            for region in record.regions.tolist():
                self._mark_refuted(self._cases_in(region))
            return
        if self._is_empty and kind not in ("region", "pruned_region", "end"):
            return
        self._check(kind, record)
        if kind in NEURON_BOUNDS and self._passes.is_empty:
            self._leave_empty_region()

    def _check(self, kind: str, record: SimpleNamespace) -> None:
        if kind in TREE_STEPS:
            if self._search is None:
                raise Rejected(f"a {kind} record is outside any search")
            getattr(self._search[0], kind)(record)
            return
        if kind == "wedges":  # a resumed search makes its wedges again, so it goes on
            self._assumed_rows.update(record.rows.tolist())
            if self._search and not all(map(self._has_assumed_rows, self._search[1])):
                self._end_search()
            check_wedges(self._passes, record)
            return
        self._end_search()
        if kind in ("region", "pruned_region"):
            self._enter_region(record, pruned=kind == "pruned_region")
        elif kind in ("forward", "probed_forward"):
            if not self._forms or record.layer == 0:
                self._forms = Forms(self._passes, with_probes=kind == "probed_forward")
            check_layer(self._passes, record, self._forms.advance(int(record.layer)))
        elif kind == "bounds":
            check_layer(self._passes, record)
        elif kind == "curves":
            check_curves(self._passes, record)
        elif kind in ("trees", "wedged_trees"):
            self._assumed_rows.update(record.rows.tolist())
            check_trees(self._passes, record)
        elif kind == "close":
            self._close(record.cases.tolist())
        elif kind == "order":
            self._passes.require_defined()
            check_order(self._network, self._regions[self._region], self._rows_of(record.cases.tolist()), record)
            self._mark_refuted(record.cases.tolist())
        elif kind == "search":
            cases = record.cases.tolist()
            tree = Tree(self._passes, self._regions[self._region], self._rows_of(cases), record, self.backlog)
            self._search = tree, cases
            self.sizes.update(tree.sizes)
        else:  # the end
            for case, reason in self._why_open.items():
                raise Rejected(f"case {case} is left open: {reason}")

    def _enter_region(self, record: SimpleNamespace, pruned: bool) -> None:
        self._region, region = int(record.region), self._regions[record.region]
        for i, numbers in enumerate(zip(record.middle, record.radius, region.lower, region.upper, strict=True)):
            middle, radius, lower, upper = map(Fraction, numbers)
            require(
                middle - radius <= lower and upper <= middle + radius, f"the proof's box misses values of input {i}"
            )
        self._passes = Passes(self._network, region, record.middle, record.radius, pruned)
        self._forms = None
        self._assumed_rows: set[int] = set()  # the neuron bounds hold where these rows are met
        self._is_empty = False

    def _leave_empty_region(self) -> None:
        """Bounds have crossed, so no input meets the rows that they assume. The region's other records are skipped."""
        self._end_search()
        self._mark_refuted(filter(self._has_assumed_rows, self._cases_in(self._region)))
        self._is_empty = True
        self.sizes.clear()
        self.sizes["I"] = self._network.input_size

    def _cases_in(self, region: int) -> range:
        return range(*self._first_case[region : region + 2])

    def _has_assumed_rows(self, case: int) -> bool:
        return self._assumed_rows <= set(self._cases[case][1])

    def _mark_refuted(self, cases: Iterable[int]) -> None:
        for case in cases:
            self._why_open.pop(case, None)

    def _rows_of(self, cases: list[int]) -> list[tuple[int, ...]]:
        """Rejects the cases for which the region's bounds do not hold."""
        self._passes.require_no_overflow()
        for case in cases:
            is_here = self._cases[case][0] == self._region
            require(is_here and self._has_assumed_rows(case), f"the bounds are not for case {case}")
        return [self._cases[case][1] for case in cases]

    def _close(self, cases: list[int]) -> None:
        """Each case must have a row that the region's bounds rule out."""
        passes, members = self._passes, self._rows_of(cases)
        passes.require_defined()
        rows = np.array(sorted(set().union(*members)), int)
        bounds = passes.intervals(passes.depth)[0, rows]
        unsettled = rows[~((bounds < 0) | ((bounds == 0) & self._regions[self._region].strict[rows]))]
        ones = np.ones(len(unsettled))
        possible = set(unsettled[unproved(passes, passes.size + unsettled, ones, -UNDERFLOW * ones)].tolist())
        for case, its_rows in zip(cases, members, strict=True):
            require(set(its_rows) - possible != set(), f"case {case}: none of its rows is bounded below 0")
        self._mark_refuted(cases)

    def _end_search(self) -> None:
        if self._search:
            (tree, cases), self._search = self._search, None
            nodes = tree.open.nodes
            bits = tree.open[nodes].cases
            for bit, case in enumerate(cases):
                node = max(nodes[bits >> bit & 1 == 1], default=None)
                if node is None:
                    self._mark_refuted([case])
                elif case in self._why_open:
                    self._why_open[case] = f"node {node} is never closed"

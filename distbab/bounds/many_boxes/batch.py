"""Some regions as flat arrays, and what bands say of their cases."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from distbab.bounds.many_boxes.bands import Bands
from distbab.bounds.rounding import TINY
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse


class CaseBounds(NamedTuple):
    """One item for each case of each piece."""

    piece: np.ndarray
    case: np.ndarray  # in the batch
    bound: np.ndarray  # on its value, as `Cases` defines that
    is_met: np.ndarray  # at the piece's centre


@dataclass(frozen=True)
class Batch:
    lower: np.ndarray  # (boxes, inputs)
    upper: np.ndarray
    rows: Sparse  # of all boxes, over the network's variables
    constants: np.ndarray
    on_outputs: np.ndarray
    first_row: np.ndarray  # of each box, and then their number
    cases: Sparse  # its columns are a case's rows, counted within the box
    first_case: np.ndarray

    @staticmethod
    def of(network: Network, regions: Sequence[Region]) -> Batch:
        first_row = np.cumsum([0, *(len(region.constants) for region in regions)])
        starts, columns, values = map(np.concatenate, zip(*(region.rows for region in regions), strict=True))
        counts = np.delete(np.diff(starts), first_row[1:-1] + np.arange(len(regions) - 1))
        rows = Sparse.from_counts(counts, np.append(np.arange(network.input_size), network.outputs)[columns], values)
        cases = [case for region in regions for case in region.cases]
        members = np.fromiter(chain.from_iterable(cases), np.int32)
        return Batch(
            np.array([region.lower for region in regions]), np.array([region.upper for region in regions]),
            rows, np.concatenate([region.constants for region in regions]),
            rows.row_sums(columns >= network.input_size) > 0, first_row,
            Sparse.from_counts(np.array(list(map(len, cases)), int), members, np.ones(len(members))),
            np.cumsum([0, *(len(region.cases) for region in regions)]),
        )  # fmt: skip

    def case_bounds(
        self, owner: np.ndarray, bands: Bands, place: np.ndarray, is_bounded: np.ndarray, rounding: float
    ) -> CaseBounds:
        """On pieces of the boxes `owner`. `place` has each variable's place in `bands`."""
        row, row_piece, first = _items(self.first_row, owner)
        rows, constants = self.rows.take(row), self.constants[row]
        read, piece = place[rows.columns], np.repeat(row_piece, rows.counts)
        centre, *slopes = (rows.row_sums(rows.values * column[read, piece]) for column in bands.form.swapaxes(0, 1))
        radius = rows.row_sums(np.abs(rows.values) * bands.radius[read, piece]) + rounding * np.abs(constants)
        radius = radius * (1 + rounding) + TINY * (1 + rows.row_sums(np.abs(rows.values)))
        upper = centre + constants + radius + sum(map(np.abs, slopes))
        upper[~(np.isfinite(upper) & is_bounded[row_piece])] = np.inf
        is_missed = ~(centre + constants > radius) | (upper == np.inf)
        as_goal = np.where(self.on_outputs[row], upper, np.where(upper < 0, -np.inf, np.inf))

        case, case_piece, _ = _items(self.first_case, owner)
        cases, bound = self.cases.take(case), np.full(len(case), np.inf)
        members = np.repeat(first[case_piece], cases.counts) + cases.columns
        np.minimum.at(bound, cases.row_of_entry, as_goal[members])
        return CaseBounds(case_piece, case, bound, cases.row_sums(is_missed[members]) == 0)


def _items(first: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The items of each piece's box, one piece after another; the piece of each; and where each piece's start."""
    counts = first[owner + 1] - first[owner]
    piece, starts = np.repeat(np.arange(len(owner)), counts), np.cumsum(counts) - counts
    return np.arange(len(piece)) + (first[owner] - starts)[piece], piece, starts

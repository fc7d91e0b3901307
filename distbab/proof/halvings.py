"""The `halvings` record: whole regions, each cut into pieces on which bands refute all its cases."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse
from distbab.proof.bands import MIDDLE, RADIUS, BandPasses, reach
from distbab.proof.blocks import as_csr
from distbab.proof.reader import LARGEST, UNDERFLOW, Rejected, require

MAX_VARYING = 64
BATCH_NUMBERS, MAX_LANES = 2**22, 256
# A writer's bands may differ a little from these, so a piece that fails is halved further before it is rejected.
OWN_LEVELS, OWN_PIECES = 24, 2**12


class Pieces(NamedTuple):
    box: np.ndarray
    lower: np.ndarray  # (pieces, axes)
    upper: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> Pieces:
        return Pieces(self.box[chosen], self.lower[chosen], self.upper[chosen])

    def halved(self, axis: np.ndarray) -> Pieces:
        """All lower halves, and then all upper ones. Wherever the cut is, the two cover the whole."""
        is_cut, middle = np.arange(self.lower.shape[1]) == axis[:, None], self.lower / 2 + self.upper / 2
        middle = middle.clip(self.lower, self.upper)
        lower, upper = np.where(is_cut, middle, self.lower), np.where(is_cut, middle, self.upper)
        return Pieces(np.tile(self.box, 2), np.vstack([self.lower, lower]), np.vstack([upper, self.upper]))


def check_halvings(network: Network, all_regions: Sequence[Region], record: SimpleNamespace) -> None:
    regions = [all_regions[index] for index in record.regions]
    varying = [np.flatnonzero(region.lower != region.upper) for region in regions]
    require(len(regions) > 0 and max(map(len, varying)) <= MAX_VARYING, "a halvings record has no box of few inputs")
    axes = np.full((len(regions), max(1, *map(len, varying))), -1)  # the input that each is, if any
    whole = Pieces(np.arange(len(regions)), *np.zeros((2, *axes.shape)))
    for box, (region, own) in enumerate(zip(regions, varying, strict=True)):
        axes[box, : len(own)], whole.lower[box, : len(own)] = own, region.lower[own]
        whole.upper[box, : len(own)] = region.upper[own]
    leaves, step = _leaves(whole, axes, record.cuts), max(BATCH_NUMBERS // int(network.layer_starts[-1]), 1)
    for first in range(0, len(regions), step):
        part, pieces = slice(first, first + step), leaves.take((first <= leaves.box) & (leaves.box < first + step))
        boxes, pieces = _Boxes(network, regions[part], axes[part]), pieces._replace(box=pieces.box - first)
        for level in range(OWN_LEVELS + 1):
            if not len((pieces := pieces.take(boxes.unrefuted(pieces))).box):
                break
            if level == OWN_LEVELS or len(pieces.box) > OWN_PIECES:
                raise Rejected(f"on a piece of region {record.regions[first + pieces.box[0]]}, a case is not refuted")
            share = (pieces.upper - pieces.lower) / (whole.upper - whole.lower)[first + pieces.box]
            pieces = pieces.halved(np.nan_to_num(share).argmax(1))


def _leaves(pieces: Pieces, axes: np.ndarray, cuts: np.ndarray) -> Pieces:
    leaves = []
    while count := len(pieces.box):
        own, cuts = cuts[:count], cuts[count:]
        require(len(own) == count, "the cuts stop before every piece has one")
        leaves.append(pieces.take(own < 0))
        is_axis = (axes[pieces.box] == own[:, None])[own >= 0]
        require(is_axis.any(1), "a cut is on an input that does not vary")
        pieces = pieces.take(own >= 0).halved(is_axis.argmax(1))
    require(not len(cuts), "there are more cuts than pieces")
    return Pieces(*map(np.concatenate, zip(*leaves, strict=True)))


class _Boxes:
    def __init__(self, network: Network, regions: Sequence[Region], axes: np.ndarray) -> None:
        self._axes, self._inputs = axes, np.unique(axes[axes >= 0])
        rows = Sparse.stack([region.rows for region in regions])
        variables = network.inputs_and_outputs[rows.columns]
        wanted, columns = np.unique(variables, return_inverse=True)
        self._rows = rows._replace(columns=columns)
        self._constants = np.concatenate([region.constants for region in regions])
        cases = [case for region in regions for case in region.cases]
        members = np.array([row for case in cases for row in case], int)
        self._cases = Sparse.from_counts(np.array(list(map(len, cases)), int), members, np.ones(len(members)))
        self._row_counts, self._case_counts = np.array([(r.rows.height, len(r.cases)) for r in regions]).T

        longest = max(int(part.counts.max(initial=0)) for part in (rows, *(layer.matrix for layer in network.layers)))
        self._rounding = (longest + axes.shape[1] + 64) * 2.0**-51
        self._passes = BandPasses(network, self._inputs, wanted, self._rounding)
        points = np.array([region.lower for region in regions]).T
        self._passes.enter(points)
        self._points = points[self._inputs]
        entries = max(len(region.rows.values) + sum(map(len, region.cases)) for region in regions)
        numbers = (self._passes.moving_count + len(wanted) + entries + 1) * (axes.shape[1] + 2)
        self._lanes = min(max(BATCH_NUMBERS // numbers, 1), MAX_LANES)

    def unrefuted(self, pieces: Pieces) -> np.ndarray:
        firsts = range(0, len(pieces.box), self._lanes)
        return np.concatenate([self._unrefuted(pieces.take(slice(first, first + self._lanes))) for first in firsts])

    def _unrefuted(self, pieces: Pieces) -> np.ndarray:
        count, width = pieces.lower.shape
        x = np.zeros((len(self._inputs), width + 2, count))
        x[:, MIDDLE] = self._points[:, pieces.box]
        piece, axis = np.nonzero(self._axes[pieces.box] >= 0)
        place = np.searchsorted(self._inputs, self._axes[pieces.box[piece], axis])
        lower, upper = pieces.lower[piece, axis], pieces.upper[piece, axis]
        x[place, MIDDLE, piece], x[place, axis, piece] = (upper + lower) / 2, (upper - lower) / 2
        bands, is_bounded = self._passes.on_pieces(pieces.box, x)

        row, row_piece = _of_boxes(self._row_counts, pieces.box)
        weights = _block_diagonal(self._rows.take(row), row_piece * len(bands), count * len(bands))
        flat, constants = bands.transpose(2, 0, 1).reshape(-1, width + 2), self._constants[row]
        g = weights @ flat
        g[:, RADIUS] = abs(weights) @ (flat[:, RADIUS] + UNDERFLOW) + self._rounding * np.abs(constants) + UNDERFLOW
        highest = g[:, MIDDLE] + constants + reach(g) * (1 + self._rounding)
        is_below = (highest < 0) & (highest > -(LARGEST**2)) & is_bounded[row_piece]

        case, case_piece = _of_boxes(self._case_counts, pieces.box)
        members = _block_diagonal(self._cases.take(case), np.searchsorted(row_piece, case_piece), len(row))
        return np.bincount(case_piece[members @ is_below == 0], minlength=count) > 0


def _of_boxes(counts: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Items are numbered through all boxes. Gives those of each of `boxes` in turn, and whose turn it is."""
    turn = np.repeat(np.arange(len(boxes)), counts[boxes])
    return (np.cumsum(counts) - counts)[boxes[turn]] + np.arange(len(turn)) - np.searchsorted(turn, turn), turn


def _block_diagonal(rows: Sparse, shifts: np.ndarray, width: int) -> sparse.csr_array:
    return as_csr(rows._replace(columns=rows.columns + np.repeat(shifts, rows.counts)), width)

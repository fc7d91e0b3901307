"""Halves the boxes of a batch, level by level, until bands refute every case on every piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distbab.bounds.many_boxes.bands import Bands
from distbab.bounds.many_boxes.batch import Batch
from distbab.bounds.many_boxes.passes import Constants, Moving, Passes, bound_moving
from distbab.bounds.rounding import rounding_factor
from distbab.pools.pool import WorkerId
from distbab.problem.deadline import Deadline
from distbab.problem.network import Network

# For each box, if the whole network moves. So many cost about as much as the first look at a region of its own.
PIECES = 400
MAX_PIECES = 4000
MAX_LEVELS = 48
MAX_LANES = 256  # more do not stay in the cache


class Halved(NamedTuple):
    is_closed: np.ndarray  # for each box
    case_bounds: np.ndarray  # below 0 on the closed boxes, and not on the others
    cuts: np.ndarray  # of the closed boxes, as the proof's record has them
    suspects: list[tuple[int, np.ndarray]]  # boxes, each with an input that seems to meet a case


@dataclass(frozen=True, eq=False)
class Halving:
    """A `Job`. A payload is a `Batch`, and its value is `Halved`."""

    network: Network
    numbers: int  # that the bands of one pass may hold
    deadline: Deadline

    def start(self, worker: WorkerId) -> Callable[[Batch], Halved]:
        return _Halver(self).halve


class _Halver:
    def __init__(self, job: Halving) -> None:
        self._job, self._passes, inputs = job, Passes(job.network), job.network.input_size
        self._moving = lru_cache(1)(lambda *parts: Moving(job.network, *(np.array(part, int) for part in parts)))
        self._longest_row, self._influence = 0, np.full(inputs, 1e-100)
        for matrix in (layer.matrix for layer in job.network.layers):
            self._longest_row = max(self._longest_row, int(matrix.counts.max(initial=0)))
            self._influence += np.bincount(matrix.columns, np.abs(matrix.values), inputs)[:inputs]

    def halve(self, batch: Batch) -> Halved:
        with np.errstate(all="ignore"):  # NaN closes nothing
            varies = batch.lower < batch.upper
            moving = self._moving(tuple(np.flatnonzero(varies.any(0))), tuple(np.unique(batch.rows.columns)))
            # A box's forms have a column for each of its own varying inputs, and to fill up, for some that are fixed.
            width = int(varies.sum(1).max())
            axes = np.argsort(~varies[:, moving.inputs], axis=1, kind="stable")[:, :width]
            rounding = rounding_factor(max(self._longest_row, int(batch.rows.counts.max(initial=0))) + width)
            constants = self._passes.constants(moving, batch.lower.T, rounding)
            return _Trees(self._job, batch, moving, constants, axes, rounding).grow(self._influence)


class _Trees:
    """One for each box of a batch. A level is some pieces: the box that owns each, and its ends along the `axes`."""

    def __init__(
        self, job: Halving, batch: Batch, moving: Moving, constants: Constants, axes: np.ndarray, rounding: float
    ) -> None:
        self._batch, self._moving, self._constants, self._rounding = batch, moving, constants, rounding
        self._axes, self._inputs = axes, moving.inputs[axes]  # counted among the moving inputs, and among all
        self._points, self._deadline = batch.lower[:, moving.inputs].T, job.deadline
        self._lanes = min(max(job.numbers // ((axes.shape[1] + 2) * moving.size + 1), 1), MAX_LANES)
        self._budget = min(PIECES * job.network.layer_starts[-1] // (moving.size + 1), MAX_PIECES)
        self._may_close = constants.is_bounded.copy()  # for each box, until it is given up
        self._on_whole, self._on_leaves = np.full((2, batch.first_case[-1]), -np.inf)  # each case's bound
        self._suspects: dict[int, np.ndarray] = {}

    def grow(self, influence: np.ndarray) -> Halved:
        """An open piece is halved where its width times the input's `influence` is largest."""
        batch, inputs, may_close, count = self._batch, self._inputs, self._may_close, len(self._batch.lower)
        owner, spent = np.arange(count), np.zeros(count, int)
        lower, upper = (np.take_along_axis(side, inputs, 1) for side in (batch.lower, batch.upper))
        levels: list[tuple[np.ndarray, np.ndarray]] = []
        while len(owner):
            middle = (lower / 2 + upper / 2).clip(lower, upper)
            is_open = self._bound(owner, middle, upper / 2 - lower / 2, are_whole=not levels)
            spent += 2 * np.bincount(owner[is_open], minlength=count)
            gain = np.where((lower < middle) & (middle < upper), (upper - lower) * influence[inputs[owner]], 0)
            is_stuck = (spent[owner] > self._budget) | ~gain.any(1) | (len(levels) == MAX_LEVELS)
            may_close[owner[is_open & is_stuck]] = False
            cut, cuts = np.flatnonzero(is_open & may_close[owner]), np.full(len(owner), -1, np.int32)
            levels.append((owner, cuts))
            if not len(cut):
                break
            axis, halves = gain[cut].argmax(1), np.arange(len(cut))
            cuts[cut] = inputs[owner[cut], axis]
            owner, lower, upper = (np.concatenate([array[cut]] * 2) for array in (owner, lower, upper))
            upper[halves, axis] = lower[len(cut) + halves, axis] = middle[cut, axis]
        bounds = np.where(np.repeat(may_close, np.diff(batch.first_case)), self._on_leaves, self._on_whole.clip(0))
        kept = np.concatenate([cuts[may_close[owner]] for owner, cuts in levels])
        return Halved(may_close, bounds, kept, list(self._suspects.items()))

    def _bound(self, owner: np.ndarray, middle: np.ndarray, half: np.ndarray, are_whole: bool) -> np.ndarray:
        """Marks the pieces on which a case stays open. A box is given up if the middle of a piece meets one."""
        is_open = np.zeros(len(owner), bool)
        for first in range(0, len(owner), self._lanes):
            self._deadline.check()
            boxes = owner[part := slice(first, first + self._lanes)]
            x = _input_bands(self._points[:, boxes], self._axes[boxes], middle[part], half[part])
            bands, is_bounded = bound_moving(self._moving, self._constants, boxes, x, self._rounding)
            found = self._batch.case_bounds(boxes, bands, self._moving.place, is_bounded, self._rounding)
            is_open[first + found.piece[found.bound >= 0]] = True
            on_leaf = ~is_open[first + found.piece]
            np.maximum.at(self._on_leaves, found.case[on_leaf], found.bound[on_leaf])
            if are_whole:
                self._on_whole[found.case] = found.bound
            for piece in first + found.piece[found.is_met]:
                if self._may_close[box := int(owner[piece])]:
                    self._may_close[box], self._suspects[box] = False, self._batch.lower[box].copy()
                    self._suspects[box][self._inputs[box]] = middle[piece]
        return is_open


def _input_bands(points: np.ndarray, axes: np.ndarray, middle: np.ndarray, half: np.ndarray) -> Bands:
    """`points` has shape (moving inputs, pieces), and the others (pieces, columns)."""
    form = np.zeros((len(points), 1 + axes.shape[1], len(axes)))
    piece, column = np.indices(axes.shape)
    form[:, 0] = points
    form[axes, 0, piece], form[axes, 1 + column, piece] = middle, half
    return Bands(form, np.zeros(points.shape))

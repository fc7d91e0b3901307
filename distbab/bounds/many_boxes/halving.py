"""Halves the boxes of a batch, level by level, until bands refute every case on every piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distbab.bounds.many_boxes.bands import Bands
from distbab.bounds.many_boxes.batch import Batch
from distbab.bounds.many_boxes.passes import Moving, Passes, bound_moving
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
            return self._halve(batch)

    def _halve(self, batch: Batch) -> Halved:
        varies, count = batch.lower < batch.upper, len(batch.lower)
        moving = self._moving(tuple(np.flatnonzero(varies.any(0))), tuple(np.unique(batch.rows.columns)))
        # A box's forms have a column for each of its own varying inputs, and to fill up, for some that are fixed.
        width = int(varies.sum(1).max())
        axes = np.argsort(~varies[:, moving.inputs], axis=1, kind="stable")[:, :width]
        inputs = moving.inputs[axes]
        rounding = rounding_factor(max(self._longest_row, int(batch.rows.counts.max(initial=0))) + width)
        constants, points = self._passes.constants(moving, batch.lower.T, rounding), batch.lower[:, moving.inputs].T
        lanes = min(max(self._job.numbers // ((width + 2) * moving.size + 1), 1), MAX_LANES)
        budget = min(PIECES * self._job.network.layer_starts[-1] // (moving.size + 1), MAX_PIECES)

        owner, spent, is_closed = np.arange(count), np.zeros(count, int), constants.is_bounded.copy()
        lower, upper = (np.take_along_axis(side, inputs, 1) for side in (batch.lower, batch.upper))
        whole, on_leaves = np.full((2, batch.first_case[-1]), -np.inf)
        levels: list[tuple[np.ndarray, np.ndarray]] = []
        suspects: dict[int, np.ndarray] = {}
        while len(owner):
            middle, is_open = (lower / 2 + upper / 2).clip(lower, upper), np.zeros(len(owner), bool)
            for first in range(0, len(owner), lanes):
                self._job.deadline.check()
                boxes = owner[part := slice(first, first + lanes)]
                x = _input_bands(points[:, boxes], axes[boxes], middle[part], upper[part] / 2 - lower[part] / 2)
                bands, is_bounded = bound_moving(moving, constants, boxes, x, rounding)
                found = batch.case_bounds(boxes, bands, moving.place, is_bounded, rounding)
                is_open[first + found.piece[found.bound >= 0]] = True
                on_leaf = ~is_open[first + found.piece]
                np.maximum.at(on_leaves, found.case[on_leaf], found.bound[on_leaf])
                if not levels:
                    whole[found.case] = found.bound
                for piece in first + found.piece[found.is_met]:
                    if is_closed[box := int(owner[piece])]:
                        is_closed[box], suspects[box] = False, batch.lower[box].copy()
                        suspects[box][inputs[box]] = middle[piece]
            spent += 2 * np.bincount(owner[is_open], minlength=count)
            gain = np.where((lower < middle) & (middle < upper), (upper - lower) * self._influence[inputs[owner]], 0)
            is_stuck = (spent[owner] > budget) | ~gain.any(1) | (len(levels) == MAX_LEVELS)
            is_closed[owner[is_open & is_stuck]] = False
            cut, cuts = np.flatnonzero(is_open & is_closed[owner]), np.full(len(owner), -1, np.int32)
            levels.append((owner, cuts))
            if not len(cut):
                break
            axis, halves = gain[cut].argmax(1), np.arange(len(cut))
            cuts[cut] = inputs[owner[cut], axis]
            owner, lower, upper = (np.concatenate([array[cut]] * 2) for array in (owner, lower, upper))
            upper[halves, axis] = lower[len(cut) + halves, axis] = middle[cut, axis]
        bounds = np.where(np.repeat(is_closed, np.diff(batch.first_case)), on_leaves, whole.clip(0))
        kept = np.concatenate([cuts[is_closed[owner]] for owner, cuts in levels])
        return Halved(is_closed, bounds, kept, list(suspects.items()))


def _input_bands(points: np.ndarray, axes: np.ndarray, middle: np.ndarray, half: np.ndarray) -> Bands:
    """`points` has shape (moving inputs, pieces), and the others (pieces, columns)."""
    form = np.zeros((len(points), 1 + axes.shape[1], len(axes)))
    piece, column = np.indices(axes.shape)
    form[:, 0] = points
    form[axes, 0, piece], form[axes, 1 + column, piece] = middle, half
    return Bands(form, np.zeros(points.shape))

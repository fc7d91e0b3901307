"""A ball in HiGHS's LP: `sum(s) <= 1`, where each input's `s` lies above tangents of its `|u|^norm`.

Two tangents give an l1 ball exactly. An l2 ball gets more wherever an optimum lies outside. With an `s` for each
input, a round of them quarters the error, where planes that touch the sphere itself would need ever more rounds.
"""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from distbab.bounds.unit_ball import UnitBall
from distbab.problem.sparse import Sparse

FEASIBILITY = 2e-9  # twice what HiGHS may miss a row by
TANGENTS_PER_INPUT = 8  # beyond this many, those that hold nothing back are dropped

Rows = tuple[Sparse, np.ndarray, np.ndarray]  # with their lower and upper limits


class BallTangents:
    """Its columns and rows come after all others of a model whose first columns are the inputs'.

    The tangents outlast a model, and a node.
    """

    def __init__(self, ball: UnitBall) -> None:
        self._ball, self._inputs = ball, np.flatnonzero(ball.stretch > 0)
        self._offset, self._stretch = (part[self._inputs] / ball.radius for part in (ball.offset, ball.stretch))
        # Each tangent's place among `_inputs`, and the `u` at which it touches.
        self._owner = np.tile(np.arange(len(self._inputs)), 2)
        self._touch = np.repeat([-1.0, 1.0], len(self._inputs))

    def attach(self, highs: Any, middle: np.ndarray, radius: np.ndarray) -> Rows:
        """Adds the columns, and returns the rows to add. An input's `t` is `middle + radius * column`."""
        count, nothing = len(self._inputs), np.zeros(0, np.int32)
        self._highs, self._first_column, self._first_row = highs, highs.getNumCol(), highs.getNumRow()
        self._shift = self._offset + self._stretch * middle[self._inputs]
        self._scale = self._stretch * radius[self._inputs]
        highs.addCols(count, np.zeros(count), np.zeros(count), np.full(count, np.inf), 0, nothing, nothing, np.zeros(0))
        total = Sparse.from_table(self._first_column + np.arange(count)[None], np.ones(count))
        rows, lower, upper = self._rows(self._owner, self._touch)
        return Sparse.stack([total, rows]), np.append(-np.inf, lower), np.append(1.0, upper)

    def cuts(self, tolerance: float) -> Rows | None:
        """Rows to add, if the model's optimum lies outside by more than `tolerance`."""
        columns = np.array(self._highs.getSolution().col_value)
        u, s = self._shift + self._scale * columns[self._inputs], columns[self._first_column :]
        owner, usage = np.flatnonzero(u * u - s > FEASIBILITY), float(u @ u)
        if self._ball.norm == 1 or usage <= 1 + tolerance or not len(owner):
            return None
        self._drop_idle()
        touch = u[owner]
        if usage > 1.1:  # from far outside, the nearest point of the sphere is the better guess
            owner, touch = np.tile(owner, 2), np.append(touch, touch / np.sqrt(usage))
        self._owner, self._touch = np.append(self._owner, owner), np.append(self._touch, touch)
        return self._rows(owner, touch)

    def _rows(self, owner: np.ndarray, touch: np.ndarray) -> Rows:
        """`s >= slope * u - drop`."""
        slope, drop = (2 * touch, touch * touch) if self._ball.norm == 2 else (touch, 0.0)
        columns = np.stack([self._inputs[owner], self._first_column + owner], 1)
        rows = Sparse.from_table(columns, np.stack([-slope * self._scale[owner], np.ones(len(owner))], 1))
        return rows, slope * self._shift[owner] - drop, np.full(len(owner), np.inf)

    def _drop_idle(self) -> None:
        if len(self._owner) > TANGENTS_PER_INPUT * len(self._inputs):
            statuses = self._highs.getBasis().row_status[self._first_row + 1 :]
            is_idle = np.array([status == highspy.HighsBasisStatus.kBasic for status in statuses])
            is_idle[-2 * len(self._inputs) :] = False  # the latest hem the optimum in
            rows = (self._first_row + 1 + np.flatnonzero(is_idle)).astype(np.int32)
            self._highs.deleteRows(len(rows), rows)
            self._owner, self._touch = self._owner[~is_idle], self._touch[~is_idle]

"""A region's ball, over the scaled inputs `t`."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from distbab.bounds.ball_peaks import OFFSET, STRETCH, peak_kernel
from distbab.bounds.rounding import rounding_factor
from distbab.native.kernel import Address
from distbab.problem.ball import STEPS, Ball

PEAK_KERNELS = partial(peak_kernel, "float32"), partial(peak_kernel, "float64")
WIDENING = 32 * STEPS * 2.0**-52  # far more than the rounding of the table, so that a checker's own ball is smaller


class UnitBall(NamedTuple):
    """`sum(|u|^norm) <= limit`, with `u = offset + stretch * t`, holds at every point of the region despite rounding.

    A `norm` of 0 stands for no ball. So kernels are the same with and without one, and are compiled only once.
    """

    norm: int = 0
    limit: float = 0.0
    table: np.ndarray = np.zeros((5, 0))  # (5, varying inputs)
    peak_kernels: tuple[Address, Address] = (0, 0)

    @staticmethod
    def of(ball: Ball | None, middle: np.ndarray, radius: np.ndarray) -> UnitBall:
        """For `x = middle + radius * t`. What the fixed inputs use of the ball comes off its limit."""
        if ball is None:
            return NO_BALL
        rounding = 2 * rounding_factor(len(middle))
        with np.errstate(over="ignore", invalid="ignore"):
            offset, stretch = (middle - ball.centre) / ball.radii, radius / ball.radii
            doubt = WIDENING * np.linalg.norm(np.abs(ball.centre) / ball.radii + np.abs(offset) + stretch, ball.norm)
            spent = (np.abs(offset[radius == 0]) ** ball.norm).sum()
            limit = (1 + doubt + rounding) ** ball.norm - spent * (1 - rounding)
        offset, stretch = offset[radius != 0], stretch[radius != 0]
        if not (limit < 1e6 and stretch.any()):  # it is lost in the rounding of its centre, or holds no input back
            return NO_BALL
        ones = np.ones(len(offset))
        table = np.stack([offset, stretch, (stretch > 0) / stretch.clip(1e-12), -ones, ones])
        return UnitBall(ball.norm, max(float(limit), 1e-30), table, PEAK_KERNELS)

    @property
    def offset(self) -> np.ndarray:
        return np.asarray(self.table[OFFSET])

    @property
    def stretch(self) -> np.ndarray:
        return np.asarray(self.table[STRETCH])

    @property
    def radius(self) -> float:
        return float(self.limit ** (1 / self.norm))

    def gauge(self, t: np.ndarray) -> np.ndarray:
        """Along the last axis. It is 1 on the ball's surface."""
        used = (np.abs(self.offset + self.stretch * t) ** self.norm).sum(-1)
        return np.asarray((used / self.limit) ** (1 / self.norm))

    @property
    def innermost(self) -> np.ndarray:
        """The point of the unit box that has the least gauge."""
        return np.asarray(-self.offset.clip(-self.stretch, self.stretch) / np.where(self.stretch > 0, self.stretch, 1))

    def pulled_in(self, points: np.ndarray) -> np.ndarray:
        """Those rows of `points` that lie outside, moved straight towards the unit box's innermost point."""
        inner = self.innermost
        near, far = min(float(self.gauge(inner)), 1.0), self.gauge(points)[:, None]
        share = np.where((far > 1) & (self.stretch > 0), (1 - near) / (far - near).clip(1e-300), 1)
        return np.asarray(inner + share * (points - inner))


NO_BALL = UnitBall()

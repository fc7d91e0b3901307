"""A region's l2 or l1 ball. For a linear bound a proof holds no multipliers on it: the checker finds its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distbab.problem.ball import STEPS, Ball
from distbab.proof.reader import UNDERFLOW, require

_STEP = 2.0**-52


class ScaledBall:
    """At every point of the region, `u = shift + scale * t` has `sum(|u|^norm) <= limit`. Batches are columns."""

    def __init__(self, ball: Ball, middle: np.ndarray, radius: np.ndarray) -> None:
        self.norm, self.shift, self.scale = ball.norm, (middle - ball.centre) / ball.radii, radius / ball.radii
        self._rounding = (len(middle) + 8) * _STEP
        # For the ball's own numbers, for these two quotients, and for computing `u` from them.
        error = 4 * STEPS * _STEP * (np.abs(ball.centre) / ball.radii + np.abs(self.shift) + self.scale)
        self._limit = (1 + np.linalg.norm(error, self.norm) + self._rounding) ** self.norm

    def limit_for(self, inputs: np.ndarray) -> float:
        """What the other inputs leave to these."""
        least = (np.abs(self.shift) - self.scale).clip(0)
        least[inputs] = 0
        return float(self._limit - (least**self.norm).sum() * (1 - self._rounding))

    def misses(self, inputs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether each box of these inputs' `t` lies outside."""
        low, high = (self.shift[inputs, None] + self.scale[inputs, None] * side for side in (lower, upper))
        usage = (np.maximum(low, -high).clip(0) ** self.norm).sum(0)
        return np.asarray(usage * (1 - self._rounding) > self.limit_for(inputs))

    def highest(self, inputs: np.ndarray, slopes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A bound on `slopes . t` where each box meets the ball, or NaN. For any `v`, it is at most

        `max over the box of (slopes . t - v . u)`, plus the ball's radius times the dual norm of `v`.
        """
        shift, scale, limit = self.shift[inputs, None], self.scale[inputs, None], max(self.limit_for(inputs), 0.0)
        ratio = np.where(scale > 0, slopes / scale.clip(1e-100), 0)
        unit = np.abs(ratio).max(0, initial=1e-100)
        choose = _best_for_l2 if self.norm == 2 else _best_for_l1
        # With a little more room, every box that does not miss the ball has a point inside.
        v = unit * choose(ratio / unit, shift + scale * lower, shift + scale * upper, limit * (1 + 4 * self._rounding))
        if self.norm == 2:
            by_ball = np.sqrt(limit) * np.hypot.reduce(v, 0, initial=0)
        else:
            by_ball = limit * np.abs(v).max(0, initial=0)
        rest = slopes - v * scale
        by_box = (np.maximum(rest * lower, rest * upper) - v * shift).sum(0)
        size = (np.abs(slopes) + np.abs(v) * (np.abs(shift) + scale)).sum(0) + by_ball
        bound = by_box + by_ball + (len(inputs) + 64) * _STEP * size + UNDERFLOW
        return np.where(self.misses(inputs, lower, upper), -np.inf, np.where(np.isfinite(bound), bound, np.nan))

    def as_squares(self, inputs: np.ndarray, t: np.ndarray, multiplier: float) -> tuple[np.ndarray, float]:
        """For an SDP: from forms of these inputs' `t`, with the constant first, those of `u`, and their limit."""
        require(self.norm == 2, "an SDP takes only an l2 ball")
        require(multiplier >= 0, "a multiplier has the wrong sign")
        u = self.scale[inputs, None] * t
        u[:, 0] += self.shift[inputs]
        return u, self.limit_for(inputs)


def _best_for_l2(ratio: np.ndarray, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
    """The maximiser is `u = clip(s ratio, low, high)`, at the `s` that puts it on the sphere, and `v = u / s`."""

    def usage(s: np.ndarray) -> np.ndarray:
        u = np.clip(s * ratio, low, high)
        return np.asarray(np.einsum("kn,kn->n", u, u))

    inverse = np.where(np.abs(ratio) > 1e-100, 1 / ratio, 0)
    ends = low * inverse, high * inverse
    kinks = [np.maximum(*ends), *([np.minimum(*ends)] if ((low > 0) | (high < 0)).any() else [])]
    first, last = _crossing(np.sort(np.vstack([np.zeros((1, ratio.shape[1])), *kinks]).clip(0), 0), usage, limit)
    before, after = usage(first), usage(last)  # between two kinks it is linear in `s^2`
    s = np.sqrt(first**2 + (last**2 - first**2) * (limit - before) / (after - before))
    return np.where((after > limit) & (s > 0), np.clip(s * ratio, low, high) / s, 0)


def _best_for_l1(ratio: np.ndarray, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
    """The steepest inputs go to their ends until the radius is spent. `|v|` is at most the slope of the last."""
    nearest = np.clip(0, low, high)

    def usage(level: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(np.where(ratio > level, high, np.where(ratio < -level, low, nearest))).sum(0))

    levels = np.sort(np.vstack([np.zeros((1, ratio.shape[1])), np.abs(ratio)]), 0)[::-1]
    level, _ = _crossing(levels, usage, limit)
    return np.where(nearest != 0, np.sign(nearest) * level, ratio.clip(-level, level))


def _crossing(
    points: np.ndarray, usage: Callable[[np.ndarray], np.ndarray], limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """In each column, down which `usage` rises: the last point within the limit, and the next if there is one."""
    columns = np.arange(points.shape[1])
    found, end = 0 * columns, len(points) - 1
    for bit in reversed(range(end.bit_length())):
        trial = (found + 2**bit).clip(max=end)
        found = np.where(usage(points[trial, columns]) <= limit, trial, found)
    return points[found, columns], points[(found + 1).clip(max=end), columns]

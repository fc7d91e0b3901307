"""What a search is for: a witness, or a maximum. A goal judges points and sets the cutoff."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np

from distbab.problem.model import Model
from distbab.problem.property import Region
from distbab.problem.settings import Settings

SOLVER_TOLERANCE = 1e-6
DEPTHS = (0.0, *(4.0**-k for k in range(22, -1, -1)))  # inside a ball, as shares of its radius


class Goal(Protocol):
    cutoff: float  # a node with a bound below this is closed
    target: float  # a point that scores this much is worth an offer
    reached: bool  # nothing is left to search for
    best: tuple[float, np.ndarray | None]  # the best value so far, and the input that gives it

    def goal_rows(self, region: Region) -> np.ndarray: ...

    def offer(self, region: Region, x: np.ndarray) -> np.ndarray | None:
        """The new best point, if `x` leads to one."""


class FindWitness:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.cutoff = self.target = 0.0
        self.witness: tuple[np.ndarray, np.ndarray] | None = None
        self.best: tuple[float, np.ndarray | None] = -math.inf, None
        self.reached = False

    def goal_rows(self, region: Region) -> np.ndarray:
        return region.on_outputs

    def offer(self, region: Region, x: np.ndarray) -> np.ndarray | None:
        """Accept `x` only if the runtime's own output meets a case, with no tolerance."""
        for point in _spellings(region, x, self._model.input_type):
            y = self._model.run(point)
            if not self.reached and region.is_met(point, y):
                self.best, self.witness, self.reached = (0.0, point), (point, y), True
                return point
        return None


class Refute(FindWitness):
    """For a property that holds over the real numbers. What a runtime makes of it must not end the search."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.target = math.inf

    def offer(self, region: Region, x: np.ndarray) -> None:
        return None


class Maximise:
    """Of the last row of each region; see `with_objective`."""

    def __init__(self, model: Model, gap: float) -> None:
        self._model, self._gap = model, gap
        self.cutoff = self.target = -math.inf
        self.best: tuple[float, np.ndarray | None] = -math.inf, None
        self.reached = False

    def goal_rows(self, region: Region) -> np.ndarray:
        return np.arange(region.rows.height) == region.rows.height - 1

    def offer(self, region: Region, x: np.ndarray) -> np.ndarray | None:
        if (inside := _in_ball(region, x, partial(_onto_polytope, region))) is None:
            return None
        x = inside
        y = self._model.network.evaluate(x)
        value, met = float(region.values(x, y)[-1]), region.rows_met(x, y)
        if value > self.best[0] and any(met[list(case[:-1])].all() for case in region.cases):
            self.best, self.cutoff = (value, x), max(self.cutoff, value + 0.99 * self._gap)
            self.target = value + 1e-6 * abs(value)  # a float32 score just above it is noise
            return x
        return None


def make_goal(model: Model, settings: Settings, maximise: bool) -> FindWitness | Maximise:
    return Maximise(model, settings.gap) if maximise else FindWitness(model)


def _spellings(region: Region, x: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    """`x` in the model's own number type, wherever the region holds such a number; then `x` itself."""
    if (typed := _in_ball(region, x, partial(_rounded, region, dtype))) is not None:
        yield typed
    needs_mending = typed is None or not region.on_outputs.all()
    mended = _in_ball(region, x, partial(_onto_polytope, region)) if needs_mending else None
    if mended is not None and _stays_strictly_inside(region, dtype, mended):
        yield mended


def _stays_strictly_inside(region: Region, dtype: np.dtype, x: np.ndarray) -> bool:
    """Of `x < x'`, say, nothing is left if the runtime rounds both to one number."""
    index = np.flatnonzero(region.strict & ~region.on_outputs)
    rows, constants = region.rows.take(index), region.constants[index]
    with np.errstate(all="ignore"):
        return not ((rows.times(x) + constants > 0) & (rows.times(x.astype(dtype)) + constants <= 0)).any()


def _rounded(region: Region, dtype: np.dtype, x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        rounded = x.astype(dtype)
    rounded = np.where(rounded < region.lower, np.nextafter(rounded, dtype.type(np.inf)), rounded)
    rounded = np.where(rounded > region.upper, np.nextafter(rounded, dtype.type(-np.inf)), rounded)
    return np.where((region.lower <= rounded) & (rounded <= region.upper), rounded, x)


def _in_ball(region: Region, x: np.ndarray, mend: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """`mend(x)`, with `x` first pulled just so far into the region's ball that the result lies in it."""
    if not (ball := region.ball):
        return mend(x)
    points = (mend(ball.pulled_in(x, region.lower, region.upper, depth)) for depth in DEPTHS)
    return next(filter(ball.contains, points), None)


def _onto_polytope(region: Region, x: np.ndarray) -> np.ndarray:
    """Mend the misses of rows over inputs that are no larger than a solver's tolerance."""
    index = np.flatnonzero(~region.on_outputs)
    rows, constants = region.rows.take(index), region.constants[index]
    reach = rows.row_sums(np.abs(rows.values) * (region.upper - region.lower)[rows.columns])
    movable = region.lower < region.upper
    for _ in range(3):
        values = rows.times(x) + constants
        near = np.abs(values) < SOLVER_TOLERANCE * reach
        if not (values[near] < 0).any():
            break
        normals = rows.take(np.flatnonzero(near)).dense(len(x)) * movable
        moved = x + np.linalg.lstsq(normals, -values[near].clip(max=0))[0]
        x = moved.clip(region.lower, region.upper)
        movable &= x == moved
    return x

"""A worker's primal heuristic: it looks for witnesses among the relaxed optima of its open nodes."""

from __future__ import annotations

import math
import time

import numpy as np

from distbab.attack.gradient import OUTSIDE, STARTS, Attack, Scored, StepSchedule
from distbab.bounds.core import Core

ATTACK_SHARE = 0.04  # of the search's time
ATTACK_PASSES = 40  # through the core, in the shortest attack. It waits until it can afford them.
REPORTED = 4  # of the best points
EXACT_WORTH_NEWS = 16  # so many of an exact solver's optima are reported at once


class PrimalHeuristic:
    def __init__(self, core: Core, roles: np.ndarray, attacks: bool, random: np.random.Generator) -> None:
        """Unless it `attacks`, it only scores the points that it is given."""
        self._inputs, self._attacks, self._random = core.inputs, attacks, random
        self._attack = Attack(core.graph32, roles, core.curves)
        self._best = Scored(np.zeros((0, core.inputs), np.float32), np.zeros(0, np.int64), np.zeros(0))
        self._exact: list[np.ndarray] = []
        self._credit, self._pass_seconds = 0.0, math.inf
        self.has_news = False  # whether the driver should hear at once

    def consider(self, points: np.ndarray, case: np.ndarray, target: float, is_exact: bool) -> None:
        """An exact solver's optimum at a leaf is reported whatever float32 makes of it."""
        if is_exact:
            self._exact += list(points)
        start = time.perf_counter()
        self._keep(self._attack.climb(points, case, StepSchedule(0)), target)
        if len(points):
            self._pass_seconds = min(self._pass_seconds, time.perf_counter() - start)
        self.has_news |= len(self._exact) >= EXACT_WORTH_NEWS

    def finish(self, target: float, search_seconds: float) -> np.ndarray:
        """The points for the driver to replay, after an attack if one is due."""
        self._credit += ATTACK_SHARE * search_seconds
        while self._attacks and self._credit > ATTACK_PASSES * self._pass_seconds and not self.has_news:
            start = time.perf_counter()
            self._attack_once(target)
            self._credit -= time.perf_counter() - start
        points = [*self._best.best(REPORTED, max(target, OUTSIDE / 2)).points, *self._exact]
        self._best, self._exact, self.has_news = self._best.best(0), [], False
        return np.reshape(points, (len(points), self._inputs))

    def _attack_once(self, target: float) -> None:
        if len(self._best.case) and self._random.random() < 0.5:
            reach = float(self._random.choice([0.01, 0.05, 0.3]))
            found = self._attack.climb(self._best.points, self._best.case, StepSchedule(30, reach, reach / 30))
        else:
            found = self._attack.from_random_starts(self._random, StepSchedule.at_random(self._random))
        self._keep(found, target)

    def _keep(self, found: Scored, target: float) -> None:
        self._best = Scored.join([self._best, found.best(STARTS)]).best(STARTS)
        self.has_news |= bool((found.score > max(target, OUTSIDE / 2)).any())

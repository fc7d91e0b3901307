"""A whole run: cheap bounds and the attack first, then searches on ever tighter cores."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from distbab.attack.gradient import Attack, Gait
from distbab.bounds.cases import MAX_CASES_AT_ONCE
from distbab.plan import strategy
from distbab.problem.deadline import Deadline
from distbab.search.run_state import RunState
from distbab.search.searches import abandon_search, search_for
from distbab.search.sweeps import begin_region, enter_region, sweep

LARGE_NETWORK = 10**6  # weights; from here a short attack is much cheaper than the first bounds
REPLAYS = 4  # of an attack's best points


class Run(RunState):
    def run(self) -> None:
        """Returns when the goal is reached or nothing more can be done. Raises `Expired`."""
        standing, count = self.standing, len(self.regions)
        try:
            while self.regions_seen < count and not self.goal.reached:
                self._first_look(self.regions_seen)
                self.regions_seen += 1
            worst = [standing.bounds[standing.open_cases(i)].max(initial=-np.inf) for i in range(count)]
            for region in sorted(range(count), key=lambda i: (i != self.stage.region, -worst[i])):
                if len(standing.open_cases(region)) and not self.goal.reached:
                    enter_region(self, region)
                    self._climb()
        finally:
            standing.note("done")

    def _first_look(self, region: int) -> None:
        begin_region(self, region)
        if self.settings.attack or not len(self.folding.free):
            self.offer(np.zeros((1, len(self.folding.free))))
        if len(self.folding.matrix.values) > LARGE_NETWORK:
            self._attack(Gait(4))
        sweep(self, None)
        self._attack(Gait(20))

    def _climb(self) -> None:
        """Search, and start the open cases again from tighter neuron bounds when that seems wiser."""
        stage, ladder = self.stage, strategy.ladder(self.settings, self.folding)
        if self.settings.max_branches is not None:
            ladder, stage.is_tightening = ladder[:1], stage.rung == 0
        tried = np.zeros(0, np.int64)
        while len(cases := np.setdiff1d(self.open_cases, tried)[:MAX_CASES_AT_ONCE]) and not self.goal.reached:
            if np.isin(stage.search_cases, tried).any():  # its budget ran out, and other cases are waiting
                abandon_search(self)
            cases = stage.search_cases if len(stage.search_cases) else cases  # a saved search goes first
            if stage.rung >= len(ladder):
                self._finish(cases)
                tried = np.append(tried, cases)
                continue
            rung = ladder[stage.rung]
            cost = stage.fold_seconds * rung.cost
            if stage.is_tightening:
                abandon_search(self)
                self._attack(Gait(20), strategy.ATTACK_SHARE * cost)
                sweep(self, rung.splits)
                stage.rung, stage.is_tightening = stage.rung + 1, False
            else:
                seconds = strategy.search_seconds(cost, stage.narrowing * rung.narrowing)
                stage.is_tightening = not search_for(self, cases, seconds)

    def _finish(self, cases: np.ndarray) -> None:
        """Search to the end. Once the LP has made many nodes the SDP is too dear for them, so it starts afresh."""
        settings, neurons = self.settings, sum(self.unstable_by_layer)
        trial = len(cases) * strategy.sdp_trial_seconds(settings, len(self.folding.free), neurons)
        if trial and not len(self.stage.search_cases):
            if search_for(self, cases, trial):
                return
            cases = np.intersect1d(cases, self.open_cases)
            gap_by_lp, with_sdp = self._gap(cases), replace(settings, relaxation="sdp")
            abandon_search(self)
            if search_for(self, cases, trial, with_sdp):
                return
            if strategy.is_gaining(gap_by_lp, self._gap(cases)):
                settings, self.standing.search = with_sdp, None  # its tree is resumed
            else:
                abandon_search(self)
        search_for(self, cases, math.inf, settings)

    def _gap(self, cases: np.ndarray) -> float:
        return float(self.standing.bounds[cases].max()) - self.goal.cutoff

    def _attack(self, gait: Gait, seconds: float = 0.0) -> None:
        """One round in the given gait, and further ones for as long as `seconds`."""
        open_cases = self.open_cases
        if self.goal.reached or not (self.settings.attack and len(open_cases) and len(self.folding.free)):
            return
        self.standing.note("attack")
        cases = self.as_cases(open_cases[np.argsort(-self.standing.bounds[open_cases])[:MAX_CASES_AT_ONCE]])
        attack, rounds = Attack(self.folding.unfolded_graph(cases.rows), cases.roles), Deadline(seconds)
        while True:
            self.deadline.check()
            self.offer(attack.from_random_starts(self._random, gait).best(REPLAYS, self.goal.target).points)
            if self.goal.reached or not rounds.remaining:
                return
            gait = Gait.at_random(self._random)

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)

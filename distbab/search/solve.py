"""A whole run: cheap bounds and the attack first, then searches on ever tighter cores."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.network import Network
from distbab.problem.property import Property, Region
from distbab.problem.settings import Settings
from distbab.relax.cases import MAX_CASES_AT_ONCE, Cases, cases_in
from distbab.relax.crew import Crew
from distbab.relax.fold import Folding
from distbab.relax.tighten import Tightening
from distbab.search import strategy
from distbab.search.attack import Attack, Gait
from distbab.search.driver import Search
from distbab.search.goals import Goal
from distbab.search.ledger import Ledger
from distbab.search.tasks import Pool
from distbab.search.tree import RELAXATIONS, State

LARGE_NETWORK = 10**6  # weights; from here a short attack is much cheaper than the first bounds
REPLAYS = 4  # of an attack's best points


@dataclass
class Part:
    """A region's place in the run."""

    region: Region
    first_case: int
    folding: Folding | None = None
    fold_seconds: float = 0.0


class Run:
    def __init__(
        self, network: Network, prop: Property, goal: Goal, settings: Settings,
        open_pool: Callable[[Deadline], Pool], ledger: Ledger, deadline: Deadline,
    ) -> None:  # fmt: skip
        self._network, self._goal, self._settings = network, goal, settings
        self._open_pool, self._ledger, self._deadline = open_pool, ledger, deadline
        self._crew = Crew(settings.local_workers, deadline)
        firsts = np.cumsum([0, *(len(region.cases) for region in prop.regions)])
        self._parts = [Part(region, int(first)) for region, first in zip(prop.regions, firsts, strict=False)]
        # For each case of the property:
        self.bounds = np.full(firsts[-1], np.inf)
        self.states = np.full(firsts[-1], State.OPEN)
        self._search: tuple[Search, np.ndarray] | None = None

    def run(self) -> None:
        """Returns when the goal is reached or nothing more can be done. Raises `Expired`."""
        try:
            for part in self._parts:
                self._first_look(part)
                if self._goal.reached:
                    return
                if len(self._parts) > 1:
                    part.folding = None  # many regions must not all be held at once
            for part in sorted(self._parts, key=lambda p: -self.bounds[self._open_cases(p)].max(initial=-np.inf)):
                if len(self._open_cases(part)) and not self._goal.reached:
                    self._climb(part)
                    part.folding = None
        finally:
            self._note("done")

    @property
    def all_closed(self) -> bool:
        return bool((self.states == State.CLOSED).all())

    @property
    def bound(self) -> float:
        bounds = self.bounds.copy()
        if current := self._search:
            bounds[current[1]] = np.minimum(bounds[current[1]], current[0].bound)
        return float(bounds.max(initial=-np.inf))

    def _first_look(self, part: Part) -> None:
        self._note("first bounds")
        folding = part.folding = Folding(self._network, part.region, self._crew)
        if self._settings.attack or not len(folding.free):
            self._offer(part, folding, np.zeros((1, len(folding.free))))
        if len(folding.matrix.values) > LARGE_NETWORK and not self._goal.reached:
            self._attack(part, folding, Gait(4))
        if not self._goal.reached:
            self._sweep(part, folding, None)
            self._attack(part, folding, Gait(20))

    def _climb(self, part: Part) -> None:
        """Search, and start the open cases again from tighter neuron bounds when that seems wiser."""
        folding = part.folding or Folding(self._network, part.region, self._crew)
        if part.folding is None:
            self._sweep(part, folding, None)
        ladder = list(strategy.LADDER)
        if strategy.relaxation_of(self._settings, len(folding.free)) == "refold" or folding.bounds_are_exact:
            ladder = []
        elif self._settings.max_branches is not None:
            self._sweep(part, folding, 0)
            ladder = []
        gap_before = math.inf
        while len(open_cases := self._open_cases(part)) and not self._goal.reached:
            gap = float(self.bounds[open_cases].max()) - self._goal.cutoff
            seconds = strategy.search_seconds(part.fold_seconds * ladder[0][1], gap_before, gap) if ladder else math.inf
            if not self._search_cases(part, folding, open_cases[:MAX_CASES_AT_ONCE], seconds):
                gap_before, (splits, growth) = gap, ladder.pop(0)
                self._attack(part, folding, Gait(20), strategy.ATTACK_SHARE * part.fold_seconds * growth)
                if not self._goal.reached:
                    self._sweep(part, folding, splits)

    def _sweep(self, part: Part, folding: Folding, splits: int | None) -> None:
        """Bound the neurons, with `splits` splits for each bound, and close the cases that this settles."""
        region, start = part.region, time.perf_counter()
        members = [region.cases[case - part.first_case] for case in self._open_cases(part)]
        is_goal = self._goal.goal_rows(region)
        if splits is None:
            folding.sweep()
        elif members:
            self._note("tightening")
            polytope = [row for row in sorted(set(members[0]).intersection(*members)) if not is_goal[row]]
            folding.sweep(Tightening(splits, np.array(polytope, np.int64)))
        part.fold_seconds = time.perf_counter() - start

        # The paper's plain SDP can be looser than the first bounds, and must not borrow from them.
        if strategy.uses_sdp(self._settings) and self._settings.sdp_form == "plain":
            return
        bounds = folding.row_bounds
        impossible = (bounds < 0) | ((bounds == 0) & region.strict)
        as_goal = np.where(is_goal, bounds, np.where(impossible, -np.inf, np.inf))
        cases = self._open_cases(part)
        self.bounds[cases] = np.minimum(
            self.bounds[cases], [as_goal[list(rows)].min(initial=np.inf) for rows in members]
        )
        by_signs = np.array([(impossible & region.strict)[list(rows)].any() for rows in members], bool)
        closed = cases[(self.bounds[cases] < self._goal.cutoff) | (self.bounds[cases] == -np.inf) | by_signs]
        self.states[closed] = State.CLOSED
        self._ledger.tree.add(
            len(closed), case=closed, bound=self.bounds[closed], state=State.CLOSED,
            relaxation=RELAXATIONS.index("first"), seconds=part.fold_seconds / max(len(cases), 1),
        )  # fmt: skip

    def _attack(self, part: Part, folding: Folding, gait: Gait, seconds: float = 0.0) -> None:
        """One round in the given gait, and further ones for as long as `seconds`."""
        open_cases = self._open_cases(part)
        if not self._settings.attack or not len(open_cases) or not len(folding.free):
            return
        self._note("attack")
        likeliest = open_cases[np.argsort(-self.bounds[open_cases], kind="stable")[:MAX_CASES_AT_ONCE]]
        cases = self._cases(part, likeliest)
        attack = Attack(folding.unfolded_graph(cases.rows), cases.roles)
        rounds = Deadline(seconds)
        while True:
            self._deadline.check()
            found = attack.from_random_starts(self._random, gait)
            self._offer(part, folding, found.best(REPLAYS, self._goal.target).points)
            if self._goal.reached or not rounds.remaining:
                return
            gait = Gait.at_random(self._random)

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._settings.seed)

    def _search_cases(self, part: Part, folding: Folding, case_ids: np.ndarray, seconds: float) -> bool:
        """False if the search was given up for a tighter core."""
        self._note("folding")
        job = strategy.make_job(self._settings, self._network, folding, self._cases(part, case_ids))
        self._note("starting workers")
        pool = self._open_pool(self._deadline)
        offer = partial(self._offer, part, folding)
        search = Search(job, case_ids, self.bounds[case_ids], self._ledger, self._goal, offer, self._deadline)
        self._search = search, case_ids
        try:
            search.run(pool, seconds / 2, self._sample)
            for _ in range(strategy.MAX_EXTENSIONS):
                before = search.bound - self._goal.cutoff, search.open_count
                search.run(pool, max(seconds, search.seconds) / 2, self._sample)
                if not strategy.is_near_its_end(*before, search.bound - self._goal.cutoff, search.open_count):
                    break
        finally:
            self._note("searching")
            self._ledger.search_seconds += search.seconds
            self.bounds[case_ids], self._search = (
                np.minimum(self.bounds[case_ids], search.bound),
                None,
            )
        self.states[case_ids] = State.CLOSED
        self.states[case_ids[cases_in(search.undecided_cases)]] = State.UNDECIDED
        give_up = bool(search.open_count) and not self._goal.reached and seconds < math.inf
        self.states[case_ids[cases_in(search.open_cases)]] = State.OPEN if give_up else State.UNDECIDED
        if give_up:
            search.supersede()
        return not give_up

    def _cases(self, part: Part, case_ids: np.ndarray) -> Cases:
        members = [part.region.cases[case - part.first_case] for case in case_ids]
        return Cases.of(members, self._goal.goal_rows(part.region))

    def _open_cases(self, part: Part) -> np.ndarray:
        states = self.states[part.first_case : part.first_case + len(part.region.cases)]
        return part.first_case + np.flatnonzero(states == State.OPEN)

    def _offer(self, part: Part, folding: Folding, points: np.ndarray) -> None:
        for t in points[np.isfinite(points).all(1)]:
            if not self._goal.reached:
                self._goal.offer(part.region, folding.input_at(t))

    def _sample(self) -> None:
        if self._ledger.sample_due:
            self._note("searching")

    def _note(self, phase: str) -> None:
        open_nodes = unsettled = float((self.states != State.CLOSED).sum())
        if self._search:
            search, case_ids = self._search
            open_nodes += search.open_count - len(case_ids)
            unsettled -= (1 - search.open_share) * len(case_ids)
        elif phase == "done" and unsettled and self._ledger.latest.phase == "searching":
            return  # the last search's own count is the finer one
        self._ledger.note(phase, self.bound, int(open_nodes), 1 - unsettled / max(len(self.states), 1))

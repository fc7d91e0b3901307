"""A whole run: cheap bounds and the attack first, then searches on ever tighter cores."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.evidence import record
from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.relax.cases import MAX_CASES_AT_ONCE, Cases
from distbab.relax.crew import Crew
from distbab.relax.fold import Folding
from distbab.search import strategy
from distbab.search.attack import Attack, Gait
from distbab.search.dispatch import Dispatcher
from distbab.search.driver import Search
from distbab.search.goals import Goal
from distbab.search.ledger import Ledger
from distbab.search.snapshot import Snapshot, Stage
from distbab.search.standing import Standing
from distbab.search.tasks import Pool
from distbab.search.tightening import Tightening
from distbab.search.tree import RELAXATIONS, State

LARGE_NETWORK = 10**6  # weights; from here a short attack is much cheaper than the first bounds
REPLAYS = 4  # of an attack's best points


class Run:
    """Works on one region at a time: the one that `stage` names."""

    def __init__(
        self, network: Network, prop: Property, goal: Goal, settings: Settings,
        open_pool: Callable[[Deadline], Pool], ledger: Ledger, deadline: Deadline,
    ) -> None:  # fmt: skip
        self._network, self._regions, self._goal, self._settings = network, prop.regions, goal, settings
        self._open_pool, self._ledger, self._deadline = open_pool, ledger, deadline
        self.standing, self._stage, self._regions_seen = Standing(prop, ledger), Stage(), 0
        self._folding: Folding

    def run(self) -> None:
        """Returns when the goal is reached or nothing more can be done. Raises `Expired`."""
        standing = self.standing
        try:
            while self._regions_seen < len(self._regions) and not self._goal.reached:
                self._first_look(self._regions_seen)
                self._regions_seen += 1
            worst = [standing.bounds[standing.open_cases(i)].max(initial=-np.inf) for i in range(len(self._regions))]
            for region in sorted(range(len(worst)), key=lambda i: (i != self._stage.region, -worst[i])):
                if len(standing.open_cases(region)) and not self._goal.reached:
                    self._enter(region)
                    self._climb()
        finally:
            standing.note("done")

    @property
    def unstable_by_layer(self) -> list[int]:
        """Of the region that was worked on last."""
        starts, lower, upper = self._network.layer_starts, self._stage.lower, self._stage.upper
        if not len(lower):
            return []
        starts = starts - starts[-1] + len(lower) - self._regions[self._stage.region].rows.height
        straddles = (lower < 0) & (upper > 0)
        return [
            int(layer.relu and straddles[a:b].sum())
            for layer, a, b in zip(self._network.layers, starts, starts[1:], strict=False)
        ]

    def snapshot(self) -> Snapshot:
        """Hold the ledger's lock for as long as it is in use."""
        standing, ledger, (_, point) = self.standing, self._ledger, self._goal.best
        region = next((i for i, region in enumerate(self._regions) if region is self._goal.best_region), -1)
        return Snapshot(
            ledger.tree.records, standing.bounds, standing.states, self._regions_seen, self._stage,
            ledger.branches, region, np.zeros(0) if point is None else point,
        )  # fmt: skip

    def restore(self, snapshot: Snapshot) -> None:
        """A witness is not taken on trust, but replayed."""
        with self._ledger.lock:
            self._ledger.tree.replace(snapshot.nodes)
            self._ledger.branches, self._regions_seen = snapshot.branches, snapshot.regions_seen
            self.standing.bounds[:], self.standing.states[:] = snapshot.case_bounds, snapshot.case_states
            stage = self._stage = replace(snapshot.stage)
            self._supersede(slice(stage.first_node if len(stage.search_cases) else None))
            if snapshot.best_region >= 0:
                region, point = self._regions[snapshot.best_region], snapshot.best_point
                if point.shape == region.lower.shape and np.isfinite(point).all():
                    self._goal.offer(region, point.clip(region.lower, region.upper))

    @cached_property
    def workers(self) -> Dispatcher:
        self.standing.note("starting workers")
        return Dispatcher(self._open_pool(self._deadline), self._ledger, self._deadline)

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._settings.seed)

    @property
    def _open_cases(self) -> np.ndarray:
        return self.standing.open_cases(self._stage.region)

    def _first_look(self, region: int) -> None:
        self._begin(region)
        if self._settings.attack or not len(self._folding.free):
            self._offer(np.zeros((1, len(self._folding.free))))
        if len(self._folding.matrix.values) > LARGE_NETWORK:
            self._attack(Gait(4))
        self._sweep(None)
        self._attack(Gait(20))

    def _new_folding(self, region: int) -> Folding:
        self.standing.note("first bounds")
        crew = Crew(self._settings.local_workers, self._deadline)
        return Folding(self._network, self._regions[region], crew, [] if self._ledger.proof else None)

    def _begin(self, region: int) -> None:
        folding = self._folding = self._new_folding(region)
        with self._ledger.lock:
            self._stage = Stage(region)
            if self._ledger.proof:
                self._ledger.proof.write(
                    [record("region", region=region, middle=folding.middle, radius=folding.radius)]
                )

    def _enter(self, region: int) -> None:
        """Get the region's neuron bounds back: they are held for one region at a time."""
        if region != self._stage.region or len(self._stage.lower) == 0:
            self._begin(region)
            self._sweep(None)
        elif not hasattr(self, "_folding"):
            self._folding = self._new_folding(region)
            self._folding.adopt(self._stage.lower, self._stage.upper)
            if self._stage.rung and not self._stage.is_tightening:
                self._make_wedges_again()

    def _make_wedges_again(self) -> None:
        """A snapshot leaves them out, as they are as large as the core."""
        self.standing.note("tightening")
        polytope = self._polytope(self._members(np.union1d(self._open_cases, self._stage.search_cases)))
        tightening = Tightening(0, polytope, strategy.uses_wedges(self._settings), narrows=False)
        self._folding.revisit(partial(tightening.on, self.workers))
        self._keep_bounds()

    def _climb(self) -> None:
        """Search, and start the open cases again from tighter neuron bounds when that seems wiser."""
        stage, ladder = self._stage, strategy.ladder(self._settings, self._folding)
        if self._settings.max_branches is not None:
            ladder, stage.is_tightening = ladder[:1], stage.rung == 0
        tried = np.zeros(0, np.int64)
        while len(cases := np.setdiff1d(self._open_cases, tried)[:MAX_CASES_AT_ONCE]) and not self._goal.reached:
            cases = stage.search_cases if len(stage.search_cases) else cases  # a saved search goes first
            if stage.rung >= len(ladder):
                self._finish(cases)
                tried = np.append(tried, cases)
                continue
            rung = ladder[stage.rung]
            cost = stage.fold_seconds * rung.cost
            if stage.is_tightening:
                self._abandon_search()
                self._attack(Gait(20), strategy.ATTACK_SHARE * cost)
                self._sweep(rung.splits)
                stage.rung, stage.is_tightening = stage.rung + 1, False
            else:
                seconds = strategy.search_seconds(cost, stage.narrowing * rung.narrowing)
                stage.is_tightening = not self._search(cases, seconds)

    def _finish(self, cases: np.ndarray) -> None:
        """Search to the end. Once the LP has made many nodes the SDP is too dear for them, so it starts afresh."""
        settings, neurons = self._settings, sum(self.unstable_by_layer)
        trial = len(cases) * strategy.sdp_trial_seconds(settings, len(self._folding.free), neurons)
        if trial and not len(self._stage.search_cases):
            if self._search(cases, trial):
                return
            cases = np.intersect1d(cases, self._open_cases)
            gap_by_lp, with_sdp = self._gap(cases), replace(settings, relaxation="sdp")
            self._abandon_search()
            if self._search(cases, trial, with_sdp):
                return
            if strategy.is_gaining(gap_by_lp, self._gap(cases)):
                settings, self.standing.search = with_sdp, None  # its tree is resumed
            else:
                self._abandon_search()
        self._search(cases, math.inf, settings)

    def _gap(self, cases: np.ndarray) -> float:
        return float(self.standing.bounds[cases].max()) - self._goal.cutoff

    def _sweep(self, splits: int | None) -> None:
        """Bound the neurons, with `splits` splits for each bound, and close the cases that this settles."""
        members, refine = self._members(self._open_cases), None
        if self._goal.reached or not members:
            return
        if splits is not None:
            tightening = Tightening(splits, self._polytope(members), strategy.uses_wedges(self._settings))
            refine = partial(tightening.on, self.workers)
            self.standing.note("tightening")
        folding, start = self._folding, time.perf_counter()
        unstable, widths = folding.unstable, folding.upper - folding.lower
        folding.sweep(refine, after_layer=self._keep_bounds if refine else None)
        if refine and unstable.any():
            self._stage.narrowing = 1 - float(np.mean((folding.upper - folding.lower)[unstable] / widths[unstable]))
        self._keep_bounds()
        self._stage.fold_seconds = time.perf_counter() - start
        # The paper's plain SDP can be looser than these bounds, and must not borrow from them.
        if not (strategy.uses_sdp(self._settings) and self._settings.sdp_form == "plain"):
            self._close_by_row_bounds(members)

    def _keep_bounds(self) -> None:
        folding = self._folding
        with self._ledger.lock:
            self._stage.lower, self._stage.upper = folding.lower.copy(), folding.upper.copy()
            if self._ledger.proof and folding.evidence:
                self._ledger.proof.write(folding.evidence)
                folding.evidence.clear()

    def _close_by_row_bounds(self, members: list[tuple[int, ...]]) -> None:
        region, bounds, standing = self._folding.region, self._folding.row_bounds, self.standing
        impossible = (bounds < 0) | ((bounds == 0) & region.strict)
        as_goal = np.where(self._goal.goal_rows(region), bounds, np.where(impossible, -np.inf, np.inf))
        values = np.array([as_goal[list(rows)].min(initial=np.inf) for rows in members])
        by_signs = np.array([(impossible & region.strict)[list(rows)].any() for rows in members])
        with self._ledger.lock:
            cases = self._open_cases
            standing.bounds[cases] = np.minimum(standing.bounds[cases], values)
            closed = cases[(values < self._goal.cutoff) | (values == -np.inf) | by_signs]
            standing.states[closed] = State.CLOSED
            self._ledger.tree.add(
                len(closed), case=closed, bound=standing.bounds[closed], state=State.CLOSED,
                relaxation=RELAXATIONS.index("first"), seconds=self._stage.fold_seconds / len(cases),
            )  # fmt: skip
            if self._ledger.proof:
                self._ledger.proof.write([record("close", cases=closed)])

    def _attack(self, gait: Gait, seconds: float = 0.0) -> None:
        """One round in the given gait, and further ones for as long as `seconds`."""
        open_cases = self._open_cases
        if self._goal.reached or not (self._settings.attack and len(open_cases) and len(self._folding.free)):
            return
        self.standing.note("attack")
        cases = self._cases(open_cases[np.argsort(-self.standing.bounds[open_cases])[:MAX_CASES_AT_ONCE]])
        attack, rounds = Attack(self._folding.unfolded_graph(cases.rows), cases.roles), Deadline(seconds)
        while True:
            self._deadline.check()
            self._offer(attack.from_random_starts(self._random, gait).best(REPLAYS, self._goal.target).points)
            if self._goal.reached or not rounds.remaining:
                return
            gait = Gait.at_random(self._random)

    def _search(self, cases: np.ndarray, seconds: float, settings: Settings | None = None) -> bool:
        """False if it has used its `seconds`, with no end in sight."""
        workers, standing = self.workers, self.standing
        search = self._open_search(cases, settings or self._settings)
        standing.note("searching")
        try:
            while search.can_go_on:
                before = search.bound - self._goal.cutoff, search.open_count
                search.run(workers, max(seconds, search.seconds) / 2, standing.sample)
                goes_on = strategy.is_near_its_end(*before, search.bound - self._goal.cutoff, search.open_count)
                if search.seconds >= seconds * (strategy.EXTENSION if goes_on else 1):
                    break
        finally:
            self._ledger.search_seconds += search.seconds
        with self._ledger.lock:
            standing.settle(search)
            if not search.open_count:
                standing.search, self._stage.search_cases = None, cases[:0]
        return not search.open_count or self._goal.reached

    def _open_search(self, cases: np.ndarray, settings: Settings) -> Search:
        """Continues the search that a snapshot was taken of, if it can."""
        stage, ledger, resumed = self._stage, self._ledger, self.standing.search is None
        self.standing.note("folding")
        job = strategy.make_job(settings, self._network, self._folding, self._cases(cases))
        search = Search(job, cases, ledger, self._goal, self._offer, self._deadline, self._settings.frontier_mib << 20)
        same_order = not ledger.proof or np.array_equal(stage.search_variables, job.core.origin)
        with ledger.lock:
            if resumed and len(stage.search_cases) and stage.search_form == search.form and same_order:
                search.resume(stage.first_node)
            else:
                if resumed:
                    self._abandon_search()
                search.start(self.standing.bounds[cases])
            stage.search_cases, stage.search_variables = cases, job.core.origin
            stage.search_form, stage.first_node, self.standing.search = search.form, search.first_node, search
        return search

    def _abandon_search(self) -> None:
        with self._ledger.lock:
            if len(self._stage.search_cases):
                self._supersede(slice(self._stage.first_node, None))
            self.standing.search, self._stage.search_cases = None, self._stage.search_cases[:0]

    def _supersede(self, nodes: slice) -> None:
        states = self._ledger.tree.records["state"][nodes]
        states[states == State.OPEN] = State.SUPERSEDED

    def _members(self, cases: np.ndarray) -> list[tuple[int, ...]]:
        region = self._stage.region
        return [self._regions[region].cases[case] for case in cases - self.standing.first_case[region]]

    def _polytope(self, members: list[tuple[int, ...]]) -> np.ndarray:
        """The rows over inputs alone that all these cases have."""
        is_goal = self._goal.goal_rows(self._folding.region)
        return np.array([row for row in sorted(set(members[0]).intersection(*members)) if not is_goal[row]], np.int64)

    def _cases(self, cases: np.ndarray) -> Cases:
        return Cases.of(self._members(cases), self._goal.goal_rows(self._folding.region))

    def _offer(self, points: np.ndarray) -> None:
        for t in points[np.isfinite(points).all(1)]:
            if not self._goal.reached:
                self._goal.offer(self._folding.region, self._folding.input_at(t))

"""A whole run: cheap bounds and the attack first, then searches on ever tighter cores."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from distbab.attack.gradient import StepSchedule
from distbab.bounds.cases import MAX_CASES_AT_ONCE, Cases
from distbab.bounds.core import Core
from distbab.bounds.neuron_bounds import NeuronBounds, Refinement
from distbab.bounds.order import refute_by_order
from distbab.bounds.tightening import Tightening
from distbab.plan import many_boxes, steps, strategy
from distbab.plan.contest import Contest, Trial
from distbab.plan.method import Method
from distbab.plan.progress import Progress, RegionProgress, SearchProgress
from distbab.plan.rivals import rivals_of
from distbab.plan.statistics import Sample, Statistics
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import Reply
from distbab.problem.evidence import Evidence, ProofSink, Record, record
from distbab.problem.memory import OverBudget
from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.search.driver import Output, Search
from distbab.search.goals import FindWitness, Goal
from distbab.search.tree import State

REPLAYS = 4  # of an attack's best points


class Plan:
    """The one owner of `progress`. While `lock` is held, that and the proof agree with each other."""

    def __init__(
        self, network: Network, prop: Property, goal: Goal, method: Method,
        workers: Dispatcher, local_workers: Dispatcher, statistics: Statistics,
        lock: AbstractContextManager[object] | None = None,
    ) -> None:  # fmt: skip
        """`local_workers` do the fold and short first bounds, so that a cluster is not started for an easy instance."""
        method.require_fit(prop)
        self._network, self._regions, self._goal, self._method = network, prop.regions, goal, method
        self._dispatcher, self._local_workers, self._statistics = workers, local_workers, statistics
        self._first_case = np.cumsum([0, *(len(region.cases) for region in prop.regions)])
        self.progress, self.lock = Progress.at_start(self._first_case[-1]), lock or threading.RLock()
        self.proof: ProofSink | None = None
        self.obstacle = ""  # why some region has no bounds as a whole
        self._bounds: NeuronBounds | None = None  # of `progress.region`
        self._search: Search | None = None  # of `progress.search`, unless that is still to be resumed

    # What comes next.

    def run(self) -> None:
        """Returns when the goal is reached or nothing more can be done. Raises `Expired`."""
        progress, count = self.progress, len(self._regions)
        try:
            if many_boxes.suits(self._method, self._goal, count):
                self._bound_together()
            is_closed = progress.closed_regions(self._first_case)
            while progress.regions_seen < count and not self._goal.reached:
                if not is_closed[progress.regions_seen]:
                    self._first_look(progress.regions_seen)
                progress.regions_seen += 1
            left = np.flatnonzero(~is_closed).tolist()
            worst = {i: progress.case_bounds[self._open_cases(i)].max(initial=-np.inf) for i in left}
            for region in sorted(left, key=lambda i: (i != progress.region.index, -worst[i])):
                if len(self._open_cases(region)) and not self._goal.reached:
                    self._climb_ladder(self._enter(region))
        finally:
            self._note("done")

    def _bound_together(self) -> None:
        chosen = self.progress.untouched_regions(self._first_case)
        self._note("first bounds")
        for found in many_boxes.bound_together(
            self._network, self._regions, chosen, self._first_case, self._dispatcher
        ):
            with self.lock:
                self.progress.take_row_bounds(found.cases, found.bounds, found.bounds < 0, found.seconds)
                self._write(found.evidence)
            for region, point in found.suspects if self._method.settings.attack else ():
                self._offer_inputs(region, [point])
                if self._goal.reached:
                    return
            self._note("first bounds")

    def _first_look(self, region: int) -> None:
        if self._network.is_large and self._method.settings.attack:
            self._offer_inputs(region, steps.guesses(self._regions[region], self._random))
            if self._goal.reached:
                return
        bounds = self._bounds_so_far(region)
        if self._method.settings.attack or not len(bounds.free):
            self._offer(bounds, np.zeros((1, len(bounds.free))))
        if strategy.attacks_first(bounds):
            self._attack(bounds, StepSchedule(4))
        self._bound_neurons(bounds)
        self._attack(bounds, StepSchedule(20))

    def _climb_ladder(self, bounds: NeuronBounds) -> None:
        """Search, and start the open cases again from tighter neuron bounds when that seems wiser."""
        region, ladder = self.progress.region, strategy.ladder(self._method, bounds)
        if self._method.is_budgeted:
            region.is_tightening = region.rung == 0
        self._refute_by_order(bounds)
        finished, differences_tried = np.zeros(0, np.int64), -1
        while len(cases := self._next_cases(finished)) and not self._goal.reached:
            if differences_tried < region.rung and not (self.progress.search or region.is_tightening):
                differences_tried = region.rung
                self._try_differences(bounds)
                continue
            if region.rung >= len(ladder):
                self._search_to_the_end(bounds, cases)
                finished = np.append(finished, cases)
                continue
            rung = ladder[region.rung]
            cost = region.bounding_seconds * rung.cost
            if region.is_tightening:
                self._abandon_search()
                self._attack(bounds, StepSchedule(20), strategy.ATTACK_SHARE * cost)
                self._bound_neurons(bounds, rung.splits)
                region.rung, region.is_tightening = region.rung + 1, False
            else:
                seconds = strategy.search_seconds(cost, region.narrowing * rung.narrowing)
                region.is_tightening = not self._search_for(bounds, cases, seconds, self._method)

    def _refute_by_order(self, bounds: NeuronBounds) -> None:
        """A resumed search comes after this, and a record would end it."""
        cases, deadline = self._open_cases(), self._local_workers.deadline
        if bounds.obstacle or self.progress.search or not isinstance(self._goal, FindWitness):
            return
        for found in refute_by_order(self._network, bounds.region, cases, self._members(cases), deadline):
            with self.lock:
                refuted = found.arrays["cases"]
                self.progress.take_row_bounds(refuted, np.zeros(len(refuted)), np.ones(len(refuted), bool), 0.0)
                self._write([found])

    def _try_differences(self, bounds: NeuronBounds) -> None:
        """Only input splits bound the differences between two networks, so they get a turn before neuron splits."""
        if not strategy.tries_differences(self._method, self._network, bounds):
            return
        method = self._method.having(split="input")
        seconds = strategy.difference_seconds(self.progress.region.bounding_seconds)
        for first in range(0, len(open_cases := self._open_cases()), MAX_CASES_AT_ONCE):
            self._search_for(bounds, cases := open_cases[first : first + MAX_CASES_AT_ONCE], seconds, method)
            with self.lock:
                self._abandon_search()
                left = cases[self.progress.case_states[cases] != State.CLOSED]
                self.progress.case_states[left] = State.OPEN
            if len(left) == len(cases) or self._goal.reached:
                return

    def _search_to_the_end(self, bounds: NeuronBounds, cases: np.ndarray) -> None:
        """The leader searches until a rival takes over, or until it has done all that it can."""
        progress, methods = self.progress, self._method.for_each_split(bounds)
        first, starts_on_inputs = methods[0], methods[0].branches_on(bounds) == "input"
        if progress.search and progress.search.splits_inputs(len(bounds.free)) != starts_on_inputs:
            methods.reverse()
        leader = methods[0]
        while True:
            if winner := self._lead(bounds, cases, leader, methods):
                self._adopt(winner)
                leader, methods = winner.method, sorted(methods, key=lambda method: method is not winner.method)
                continue
            cases = cases[progress.case_states[cases] != State.CLOSED]
            methods = [method for method in methods if method is not leader]
            # What the first choice leaves undecided is within rounding error, unless it is a box along a step's jump.
            has_hope = leader is not first or (starts_on_inputs and bounds.has_steps)
            if not (len(cases) and methods and has_hope) or self._goal.reached:
                return
            with self.lock:
                leader, progress.case_states[cases] = methods[0], State.OPEN

    def _lead(self, bounds: NeuronBounds, cases: np.ndarray, leader: Method, methods: list[Method]) -> Trial | None:
        """Searches to the end, unless a rival should take over."""
        search, rivals = self._open_search(bounds, cases, leader), []
        if leader is methods[0] and not bounds.obstacle:
            rivals = rivals_of(methods, search.core, len(cases), search.gap, isinstance(self._goal, FindWitness))

        def start(method: Method, output: Output) -> Search:
            rival = self._new_search(bounds, cases, method, output, search.core)
            rival.start(case_bounds)
            return rival

        case_bounds, offer = self.progress.case_bounds[cases], partial(self._offer, bounds)
        contest = Contest(search, rivals, partial(Trial, start=start, on_points=offer, proves=bool(self.proof)))
        while not self._go_on(search, contest.end_of_turn) and search.can_go_on:
            if winner := contest.challenge(self._workers, self._sample):
                return winner
        return None

    def _adopt(self, trial: Trial) -> None:
        with self.lock:
            self._abandon_search()
            self._write(trial.hand_over(self.progress))
            self._statistics.worker_nodes.update(trial.worker_nodes)
            self._statistics.search_seconds += trial.search.seconds

    def _next_cases(self, finished: np.ndarray) -> np.ndarray:
        """A saved search goes first, unless it is one whose budget has just run out."""
        cases, search = np.setdiff1d(self._open_cases(), finished)[:MAX_CASES_AT_ONCE], self.progress.search
        if not len(cases) or not search:
            return cases
        if not np.isin(search.cases, finished).any():
            return search.cases
        self._abandon_search()
        return cases

    # Taking a step, and keeping what it has found.

    def _begin(self, region: int) -> NeuronBounds:
        bounds = self._new_bounds(region)
        kind = "region" if bounds.is_read.all() else "pruned_region"
        with self.lock:
            self._abandon_search()
            self.progress.region = RegionProgress(region, layers_done=0)
            self._write([record(kind, region=region, middle=bounds.middle, radius=bounds.radius)])
        return bounds

    def _bounds_so_far(self, index: int) -> NeuronBounds:
        """The region's neuron bounds, as far as the progress has them."""
        region = self.progress.region
        if index != region.index or not len(region.lower):
            return self._begin(index)
        if self._bounds:
            return self._bounds
        if not (bounds := self._new_bounds(index)).is_pruned_like(region.lower, region.upper):
            bounds = self._new_bounds(index, prunes=False)
        bounds.adopt(region.lower, region.upper, region.layers_done)
        self.obstacle = bounds.obstacle or self.obstacle
        return bounds

    def _enter(self, index: int) -> NeuronBounds:
        """Get the region's neuron bounds back. A checkpoint leaves the wedges out, as they are as large as the core."""
        is_resumed, bounds, region = not self._bounds, self._bounds_so_far(index), self.progress.region
        if region.layers_done is not None:
            self._bound_neurons(bounds)
        elif is_resumed and region.rung and not region.is_tightening:
            cases = np.union1d(self._open_cases(), self.progress.search.cases if self.progress.search else [])
            bounds.revisit(self._tightening(cases.astype(np.int64), 0, narrows=False))
            self._keep(bounds)
        return bounds

    def _new_bounds(self, region: int, prunes: bool = True) -> NeuronBounds:
        self._note("first bounds")
        self._bounds = None  # so that two are never held at once
        evidence: Evidence = [] if self.proof else None
        workers, cluster = self._local_workers, self._dispatcher
        self._bounds = NeuronBounds(self._network, self._regions[region], workers, evidence, cluster, prunes)
        self._bounds.on_progress = self._note_layer
        return self._bounds

    def _bound_neurons(self, bounds: NeuronBounds, splits: int | None = None) -> None:
        """With `splits` splits for each bound, or else by one pass. It closes the cases that this settles."""
        cases, region = self._open_cases(), self.progress.region
        if self._goal.reached or not len(cases):
            return
        if splits is not None:
            found = steps.propagate(bounds, self._tightening(cases, splits), partial(self._keep, bounds))
        elif region.layers_done is None:  # a resumed run had them all
            found = steps.Propagated(region.bounding_seconds, None)
        else:
            self._note("first bounds")
            found = steps.propagate(bounds, after_layer=partial(self._keep_layer, bounds) if bounds.is_large else None)
        with self.lock:
            self._keep(bounds)
            region.layers_done = None
        region.bounding_seconds, self.obstacle = found.seconds, bounds.obstacle or self.obstacle
        region.narrowing = region.narrowing if found.narrowing is None else found.narrowing
        # The plain SDP can be looser than these bounds, and must not borrow from them.
        if not (self._method.is_plain_sdp or bounds.obstacle):
            values, refuted = steps.bound_by_rows(bounds, self._members(cases), self._goal)
            with self.lock:
                self.progress.take_row_bounds(cases, values, refuted, region.bounding_seconds)
                self._write([record("close", cases=cases[refuted])])

    def _tightening(self, cases: np.ndarray, splits: int, narrows: bool = True) -> Refinement:
        polytope, workers = steps.common_polytope(self._members(cases), self._goal_rows), self._workers
        self._note("tightening")
        return partial(Tightening(splits, polytope, self._method.uses_wedges, narrows).on, workers)

    def _keep(self, bounds: NeuronBounds) -> None:
        with self.lock:
            self.progress.region.lower, self.progress.region.upper = bounds.lower.copy(), bounds.upper.copy()
            self.progress.is_randomised |= bounds.is_randomised
            if bounds.evidence:
                self._write(bounds.evidence)
                bounds.evidence.clear()

    def _keep_layer(self, bounds: NeuronBounds) -> None:
        with self.lock:
            self._keep(bounds)
            self.progress.region.layers_done = bounds.layers_done

    def _attack(self, bounds: NeuronBounds, schedule: StepSchedule, seconds: float = 0.0) -> None:
        cases = self._open_cases()
        if self._goal.reached or not (self._method.settings.attack and len(cases) and len(bounds.free)):
            return
        self._note("attack")
        worst = cases[np.argsort(-self.progress.case_bounds[cases])[:MAX_CASES_AT_ONCE]]
        with suppress(OverBudget):  # the search can do without
            for found in steps.attack(bounds, self._as_cases(worst), schedule, seconds, self._random):
                self._offer(bounds, found.best(REPLAYS, self._goal.target).points)
                if self._goal.reached:
                    return

    def _offer(self, bounds: NeuronBounds, points: np.ndarray) -> None:
        self._offer_inputs(self.progress.region.index, map(bounds.input_at, points[np.isfinite(points).all(1)]))

    def _offer_inputs(self, region: int, inputs: Iterable[np.ndarray]) -> None:
        for x in inputs:
            if not self._goal.reached and (best := self._goal.offer(self._regions[region], x)) is not None:
                with self.lock:
                    self.progress.best_region, self.progress.best_point = region, best
                    self.progress.cutoff = self._goal.cutoff

    def _search_for(self, bounds: NeuronBounds, cases: np.ndarray, seconds: float, method: Method) -> bool:
        """False if it has used its `seconds`, with no end in sight."""
        return self._go_on(self._open_search(bounds, cases, method), seconds)

    def _go_on(self, search: Search, seconds: float) -> bool:
        """Until it has had `seconds` in all."""
        before = search.seconds
        self._note("searching")
        try:
            steps.search_for(search, seconds, self._workers, self._sample)
        finally:
            self._statistics.search_seconds += search.seconds - before
        with self.lock:
            self.progress.take_search(search)
            self._search = search if search.open_count else None
        return not search.open_count or self._goal.reached

    def _new_search(
        self, bounds: NeuronBounds, cases: np.ndarray, method: Method, output: Output, core: Core | None = None
    ) -> Search:
        job, settings = steps.search_job(method, self._network, bounds, self._as_cases(cases), core), method.settings
        budget = None if settings.max_branches is None else max(settings.max_branches - self.progress.branches, 0)
        return Search(job, cases, self._goal, output, budget, settings.frontier_mib << 20)

    def _open_search(self, bounds: NeuronBounds, cases: np.ndarray, method: Method) -> Search:
        """Continues the search that a checkpoint was made of, if it can."""
        progress, _ = self.progress, self._workers
        self._note("folding")
        output = Output(progress.tree, self.proof, self.lock, self._count, partial(self._offer, bounds))
        search = self._new_search(bounds, cases, method, output)
        variables, saved = search.core.origin, None if self._search else progress.search
        with self.lock:
            if saved and saved.form == search.form and (not self.proof or np.array_equal(saved.variables, variables)):
                search.resume(saved.first_node)
            else:
                self._abandon_search()
                search.start(progress.case_bounds[cases])
            progress.search, self._search = SearchProgress(cases, variables, search.form, search.first_node), search
        return search

    def _count(self, reply: Reply) -> None:
        self.progress.branches += reply.value.branches
        self._statistics.worker_nodes[reply.worker] += reply.value.bounded

    def _abandon_search(self) -> None:
        with self.lock:
            self.progress.abandon_search()
            self._search = None

    def _write(self, records: list[Record]) -> None:
        if self.proof:
            self.proof.write(records)

    def resume(self, saved: Progress) -> None:
        """Call it before `run`. A witness is not taken on trust, but replayed."""
        with self.lock:
            progress = self.progress = replace(
                saved, case_bounds=saved.case_bounds.copy(), case_states=saved.case_states.copy()
            )
            progress.supersede(slice(progress.search.first_node if progress.search else None))
            if progress.best_region >= 0:
                region, point = self._regions[progress.best_region], progress.best_point
                if point.shape == region.lower.shape and np.isfinite(point).all():
                    self._goal.offer(region, point.clip(region.lower, region.upper))
            # The replay may fail, or give less on another machine.
            if progress.cutoff is not None and not isinstance(self._goal, FindWitness):
                self._goal.cutoff = max(self._goal.cutoff, progress.cutoff)

    def distrust_search(self) -> None:
        """After an error that may have struck in the middle of a change."""
        self._search = None

    # Where things stand.

    @property
    def bound(self) -> float:
        with self.lock:
            return self.progress.bound(self._search)

    @property
    def unstable_by_layer(self) -> list[int]:
        region = self.progress.region
        if not len(region.lower):
            return []
        starts, straddles = self._network.layer_starts, (region.lower < 0) & (region.upper > 0)
        starts = starts - starts[-1] + len(region.lower) - self._regions[region.index].rows.height
        spans = zip(self._network.layers, starts, starts[1:], strict=False)
        return [int(layer.relu and straddles[first:end].sum()) for layer, first, end in spans]

    def _open_cases(self, region: int | None = None) -> np.ndarray:
        region = self.progress.region.index if region is None else region
        first, end = self._first_case[region : region + 2]
        return first + np.flatnonzero(self.progress.case_states[first:end] == State.OPEN)

    def _members(self, cases: np.ndarray) -> steps.Members:
        region = self.progress.region.index
        return [self._regions[region].cases[case] for case in cases - self._first_case[region]]

    def _as_cases(self, cases: np.ndarray) -> Cases:
        return Cases.of(self._members(cases), self._goal_rows)

    @property
    def _goal_rows(self) -> np.ndarray:
        return self._goal.goal_rows(self._regions[self.progress.region.index])

    def _note(self, phase: str, detail: str = "") -> None:
        # A sample reads every case, so one for each step of each region would take quadratic time.
        if len(self._regions) >= many_boxes.MANY_REGIONS and phase != "done" and not self._statistics.sample_due:
            return
        (open_nodes, settled), nodes = self.progress.work_left(self._search), self.progress.tree.made
        self._statistics.add(Sample(self._statistics.seconds, phase, self.bound, open_nodes, nodes, settled, detail))

    def _note_layer(self, layer: int, share: float) -> None:
        if self._statistics.sample_due:
            self._note(self._statistics.latest.phase, f"layer {layer + 1} of {len(self._network.layers)}, {share:.0%}")

    def _sample(self) -> None:
        if self._statistics.sample_due:
            self._note("searching")

    @cached_property
    def _workers(self) -> Dispatcher:
        self._note("starting workers")
        _ = self._dispatcher.pool  # now, so that its start does not count as a step's time
        return self._dispatcher

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._method.settings.seed)

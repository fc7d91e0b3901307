"""What the steps of a run share, and how it is saved and restored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from distbab.bounds.cases import Cases
from distbab.bounds.neuron_bounds import Folding
from distbab.plan.fingerprint import Snapshot, Stage
from distbab.plan.statistics import Ledger
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Deadline
from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.search.goals import Goal
from distbab.search.standing import Standing
from distbab.search.tasks import Pool
from distbab.search.tree import State


class RunState:
    """A run works on one region at a time: the one that `stage` names, and that `folding` bounds."""

    def __init__(
        self, network: Network, prop: Property, goal: Goal, settings: Settings,
        open_pool: Callable[[Deadline], Pool], ledger: Ledger, deadline: Deadline,
    ) -> None:  # fmt: skip
        self.network, self.regions, self.goal, self.settings = network, prop.regions, goal, settings
        self._open_pool, self.ledger, self.deadline = open_pool, ledger, deadline
        self.standing, self.stage, self.regions_seen = Standing(prop, ledger), Stage(), 0
        self.folding: Folding

    @cached_property
    def workers(self) -> Dispatcher:
        self.standing.note("starting workers")
        return Dispatcher(self._open_pool(self.deadline), self.ledger, self.deadline)

    @property
    def open_cases(self) -> np.ndarray:
        return self.standing.open_cases(self.stage.region)

    @property
    def unstable_by_layer(self) -> list[int]:
        starts, lower, upper = self.network.layer_starts, self.stage.lower, self.stage.upper
        if not len(lower):
            return []
        starts = starts - starts[-1] + len(lower) - self.regions[self.stage.region].rows.height
        straddles = (lower < 0) & (upper > 0)
        return [
            int(layer.relu and straddles[a:b].sum())
            for layer, a, b in zip(self.network.layers, starts, starts[1:], strict=False)
        ]

    def rows_of(self, cases: np.ndarray) -> list[tuple[int, ...]]:
        region = self.stage.region
        return [self.regions[region].cases[case] for case in cases - self.standing.first_case[region]]

    def as_cases(self, cases: np.ndarray) -> Cases:
        return Cases.of(self.rows_of(cases), self.goal.goal_rows(self.folding.region))

    def offer(self, points: np.ndarray) -> None:
        for t in points[np.isfinite(points).all(1)]:
            if not self.goal.reached:
                self.goal.offer(self.folding.region, self.folding.input_at(t))

    def supersede(self, nodes: slice) -> None:
        states = self.ledger.tree.records["state"][nodes]
        states[states == State.OPEN] = State.SUPERSEDED

    def snapshot(self) -> Snapshot:
        """Hold the ledger's lock for as long as it is in use."""
        standing, ledger, (_, point) = self.standing, self.ledger, self.goal.best
        region = next((i for i, region in enumerate(self.regions) if region is self.goal.best_region), -1)
        return Snapshot(
            ledger.tree.records, standing.bounds, standing.states, self.regions_seen, self.stage,
            ledger.branches, region, np.zeros(0) if point is None else point,
        )  # fmt: skip

    def restore(self, snapshot: Snapshot) -> None:
        """A witness is not taken on trust, but replayed."""
        with self.ledger.lock:
            self.ledger.tree.replace(snapshot.nodes)
            self.ledger.branches, self.regions_seen = snapshot.branches, snapshot.regions_seen
            self.standing.bounds[:], self.standing.states[:] = snapshot.case_bounds, snapshot.case_states
            stage = self.stage = replace(snapshot.stage)
            self.supersede(slice(stage.first_node if len(stage.search_cases) else None))
            if snapshot.best_region >= 0:
                region, point = self.regions[snapshot.best_region], snapshot.best_point
                if point.shape == region.lower.shape and np.isfinite(point).all():
                    self.goal.offer(region, point.clip(region.lower, region.upper))

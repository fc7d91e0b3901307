"""Where each case of the property stands."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import cases_in
from distbab.plan.statistics import Ledger
from distbab.problem.property import Property
from distbab.search.driver import Search
from distbab.search.tree import State


class Standing:
    """Cases are numbered through all the regions."""

    def __init__(self, prop: Property, ledger: Ledger) -> None:
        self._ledger = ledger
        self.first_case = np.cumsum([0, *(len(region.cases) for region in prop.regions)])
        self.bounds = np.full(self.first_case[-1], np.inf)
        self.states = np.full(self.first_case[-1], State.OPEN, np.int8)
        self.search: Search | None = None  # the one under way

    @property
    def all_closed(self) -> bool:
        return bool((self.states == State.CLOSED).all())

    @property
    def bound(self) -> float:
        with self._ledger.lock:
            bounds = self.bounds.copy()
            if search := self.search:
                bounds[search.case_ids] = np.minimum(bounds[search.case_ids], search.bound)
        return float(bounds.max(initial=-np.inf))

    def open_cases(self, region: int) -> np.ndarray:
        first, end = self.first_case[region : region + 2]
        return first + np.flatnonzero(self.states[first:end] == State.OPEN)

    def settle(self, search: Search) -> None:
        """Take over what a search has shown. Cases with open nodes stay open."""
        cases = search.case_ids
        states = np.full(len(cases), State.CLOSED, np.int8)
        states[cases_in(search.undecided_cases)] = State.UNDECIDED
        states[cases_in(search.open_cases)] = State.OPEN
        self.bounds[cases] = np.minimum(self.bounds[cases], search.bound)
        self.states[cases] = states  # in one step, so that no open case is ever seen as closed

    def note(self, phase: str) -> None:
        open_nodes = unsettled = float((self.states != State.CLOSED).sum())
        if search := self.search:
            counted = (self.states[search.case_ids] != State.CLOSED).sum()
            open_nodes += search.open_count - counted
            unsettled += search.open_share * len(search.case_ids) - counted
        settled = float(np.clip(1 - unsettled / max(len(self.states), 1), 0, 1))
        self._ledger.note(phase, self.bound, int(open_nodes), settled)

    def sample(self) -> None:
        if self._ledger.sample_due:
            self.note("searching")

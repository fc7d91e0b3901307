"""How far a run has got. The plan owns this value, and a checkpoint stores it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from distbab.bounds.cases import cases_in
from distbab.search.driver import Search
from distbab.search.tree import LABELS, State, Tree


@dataclass
class RegionProgress:
    """A run works on one region at a time."""

    index: int = -1
    # On every variable that `NeuronBounds` has, as of the last layer that was finished.
    lower: np.ndarray = field(default_factory=lambda: np.zeros(0))
    upper: np.ndarray = field(default_factory=lambda: np.zeros(0))
    layers_done: int | None = None  # while the first bounds are under way
    rung: int = 0  # how many of the ladder's rungs are done
    bounding_seconds: float = 0.0  # of the last rung, or of the first bounds
    narrowing: float = 1.0  # the share of their ranges that the last rung took off the unstable neurons
    is_tightening: bool = False


@dataclass(frozen=True)
class SearchProgress:
    """The search under way. Its open nodes are those of the tree from `first_node` on."""

    cases: np.ndarray
    variables: np.ndarray
    form: list[int]
    first_node: int

    def splits_inputs(self, inputs: int) -> bool:
        return self.form[1] == inputs


@dataclass
class Progress:
    """Cases are numbered through all the regions."""

    case_bounds: np.ndarray
    case_states: np.ndarray
    tree: Tree = field(default_factory=Tree)
    branches: int = 0
    regions_seen: int = 0  # that have had their first bounds and attack
    region: RegionProgress = field(default_factory=RegionProgress)
    search: SearchProgress | None = None
    is_randomised: bool = False  # whether any bound rests on random probes
    best_region: int = -1  # with `best_point`, the witness or the best point so far
    best_point: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cutoff: float | None = None  # that point's. Boxes have been clipped by it, so no bound of theirs holds below it.

    @staticmethod
    def at_start(cases: int) -> Progress:
        return Progress(np.full(cases, np.inf), np.full(cases, State.OPEN, np.int8))

    @property
    def all_closed(self) -> bool:
        return bool((self.case_states == State.CLOSED).all())

    def closed_regions(self, first_case: np.ndarray) -> np.ndarray:
        """Marks those that have cases, all of them closed."""
        return (_count(self.case_states != State.CLOSED, first_case) == 0) & (np.diff(first_case) > 0)

    def untouched_regions(self, first_case: np.ndarray) -> np.ndarray:
        """Those with cases, none of which has a bound yet, that have not been begun by themselves."""
        is_untouched = (_count(self.case_bounds < np.inf, first_case) == 0) & (np.diff(first_case) > 0)
        is_untouched[: max(self.regions_seen, self.region.index + 1)] = False
        return np.flatnonzero(is_untouched)

    def take_row_bounds(self, cases: np.ndarray, bounds: np.ndarray, refuted: np.ndarray, seconds: float) -> None:
        """A case that needs no search gets one closed node."""
        self.case_bounds[cases] = np.minimum(self.case_bounds[cases], bounds)
        closed, seconds = cases[refuted], seconds / len(cases)
        self.case_states[closed] = State.CLOSED
        self.tree.add(
            len(closed), case=closed, bound=self.case_bounds[closed], state=State.CLOSED,
            relaxation=LABELS.index("first"), seconds=seconds,
        )  # fmt: skip

    def take_search(self, search: Search) -> None:
        """Cases with open nodes stay open, unless an earlier leader has closed them."""
        cases = search.case_ids
        states = np.full(len(cases), State.CLOSED, np.int8)
        states[cases_in(search.undecided_cases)] = State.UNDECIDED
        states[cases_in(search.open_cases)] = State.OPEN
        bounds = np.where(states == State.OPEN, search.bound, search.settled_bound)
        self.case_bounds[cases] = np.minimum(self.case_bounds[cases], bounds)
        states[self.case_states[cases] == State.CLOSED] = State.CLOSED
        self.case_states[cases] = states  # in one step, so that no open case is ever seen as closed
        if not search.open_count:
            self.search = None

    def supersede(self, nodes: slice) -> None:
        states = self.tree.records["state"][nodes]
        states[states == State.OPEN] = State.SUPERSEDED

    def abandon_search(self) -> None:
        if self.search:
            self.supersede(slice(self.search.first_node, None))
        self.search = None

    def bound(self, search: Search | None) -> float:
        """On all that is asked, with what the `search` under way has shown."""
        bounds = self.case_bounds.copy()
        if search:
            bounds[search.case_ids] = np.minimum(bounds[search.case_ids], search.bound)
        return float(bounds.max(initial=-np.inf))

    def work_left(self, search: Search | None) -> tuple[int, float]:
        """The open nodes, a case with no search counting as one, and the share of the whole that is settled."""
        is_open = self.case_states != State.CLOSED
        open_nodes = unsettled = float(is_open.sum())
        if search:
            counted = is_open[search.case_ids].sum()
            open_nodes += search.open_count - counted
            unsettled += search.open_share * len(search.case_ids) - counted
        return int(open_nodes), float(np.clip(1 - unsettled / max(len(is_open), 1), 0, 1))


def _count(marks: np.ndarray, first_case: np.ndarray) -> np.ndarray:
    """For each region, how many of its cases are marked."""
    return np.diff(np.append(0, np.cumsum(marks))[first_case])

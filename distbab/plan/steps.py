"""The steps of a run. Each takes what it needs and returns what it has found."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distbab.attack.gradient import OVER_STEPS, Attack, Scored, StepSchedule
from distbab.bounds.cases import Cases
from distbab.bounds.core import Core
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds, Refinement
from distbab.bounds.twins import find_twins
from distbab.plan import strategy
from distbab.plan.method import Method
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Deadline
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.relax.relaxation import Formulation
from distbab.search.driver import Search
from distbab.search.goals import Goal
from distbab.search.worker import SearchJob

CORNERS = 4
ROUNDS_OVER_STEPS = 6

Members = list[tuple[int, ...]]  # the rows of each of some cases


class Propagated(NamedTuple):
    seconds: float
    narrowing: float | None  # the share of their ranges that the unstable neurons lost, if there were any


def propagate(
    bounds: NeuronBounds, refine: Refinement | None = None, after_layer: Callable[[], None] | None = None
) -> Propagated:
    start, unstable, widths = (
        time.perf_counter(),
        bounds.relaxed & (bounds.upper > bounds.lower),
        bounds.upper - bounds.lower,
    )
    bounds.propagate(refine, after_layer)
    if not (refine and unstable.any()):
        return Propagated(time.perf_counter() - start, None)
    kept = float(np.mean((bounds.upper - bounds.lower)[unstable] / widths[unstable]))
    return Propagated(time.perf_counter() - start, 1 - kept)


def bound_by_rows(bounds: NeuronBounds, members: Members, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """What the bounds on single rows say of each case's value, and whether that refutes it."""
    region, upper = bounds.region, bounds.row_bounds
    impossible = (upper < 0) | ((upper == 0) & region.strict)
    as_goal = np.where(goal.goal_rows(region), upper, np.where(impossible, -np.inf, np.inf))
    values = np.array([as_goal[list(rows)].min(initial=np.inf) for rows in members])
    by_signs = np.array([(impossible & region.strict)[list(rows)].any() for rows in members])
    return values, (values < goal.cutoff) | (values == -np.inf) | by_signs


def common_polytope(members: Members, is_goal: np.ndarray) -> np.ndarray:
    """The rows over inputs alone that all these cases have."""
    return np.array([row for row in sorted(set(members[0]).intersection(*members)) if not is_goal[row]], np.int64)


def attack(
    bounds: NeuronBounds, cases: Cases, schedule: StepSchedule, seconds: float, random: np.random.Generator
) -> Iterator[Scored]:
    """One round on the given schedule, and further ones for as long as `seconds`."""
    climber, rounds = Attack(bounds.unfolded_graph(cases.rows), cases.roles, bounds.curves), Deadline(seconds)
    if bounds.has_steps:  # each of these rounds goes on from the best points of the one before
        yield (found := climber.from_random_starts(random, OVER_STEPS._replace(steps=OVER_STEPS.steps // 2)))
        for _ in range(ROUNDS_OVER_STEPS):
            bounds.workers.deadline.check()
            yield (found := climber.from_leaders(found, random, OVER_STEPS))
    while True:
        bounds.workers.deadline.check()
        yield climber.from_random_starts(random, schedule)
        if not rounds.remaining:
            return
        schedule = StepSchedule.at_random(random)


def guesses(region: Region, random: np.random.Generator) -> Iterator[np.ndarray]:
    """The middle and some corners. The runtime tries them one at a time, so they need no memory of their own."""
    yield region.lower / 2 + region.upper / 2
    for _ in range(CORNERS):
        yield np.where(random.random(len(region.lower)) < 0.5, region.lower, region.upper)


def search_job(
    method: Method, network: Network, bounds: NeuronBounds, cases: Cases, core: Core | None = None
) -> SearchJob:
    """`core` is the fold for these cases, if that has been made."""
    core, settings = core or fold(bounds, cases.rows), method.settings
    cases = cases.without_idle_rows(bounds)
    if not bounds.obstacle:  # signs would close a node before it is shown to be in the domain
        cases = cases.with_sign_proofs(bounds, core)
    branches_on = method.branches_on(bounds)
    relaxation = method.relaxation_on(core, branches_on)
    twins = find_twins(network, bounds, core, cases) if relaxation.ties_twins and not method.is_budgeted else None
    return SearchJob(
        Formulation(core, cases, branches_on, method.solver, settings.sdp_form == "cuts", method.is_budgeted, twins),
        relaxation,
        method.rule.prepared(network, core, bounds.middle),
        attack=settings.attack,
        seed=int(settings.seed),
        prove=bounds.evidence is not None,
    )


def search_for(search: Search, seconds: float, workers: Dispatcher, on_progress: Callable[[], None]) -> None:
    """It gets longer than `seconds` while it seems near its end."""
    while search.can_go_on:
        before = search.gap, search.open_count
        search.run(workers, max(seconds, search.seconds) / 2, on_progress)
        goes_on = strategy.is_near_its_end(*before, search.gap, search.open_count)
        if search.seconds >= seconds * (strategy.EXTENSION if goes_on else 1):
            return

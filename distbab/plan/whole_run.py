"""A whole run on one worker, for a short while. Most instances of a batch need no more."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from distbab.branching.registry import RULES
from distbab.branching.rule import Rule
from distbab.plan.fingerprint import Snapshot
from distbab.plan.plan import Run
from distbab.plan.statistics import Ledger, Progress
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.settings import Settings
from distbab.search.goals import make_goal
from distbab.search.tasks import Errand, Job, Lost, Reply, Service, Task, WorkerId
from distbab.search.worker import Worker

SOLO_SECONDS = 2.0


@dataclass(frozen=True)
class Assignment:
    prop: Property
    maximise: bool
    settings: Settings
    rule: Rule | None  # what `settings` names: a rule of the user's is not registered on the worker
    deadline: Deadline


@dataclass(frozen=True)
class Progressed:
    snapshot: Snapshot
    finished: bool
    worker: WorkerId
    seconds: float
    search_seconds: float
    history: list[Progress]


@dataclass(frozen=True, eq=False)
class Solo:
    """A `Service`: the network is sent once, for any number of properties."""

    model: Model

    def start(self, worker: WorkerId) -> Callable[[Assignment], Progressed]:
        def attempt(assignment: Assignment) -> Progressed:
            settings = replace(assignment.settings, workers=1, address=None)
            if assignment.rule:
                RULES[settings.branching] = assignment.rule
            ledger, pool = Ledger(settings.max_branches, time.monotonic()), InlinePool(worker.index)
            # A budgeted search is serial, so there is nothing for other workers to join.
            seconds = SOLO_SECONDS if settings.max_branches is None else 10 * SOLO_SECONDS
            deadline, finished = assignment.deadline.within(seconds), False
            goal = make_goal(self.model, settings, assignment.maximise)
            run = Run(self.model.network, assignment.prop, goal, settings, lambda _: pool, ledger, deadline)
            with suppress(Expired):
                run.run()
                finished = True
            return Progressed(run.snapshot(), finished, worker, ledger.seconds, ledger.search_seconds, ledger.history)

        return attempt


class InlinePool:
    """One worker, on the caller's thread."""

    size = 1

    def __init__(self, index: int = 0) -> None:
        self._worker = Worker(index)
        self._work: tuple[Job | Service, Task | Errand] | None = None

    @property
    def vacancies(self) -> int:
        return int(self._work is None)

    def submit(self, job: Job | Service, task: Task | Errand) -> None:
        self._work = job, task

    def collect(self, seconds: float) -> list[Reply | Lost]:
        work, self._work = self._work, None
        return [self._worker.run(*work)] if work else []

    def close(self) -> None:
        pass

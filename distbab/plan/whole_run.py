"""A whole run on one worker, for a short while. Most instances of a batch need no more."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from distbab.plan.method import Method
from distbab.plan.plan import Plan
from distbab.plan.progress import Progress
from distbab.plan.statistics import Sample, Statistics
from distbab.pools.dispatch import Dispatcher
from distbab.pools.inline import InlinePool
from distbab.pools.pool import WorkerId
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.search.goals import make_goal

SECONDS_ON_ONE_WORKER = 2.0


@dataclass(frozen=True)
class RunRequest:
    prop: Property
    maximise: bool
    method: Method
    deadline: Deadline


@dataclass(frozen=True)
class RunSoFar:
    progress: Progress
    finished: bool
    worker: WorkerId
    seconds: float
    search_seconds: float
    history: list[Sample]


@dataclass(frozen=True, eq=False)
class WholeRuns:
    """A `Job`: the network is sent once, for any number of properties."""

    model: Model

    def start(self, worker: WorkerId) -> Callable[[RunRequest], RunSoFar]:
        return partial(self._run, worker)

    def _run(self, worker: WorkerId, request: RunRequest) -> RunSoFar:
        # A budgeted search is serial, so there is nothing for other workers to join.
        deadline = request.deadline.within(SECONDS_ON_ONE_WORKER * (10 if request.method.is_budgeted else 1))
        workers, statistics = Dispatcher(partial(InlinePool, worker.index), deadline), Statistics(time.monotonic())
        model = self.model.searched(request.prop)
        goal, finished = make_goal(model, request.method.settings, request.maximise), False
        plan = Plan(model.network, request.prop, goal, request.method, workers, workers, statistics)
        with suppress(Expired):
            plan.run()
            finished = True
        return RunSoFar(
            plan.progress, finished, worker, statistics.seconds, statistics.search_seconds, statistics.history
        )

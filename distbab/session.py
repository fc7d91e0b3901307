"""Puts the parts together: read, search on a thread that a timeout can leave behind, and log."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.sources import (
    NetworkSource,
    PropertySource,
    load_model,
    load_property,
    name_of,
)
from distbab.formats.witness import result_text
from distbab.pools.handle import PoolHandle
from distbab.problem.deadline import Deadline, Expired
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property, with_objective
from distbab.problem.result import Bracket, Outcome, Result, Witness, WorkerShare
from distbab.problem.settings import Settings
from distbab.relax.fold import CoreTooLarge
from distbab.search.driver import WorkersLost
from distbab.search.goals import FindWitness, Goal, Maximise
from distbab.search.ledger import Ledger
from distbab.search.solve import Run
from distbab.search.strategy import check_method
from distbab.tracking.record import RunRecord

if TYPE_CHECKING:
    from distbab.tracking.mlflow_log import Tracker

GRACE_SECONDS = 0.3  # for the search to stop by itself after the deadline
SECONDS_BETWEEN_FRAMES = 0.2

Answer = TypeVar("Answer", bound=Outcome)
Aim = TypeVar("Aim", bound=Goal)


@dataclass
class Attempt(Generic[Aim]):
    """What the searching thread has got to."""

    ledger: Ledger
    goal: Aim | None = None
    run: Run | None = None
    finished: bool = False
    obstacle: str | None = None
    error: BaseException | None = None


class Session:
    """One pool and one tracker, for any number of runs."""

    def __init__(self, settings: Settings, on_progress: Callable[[Ledger], None] | None = None) -> None:
        check_method(settings)
        self.settings, self._on_progress = settings, on_progress
        self.pool = PoolHandle(settings)
        self._tracker: Tracker | None = None

    def __enter__(self) -> Session:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.pool.close(3.0 if kind is KeyboardInterrupt else 8.0)

    @property
    def tracker(self) -> Tracker:
        from distbab.tracking.mlflow_log import Tracker

        self._tracker = self._tracker or Tracker(self.settings.experiment)
        return self._tracker

    def verify(
        self,
        network: NetworkSource | Model,
        prop: PropertySource,
        started: float | None = None,
        **changes: Any,
    ) -> tuple[Result, RunRecord]:
        """`started` is when the clock began, by `time.monotonic`. `changes` override the settings."""
        settings = replace(self.settings, **changes)
        attempt = self._attempt(network, prop, settings, started, lambda model, prop: (prop, FindWitness(model)))
        witness = attempt.goal.witness if attempt.goal else None
        if witness:
            verdict, reason = (
                "sat",
                "The property is violated: onnxruntime confirms an input with an unsafe output.",
            )
        elif attempt.finished and attempt.run and attempt.run.all_closed:
            verdict, reason = (
                "unsat",
                "The property holds: no input in the region gives an unsafe output.",
            )
        else:
            verdict, reason = _why_open(attempt, settings)
        result = Result(
            verdict=verdict,
            reason=reason,
            witness=witness and Witness(*witness),
            **_counts(attempt),
        )
        files = {"result.txt": result_text(result)} if witness else {}
        return result, _record("verify", network, prop, settings, result, attempt, files)

    def bound(
        self, network: NetworkSource | Model, prop: PropertySource, objective: str | ArrayLike,
        started: float | None = None, **changes: Any,
    ) -> tuple[Bracket, RunRecord]:  # fmt: skip
        settings = replace(self.settings, **changes)

        def pose(model: Model, prop: Property) -> tuple[Property, Maximise]:
            if model.squashed_by:
                raise InputError(f"the outputs of a network that ends in {model.squashed_by} cannot be bounded")
            return with_objective(prop, *_objective(objective, prop)), Maximise(model, settings.gap)

        attempt = self._attempt(network, prop, settings, started, pose)
        lower, x = attempt.goal.best if attempt.goal else (-math.inf, None)
        upper = max(attempt.run.bound, lower) if attempt.run else math.inf
        if upper == -math.inf:
            verdict, reason = "empty", "The input region is empty."
        elif upper - lower <= settings.gap:
            verdict, reason = "optimal", f"The maximum is known to within {settings.gap:g}."
        else:
            verdict, reason = _why_open(attempt, settings)
        bracket = Bracket(verdict=verdict, reason=reason, lower=lower, upper=upper, x=x, **_counts(attempt))
        return bracket, _record("bound", network, prop, settings, bracket, attempt, {"objective.txt": str(objective)})

    def log(self, answer: Answer, record: RunRecord, parent: str | None = None) -> Answer:
        """`answer` with its MLflow run's id, if tracking is on and works."""
        return replace(answer, run_id=self.tracker.log_run(record, parent)) if self.settings.track else answer

    def _attempt(
        self, network: NetworkSource | Model, prop: PropertySource, settings: Settings, started: float | None,
        pose: Callable[[Model, Property], tuple[Property, Aim]],
    ) -> Attempt[Aim]:  # fmt: skip
        check_method(settings)
        ledger = Ledger(settings.max_branches, time.monotonic() if started is None else started)
        attempt: Attempt[Aim] = Attempt(ledger)
        deadline = Deadline((settings.timeout or math.inf) - ledger.seconds)

        def search() -> None:
            try:
                model = load_model(network, settings.output)
                posed, attempt.goal = pose(model, load_property(prop))
                _check_fit(model, posed, network, prop)
                attempt.run = Run(model.network, posed, attempt.goal, settings, self.pool.open, ledger, deadline)
                attempt.run.run()
                attempt.finished = True
            except Expired:
                pass
            except (CoreTooLarge, WorkersLost, MemoryError) as error:
                attempt.obstacle = str(error) or "there is not enough memory"
            except BaseException as error:
                attempt.error = error

        thread = threading.Thread(target=search, name="distbab-driver", daemon=True)
        thread.start()
        try:
            while thread.is_alive() and deadline.remaining:
                thread.join(min(SECONDS_BETWEEN_FRAMES, deadline.remaining))
                if self._on_progress and thread.is_alive():
                    self._on_progress(ledger)
            thread.join(GRACE_SECONDS)
        finally:
            deadline.cancel()
        if attempt.error:
            raise attempt.error
        return replace(attempt)  # a copy, as the thread may go on for a moment


def _check_fit(model: Model, posed: Property, network: object, prop: object) -> None:
    try:
        model.check_fits(posed)
    except InputError as error:
        raise InputError(f"{name_of(prop)} does not fit {name_of(network)}: {error}") from None


def _objective(objective: str | ArrayLike, prop: Property) -> tuple[np.ndarray, float]:
    if isinstance(objective, str):
        from distbab.formats.objective import parse_objective

        return parse_objective(objective, prop.input_size, prop.output_size)
    weights = np.asarray(objective, np.float64).ravel()
    if weights.size != prop.output_size or not np.isfinite(weights).all():
        raise InputError(f"the objective must be {prop.output_size} finite weights, one for each output")
    return np.concatenate([np.zeros(prop.input_size), weights]), 0.0


def _why_open(attempt: Attempt[Any], settings: Settings) -> tuple[str, str]:
    if attempt.obstacle:
        return "unknown", f"Undecided: {attempt.obstacle}."
    if not attempt.finished:
        return "timeout", f"Undecided after {settings.timeout:g} s."
    if attempt.ledger.branches_left == 0 and attempt.ledger.latest.open_nodes:
        return "unknown", f"Undecided within the budget of {settings.max_branches} branching steps."
    return "unknown", "Undecided: the answer lies within rounding error."


def _counts(attempt: Attempt[Any]) -> dict[str, Any]:
    ledger = attempt.ledger
    shares = sorted(ledger.worker_nodes.copy().items(), key=lambda item: item[0].index)
    return {
        "nodes": ledger.tree.size,
        "seconds": ledger.seconds,
        "search_seconds": ledger.search_seconds,
        "workers": tuple(WorkerShare(worker.host, worker.pid, nodes) for worker, nodes in shares),
    }


def _record(
    command: str, network: object, prop: object, settings: Settings, outcome: Outcome, attempt: Attempt[Any],
    files: dict[str, str],
) -> RunRecord:  # fmt: skip
    ledger = attempt.ledger
    return RunRecord(
        command, name_of(network), name_of(prop), settings, outcome, time.time() - ledger.seconds,
        list(ledger.history), ledger.tree.records[: outcome.nodes], files,
    )  # fmt: skip

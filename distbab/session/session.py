"""One pool, one tracker and the loaded networks, for any number of runs."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from distbab.formats.sources import NetworkSource, PropertySource, load_model
from distbab.plan.statistics import Ledger
from distbab.plan.strategy import check_method
from distbab.plan.whole_run import Solo
from distbab.pools.blas import one_blas_thread
from distbab.pools.handle import PoolHandle
from distbab.problem.deadline import Deadline
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.result import Bracket, Outcome, Result
from distbab.problem.settings import Settings
from distbab.session.answers import bracket_of, record_of, result_of
from distbab.session.question import Question
from distbab.session.run import Attempt
from distbab.tracking.record import RunRecord

if TYPE_CHECKING:
    from distbab.tracking.tracker import Tracker

NETWORKS_KEPT = 8
MAX_RUNS_AT_ONCE = 256

Answer = TypeVar("Answer", bound=Outcome)


class Answered(NamedTuple):
    position: int  # among the questions
    question: Question
    outcome: Any  # a Result, a Bracket, or the InputError that the question raised
    record: RunRecord | None


class Session:
    def __init__(self, settings: Settings, on_progress: Callable[[Ledger], None] | None = None) -> None:
        check_method(settings)
        self.settings, self._on_progress = settings, on_progress
        self.pool = PoolHandle(settings)
        self._tracker: Tracker | None = None
        self._loaded: dict[object, tuple[object, Solo]] = {}
        self._unclosed: list[Attempt] = []
        self._limits = ExitStack()

    def __enter__(self) -> Session:
        self._limits.enter_context(one_blas_thread())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        interrupted = kind is not None and not issubclass(kind, Exception)
        try:
            self._close_attempts()
        finally:
            self._limits.close()
            self.pool.close(3.0 if interrupted else 8.0)
            if self._tracker:
                self._tracker.close(interrupted)

    @property
    def tracker(self) -> Tracker:
        from distbab.tracking.tracker import Tracker

        self._tracker = self._tracker or Tracker(self.settings.experiment)
        return self._tracker

    def question(
        self,
        network: NetworkSource | Model,
        prop: PropertySource,
        objective: str | ArrayLike | None = None,
        **changes: Any,
    ) -> Question:
        return Question(network, prop, replace(self.settings, **changes), objective)

    def verify(
        self, network: NetworkSource | Model, prop: PropertySource, started: float | None = None, **changes: Any
    ) -> tuple[Result, RunRecord]:
        """`started` is when the clock began, by `time.monotonic`. `changes` override the settings."""
        return self.ask(self.question(network, prop, **changes), result_of, started)

    def bound(
        self, network: NetworkSource | Model, prop: PropertySource, objective: str | ArrayLike,
        started: float | None = None, **changes: Any,
    ) -> tuple[Bracket, RunRecord]:  # fmt: skip
        return self.ask(self.question(network, prop, objective, **changes), bracket_of, started)

    def log(self, answer: Answer, record: RunRecord) -> Answer:
        """`answer` with its MLflow run's id, if tracking is on and the store takes it in good time."""
        self._close_attempts()
        return replace(answer, run_id=self.tracker.log_run(record)) if self.settings.track else answer

    def ask_all(self, questions: Iterable[Question | None]) -> Iterator[Answered]:
        """As many at once as there are workers, in the order in which they end.

        Each starts on one worker. Those that need longer share the pool, so the last get all of it.
        A None among the questions means that the next one depends on an answer still to come.
        """
        self.pool.open(Deadline()).close()
        done: SimpleQueue[tuple[int, Attempt, BaseException | None]] = SimpleQueue()
        waiting, running, asked, exhausted = iter(questions), 0, 0, False

        def see_through(position: int, attempt: Attempt) -> None:
            try:
                attempt.wait()
                done.put((position, attempt, None))
            except BaseException as error:
                done.put((position, attempt, error))

        while running or not exhausted:
            while not exhausted and running < min(max(self.pool.size, 1), MAX_RUNS_AT_ONCE):
                question = next(waiting, False)
                exhausted = question is False
                if not isinstance(question, Question):
                    break
                self._unclosed.append(attempt := Attempt(question, self._load, self.pool, in_batch=True))
                threading.Thread(target=see_through, args=(asked, attempt), daemon=True).start()
                running, asked = running + 1, asked + 1
            try:
                position, attempt, error = done.get(timeout=0.2 if running else 0)
            except Empty:
                continue
            running -= 1
            self._unclosed.remove(attempt)
            attempt.close()
            if isinstance(error, InputError):
                yield Answered(position, attempt.question, error, None)
            elif error:
                raise error
            else:
                outcome = (result_of if attempt.question.objective is None else bracket_of)(attempt)
                yield Answered(position, attempt.question, outcome, record_of(attempt, outcome))

    def ask(
        self, question: Question, answer_of: Callable[[Attempt], Answer], started: float | None
    ) -> tuple[Answer, RunRecord]:
        self._close_attempts()
        self._unclosed.append(attempt := Attempt(question, self._load, self.pool, started))
        attempt.wait(self._on_progress)
        answer = answer_of(attempt)
        return answer, record_of(attempt, answer)

    def _close_attempts(self) -> None:
        for attempt in self._unclosed:
            attempt.deadline.cancel()
        while self._unclosed:
            self._unclosed.pop().close()

    def _load(self, question: Question) -> Solo:
        """A network is read, checked and sent to each worker once."""
        source, output = question.network, question.settings.output
        key = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source), output
        entry = self._loaded.get(key) or (source, Solo(load_model(source, output)))
        self._loaded = dict([*list(self._loaded.items())[1 - NETWORKS_KEPT :], (key, entry)])
        return entry[1]

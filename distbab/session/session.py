"""One pool, one tracker and the loaded networks, for any number of runs."""

from __future__ import annotations

import gc
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from distbab.formats.sources import Networks, NetworkSource, PropertySource
from distbab.plan.method import Method
from distbab.plan.statistics import Statistics
from distbab.plan.whole_run import WholeRuns
from distbab.pools.blas import one_blas_thread
from distbab.pools.handle import PoolHandle
from distbab.problem import memory
from distbab.problem.deadline import Deadline
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Bracket, Outcome, Result
from distbab.problem.settings import Settings
from distbab.session import compiling
from distbab.session.answers import asked_of, bracket_of, record_of, result_of
from distbab.session.question import Question, Subject, load_as_set
from distbab.session.run import Run
from distbab.tracking.record import RunRecord

if TYPE_CHECKING:
    from distbab.tracking.spool import Entry
    from distbab.tracking.tracker import Tracker

NETWORKS_KEPT = 8
MAX_RUNS_AT_ONCE = 256
SECONDS_BEFORE_LIVE = 3.0  # a shorter run is logged after its answer, and has the cores to itself

Answer = TypeVar("Answer", bound=Outcome)


class Answered(NamedTuple):
    position: int  # among the questions
    question: Question
    outcome: Any  # a Result, a Bracket, or the InputError that the question raised
    record: RunRecord | None


class Session:
    def __init__(self, settings: Settings, on_progress: Callable[[Statistics], None] | None = None) -> None:
        Method.of(settings)
        self.settings, self._on_progress = settings, on_progress
        self.pool = PoolHandle(settings)
        on_threads = replace(settings, address=None, workers=settings.local_workers)
        self._local_pool = self.pool if settings.address is None else PoolHandle(on_threads)
        self._tracker: Tracker | None = None
        self._loaded: dict[object, tuple[object, WholeRuns]] = {}  # with the source, so that its `id` is not reused
        self._unclosed: list[Run] = []
        self._limits = ExitStack()

    def __enter__(self) -> Session:
        self._limits.enter_context(one_blas_thread())
        self._limits.enter_context(memory.limited_to(self.settings.memory_mib))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        interrupted = kind is not None and not issubclass(kind, Exception)
        try:
            self._close_runs()
        finally:
            self._limits.close()
            self._local_pool.close()
            self.pool.close(3.0 if interrupted else 8.0)
            if self._tracker:
                self._tracker.close(interrupted, "KILLED" if interrupted else "FAILED")

    @property
    def tracker(self) -> Tracker:
        from distbab.tracking.tracker import Tracker

        self._tracker = self._tracker or Tracker(self.settings.experiment)
        return self._tracker

    def question(
        self,
        network: Subject,
        prop: PropertySource,
        objective: str | ArrayLike | None = None,
        **changes: Any,
    ) -> Question:
        return Question(network, prop, replace(self.settings, **changes), objective)

    def verify(
        self, network: Subject, prop: PropertySource, started: float | None = None, **changes: Any
    ) -> tuple[Result, RunRecord]:
        """`started` is when the clock began, by `time.monotonic`. `changes` override the settings."""
        return self.ask(self.question(network, prop, **changes), result_of, started)

    def bound(
        self, network: Networks | Model, prop: PropertySource, objective: str | ArrayLike,
        started: float | None = None, **changes: Any,
    ) -> tuple[Bracket, RunRecord]:  # fmt: skip
        return self.ask(self.question(network, prop, objective, **changes), bracket_of, started)

    def log(self, answer: Answer, record: RunRecord) -> Answer:
        """`answer` with its MLflow run's id, if tracking is on and the store takes it in good time."""
        self._close_runs()
        _reclaim()
        return replace(answer, run_id=self.tracker.log_run(record)) if self.settings.track else answer

    def ask_all(self, questions: Iterable[Question | None], parent: Entry | None = None) -> Iterator[Answered]:
        """As many at once as there are workers, in the order in which they end.

        Each starts on one worker. Those that need longer share the pool, so the last get all of it.
        A None among the questions means that the next one depends on an answer still to come.
        With a `parent`, long runs are tracked as they go, and the caller must log each record.
        """
        self.pool.open(Deadline()).close()
        done: SimpleQueue[tuple[int, Run, BaseException | None]] = SimpleQueue()
        waiting, running, asked, exhausted = iter(questions), 0, 0, False

        def see_through(position: int, run: Run) -> None:
            try:
                run.wait(lambda _: self._track_live(run, parent) if parent else None)
                done.put((position, run, None))
            except BaseException as error:
                done.put((position, run, error))

        while running or not exhausted:
            while not exhausted and running < min(max(self.pool.size, 1), MAX_RUNS_AT_ONCE):
                question = next(waiting, False)
                exhausted = question is False
                if not isinstance(question, Question):
                    break
                self._unclosed.append(run := Run(question, self._pose, self.pool, self._local_pool, in_batch=True))
                threading.Thread(target=see_through, args=(asked, run), daemon=True).start()
                running, asked = running + 1, asked + 1
            try:
                position, run, error = done.get(timeout=0.2 if running else 0)
            except Empty:
                continue
            running -= 1
            self._unclosed.remove(run)
            run.close()
            _reclaim()
            if self._tracker:
                self._tracker.count_answer()
                if error:
                    self._tracker.cut_short(run.key, "FAILED")
            if isinstance(error, InputError):
                yield Answered(position, run.question, error, None)
            elif error:
                raise error
            else:
                outcome = (result_of if run.question.objective is None else bracket_of)(run)
                yield Answered(position, run.question, outcome, record_of(run, outcome))

    def ask(
        self, question: Question, answer_of: Callable[[Run], Answer], started: float | None,
        new_run: Callable[..., Run] = Run,
    ) -> tuple[Answer, RunRecord]:  # fmt: skip
        """With `track` in the question's settings, a long run is tracked as it goes, and the caller must `log` it."""

        def on_progress(statistics: Statistics) -> None:
            self._track_live(run)
            if self._on_progress:
                self._on_progress(statistics)

        self._close_runs()
        _reclaim()
        self._unclosed.append(run := new_run(question, self._pose, self.pool, self._local_pool, started))
        run.wait(on_progress)
        answer = answer_of(run)
        return answer, record_of(run, answer)

    def _track_live(self, run: Run, parent: Entry | None = None) -> None:
        def workers() -> int:
            return min(self.pool.size, len(run.statistics.worker_nodes))

        is_long = run.statistics.seconds >= SECONDS_BEFORE_LIVE and not compiling.is_under_way()
        if self.settings.track and run.question.settings.track and is_long:
            from distbab.tracking.live import SearchMeter

            self.tracker.follow_run(asked_of(run), SearchMeter(run.statistics, run.deadline, workers), parent)

    def _close_runs(self) -> None:
        for run in self._unclosed:
            run.deadline.cancel()
        while self._unclosed:
            self._unclosed.pop().close()

    def _pose(self, question: Question) -> tuple[WholeRuns, Property]:
        jobs: dict[Model, WholeRuns] = {}

        def load(source: NetworkSource | Model, settings: Settings) -> Model:
            job = self._load(source, settings)
            return jobs.setdefault(job.model, job).model

        model, prop = question.pose(load)
        return jobs.get(model) or WholeRuns(model), prop

    def _load(self, source: NetworkSource | Model, settings: Settings) -> WholeRuns:
        """A network is read, checked and sent to each worker once."""
        reading = settings.output, settings.nnet_units, settings.rounding
        key = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source), reading
        if key not in self._loaded and self._loaded and memory.is_tight():
            self._loaded = {}
            _reclaim()
        entry = self._loaded.get(key) or (source, WholeRuns(load_as_set(source, settings)))
        self._loaded = dict([*list(self._loaded.items())[1 - NETWORKS_KEPT :], (key, entry)])
        return entry[1]


def _reclaim() -> None:
    """A run's objects refer to each other, so only the collector frees their arrays."""
    if memory.is_tight():
        gc.collect()
        memory.trim()

"""Every output's range: first from bounds on all neurons, and then by a search for each end."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distbab.bounds.ranges import NeuronRanges, RangeFinder
from distbab.plan.whole_run import WholeRuns
from distbab.pools.dispatch import Dispatcher
from distbab.problem.arrays import as_integer
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Bracket, Ranges, Result, WorkerShare
from distbab.problem.settings import Settings
from distbab.session.answers import result_of, warning_for
from distbab.session.bounding import before_proof, limits_for, prove
from distbab.session.question import EVERY_OUTPUT, Question
from distbab.session.run import Run
from distbab.session.session import Session

SPLITS = 8
SEARCH_SECONDS = 20.0  # for all the searches, if there is no timeout
TIGHTENING_SHARE = 0.3  # of a timeout, if searches follow
LEAST_SECONDS = 0.5  # for one search
FIRST_ROUND = 0.125  # of the time: the easy ends need no more, and so leave the rest to the hard ones


class NeuronRun(Run):
    """It bounds all neurons, and searches for nothing."""

    def __init__(self, splits: int, share: float, *arguments: Any) -> None:
        """It tightens its first bounds for at most `share` of the time that is left."""
        super().__init__(*arguments)
        self._splits, self._share = splits, share
        self.found: NeuronRanges | None = None
        self.posed: tuple[Model, Property] | None = None

    def _solve(self, job: WholeRuns, workers: Dispatcher, local_workers: Dispatcher) -> None:
        assert self.model and self.prop
        self.posed = job.model, self.prop
        finder = RangeFinder(self.model.network, self.prop, workers)
        for step, found in enumerate(finder.ever_tighter(self._splits)):
            self.found = found
            if step == 1:  # the first bounds are done
                workers.deadline = self.deadline.within(self._share * self.deadline.remaining)


class Ends:
    """What is known of the objectives: each output, and then each one's negative."""

    def __init__(self, run: NeuronRun) -> None:
        self.model, self.prop, self.posed, found = run.model, run.prop, run.posed, run.found
        self.bounds = np.concatenate([self._own(found.upper), -self._own(found.lower)]) if found else np.zeros(0)
        self.reached = np.full(len(self.bounds), -np.inf)
        self.at = np.full(len(self.bounds), -1)  # which of the points reaches that
        self.points: list[np.ndarray] = []
        self.hidden, self.obstacle = (found.hidden, found.obstacle) if found else ([], "")
        self.warning = (
            warning_for(run.model, run.prop, found.is_randomised) if found and run.model and run.prop else None
        )
        self.doubt = f"Undecided: {run.obstacle}." if run.obstacle else ""
        self.searches: list[Bracket] = []
        self.timed_out = not (run.finished or run.obstacle)

    @property
    def is_empty(self) -> bool:
        return bool((self.bounds == -np.inf).any())

    def open(self, gap: float) -> np.ndarray:
        return np.zeros(0, int) if self.is_empty else np.flatnonzero(~(self.bounds - self.reached <= gap))

    def take(self, end: int, found: Bracket) -> None:
        """A point that is best for one end is tried on all."""
        assert self.model and self.prop
        self.searches.append(found)
        self.warning = max(self.warning, found.warning, key=lambda text: len(text or ""))
        self.bounds[end] = min(self.bounds[end], found.upper)
        if found.verdict == "empty":
            self.bounds[:] = self.bounds[end]
        if found.x is not None:
            y = self._own(self.model.network.evaluate(self.prop.declared.merged(found.x)))
            is_better = (values := np.concatenate([y, -y])) > self.reached
            self.reached[is_better], self.at[is_better] = values[is_better], len(self.points)
            self.points.append(found.x)
            np.maximum(self.bounds, self.reached, out=self.bounds)  # the evaluation is rounded too

    def best_points(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Those that are best for some end, and the position among them of each end's."""
        used = np.unique(self.at[self.at >= 0])
        return [self.points[index] for index in used], np.searchsorted(used, self.at)

    def _own(self, y: np.ndarray) -> np.ndarray:
        assert self.prop
        return self.prop.declared.outputs(y)


def find_ranges(
    session: Session, question: Question, splits: int | None = None, started: float | None = None,
    on_progress: Callable[[str], None] = lambda line: None,
) -> Ranges:  # fmt: skip
    """With a number of `splits`, there are no searches. Raises `InputError` where the network may be undefined."""
    if splits is not None and (splits := as_integer("splits", splits)) < 0:
        raise InputError("splits must be at least 0")
    started, settings = time.monotonic() if started is None else started, question.settings
    question = replace(question, objective=EVERY_OUTPUT, purpose="ranges")
    first = replace(question, settings=replace(before_proof(settings), track=False))
    on_progress("bounding every neuron")
    ends = _bound_neurons(session, first, splits, started)
    if splits is None and ends.posed:
        timeout = first.settings.timeout
        _search(session, first, ends, started + timeout if timeout else time.monotonic() + SEARCH_SECONDS, on_progress)
    if ends.obstacle and not (ends.bounds < np.inf).all():
        raise InputError(f"the outputs have no certified range: {ends.obstacle}")
    proof = None
    if settings.proof is not None:
        on_progress("writing the proof")
        limits = limits_for("ranges", ends.reached, ends.bounds, ends.best_points()[0], ends.prop, settings.gap)
        if (proof := prove(session, question, limits, started)) and len(limits.values):
            ends.bounds, ends.warning = limits.values, proof.warning or ends.warning
    return _as_ranges(ends, *_verdict(ends, settings, splits), bool(proof), time.monotonic() - started)


def _as_ranges(ends: Ends, verdict: str, reason: str, proved: bool, seconds: float) -> Ranges:
    (upper, negated_lower), (greatest, negated_least) = ends.bounds.reshape(2, -1), ends.reached.reshape(2, -1)
    points, at = ends.best_points()
    greatest_at, least_at = at.reshape(2, -1) if points else np.zeros((2, 0), int)
    names = tuple(map(ends.prop.declared.output_name, range(len(upper)))) if ends.prop else ()
    return Ranges(  # adding to 0 leaves no -0.0
        verdict=verdict, reason=reason, lower=0 - negated_lower, upper=0 + upper, hidden=ends.hidden, names=names,
        least=0 - negated_least, greatest=0 + greatest, x=np.array(points), least_at=least_at, greatest_at=greatest_at,
        warning=ends.warning, proved=proved, seconds=seconds, **_counts(ends.searches),
    )  # fmt: skip


def _bound_neurons(session: Session, question: Question, splits: int | None, started: float) -> Ends:
    found = []

    def take(run: Run) -> Result:
        assert isinstance(run, NeuronRun)
        found.append(Ends(run))
        return result_of(run)

    effort = (SPLITS, TIGHTENING_SHARE) if splits is None else (splits, 1.0)
    session.ask(question, take, started, partial(NeuronRun, *effort))
    return found[0]


def _search(session: Session, question: Question, ends: Ends, stop: float, on_progress: Callable[[str], None]) -> None:
    """The open ends share the time until `stop`. A search starts again if it can get more time than it had."""
    gap, outputs = question.settings.gap, len(ends.bounds) // 2
    given = np.zeros(2 * outputs)  # seconds that each end's last search had, or infinity if more would not help

    def questions(asked: list[int]) -> Iterator[Question]:
        chosen = [end for end in ends.open(gap).tolist() if given[end] < np.inf]
        is_first = not given.any()
        for position, end in enumerate(chosen):
            left = stop - time.monotonic()
            share = session.pool.size / (len(chosen) - position)
            seconds = min(max(left * min(share, 1) * (FIRST_ROUND if is_first else 1), LEAST_SECONDS), left)
            if seconds > 1.25 * given[end] and end in ends.open(gap):
                weights = np.where(np.arange(outputs) == end % outputs, 1.0 if end < outputs else -1.0, 0.0)
                given[end], settings = seconds, replace(question.settings, timeout=seconds)
                asked.append(end)
                yield replace(question, settings=settings, objective=weights, purpose="maximize", posed=ends.posed)

    while stop > time.monotonic():
        asked: list[int] = []
        for answered in session.ask_all(questions(asked)):
            if answered.record is None:
                raise answered.outcome
            ends.take(end := asked[answered.position], found := answered.outcome)
            if found.verdict != "timeout":
                given[end] = np.inf
                ends.doubt = found.reason if found.verdict == "unknown" else ends.doubt
                if ends.obstacle and ends.bounds[end] == np.inf:  # every search needs the whole domain
                    return
            on_progress(f"{2 * outputs - len(ends.open(gap)):,} of {2 * outputs:,} ends are known to within {gap:g}")
        if not asked:
            break
    ends.timed_out = bool((given[ends.open(gap)] < np.inf).any())


def _verdict(ends: Ends, settings: Settings, splits: int | None) -> tuple[str, str]:
    left, total = len(ends.open(settings.gap)), len(ends.bounds)
    if ends.is_empty:
        return "empty", "The input region is empty."
    if total and not left:
        return "optimal", f"Each end of each range is known to within {settings.gap:g}."
    state = f"The ranges hold, but {left:,} of their {total:,} ends may be further out than {settings.gap:g}"
    if ends.timed_out:
        advice = "" if settings.timeout else f" Without a timeout, the searches get {SEARCH_SECONDS:g} s."
        return "timeout", f"{state}: the time ran out.{advice}" if total else "The time ran out before any bound."
    if not total:
        return "unknown", ends.doubt
    why = ends.doubt or ("No search was asked for." if splits is not None else "The gap lies within rounding error.")
    return "unknown", f"{state}. {why}"


def _counts(searches: list[Bracket]) -> dict[str, Any]:
    shares: Counter[tuple[str, int]] = Counter()
    for share in (share for search in searches for share in search.workers):
        shares[share.host, share.pid] += share.nodes
    names = "nodes", "search_seconds", "resumed_nodes"
    workers = tuple(WorkerShare(*process, nodes) for process, nodes in shares.items())
    return {name: sum(getattr(search, name) for search in searches) for name in names} | {"workers": workers}

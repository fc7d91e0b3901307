"""Runs under way. A thread writes their metrics into journals on this machine, and never waits for a store."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from distbab.plan.statistics import Statistics
from distbab.problem.deadline import Deadline
from distbab.tracking.entries import finite_metrics, history_metrics
from distbab.tracking.spool import Entry, Journal, Sample

LEAST_SECONDS, MOST_SECONDS = 0.5, 3.0  # between samples
SAMPLES_IN_A_RATE = 6


class SearchMeter:
    def __init__(self, statistics: Statistics, deadline: Deadline, workers: Callable[[], int]) -> None:
        self._statistics, self._deadline, self._workers = statistics, deadline, workers
        self._recent = deque([statistics.latest], SAMPLES_IN_A_RATE)
        self._counts = deque[int](maxlen=3)  # of workers; one whose reply is being read is missed for a moment
        self.logged_seconds = -math.inf

    def read(self, started_at: float) -> list[Sample]:
        """At first the history so far, and then the present. Once the run has stopped, its answer has the last word."""
        statistics, seconds = self._statistics, self._statistics.seconds
        history, latest = statistics.history[:] if self.logged_seconds < 0 else [], statistics.latest
        if not self._deadline.remaining:
            return []
        self._counts.append(self._workers())
        before, values = self._recent[0], {"seconds": seconds, "workers": max(self._counts)}
        if latest.seconds > before.seconds:
            made = max(latest.nodes - max(before.nodes, statistics.resumed_nodes), 0)
            values["nodes_per_second"] = made / (latest.seconds - before.seconds)
        self._recent.append(latest)
        self.logged_seconds = seconds
        history.append(replace(latest, seconds=seconds))
        return history_metrics(history, started_at) + finite_metrics(values, started_at + seconds, latest.nodes)


class GroupMeter:
    def __init__(self) -> None:
        self.answered = 0

    def read(self, _: float) -> list[Sample]:
        return finite_metrics({"answered": self.answered}, time.time(), self.answered)


@dataclass
class LiveRun:
    entry: Entry
    meter: SearchMeter | GroupMeter
    journal: Journal
    sampled_at: float = -math.inf

    def sample(self) -> None:
        self.sampled_at = time.monotonic()
        if samples := self.meter.read(self.entry.started_at):
            self.journal.add(samples)

    @property
    def is_due(self) -> bool:
        """Less often as the run ages, so that one of many hours stays light."""
        pause = min(max((time.time() - self.entry.started_at) / 50, LEAST_SECONDS), MOST_SECONDS)
        return time.monotonic() - self.sampled_at >= pause


class LiveRuns:
    def __init__(self) -> None:
        self._runs: dict[str, LiveRun] = {}
        self._lock = threading.Lock()
        self._is_sampling = False

    def add(self, run: LiveRun) -> None:
        with self._lock:
            run.sample()
            self._runs[run.entry.key] = run
            if not self._is_sampling:
                self._is_sampling = True
                threading.Thread(target=self._sample, name="distbab-metrics", daemon=True).start()

    def get(self, key: str) -> LiveRun | None:
        return self._runs.get(key)

    def take(self, key: str) -> LiveRun | None:
        """Its journal gets one last sample. The caller closes it."""
        with self._lock:
            if run := self._runs.pop(key, None):
                run.sample()
            return run

    def latest_first(self) -> list[LiveRun]:
        with self._lock:
            return list(self._runs.values())[::-1]

    def _sample(self) -> None:
        while True:
            time.sleep(LEAST_SECONDS)
            with self._lock:
                self._is_sampling = bool(self._runs)
                if not self._is_sampling:
                    return
                for run in self._runs.values():
                    if run.is_due:
                        run.sample()

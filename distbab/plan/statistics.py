"""What a run shows of itself: how the bound fell, and who did the work. None of it is needed to resume."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from distbab.pools.pool import Reply, WorkerId
from distbab.search.messages import Subtree

SECONDS_BETWEEN_SAMPLES = 0.05


@dataclass(frozen=True)
class Sample:
    seconds: float
    phase: str
    bound: float  # on all that is asked: the property holds once it is below 0
    open_nodes: int
    nodes: int
    settled: float  # the share of the region that is decided
    detail: str = ""  # how far the phase has got


class Activity(NamedTuple):
    """A stretch of one worker's time."""

    start: float
    end: float
    name: str


class Statistics:
    """Written by the driver's thread. Others may read it at any time."""

    def __init__(self, started: float) -> None:
        self.started = started
        self.worker_nodes: Counter[WorkerId] = Counter()
        self.timeline: dict[WorkerId, list[Activity]] = {}
        self.search_seconds, self.resumed_nodes = 0.0, 0
        self.latest = Sample(0.0, "reading", math.inf, 0, 0, 0.0)
        self.history: list[Sample] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def sample_due(self) -> bool:
        # Sampled less often as time passes, so that a long run's history stays short.
        return self.seconds - self.latest.seconds > max(SECONDS_BETWEEN_SAMPLES, min(self.seconds / 200, 0.5))

    def add(self, sample: Sample) -> None:
        self.latest = sample
        self.history.append(sample)

    def note_reply(self, reply: Reply) -> None:
        """Stretches that nearly touch are joined, for the same reason."""
        earlier, now = self.timeline.setdefault(reply.worker, []), self.seconds
        new = Activity(
            now - reply.seconds, now, "searching" if isinstance(reply.value, Subtree) else "bounding neurons"
        )
        if earlier and earlier[-1].name == new.name and new.start - earlier[-1].end < now / 500:
            new = new._replace(start=earlier.pop().start)
        earlier.append(new)
        self.worker_nodes[reply.worker] += 0

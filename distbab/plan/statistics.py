"""The record of a whole run: the tree, who made it, and how the bound fell."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from distbab.problem.evidence import Record
from distbab.search.tasks import Reply, Report, WorkerId
from distbab.search.tree import Tree

SECONDS_BETWEEN_SAMPLES = 0.05


@dataclass(frozen=True)
class Progress:
    seconds: float
    phase: str
    bound: float  # on all that is asked: the property holds once it is below 0
    open_nodes: int
    nodes: int
    settled: float  # the share of the region that is decided


class Stint(NamedTuple):
    """A stretch of one worker's time."""

    start: float
    end: float
    activity: str


class ProofSink(Protocol):
    def write(self, records: Iterable[Record]) -> None: ...


class Ledger:
    """Written by the driver's thread. Others may read `latest` and `history` at any time.

    While `lock` is held, the tree, the cases' states and the proof agree with each other.
    """

    def __init__(self, max_branches: int | None, started: float) -> None:
        self.tree, self.lock = Tree(), threading.RLock()
        self.proof: ProofSink | None = None
        self.max_branches, self.branches = max_branches, 0
        self.worker_nodes: Counter[WorkerId] = Counter()
        self.stints: dict[WorkerId, list[Stint]] = {}
        self.search_seconds, self.resumed_nodes = 0.0, 0
        self.started = started
        self.latest = Progress(0.0, "reading", math.inf, 0, 0, 0.0)
        self.history: list[Progress] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def branches_left(self) -> int | None:
        return None if self.max_branches is None else max(self.max_branches - self.branches, 0)

    @property
    def sample_due(self) -> bool:
        # Sampled less often as time passes, so that a long run's history stays short.
        return self.seconds - self.latest.seconds > max(SECONDS_BETWEEN_SAMPLES, min(self.seconds / 200, 0.5))

    def note(self, phase: str, bound: float, open_nodes: int, settled: float) -> None:
        self.latest = Progress(self.seconds, phase, bound, open_nodes, self.tree.size, settled)
        self.history.append(self.latest)

    def note_reply(self, reply: Reply) -> None:
        """Stints that nearly touch are joined, for the same reason."""
        stints, now = self.stints.setdefault(reply.worker, []), self.seconds
        stint = Stint(now - reply.seconds, now, "searching" if isinstance(reply.value, Report) else "bounding neurons")
        if stints and stints[-1].activity == stint.activity and stint.start - stints[-1].end < now / 500:
            stint = stint._replace(start=stints.pop().start)
        stints.append(stint)
        self.worker_nodes[reply.worker] += 0

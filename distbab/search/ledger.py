"""The record of a whole run: the tree, who made it, and how the bound fell."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass

from distbab.search.tasks import Report, WorkerId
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


class Ledger:
    """Written by the driver's thread. Others may read `latest` and `history` at any time."""

    def __init__(self, max_branches: int | None, started: float) -> None:
        self.tree = Tree()
        self.branches_left = max_branches
        self.worker_nodes: Counter[WorkerId] = Counter()
        self.search_seconds = 0.0
        self.started = started
        self.latest = Progress(0.0, "reading", math.inf, 0, 0, 0.0)
        self.history: list[Progress] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def sample_due(self) -> bool:
        # Sampled less often as time passes, so that a long run's history stays short.
        return self.seconds - self.latest.seconds > max(SECONDS_BETWEEN_SAMPLES, min(self.seconds / 200, 0.5))

    def note(self, phase: str, bound: float, open_nodes: int, settled: float) -> None:
        self.latest = Progress(self.seconds, phase, bound, open_nodes, self.tree.size, settled)
        self.history.append(self.latest)

    def credit(self, report: Report) -> None:
        self.worker_nodes[report.worker] += report.bounded
        if self.branches_left is not None:
            self.branches_left -= report.branches

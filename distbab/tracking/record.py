"""All that is logged about one finished run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.problem.result import Outcome
from distbab.problem.settings import Settings
from distbab.search.ledger import Progress


@dataclass(frozen=True)
class RunRecord:
    command: str
    network: str  # as the user named it
    prop: str
    settings: Settings
    outcome: Outcome
    started_at: float  # Unix time
    history: list[Progress]
    nodes: np.ndarray  # of `tree.NODE`
    files: dict[str, str]  # further artifacts: name and text

"""All that is logged about one finished run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.plan.statistics import Progress, Stint
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Outcome
from distbab.problem.settings import Settings
from distbab.search.tasks import WorkerId


@dataclass(frozen=True)
class RunRecord:
    network_name: str  # as the user gave it
    property_name: str
    objective: str | None
    settings: Settings
    outcome: Outcome
    started_at: float  # Unix time
    history: list[Progress]
    stints: dict[WorkerId, list[Stint]]
    nodes: np.ndarray  # of `tree.NODE`
    model: Model | None  # None if the time ran out before it was read
    prop: Property | None
    unstable: list[int]  # neurons in each layer
    closed_cases: np.ndarray

"""All that is logged about one run."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from distbab.plan.statistics import Activity, Sample
from distbab.pools.pool import WorkerId
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.result import Outcome
from distbab.problem.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Asked:
    """What is known of a run while it goes on."""

    network_name: str  # as the user gave it
    property_name: str
    objective: str | None
    sense: str = "maximize"  # or "minimize"
    comparison: dict[str, object] = field(default_factory=dict)  # the params of `compare`, if it is that
    settings: Settings
    started_at: float  # Unix time
    key: str
    resumed_key: str | None  # of the run that saved the checkpoint


@dataclass(frozen=True, kw_only=True)
class RunRecord(Asked):
    outcome: Outcome
    history: list[Sample]
    timeline: dict[WorkerId, list[Activity]]
    nodes: np.ndarray  # of `tree.NODE`
    model: Model | None  # None if the time ran out before it was read
    prop: Property | None
    unstable: list[int]  # neurons in each layer
    closed_cases: np.ndarray

    @property
    def dropped(self) -> int:
        """How many nodes a summary has left out of `nodes`."""
        return max(self.outcome.nodes - len(self.nodes), 0)

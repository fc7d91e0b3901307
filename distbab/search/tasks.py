"""What the driver and its workers send each other, and where workers run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distbab.branching.rule import Rule
from distbab.problem.deadline import Deadline
from distbab.relax.cases import Cases
from distbab.relax.core import Core
from distbab.relax.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Job:
    """One search's problem and method. A worker gets it once."""

    core: Core
    cases: Cases
    relaxation: str
    rule: Rule
    splits: str = "neuron"
    solver: str = "native"
    sdp_cuts: bool = True
    budgeted: bool = False  # the paper's procedure: one rule, one relaxation, no short cuts
    attack: bool = False
    seed: int = 0


@dataclass(frozen=True)
class Task:
    """Bound and branch below some open nodes, for a slice of time."""

    id: int
    nodes: Nodes
    seconds: float
    deadline: Deadline
    cutoff: float
    target: float  # points that score this much are worth reporting
    deepest_first: bool = False
    max_branches: int | None = None


@dataclass(frozen=True)
class WorkerId:
    index: int
    host: str
    pid: int


@dataclass(frozen=True)
class Report:
    """Ids here count the task's own nodes first, and then the new ones."""

    task: int
    worker: WorkerId
    records: np.ndarray
    open: Nodes
    undecided_cases: int
    points: np.ndarray
    branches: int
    bounded: int
    seconds: float


@dataclass(frozen=True)
class Lost:
    """A task whose worker died."""

    task: int
    cause: str


class Pool(Protocol):
    """A pool may lose a task, or report on it late or twice. The first report counts."""

    @property
    def size(self) -> int:
        """How many workers are alive."""

    @property
    def vacancies(self) -> int:
        """How many more tasks it can take now."""

    def submit(self, job: Job, task: Task) -> None: ...

    def collect(self, seconds: float) -> list[Report | Lost]:
        """What has come in, waiting up to `seconds` for the first."""

    def close(self) -> None: ...

"""What the driver and its workers send each other, and where workers run."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from distbab.bounds.cases import Cases
from distbab.bounds.core import Core
from distbab.branching.rule import Rule
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.relax.nodes import Nodes

_task_ids = itertools.count()  # unique in the process, as pools outlive searches


@dataclass(frozen=True)
class WorkerId:
    index: int
    host: str
    pid: int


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
    prove: bool = False


@dataclass(frozen=True)
class Task:
    """Bound and branch below some open nodes, for a slice of time."""

    nodes: Nodes
    seconds: float
    deadline: Deadline
    cutoff: float
    target: float  # points that score this much are worth reporting
    deepest_first: bool = False
    max_branches: int | None = None
    most_returned: int | None = None  # of the open nodes; the others come back dormant
    id: int = field(default_factory=_task_ids.__next__)


@dataclass(frozen=True)
class Report:
    """Ids here count the task's own nodes first, and then the new ones."""

    records: np.ndarray
    open: Nodes
    dormant: Nodes  # open too, but stripped
    undecided_cases: int
    points: np.ndarray
    branches: int
    bounded: int
    evidence: Evidence = None


class Service(Protocol):
    """Like a job, for work other than the search. A worker gets it once."""

    def start(self, worker: WorkerId) -> Callable[[Any], Any]:
        """The function that does one errand."""


@dataclass(frozen=True)
class Errand:
    payload: Any
    seconds: float = 0.0  # how long it is expected to take
    id: int = field(default_factory=_task_ids.__next__)


@dataclass(frozen=True)
class Reply:
    task: int
    worker: WorkerId
    seconds: float
    value: Any  # a Report for a Task


@dataclass(frozen=True)
class Lost:
    """A task whose worker died."""

    task: int
    cause: str


class WorkersLost(Exception):
    pass


class Pool(Protocol):
    """A pool may lose a task, or reply late or twice. Workers may come and go."""

    @property
    def size(self) -> int:
        """How many workers are ready."""

    @property
    def vacancies(self) -> int:
        """How many more tasks it can take now."""

    def submit(self, job: Job | Service, task: Task | Errand) -> None: ...

    def collect(self, seconds: float) -> list[Reply | Lost]:
        """What has come in, waiting up to `seconds` for the first. May raise `WorkersLost`."""

    def close(self) -> None: ...

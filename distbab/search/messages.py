"""What a search's driver and its workers send each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.relax.nodes import Nodes
from distbab.search.revival import Paths


@dataclass(frozen=True)
class Slice:
    """Bound and branch below some open nodes, for a slice of time."""

    nodes: Nodes
    seconds: float
    deadline: Deadline
    cutoff: float
    target: float  # points that score this much are worth reporting
    deepest_first: bool = False
    max_branches: int | None = None
    most_returned: int | None = None  # of the open nodes; the others come back dormant
    most_records: int | None = None  # beyond which the closed subtrees come back summarised
    paths: Paths | None = None  # to further nodes of the slice, which count after `nodes`


@dataclass(frozen=True)
class Subtree:
    """What a slice has made. Ids here count the slice's own nodes first, and then the new ones."""

    records: np.ndarray
    open: Nodes
    dormant: Nodes  # open too, but stripped
    undecided_cases: int
    points: np.ndarray
    branches: int
    bounded: int
    evidence: Evidence = None
    dropped: int = 0  # nodes that a summary has left out of `records`

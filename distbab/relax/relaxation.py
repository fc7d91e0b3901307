"""What every relaxation is given, and what it says about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from distbab.bounds.cases import Cases
from distbab.bounds.core import Core
from distbab.bounds.twins import Twins
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence
from distbab.relax.nodes import Bounded, Nodes


@dataclass(frozen=True, eq=False)
class Formulation:
    """The problem of one search, and the options that its relaxation may read."""

    core: Core
    cases: Cases
    branches_on: str = "neuron"  # or "input", or "range" for inputs and activations
    solver: str = "native"
    sdp_cuts: bool = True
    budgeted: bool = False  # the paper's procedure: one rule, one relaxation, no short cuts
    twins: Twins | None = None  # if the core is of several networks

    @property
    def boxed(self) -> int:
        """How many variables a node has its own bounds on. For splits of ReLUs alone, phases suffice."""
        core = self.core
        return {"neuron": core.size if core.nonlinear else 0, "input": core.inputs, "range": core.size}[
            self.branches_on
        ]


class Relaxation(ABC):
    """Each worker makes its own."""

    label = "lp"  # in the node table
    least_batch = 1  # fewer nodes at a time would waste it
    exact = False  # it gives the true maximum of a node with no free neuron
    looks_ahead = False  # estimates for a split's children cost little beside a node
    uses_wedges = False
    rebounds_neurons = False  # at every node, so that tighter bounds at the root are of no use
    ties_twins = False  # it bounds the differences between two networks' neurons
    clips_boxes = False  # it drops points that are only known to be below the cutoff
    splits_coordinates = False  # the paper's coordinate rule suits its boxes
    defers_to_highs = True  # on nodes where it stalls, or that a rule declines

    def __init__(self, formulation: Formulation) -> None:
        self.core, self.cases = formulation.core, formulation.cases
        self.branches_on, self.outline = formulation.branches_on, self.core.outline()

    @classmethod
    def roots(cls, formulation: Formulation, most_splits: int) -> Nodes:
        """One for each case, with bounds of its own on the variables whose ranges are split."""
        core = formulation.core
        return Nodes.roots(core, 1 << np.arange(len(formulation.cases)), formulation.boxed, 0, most_splits)

    @abstractmethod
    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        """Bound each node's value. It may stop at any bound below `cutoff`.

        It may change `nodes` in place: improve `warm`, fix phases that are implied, and drop the
        cases and the parts of the box whose value is below `cutoff`. With a cutoff of 0, `evidence`
        gets the reasons for all that it closes or drops.
        """

"""The default rule: split where the relaxation's worst-case error is largest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.bounds.dual import worst_case_terms
from distbab.branching.paper_sdp import Coordinate
from distbab.branching.rule import Rule, Splits, View, best_by_look_ahead, best_neurons, split_best

# Input splits stop here, as they only approach a kink that the optimum lies on.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class WorstCase(Rule):
    """The neuron with the least `relu(c) u l / (u - l)`, or the input most to blame for these terms.

    Where looking ahead is cheap, it takes the best of the top few `candidates`. With input splits
    under the SDP it is the paper's coordinate rule.
    """

    candidates: int = 3
    most_splits: int = 4
    branches_on: str = "any"

    def choose(self, view: View) -> Splits:
        core, nodes, bounded = view.core, view.nodes, view.bounded
        if bounded.input_terms is not None:
            floor = NEGLIGIBLE * core.widths[core.size :].min(initial=np.inf)
            return split_best(nodes.lower, nodes.upper, bounded.input_terms - floor)
        if nodes.lower.shape[1] and view.relaxation.splits_coordinates:
            return Coordinate().choose(view)
        terms = worst_case_terms(core, view.coefficient, nodes.phase)
        if not view.relaxation.looks_ahead or view.budgeted or self.candidates == 1:
            return best_neurons(view, terms)
        # Lanes that would be idle try more candidates, and hold several levels of children.
        candidates = best_neurons(view, terms, max(self.candidates, view.room)).variable
        # The better child is the better guide: one pass says little about the other.
        return best_by_look_ahead(view, candidates, np.minimum, min(view.room.bit_length(), self.most_splits))


def widest_triangle(view: View) -> Splits:
    """The last resort for a declined node: any free neuron, so that the search ends."""
    return best_neurons(view, np.broadcast_to(view.core.chord[1] + 1e-300, view.nodes.phase.shape))

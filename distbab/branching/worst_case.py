"""The default rule: split where the relaxation's worst-case error is largest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.branching.rule import Cuts, View, best_neurons, halve_best
from distbab.relax.dual import worst_case_terms
from distbab.relax.nodes import NO_SPLIT

# Input splits stop here, as they only approach a kink that the optimum lies on.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class WorstCase:
    """The neuron with the least `relu(c) u l / (u - l)`, or the input most to blame for these terms.

    Where the relaxation can look ahead, it takes the best of the top few `candidates`.
    """

    candidates: int = 6
    cuts: int = 1

    def choose(self, view: View) -> Cuts:
        core, nodes, bounded = view.core, view.nodes, view.bounded
        if bounded.input_terms is not None:
            floor = NEGLIGIBLE * core.widths[core.size :].min(initial=np.inf)
            return halve_best(nodes.lower, nodes.upper, bounded.input_terms - floor)
        assert bounded.coefficient is not None
        terms = worst_case_terms(core, bounded.coefficient, nodes.phase)
        if view.look_ahead is None or self.candidates == 1:
            return best_neurons(view, terms, self.cuts)
        return best_by_look_ahead(view, best_neurons(view, terms, self.candidates).variable)


def best_by_look_ahead(view: View, candidates: np.ndarray) -> Cuts:
    """Of each node's candidate neurons, the one with the lowest estimate for either child.

    The better child's estimate is measured to be the better guide: the other needs more steps.
    """
    assert view.look_ahead
    node, rank = np.nonzero(candidates != NO_SPLIT)
    children = view.look_ahead(view.nodes.take(node), candidates[node, rank] - view.core.inputs)
    estimates = np.full(candidates.shape, np.inf)
    estimates[node, rank] = np.nan_to_num(children.min(0), nan=np.inf)
    chosen = np.take_along_axis(candidates, estimates.argmin(1)[:, None], 1)
    return Cuts(chosen, np.zeros(chosen.shape))


def widest_triangle(view: View) -> Cuts:
    """The last resort for a declined node: any free neuron, so that the search ends."""
    return best_neurons(view, np.broadcast_to(view.core.chord[1] + 1e-300, view.nodes.phase.shape))

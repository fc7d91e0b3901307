"""The default rule: split where the relaxation's worst-case error is largest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.bounds.dual import worst_case_terms
from distbab.branching.conjunctions import are_futile
from distbab.branching.paper_sdp import Coordinate
from distbab.branching.rule import Rule, Splits, View, best_by_look_ahead, best_neurons, split_best

# Input splits stop here, as they only approach a kink that the optimum lies on.
NEGLIGIBLE = 1e-9
TIE_BREAK = 1e-3


@dataclass(frozen=True)
class WorstCase(Rule):
    """The neuron whose relaxation can add most to the bound, or the input most to blame for these terms.

    For a ReLU that is the least `relu(c) u l / (u - l)`. Where looking ahead is cheap, it takes the best of the
    top few `candidates`. With input splits under the SDP it is the paper's coordinate rule.
    """

    candidates: int = 3
    most_splits: int = 4
    branches_on: str = "any"

    def choose(self, view: View) -> Splits:
        if view.bounded.input_terms is not None:
            return _most_blamed_input(view, view.bounded.input_terms)
        if view.relaxation.splits_coordinates and view.relaxation.branches_on != "neuron":
            return Coordinate().choose(view)
        terms, points = worst_cases(view, view.coefficient)
        if points is not None and (futile := are_futile(view, terms)).any():
            terms[futile], points[futile] = (part[futile] for part in _widest_gaps(view))
        if not view.relaxation.looks_ahead or view.budgeted or self.candidates == 1:
            return best_neurons(view, terms, 1, points)
        # Lanes that would be idle try more candidates, and hold several levels of children.
        candidates = best_neurons(view, terms, max(self.candidates, view.room), points)
        # The better child is the better guide: one pass says little about the other.
        return best_by_look_ahead(view, candidates, np.minimum, min(view.room.bit_length(), self.most_splits))


def _most_blamed_input(view: View, input_terms: np.ndarray) -> Splits:
    core, nodes = view.core, view.nodes
    floor = 0 if core.nonlinear else NEGLIGIBLE * core.widths[core.size :].min(initial=np.inf)
    terms = input_terms - floor
    if (futile := are_futile(view, terms)).any():
        terms = np.where(futile[:, None] & (terms > 0), nodes.upper - nodes.lower, terms)
    return split_best(nodes.lower, nodes.upper, terms)


def worst_cases(view: View, coefficient: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Shape (nodes, neurons): the largest gap between `c f` and its concave envelope, and where it lies."""
    core, nodes = view.core, view.nodes
    of_relus = worst_case_terms(core, coefficient, nodes.phase)
    if not core.envelopes:
        return of_relus, None
    terms, points = core.envelopes.worst_cases(view.relaxation.outline, nodes.lower, nodes.upper, coefficient)
    points[:, core.products - core.inputs] = np.nan
    # A product's term counts alike for its factors, so the tie goes to the one that has been narrowed least.
    with np.errstate(all="ignore"):
        left = (nodes.upper - nodes.lower) / (core.upper - core.lower)[: core.size]
    terms *= 1 - TIE_BREAK * (1 - np.nan_to_num(left[:, core.inputs :], nan=1.0).clip(0, 1))
    return np.nan_to_num(terms + of_relus), points


def _widest_gaps(view: View) -> tuple[np.ndarray, np.ndarray]:
    """As `worst_cases`, for a weight of 1 or of -1 on every neuron."""
    (over, at), (under, below) = (worst_cases(view, np.full(view.nodes.phase.shape, sign)) for sign in (1.0, -1.0))
    assert at is not None and below is not None
    return np.maximum(over, under), np.where(over >= under, at, below)


def last_resort(view: View) -> Splits:
    """For a declined node: the largest term, or else any free ReLU, or else the widest gap. So the search ends."""
    shape = view.nodes.phase.shape
    triangle = best_neurons(view, np.broadcast_to(view.core.chord[1] + 1e-300, shape))
    if not view.core.nonlinear:
        return triangle
    terms, points = worst_cases(view, view.coefficient)
    by_weight = best_neurons(view, terms, 1, points)
    terms, points = worst_cases(view, np.ones(shape))
    return by_weight.or_else(triangle).or_else(best_neurons(view, terms, 1, points))

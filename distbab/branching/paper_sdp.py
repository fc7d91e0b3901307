"""The paper's SDP rules: split one range into equal parts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab import theory
from distbab.bounds.nonlinear import PRODUCT, RELU
from distbab.branching.rule import Rule, Splits, View, split_best

# Halving leaves max(|l|, |u|) as it is in one child, so the bare rule can pick one range for ever.
# A range is therefore passed over while another, relative to the root, is this many times wider.
GUARD = 4.0
NARROWEST = 1e-7  # relative to the root


@dataclass(frozen=True)
class Coordinate(Rule):
    """The input with the largest `max(|l|, |u|)`, in the user's coordinates."""

    most_splits: int = 1
    branches_on: str = "input"  # "range" takes in the activations too: the multi-layer form

    def score(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return theory.sdp_scores(lower, upper)

    def choose(self, view: View) -> Splits:
        core, n = view.core, view.core.inputs
        count = n if self.branches_on == "input" else core.size
        lower, upper = (side[:, :count] for side in view.nodes.ranges(core))
        # A ReLU's range is that of its output. A product's cannot be split, and any other neuron's is that of `z`.
        floor = np.where(core.kind[:count] == RELU, 0, -np.inf)
        lower, upper = np.maximum(lower, floor), np.maximum(upper, floor)
        at_root = core.upper[:count] - np.maximum(core.lower[:count], floor)
        share = (upper - lower) / np.where((core.kind[:count] != PRODUCT) & (at_root > 0), at_root, np.inf)
        offset, scale = np.pad(core.middle, (0, count - n)), np.pad(core.radius, (0, count - n), constant_values=1)
        allowed = (GUARD * share > share.max(1, keepdims=True, initial=0)) & (share > NARROWEST)
        return split_best(
            lower, upper, self.score(offset + scale * lower, offset + scale * upper) * allowed, self.most_splits
        )


@dataclass(frozen=True)
class RankOneGap(Coordinate):
    """The widest side, whose parts lower the bound on the rank-1 gap the most."""

    def score(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return upper - lower

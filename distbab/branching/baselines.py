"""Other people's rules, to compare with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from distbab.bounds.core import Core
from distbab.branching.rule import Rule, Splits, View, best_by_look_ahead, best_neurons
from distbab.problem.network import Network


@dataclass(frozen=True)
class Random(Rule):
    def choose(self, view: View) -> Splits:
        return best_neurons(view, 1 - view.random.random(view.nodes.phase.shape))


@dataclass(frozen=True, eq=False)
class BaBSR(Rule):
    """Bunel et al. (JMLR 21, 2020): what a split would change in the bound's constant term."""

    bias: np.ndarray | None = None  # of each neuron in its own layer, before the fold

    def prepared(self, network: Network, core: Core, centre: np.ndarray) -> Self:
        biases = np.concatenate([np.zeros(network.input_size), *(layer.bias for layer in network.layers)])
        return replace(self, bias=biases[core.origin[core.inputs :]])

    def scores(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The main score, and the triangle's intercept alone, which is the back-up."""
        c, (slope, intercept) = view.coefficient, view.core.chord
        triangle = np.maximum(c, 0) * intercept
        return np.abs(np.maximum(c * self.bias * (1 - slope), -c * self.bias * slope) - triangle), triangle

    def choose(self, view: View) -> Splits:
        return best_neurons(view, self.scores(view)[0])


@dataclass(frozen=True, eq=False)
class Fsb(BaBSR):
    """De Palma et al. (2021): try each layer's best neuron by both scores, and keep the best worse child.

    With `k`, it is the form in beta-CROWN: the top `k` by each score over the whole network.
    """

    k: int | None = None

    def choose(self, view: View) -> Splits:
        neurons = np.arange(view.core.inputs, view.core.size)
        layers = [(first <= neurons) & (neurons < end) for first, end in pairwise(view.core.starts)]
        groups = layers if layers and not self.k else [np.ones(len(neurons), bool)]
        best = [best_neurons(view, score * group, self.k or 1) for score in self.scores(view) for group in groups]
        return best_by_look_ahead(view, Splits(*map(np.hstack, zip(*best, strict=True))), np.maximum)

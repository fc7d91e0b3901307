"""The paper's LP rules, as it states them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distbab import theory
from distbab.bounds.core import Core
from distbab.branching.rule import Rule, Splits, View, best_neurons
from distbab.problem.network import Network


@dataclass(frozen=True)
class Simplified(Rule):
    """The least `relu(c) u l / (u - l)`. With `most_splits` = n, the 2^n-part split on the n least."""

    most_splits: int = 1

    def choose(self, view: View) -> Splits:
        return best_neurons(view, -theory.lp_scores(view.coefficient, *view.neuron_bounds), self.most_splits)


@dataclass(frozen=True)
class Exact(Rule):
    """The theorem's own score. It is 0 wherever the bounds are tight, so the simplified one breaks ties."""

    def choose(self, view: View) -> Splits:
        core, c = view.core, view.coefficient
        widths = np.concatenate([np.full(core.inputs, 2.0), core.upper[core.inputs :]])
        reach = core.matrix._replace(values=np.abs(core.matrix.values)).times(widths)[core.inputs : core.size]
        exact = np.where(view.nodes.phase == 0, theory.lp_scores(c, *view.neuron_bounds, reach), 0)
        is_least = exact == exact.min(1, keepdims=True, initial=0)
        return best_neurons(view, -theory.lp_scores(c, *view.neuron_bounds) * is_least)


@dataclass(frozen=True, eq=False)
class Surrogate(Rule):
    """Algorithm 1: in each layer `c` is +1 on the runner-up and -1 on the largest nominal activation.

    That scores at most one neuron of a layer. Once these are all stable or split, the simplified
    score takes over, with `c` from the relaxation.
    """

    c: np.ndarray | None = None

    def prepared(self, network: Network, core: Core, centre: np.ndarray) -> Surrogate:
        nominal = network.variables(centre)
        c = np.zeros(len(nominal))
        for first, end in pairwise(network.layer_starts):
            if end - first > 1:
                c[first + np.argsort(-nominal[first:end], kind="stable")[:2]] = -1, 1
        return replace(self, c=c[core.origin[core.inputs :]])

    def choose(self, view: View) -> Splits:
        assert self.c is not None
        scores = np.broadcast_to(-theory.lp_scores(self.c, *view.neuron_bounds), view.nodes.phase.shape)
        return best_neurons(view, scores).or_else(Simplified().choose(view))

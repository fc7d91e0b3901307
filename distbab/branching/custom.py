"""A user's rule: a function that scores neurons."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distbab.branching.rule import Rule, Splits, View, best_neurons
from distbab.problem.errors import InputError


@dataclass(frozen=True)
class Neurons:
    """The unstable ReLUs at a batch of open nodes. Each array has shape (nodes, neurons)."""

    coefficient: np.ndarray  # the weight that the node's bound puts on the neuron's output
    lower: np.ndarray  # bounds on its input, with lower < 0 < upper
    upper: np.ndarray
    layer: np.ndarray  # counted from 0, over the layers that have unstable neurons


@dataclass(frozen=True)
class ScoreRule(Rule):
    score: Callable[[Neurons], np.ndarray]

    def choose(self, view: View) -> Splits:
        core, relus = view.core, np.flatnonzero(view.core.is_relu)
        layer = np.searchsorted(core.starts, np.arange(core.inputs, core.size), side="right") - 1
        shape, everyone = (view.nodes.size, len(relus)), np.zeros(view.nodes.phase.shape)
        arrays = (np.broadcast_to(array[..., relus], shape) for array in (view.coefficient, *view.neuron_bounds, layer))
        scores = np.asarray(self.score(Neurons(*arrays)), np.float64)
        if scores.shape != shape:
            raise InputError(f"the rule returned scores of shape {scores.shape}, but must return {shape}")
        everyone[:, relus] = scores
        return best_neurons(view, everyone)

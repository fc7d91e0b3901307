"""What a branching rule is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from distbab.relax.core import Core
from distbab.relax.nodes import NO_SPLIT, Bounded, Nodes


@dataclass(frozen=True)
class View:
    """A batch of open nodes, just bounded."""

    core: Core
    nodes: Nodes
    bounded: Bounded
    cutoff: float
    random: np.random.Generator
    # From nodes and a neuron of each to estimates for both children, of shape (2, nodes).
    look_ahead: Callable[[Nodes, np.ndarray], np.ndarray] | None = None


class Cuts(NamedTuple):
    """Shape (nodes, cuts). A node whose first variable is NO_SPLIT is declined."""

    variable: np.ndarray
    point: np.ndarray


class Rule(Protocol):
    @property
    def cuts(self) -> int:
        """The most cuts that one branching step makes."""

    def choose(self, view: View) -> Cuts:
        """Cut each node at points strictly inside its ranges, or decline it."""


def best_neurons(view: View, scores: np.ndarray, count: int = 1) -> Cuts:
    """Split the `count` free neurons with the highest positive scores."""
    scores = np.where((view.nodes.phase == 0) & (scores > 0), scores, 0)
    neurons = highest(scores, count)
    variable = np.full((len(scores), count), NO_SPLIT)
    variable[:, : neurons.shape[1]] = np.where(
        np.take_along_axis(scores, neurons, 1) > 0, view.core.inputs + neurons, NO_SPLIT
    )
    return Cuts(variable, np.zeros(variable.shape))


def halve_best(lower: np.ndarray, upper: np.ndarray, scores: np.ndarray) -> Cuts:
    """Halve the range with the highest positive score, among the first variables."""
    if not scores.shape[1]:
        return Cuts(np.full((len(scores), 1), NO_SPLIT), np.zeros((len(scores), 1)))
    middle = (lower + upper) / 2
    scores = np.where((lower < middle) & (middle < upper) & (scores > 0), scores, 0)
    best = highest(scores, 1)
    declined = np.take_along_axis(scores, best, 1) == 0
    return Cuts(np.where(declined, NO_SPLIT, best), np.take_along_axis(middle, best, 1))


def highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest scores, best first."""
    scores, rows = scores.astype(np.result_type(scores, np.float32)), np.arange(len(scores))
    found = np.empty((len(scores), min(count, scores.shape[1])), np.int64)
    for rank in range(found.shape[1]):
        found[:, rank] = scores.argmax(1)
        scores[rows, found[:, rank]] = -np.inf
    return found

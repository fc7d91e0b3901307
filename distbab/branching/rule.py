"""What a branching rule is given, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distbab.bounds.core import Core
from distbab.problem.network import Network
from distbab.relax.nodes import NO_SPLIT, Bounded, Nodes
from distbab.relax.relaxation import Relaxation


@dataclass(frozen=True)
class View:
    """A batch of open nodes, just bounded."""

    core: Core
    nodes: Nodes
    bounded: Bounded
    relaxation: Relaxation  # the one that bounded them
    budgeted: bool  # under `--max-branches`
    random: np.random.Generator
    # From nodes, and a variable and a point for each, to estimates for both children, of shape (2, nodes).
    look_ahead: Callable[[Nodes, np.ndarray, np.ndarray], np.ndarray]
    room: int = 1  # how many times over the lanes could hold the children of the worker's open nodes
    cutoff: float = 0.0  # a node is closed once its bound is below this

    @property
    def coefficient(self) -> np.ndarray:
        assert self.bounded.coefficient is not None
        return np.nan_to_num(self.bounded.coefficient)

    @property
    def neuron_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the ReLUs. The other neurons stand in with [-1, 1], and their scores are not used."""
        core = self.core
        lower, upper = core.lower[core.inputs :], core.upper[core.inputs :]
        return np.where(core.is_relu, lower, -1), np.where(core.is_relu, upper, 1)


class Splits(NamedTuple):
    """Shape (nodes, splits). A node whose first variable is NO_SPLIT is declined."""

    variable: np.ndarray
    point: np.ndarray

    @staticmethod
    def declined(nodes: int, splits: int) -> Splits:
        return Splits(np.full((nodes, splits), NO_SPLIT), np.zeros((nodes, splits)))

    def or_else(self, other: Splits) -> Splits:
        """With the other's split wherever this has none."""
        is_own = self.variable != NO_SPLIT
        return Splits(np.where(is_own, self.variable, other.variable), np.where(is_own, self.point, other.point))


class Rule(ABC):
    most_splits: int = 1  # the most that one branching step makes
    branches_on: str = "neuron"  # or "input", "range" (inputs and activations), or "any"

    def prepared(self, network: Network, core: Core, centre: np.ndarray) -> Rule:
        """The rule with whatever it needs to know of the unfolded network and the box's centre."""
        return self

    @abstractmethod
    def choose(self, view: View) -> Splits:
        """Split each node at points strictly inside its ranges, or decline it."""


def best_neurons(view: View, scores: np.ndarray, count: int = 1, points: np.ndarray | None = None) -> Splits:
    """Split the `count` free ReLUs with the highest positive scores, or any neurons whose `points` are not NaN."""
    allowed = view.core.is_relu if points is None else ~np.isnan(points)
    scores = np.where((view.nodes.phase == 0) & allowed & (scores > 0), scores, 0)
    neurons = highest(scores, count)
    splits, is_split = Splits.declined(len(scores), count), np.take_along_axis(scores, neurons, 1) > 0
    splits.variable[:, : neurons.shape[1]] = np.where(is_split, view.core.inputs + neurons, NO_SPLIT)
    if points is not None:
        splits.point[:, : neurons.shape[1]] = np.where(is_split, np.take_along_axis(points, neurons, 1), 0)
    return splits


def best_by_look_ahead(view: View, candidates: Splits, judge: np.ufunc, count: int = 1) -> Splits:
    """Of each node's candidate splits, the `count` with the lowest `judge` of its children's estimates."""
    at = np.nonzero(candidates.variable != NO_SPLIT)
    children = view.look_ahead(view.nodes.take(at[0]), candidates.variable[at], candidates.point[at])
    estimates = np.full(candidates.point.shape, np.inf)
    estimates[at] = np.nan_to_num(judge(*children), nan=np.finfo(float).max)
    best = np.argsort(estimates, kind="stable")[:, :count]
    return Splits(*(np.take_along_axis(part, best, 1) for part in candidates))


def split_best(lower: np.ndarray, upper: np.ndarray, scores: np.ndarray, splits: int = 1) -> Splits:
    """Split the range with the highest positive score, among the first variables, into equal parts."""
    if not scores.shape[1]:
        return Splits.declined(len(scores), splits)
    has_room = upper - lower > 4 * (splits + 1) * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    scores = np.where(has_room & (scores > 0), scores, 0)
    best = highest(scores, 1)
    low, high, score = (np.take_along_axis(array, best, 1) for array in (lower, upper, scores))
    points = low + (high - low) * np.arange(1, splits + 1) / (splits + 1)
    return Splits(np.where(score > 0, best, NO_SPLIT).repeat(splits, 1), points)


def highest(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest scores, best first."""
    scores, rows = scores.astype(np.result_type(scores, np.float32)), np.arange(len(scores))
    found = np.empty((len(scores), min(count, scores.shape[1])), np.int64)
    for rank in range(found.shape[1]):
        found[:, rank] = scores.argmax(1)
        scores[rows, found[:, rank]] = -np.inf
    return found

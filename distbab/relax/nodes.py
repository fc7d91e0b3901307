"""Nodes of the search, in batches, and what a relaxation says about them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distbab.bounds.core import Core
from distbab.bounds.nonlinear import PRODUCT, RELU

NO_SPLIT = -1


class Nodes(NamedTuple):
    """One item, or one row, of each array for each node."""

    id: np.ndarray
    cases: np.ndarray  # bits: the cases that are still open here
    bound: np.ndarray
    share: np.ndarray  # of the whole search, halved by each split
    depth: np.ndarray
    stalls: np.ndarray  # splits in a row that have hardly lowered the bound
    phase: np.ndarray  # (nodes, neurons) int8: 1 where a ReLU's z >= 0, -1 where it is <= 0, or else 0
    lower: np.ndarray  # (nodes, boxed): own bounds on the first variables, if those can be split
    upper: np.ndarray
    warm: np.ndarray  # (nodes, `Core.parameters` or 0) float32: NaN until set, 0 after a neuron's split
    split_variable: np.ndarray  # (nodes, splits): the splits to make next, then NO_SPLIT
    split_point: np.ndarray

    @staticmethod
    def roots(core: Core, cases: np.ndarray, boxed: int, warm: int, splits: int) -> Nodes:
        count = len(cases)
        return Nodes(
            id=np.arange(count),
            cases=cases,
            bound=np.full(count, np.inf),
            share=np.full(count, 1 / count),
            depth=np.zeros(count, np.int32),
            stalls=np.zeros(count, np.int32),
            phase=np.zeros((count, core.neurons), np.int8),
            lower=np.tile(core.lower[:boxed], (count, 1)),
            upper=np.tile(core.upper[:boxed], (count, 1)),
            warm=np.full((count, warm), np.nan, np.float32),
            split_variable=np.full((count, splits), NO_SPLIT, np.int32),
            split_point=np.zeros((count, splits)),
        )

    @staticmethod
    def join(parts: Sequence[Nodes]) -> Nodes:
        return Nodes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.id)

    @property
    def has_split(self) -> np.ndarray:
        return np.asarray(self.split_variable[:, 0] != NO_SPLIT)

    def take(self, index: np.ndarray) -> Nodes:
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Nodes(*(array.take(index, axis=0) for array in self))

    def stripped(self) -> Nodes:
        """Without the rows that make a node large, which its path in the tree can replace."""
        return Nodes(*(array[:, :0] if array.ndim > 1 else array for array in self))

    def ranges(self, core: Core) -> tuple[np.ndarray, np.ndarray]:
        """Shape (nodes, core size): each node's bounds on `t` and on `z`."""
        lower, upper = np.tile(core.lower, (self.size, 1)), np.tile(core.upper, (self.size, 1))
        lower[:, : self.lower.shape[1]], upper[:, : self.upper.shape[1]] = self.lower, self.upper
        for limits, sign in (lower[:, core.inputs :], 1), (upper[:, core.inputs :], -1):
            limits[(self.phase == sign) & (sign * limits < 0)] = 0
        return lower, upper

    def restrict(self, rows: np.ndarray, variable: np.ndarray, point: np.ndarray, side: np.ndarray, core: Core) -> None:
        """Restrict each of these nodes to `side * (variable - point) >= 0`. At a step, the side above is strict."""
        point = np.where(core.is_step[variable] & (side > 0), np.nextafter(point, np.inf), point)
        boxed = variable < self.lower.shape[1]
        at = rows[boxed], variable[boxed]
        inside = point[boxed].clip(self.lower[at], self.upper[at])
        self.lower[at] = np.where(side[boxed] > 0, inside, self.lower[at])
        self.upper[at] = np.where(side[boxed] < 0, inside, self.upper[at])
        fixing = (core.kind[variable] == RELU) & (side * point >= 0)
        at = rows[fixing], variable[fixing] - core.inputs
        self.phase[at] = side[fixing]
        if self.warm.shape[1]:
            self.warm[at] = 0

    def plan(self, variable: np.ndarray, point: np.ndarray) -> None:
        """Set the splits to make next, of which there may be fewer than a node has room for."""
        count = point.shape[1]
        self.split_variable[:] = NO_SPLIT
        self.split_variable[:, :count], self.split_point[:, :count] = variable, point

    def children(self, core: Core) -> Nodes:
        """Make each node's first split: all the sides below it, then all those above.

        The ids are left as the parents'. Splits that remain go to the children that they pass through.
        """
        kids = self.take(np.tile(np.arange(self.size), 2))
        variable, point = kids.split_variable[:, 0].copy(), kids.split_point[:, 0].copy()
        side = np.repeat([-1, 1], self.size)
        kids.restrict(np.arange(kids.size), variable, point, side, core)
        missed = (kids.split_variable == variable[:, None]) & (side[:, None] * (kids.split_point - point[:, None]) <= 0)
        kids.split_variable[missed] = NO_SPLIT
        if kids.split_variable.shape[1] > 1:
            order = np.argsort(kids.split_variable == NO_SPLIT, axis=1, kind="stable")
            for splits in kids.split_variable, kids.split_point:
                splits[:] = np.take_along_axis(splits, order, 1)
        return kids._replace(share=kids.share / 2, depth=kids.depth + 1)


def neuron_claims(
    core: Core, nodes: Nodes, lower: np.ndarray, upper: np.ndarray, signs_suffice: bool
) -> dict[str, np.ndarray]:
    """For a proof: what the nodes were, and each neuron bound that has been tightened since."""
    lower_before, upper_before = nodes.ranges(core)
    tighter = np.stack([upper < upper_before, lower > lower_before])
    tighter &= core.kind != PRODUCT  # a checker takes these from the factors
    bounds = np.stack([upper, -lower])
    if signs_suffice:
        tighter &= np.stack([(lower < 0) | (upper <= 0), upper > 0])
        bounds = bounds.clip(0)
    side, owner, variable = np.nonzero(tighter)
    return {
        "node": nodes.id, "lower": nodes.lower, "upper": nodes.upper, "phase": nodes.phase,
        "owner": owner.astype(np.int32), "variable": variable.astype(np.int32),
        "sign": (1 - 2 * side).astype(np.int8), "bound": bounds[tighter],
    }  # fmt: skip


class Bounded(NamedTuple):
    bound: np.ndarray  # (nodes,) holds despite rounding; NaN says nothing
    points: np.ndarray  # (any number, inputs): relaxed optima, worth trying on the network
    point_case: np.ndarray
    # (nodes, neurons): c, the weight that the bound puts on each neuron's output.
    coefficient: np.ndarray | None = None
    # (nodes, inputs): the triangles' worst-case terms, shared among the inputs that move them.
    input_terms: np.ndarray | None = None
    by_sdp: np.ndarray | None = None  # marks the nodes that an LP relaxation passed on
    is_at_leaf: bool = False  # whether the points are exact optima of nodes that it has split by itself

    def take(self, index: np.ndarray) -> Bounded:
        coefficient, terms = (None if part is None else part[index] for part in (self.coefficient, self.input_terms))
        return Bounded(self.bound[index], self.points, self.point_case, coefficient, terms)

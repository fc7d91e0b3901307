"""The bound that any multipliers give on the triangle LP. It is how a solver's answer is checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.cases import GOAL, UNUSED
from distbab.bounds.core import Core
from distbab.bounds.rounding import TINY
from distbab.problem.evidence import Record, record


def lagrangian_bound(
    core: Core, lower: np.ndarray, upper: np.ndarray, lam: np.ndarray, gamma: np.ndarray
) -> tuple[float, np.ndarray]:
    """An upper bound on `gamma . g` over a node, and `c`, the weights that are left on `(t, y)`.

    With `w = (lam, gamma)` and `c = M' w` it is

        w . b + |w| . slack + max(c_t . t) + sum_j max(c_j relu(z_j) - lam_j z_j).

    `lower` and `upper` have shape (size,), `lam` (neurons,) and `gamma` (constraints,).
    """
    n = core.inputs
    weights = np.zeros(core.matrix.height)
    weights[n : core.size + core.constraints] = np.concatenate([lam, gamma])
    c = core.matrix.transposed_times(weights, core.size)
    corners = np.stack([lower[n:], upper[n:], np.clip(0, lower[n:], upper[n:])])
    neurons = (c[n:] * np.maximum(corners, 0) - lam * corners).max(0)
    inputs = np.maximum(c[:n] * lower[:n], c[:n] * upper[:n])
    bound = float(weights @ core.bias + np.abs(weights) @ core.slack + inputs.sum() + neurons.sum() + TINY)
    return bound if np.isfinite(bound) else np.inf, c  # an overflow shows nothing


class CaseBound(NamedTuple):
    bound: float
    c: np.ndarray
    lam: np.ndarray
    gamma: np.ndarray

    def as_leaf(self, node: int, case: int) -> Record:
        return record("leaves", node=[node], case=[case], lam=self.lam[None], gamma=self.gamma[None])


def case_bound(
    core: Core, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, lam: np.ndarray, gamma: np.ndarray
) -> CaseBound:
    """`lagrangian_bound` as a bound on a case's value, for multipliers of any scale and sign."""
    gamma = np.where(roles == UNUSED, 0, gamma.clip(0))
    goal_weight = gamma[roles == GOAL].sum()
    with np.errstate(all="ignore"):
        has_goal = 0 < goal_weight < np.inf
        lam, gamma = (lam / goal_weight, gamma / goal_weight) if has_goal else (lam, np.where(roles == GOAL, 0, gamma))
        bound, c = lagrangian_bound(core, lower, upper, lam, gamma)
    if not has_goal or np.isnan(bound):  # with no weight on a goal, a negative bound shows that the node is empty
        bound = -np.inf if bound < 0 else np.inf
    return CaseBound(bound, c, lam, gamma)

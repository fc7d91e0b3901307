"""The bound that any multipliers give on a node's LP. It is how a solver's answer is checked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.ball_peaks import peak_of
from distbab.bounds.cases import GOAL, UNUSED
from distbab.bounds.core import Core
from distbab.bounds.nonlinear import CURVE, RELU
from distbab.bounds.outline import Outline
from distbab.bounds.rounding import TINY
from distbab.problem.evidence import Record, record
from distbab.relax.planes import corners, value_ranges


def lagrangian_bound(
    core: Core, lower: np.ndarray, upper: np.ndarray, lam: np.ndarray, gamma: np.ndarray,
    on_lines: np.ndarray | None = None, outline: Outline | None = None,
) -> tuple[float, np.ndarray]:  # fmt: skip
    """An upper bound on `gamma . g` over a node, and `c`, the weights that are left on `(t, y)`.

    With `w = (lam, gamma)` and `c = M' w` it is

        w . b + |w| . slack + max(c_t . t) + sum_j max(c_j f_j(z_j) - lam_j z_j).

    `lower` and `upper` have shape (size,), and `gamma` (constraints,). `lam` has an item for each neuron, and then
    the `mu` of each product. A product's term is `max(c a b - lam a - mu b)`, and its factors' `c` gain these two.

    An outline can reach beyond its curve's values. So a solver may say how much of each neuron's `c` it has put
    `on_lines`, and the rest is bounded by the range of `y`.
    """
    n, lam, mu = core.inputs, lam[: core.neurons], lam[core.neurons :]
    weights = np.zeros(core.matrix.height)
    weights[n : core.size + core.constraints] = np.concatenate([lam, gamma])
    weights[core.products] = 0
    c = core.matrix.transposed_times(weights, core.size)
    if core.nonlinear:
        np.add.at(c, core.nonlinear.link[core.products].T, np.stack([lam[core.products - n], mu]))
        on_lines = c if on_lines is None else np.append(c[:n], on_lines)
        multipliers = c, np.append(np.zeros(n), lam), mu, on_lines
        neurons = _terms_of_any_kind(core, outline or core.outline(), lower, upper, *multipliers)[n:]
    else:
        neurons = relu_terms(c[n:], lam, lower[n:], upper[n:])
    inputs = np.maximum(c[:n] * lower[:n], c[:n] * upper[:n]).sum()
    if core.ball.norm:
        if (peak := peak_of(core.ball, c[:n], lower[:n], upper[:n])[0]) == -np.inf:
            return peak, c
        inputs = np.fmin(inputs, peak)
    bound = float(weights @ core.bias + np.abs(weights) @ core.slack + inputs + neurons.sum() + TINY)
    return bound if np.isfinite(bound) else np.inf, c  # an overflow shows nothing


def relu_terms(c: np.ndarray, lam: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    z = np.stack([lower, upper, np.clip(0, lower, upper)])
    return np.asarray((c * np.maximum(z, 0) - lam * z).max(0))


def _terms_of_any_kind(
    core: Core, outline: Outline, lower: np.ndarray, upper: np.ndarray,
    c: np.ndarray, lam: np.ndarray, mu: np.ndarray, on_lines: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each variable."""
    assert core.envelopes
    envelopes, rounding = core.envelopes, 4 * core.envelopes.nonlinear.rounding
    least, most = value_ranges(core, lower, upper, envelopes.at(outline, lower, upper))
    rest = c - on_lines
    on_range = np.maximum(rest * least, rest * most) + rounding * np.abs(rest) * np.maximum(-least, most)
    terms = np.select(
        [core.kind == RELU, core.kind == CURVE],
        [relu_terms(c, lam, lower, upper), envelopes.peaks(outline, lower, upper, on_lines, lam) + on_range],
        np.maximum((c - lam) * lower, (c - lam) * upper),
    )
    (a, b), c, lam = corners(core, least, most), c[core.products], lam[core.products]
    size_a, size_b = np.abs(a).max(0), np.abs(b).max(0)
    size = (np.abs(c) * size_a + np.abs(mu)) * size_b + np.abs(lam) * size_a
    margin = np.where(size < 1e250, rounding * size + TINY * np.abs(c), np.inf)
    terms[core.products] = (c * a * b - lam * a - mu * b).max(0) + margin
    return terms


class CaseBound(NamedTuple):
    bound: float
    c: np.ndarray
    lam: np.ndarray
    gamma: np.ndarray

    def as_leaf(self, node: int, case: int) -> Record:
        return record("leaves", node=[node], case=[case], lam=self.lam[None], gamma=self.gamma[None])


def case_bound(
    core: Core, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, lam: np.ndarray, gamma: np.ndarray,
    on_lines: np.ndarray | None = None, outline: Outline | None = None,
) -> CaseBound:  # fmt: skip
    """`lagrangian_bound` as a bound on a case's value, for multipliers of any scale and sign."""
    gamma = np.where(roles == UNUSED, 0, gamma.clip(0))
    goal_weight = gamma[roles == GOAL].sum()
    with np.errstate(all="ignore"):
        has_goal = 0 < goal_weight < np.inf
        lam, gamma = (lam / goal_weight, gamma / goal_weight) if has_goal else (lam, np.where(roles == GOAL, 0, gamma))
        on_lines = on_lines / goal_weight if has_goal and on_lines is not None else on_lines
        bound, c = lagrangian_bound(core, lower, upper, lam, gamma, on_lines, outline)
    if not has_goal or np.isnan(bound):  # with no weight on a goal, a negative bound shows that the node is empty
        bound = -np.inf if bound < 0 else np.inf
    return CaseBound(bound, c, lam, gamma)

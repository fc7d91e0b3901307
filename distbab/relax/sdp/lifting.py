"""A node's SDP: every constraint is a product of two affine forms."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.cases import GOAL, SIDE
from distbab.bounds.core import Core
from distbab.bounds.rounding import TINY, rounding_factor
from distbab.relax.sdp.arrow import Arrow

ONE, LEAST_GOAL, FIRST_NEURON = 0, 1, 2  # places in w


@dataclass(frozen=True)
class Lifted:
    """Maximise `objective . w` over `w = (1, s, y, t)`, each scaled into [-1, 1] over the node.

    The constraints are `1 - t_i^2 >= 0` for each input and `w[factor_r] * (forms[r] . w) >= 0`, or `= 0`, for each
    row. The last rows also have `linear . w` added. The SDP puts a positive semidefinite `P` in the place of `w w'`.
    At a true point a row may be off by its `error`. Rows of zeros keep the layout the same for all nodes.
    """

    head: int  # the number of variables before the inputs
    factor: np.ndarray  # (rows,)
    forms: np.ndarray  # (rows, variables)
    is_equality: np.ndarray
    error: np.ndarray
    objective: np.ndarray  # (variables,)
    objective_error: float
    pattern: np.ndarray  # like `forms`: the entries that this node, or others of its core, can use
    scale: np.ndarray  # what each row has been multiplied by
    linear: np.ndarray  # (the last rows, variables)
    squares: np.ndarray | None = None  # (inputs,) the first row also has `squares . t^2` taken off

    @property
    def inputs(self) -> int:
        return len(self.objective) - self.head

    @property
    def mixed(self) -> slice:
        """The rows that have a `linear` part."""
        return slice(len(self.factor) - len(self.linear), None)

    @property
    def sizes(self) -> np.ndarray:
        """Each row's 1-norm."""
        sizes = np.abs(self.forms).sum(1)
        sizes[self.mixed] += np.abs(self.linear).sum(1)
        if self.squares is not None:
            sizes[0] += self.squares.sum()
        return np.asarray(sizes)

    def dual_matrix(self, rows: np.ndarray, box: np.ndarray, unit: float, objective: float = 1.0) -> Arrow:
        """`S` with `w' S w = unit + box . t^2 - objective . w - sum(rows * products)`."""
        weights = np.zeros((len(rows), self.head))
        weights[np.arange(len(rows)), self.factor] = -rows
        columns = self.forms.T @ weights
        columns[:, ONE] -= objective * self.objective + rows[self.mixed] @ self.linear
        columns[ONE, ONE] += unit
        return Arrow.symmetrised(columns, box if self.squares is None else box + rows[0] * self.squares)

    def products(self, matrix: Arrow) -> np.ndarray:
        """Each row's value at the primal `matrix`."""
        products: np.ndarray = np.einsum("rv,rv->r", self.forms, matrix.columns.T[self.factor])
        products[self.mixed] += self.linear @ matrix.columns[:, ONE]
        if self.squares is not None:
            products[0] -= self.squares @ matrix.diagonal
        return products

    def compressed(self) -> tuple[Lifted, np.ndarray, np.ndarray]:
        """Without the rows of zeros and the variables that nothing uses; and what was kept of each."""
        is_kept = self.sizes != 0
        rows, used = np.flatnonzero(is_kept), self.forms.any(0) | self.linear.any(0) | (self.objective != 0)
        used[self.head :] = used[self.factor[rows]] = used[ONE] = True
        place = np.cumsum(used) - 1
        smaller = Lifted(
            int(used[: self.head].sum()), place[self.factor[rows]], self.forms[rows][:, used],
            self.is_equality[rows], self.error[rows], self.objective[used], self.objective_error,
            self.pattern[rows][:, used], self.scale[rows], self.linear[is_kept[self.mixed]][:, used], self.squares,
        )  # fmt: skip
        return smaller, rows, np.flatnonzero(used)


class Forms(NamedTuple):
    """Affine forms in `w`, each within its `error` of the quantity that it stands for."""

    weights: np.ndarray
    error: np.ndarray
    pattern: np.ndarray

    @staticmethod
    def exact(weights: np.ndarray) -> Forms:
        return Forms(weights, np.zeros(len(weights)), weights != 0)

    def take(self, index: slice | np.ndarray) -> Forms:
        return Forms(*(part[index] for part in self))


def lift(
    core: Core, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, cuts: bool, keep_active: bool
) -> tuple[Lifted, Forms]:
    """The SDP of one case over the node with these bounds, and the forms of the neurons' `z`.

    `cuts` adds the triangle's upper side and every activation's range to the paper's constraints.
    Stable neurons are substituted out, unless `keep_active` says that their ranges may have been cut.
    """
    n, m = core.inputs, core.neurons
    low, high = lower[n:], upper[n:]
    kept = (high > 0) & ((low < 0) | keep_active)
    y, z, g = _express(core, lower, upper, kept)
    eye = np.eye(FIRST_NEURON + m, y.weights.shape[1])
    one, own = eye[ONE], FIRST_NEURON + np.arange(m)
    rounding = rounding_factor(len(one) + core.constraints)
    rows: list[tuple[np.ndarray, ...]] = []

    def add(
        present: np.ndarray, factor: np.ndarray | int, constant: np.ndarray | float,
        *terms: tuple[np.ndarray | float, Forms], equality: bool = False,
    ) -> None:  # fmt: skip
        """Rows `w[factor] * (constant + sum(weight * form))`, each divided by its size."""
        constants = np.broadcast_to(constant, present.shape)
        forms, size, error = np.outer(constants, one), np.abs(constants), np.zeros(len(present))
        pattern = np.tile(one != 0, (len(present), 1))
        for weight, term in terms:
            pattern |= term.pattern
            forms += np.reshape(weight, (-1, 1)) * term.weights
            size = size + np.abs(weight) * np.abs(term.weights).sum(1)
            error += np.abs(weight) * term.error
        scale = present / np.maximum(np.linalg.norm(forms, axis=1), 1e-100)
        error = (2 * error + rounding * size + TINY) * scale
        factors, kinds = np.broadcast_to(factor, present.shape), np.full(len(present), equality)
        rows.append((factors, forms * scale[:, None], kinds, error, pattern, scale))

    def may_fail(sign: int, limit: np.ndarray) -> np.ndarray:
        """Whether `sign * (z - limit) >= 0` is not implied by the variables' own ranges."""
        return sign * (z.weights[:, ONE] - limit) < np.abs(z.weights[:, 1:]).sum(1)

    free, least = kept & (low < 0), low.clip(0)
    slope = high.clip(0) / np.maximum(high.clip(0) - low.clip(max=0), TINY)
    feeds_a_neuron = np.isin(n + np.arange(m), core.matrix.columns[: core.matrix.starts[core.size]])
    ranged = kept & (cuts | feeds_a_neuron | keep_active)
    add(free, ONE, 0.0, (1.0, y))  # y >= 0
    add(free, ONE, 0.0, (1.0, y), (-1.0, z))  # y >= z
    add(kept, own, 0.0, (1.0, y), (-1.0, z), equality=True)  # (y - least) (y - z) = 0
    add(kept & ~free, ONE, 0.0, (1.0, y), (-1.0, z), equality=True)  # y = z
    add(free & cuts, ONE, -slope * low, (slope, z), (-1.0, y))  # the chord
    # With y = least + (high - least) * w, the range (y - least)(high - y) >= 0 is w (1 - w) >= 0.
    add(ranged & (high > least), own, 1.0, (-1.0, Forms.exact(eye[own])))
    add(~kept & (high > 0) & may_fail(1, least), ONE, -least, (1.0, z))  # z >= least, where it is active
    add((high <= 0) & may_fail(-1, high), ONE, high, (-1.0, z))  # z <= high, where it is off
    is_goal = roles == GOAL
    objective, several = least_goal(g.take(is_goal), eye), is_goal.sum() > 1
    # g >= 0 for a side row. Of several goals each has g >= s, and s keeps to its range.
    add((roles == SIDE) | (is_goal & several), ONE, 0.0, (1.0, g), (-1.0 * is_goal, objective))
    add(np.array([several]), LEAST_GOAL, 1.0, (-1.0, Forms.exact(eye[[LEAST_GOAL]])))
    factor, forms, is_equality, error, pattern, scale = (np.concatenate(part) for part in zip(*rows, strict=True))
    weights, objective_error = objective.weights[0], float(objective.error[0])
    return Lifted(len(eye), factor, forms, is_equality, error, weights, objective_error, pattern, scale, forms[:0]), z


def _express(core: Core, lower: np.ndarray, upper: np.ndarray, kept: np.ndarray) -> tuple[Forms, Forms, Forms]:
    """The forms of the neurons' `y` and `z`, and of the constraint rows."""
    n, size, head = core.inputs, core.size, FIRST_NEURON + core.neurons
    matrix, rounding = core.matrix.dense(size), rounding_factor(core.matrix.height)
    values, value_error = np.zeros((size, head + n)), np.zeros(size)
    forms, error = np.zeros((size + core.constraints, head + n)), np.zeros(size + core.constraints)
    # Scaled variables are widened by a few steps, so that the true point has |w| <= 1.
    values[:n, ONE] = (lower[:n] + upper[:n]) / 2
    values[np.arange(n), head + np.arange(n)] = (upper[:n] - lower[:n]) / 2 + 2.0**-50
    for first, end in pairwise([*core.starts, len(forms)]):
        block = matrix[first:end, :first]
        forms[first:end] = block @ values[:first]
        forms[first:end, ONE] += core.bias[first:end]
        reach = rounding * np.abs(values[:first]).sum(1) + 2 * value_error[:first]
        error[first:end] = core.slack[first:end] + np.abs(block) @ reach
        for j in range(first, min(end, size)):
            if kept[j - n]:
                least = max(lower[j], 0.0)
                values[j, ONE], values[j, FIRST_NEURON + j - n] = least, upper[j] - least
                value_error[j] = 2.0**-51 * upper[j]
            elif upper[j] > 0:
                values[j], value_error[j] = forms[j], error[j]
    # Any variable of an earlier layer can enter a form once the neurons between are active.
    layer = np.searchsorted(core.starts, np.arange(len(forms)), side="right")
    pattern = np.concatenate([[0, 0], layer[n:size], layer[:n]]) < layer[:, None]
    pattern[:size, LEAST_GOAL] = False
    own = np.eye(size - n, head + n, FIRST_NEURON, bool) | np.eye(1, head + n, ONE, bool)
    rows = Forms(forms, error, pattern)
    return Forms(values[n:], value_error[n:], own), rows.take(slice(n, size)), rows.take(slice(size, None))


def least_goal(goals: Forms, eye: np.ndarray) -> Forms:
    """The objective. Of several goals it is the extra variable `s`, which their range maps to [0, 1]."""
    if len(goals.error) == 1:
        return goals
    if not len(goals.error):
        return Forms.exact(eye[[ONE]])
    reach = 1.001 * (np.abs(goals.weights[:, 1:]).sum(1) + goals.error) + 1e-12 * np.abs(goals.weights[:, ONE])
    low, high = (goals.weights[:, ONE] - reach).min(), (goals.weights[:, ONE] + reach).min()
    low, high = min(low, 0), max(high, 0)  # so that a proof can put s at the value 0
    return Forms.exact((low * eye[ONE] + (high - low) * eye[LEAST_GOAL])[None])

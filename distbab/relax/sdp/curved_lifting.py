"""A node's SDP on a core with curves or products. Squares and products are linear constraints on the matrix."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.cases import GOAL, SIDE
from distbab.bounds.core import Core
from distbab.bounds.nonlinear import CURVE, FACTOR, PRODUCT, RELU
from distbab.bounds.outline import Outline
from distbab.bounds.rounding import TINY, rounding_factor
from distbab.problem.evidence import Record, record
from distbab.problem.functions import FUNCTIONS
from distbab.relax.planes import enclose
from distbab.relax.sdp.certificate import Multipliers
from distbab.relax.sdp.lifting import FIRST_NEURON, LEAST_GOAL, ONE, Forms, Lifted, least_goal

MOST_ERROR = 1e-6  # equalities can take large multipliers, which the certificate pays for at this rate
MOST_TIED = 12  # up to this many copies, each is tied along all the others


class _Rows(NamedTuple):
    """`w[factor] * (forms . w) + linear . w`, each within its `error` of what it stands for."""

    factor: np.ndarray
    forms: np.ndarray
    linear: np.ndarray
    error: np.ndarray
    is_equality: np.ndarray


class CurvedLifting:
    """Over `w = (1, s, a place for each neuron, another for each square, t)`, each scaled into [-1, 1].

    A curve, a product and a free ReLU have a variable for `y`. No constraint may multiply two inputs, so a factor and
    a square have a *copy* of `z`. A *tie* says that a copy, less its row, times some variable, is 0.
    `cuts` adds the planes that the paper's form does without: chords, McCormick's, and the lines of squares.
    """

    def __init__(
        self, core: Core, outline: Outline, roles: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, cuts: bool
    ) -> None:
        self._core, self._roles, n, size = core, roles, core.inputs, core.size
        self._outline, self._ranges = outline, (lower, upper)
        least, most, self._planes = enclose(core, outline, lower, upper)
        limited = np.maximum(least, core.lower), np.minimum(most, core.upper)
        is_limited = (core.kind == PRODUCT) & (limited[0] <= limited[1])
        least, most = np.where(is_limited, limited, (least, most))
        self._is_free = (core.kind == RELU) & (lower < 0) & (upper > 0)
        self._is_square = _marks_squares(core)
        squares = np.flatnonzero(self._is_square)

        # What each place after `s` stands for, as one of the core's variables.
        self._variable = variable = np.concatenate([np.arange(n, size), squares, np.arange(n)])
        self._is_copy = np.concatenate([core.kind[n:] == FACTOR, np.ones(len(squares), bool), np.zeros(n, bool)])
        self._has_own = (core.kind == CURVE) | (core.kind == PRODUCT) | self._is_free | (np.arange(size) < n)
        self._is_used = self._is_copy | self._has_own[variable]
        room = core.slack[variable]  # so that a copy of a range with no width still meets its row
        self._least = np.where(self._is_copy, lower[variable] - room, least[variable])
        self._most = np.where(self._is_copy, upper[variable] + room, most[variable])
        self._head, self._eye = FIRST_NEURON + len(variable) - n, np.eye(FIRST_NEURON + len(variable))
        self._rounding = rounding_factor(len(self._eye) + core.constraints)
        self._place = np.append(self._head + np.arange(n), FIRST_NEURON + np.arange(core.neurons))
        self._express(upper)

        is_goal = roles == GOAL
        goals = self._rows.take(size + np.flatnonzero(is_goal))
        objective, several = least_goal(goals, self._eye), is_goal.sum() > 1
        blocks = {
            "planes": self._on_planes(cuts),
            "ranges": self._on_ranges(lower, upper),
            "rows": self._linear(
                (roles == SIDE) | (is_goal & several),
                self._sum(np.zeros(len(roles)), (1.0, self._rows.take(slice(size, None))), (-1.0 * is_goal, objective)),
            ),
            "goal": self._tied(np.array([LEAST_GOAL]), Forms.exact(several * (self._eye[[0]] - self._eye[[1]])), False),
            "ties": self._on_ties(),
            "boxes": self._on_boxes(),
            "identities": self._on_identities(),
        }
        edges = np.cumsum([0, *(len(block.factor) for block in blocks.values())])
        self._spans = dict(zip(blocks, map(slice, edges, edges[1:]), strict=True))
        self.problem = self._scaled(_Rows(*map(np.concatenate, zip(*blocks.values(), strict=True))), objective)

    def gain(self, used: Multipliers) -> float:
        """What comes off the certified bound because a mixture of a curve's lines need not touch the curve."""
        core, planes, weights = self._core, self._planes, self._weights(used)["planes"]
        assert core.envelopes
        c, lam = (np.append(np.zeros(core.inputs), part[: core.neurons]) for part in planes.combined(core, weights))
        offsets = np.bincount(planes.neuron, weights * planes.side * planes.offset, core.size)
        gains = offsets - core.envelopes.peaks(self._outline, *self._ranges, c, lam)
        # The lines were eased by more than these short sums can be off.
        return float(gains[(core.kind == CURVE) & (gains > 0) & (gains < np.inf)].sum()) * (1 - self._rounding)

    def as_record(self, node: int, case: int, used: Multipliers, shift: float, bound: float) -> Record:
        """A negative bound in the form that a proof has. Half its margin goes to make the matrix definite."""
        on, is_goal, kept = self._weights(used), self._roles == GOAL, np.flatnonzero(self._is_used)
        c, lam = self._planes.combined(self._core, on["planes"])
        lam[: self._core.neurons] += np.subtract(*on["ranges"].reshape(2, -1))
        squares = np.append(on["boxes"] + shift, used.box) - bound / (2 * len(self._eye))
        place = np.cumsum([1, 0, *self._is_used]) - 1  # in the record, where 0 is the constant
        tied = np.flatnonzero(on["ties"])
        return record(
            "curved_sdp", node=[node], case=case, variable=self._variable[kept], is_copy=self._is_copy[kept],
            least=self._least[kept], most=self._most[kept], squares=squares[kept], c=c, lam=lam,
            identities=on["identities"], tie_pairs=place[self._tie_pairs[:, tied]], ties=on["ties"][tied],
            gamma=on["rows"] + is_goal * (is_goal.sum() == 1),
        )  # fmt: skip

    def coefficient(self, used: Multipliers, w: np.ndarray) -> np.ndarray:
        """`c`: at an optimum, the weight on each `y` is what the neuron's own constraints take off it."""
        core, on, m = self._core, self._weights(used), self._core.neurons
        y, z = (forms.weights[core.inputs : core.size] @ w for forms in (self._y, self._z))
        radius = (self._most - self._least)[:m] / 2
        by_box = 2 * on["boxes"][:m] * w[FIRST_NEURON : FIRST_NEURON + m] / np.where(radius > 0, radius, np.inf)
        by_identity = on["identities"] * np.where(core.is_relu, 2 * y - z, 1)
        return np.asarray(self._planes.combined(core, on["planes"])[0] + by_box - by_identity)

    def _weights(self, used: Multipliers) -> dict[str, np.ndarray]:
        rows = used.rows * self.problem.scale
        return {name: rows[span] for name, span in self._spans.items()}

    def _express(self, upper: np.ndarray) -> None:
        """The forms of what the places stand for, of each row, and of each `y` and `z`."""
        core, size = self._core, self._core.size
        weights = self._eye[FIRST_NEURON:] * (self._most / 2 - self._least / 2)[:, None]
        weights[:, ONE] = self._least / 2 + self._most / 2
        self._lifted = lifted = _forms(weights, 2.0**-50 * np.maximum(-self._least, self._most) + TINY)
        own, copies = self._place - FIRST_NEURON, np.flatnonzero(self._is_copy)
        is_own = self._has_own | (core.kind == FACTOR)
        passes = ~is_own & ((core.kind != RELU) | (upper > 0))
        y = _forms(lifted.weights[own] * is_own[:, None], lifted.error[own] * is_own)
        rows = Forms.exact(np.zeros((size + core.constraints, len(self._eye))))
        matrix, rounding = core.matrix.dense(size), rounding_factor(core.matrix.height)
        for first, end in pairwise([*core.starts, len(rows.error)]):
            block = matrix[first:end, :first]
            rows.weights[first:end] = block @ y.weights[:first]
            rows.weights[first:end, ONE] += core.bias[first:end]
            reach = rounding * np.abs(y.weights[:first]).sum(1) + 2 * y.error[:first]
            rows.error[first:end] = core.slack[first:end] + np.abs(block) @ reach
            passing = first + np.flatnonzero(passes[first:end])
            y.weights[passing], y.error[passing] = rows.weights[passing], rows.error[passing]
        z = rows.take(np.arange(size))
        z.weights[self._variable[copies]], z.error[self._variable[copies]] = weights[copies], lifted.error[copies]
        self._rows, self._y, self._z, self._z_place = rows, y, z, np.full(size, ONE)
        self._z_place[self._variable[copies]] = FIRST_NEURON + copies

    def _on_planes(self, cuts: bool) -> _Rows:
        core, planes = self._core, self._planes
        is_chord = (core.kind[planes.neuron] == RELU) & (planes.side > 0)
        is_cut = is_chord | (self._is_square | (core.kind == PRODUCT))[planes.neuron]
        operands = Forms(*map(np.concatenate, zip(self._y, self._z, strict=True)))
        terms = [(planes.side * planes.slopes[:, k], operands.take(planes.operands[:, k])) for k in range(2)]
        forms = self._sum(planes.side * planes.offset, *terms, (-planes.side, self._y.take(planes.neuron)))
        return self._linear(self._has_own[planes.neuron] & (cuts | ~is_cut), forms)

    def _on_ranges(self, lower: np.ndarray, upper: np.ndarray) -> _Rows:
        """`z - lower`, and then `upper - z`. A copy's range does this, and so does a triangle."""
        core = self._core
        neurons, sign = np.tile(np.arange(core.inputs, core.size), 2), np.repeat([1.0, -1.0], core.neurons)
        limit = np.where(sign > 0, lower[neurons], upper[neurons])
        needed = (core.kind != PRODUCT) & (self._z_place == ONE) & ~self._is_free
        return self._linear(needed[neurons], self._sum(-sign * limit, (sign, self._z.take(neurons))))

    def _on_ties(self) -> _Rows:
        """Each copy is tied along 1, itself and whatever a product pairs it with."""
        core, copies = self._core, FIRST_NEURON + np.flatnonzero(self._is_copy)
        assert core.nonlinear
        along = np.zeros((self._head, self._head), bool)
        a, b = self._place[core.nonlinear.link[core.products]].T
        along[ONE] = along[copies, copies] = along[a, b] = along[b, a] = True
        along[copies] |= len(copies) <= MOST_TIED
        factor, copy = np.nonzero(along[:, copies])
        self._tie_pairs, own = np.stack([factor, copies[copy]]), copies[copy] - FIRST_NEURON
        terms = (1.0, self._lifted.take(own)), (-1.0, self._rows.take(self._variable[own]))
        return self._tied(factor, self._sum(np.zeros(len(own)), *terms), True)

    def _on_boxes(self) -> _Rows:
        """`1 - w^2`."""
        places = np.arange(FIRST_NEURON, self._head)
        is_used = self._is_used[: len(places), None]
        forms, linear = -self._eye[places] * is_used, self._eye[ONE] * is_used
        return _Rows(places, forms, linear, np.zeros(len(places)), np.zeros(len(places), bool))

    def _on_identities(self) -> _Rows:
        """For each neuron, `y (y - z)` if it is a free ReLU, `y - z^2` if a square, and `y - a b` if a product."""
        core, n = self._core, self._core.inputs
        assert core.nonlinear
        neurons, is_product = np.arange(n, core.size), core.kind[n:] == PRODUCT
        is_free, is_square = 1.0 * self._is_free[n:], 1.0 * self._is_square[n:]
        a, b = np.where(is_product, core.nonlinear.link[n:].T, neurons)
        factor = np.where(is_square, self._z_place[n:], self._place[a])
        y, z, zeros = self._y.take(neurons), self._z.take(neurons), np.zeros(len(neurons))
        first = self._lifted.take(factor - FIRST_NEURON)
        second = self._sum(zeros, (is_free - is_product, self._y.take(b)), (-is_free - is_square, z))
        third = self._sum(zeros, (is_square + is_product, y))
        forms = first.weights[np.arange(len(factor)), factor, None] * second.weights
        linear = first.weights[:, [ONE]] * second.weights + third.weights
        size, other = np.abs(first.weights).sum(1), np.abs(second.weights).sum(1)
        error = (first.error + self._rounding * size) * (other + second.error) + size * second.error + third.error
        return _Rows(factor, forms, linear, error, np.ones(len(factor), bool))

    def _sum(self, constant: np.ndarray, *terms: tuple[np.ndarray | float, Forms]) -> Forms:
        weights, size, error = np.outer(constant, self._eye[ONE]), np.abs(constant), np.zeros(len(constant))
        for weight, term in terms:
            weights += np.reshape(weight, (-1, 1)) * term.weights
            size, error = size + np.abs(weight) * np.abs(term.weights).sum(1), error + np.abs(weight) * term.error
        return _forms(weights, 2 * error + self._rounding * size + TINY)

    def _linear(self, present: np.ndarray, forms: Forms) -> _Rows:
        """`forms >= 0`, unless the variables' ranges imply that. Each is eased by its error."""
        weights = forms.weights + np.outer(forms.error, self._eye[ONE])
        may_fail = weights[:, ONE] < np.abs(weights[:, 1:]).sum(1)
        return self._tied(np.full(len(present), ONE), Forms.exact(weights * (present & may_fail)[:, None]), False)

    def _tied(self, factor: np.ndarray, forms: Forms, is_equality: bool) -> _Rows:
        return _Rows(
            factor, forms.weights, np.zeros_like(forms.weights), forms.error, np.full(len(factor), is_equality)
        )

    def _scaled(self, rows: _Rows, objective: Forms) -> Lifted:
        """Each row gets the length 1. One whose error is too large a share of that is left out."""
        length = np.hypot(np.linalg.norm(rows.forms, axis=1), np.linalg.norm(rows.linear, axis=1))
        is_kept = (MOST_ERROR * length > rows.error + 1e-100) & (length < np.inf)
        scale = np.where(is_kept, 1 / np.where(is_kept, length, 1), 0)
        forms, linear = (np.where(is_kept[:, None], part, 0) * scale[:, None] for part in (rows.forms, rows.linear))
        error = np.where(is_kept, rows.error, 0) * scale + self._rounding * is_kept
        return Lifted(
            self._head, rows.factor, forms, rows.is_equality, error, objective.weights[0], float(objective.error[0]),
            forms != 0, scale, linear[self._spans["boxes"].start :],
        )  # fmt: skip


def _forms(weights: np.ndarray, error: np.ndarray) -> Forms:
    return Forms(weights, error, weights != 0)


def _marks_squares(core: Core) -> np.ndarray:
    assert core.nonlinear
    code = FUNCTIONS["square"].value.__code__  # another machine's core has a copy of the table's entry
    squares = [
        place for place, (function, _) in enumerate(core.curves) if getattr(function.value, "__code__", None) == code
    ]
    return np.asarray((core.kind == CURVE) & np.isin(core.nonlinear.link[:, 0], squares))

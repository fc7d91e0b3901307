"""The LP of one case on one node of a core with curves or products, for any solver."""

from __future__ import annotations

import numpy as np

from distbab.bounds.cases import GOAL, UNUSED
from distbab.bounds.core import Core
from distbab.bounds.nonlinear import CORNER_ERROR, FACTOR, LINEAR, PRODUCT
from distbab.bounds.outline import Outline
from distbab.problem.sparse import Sparse
from distbab.relax.lagrangian import CaseBound, case_bound
from distbab.relax.planes import enclose

_LEAST_SHARE = 1e-7  # of a row's terms: what the row is divided by, if all its weights are smaller


class CurvedLp:
    """Maximise the last column `s`, with all others in [-1, 1], where `rows @ x + constants` is at least 0.

    The first `equalities` rows define `z`, and must be 0. Then come the planes, and last the constraints. Columns
    are centred and scaled on the node, as a curve's values there can be far smaller than at the root.
    """

    def __init__(self, core: Core, outline: Outline, lower: np.ndarray, upper: np.ndarray) -> None:
        self._core, self._outline, self._lower, self._upper = core, outline, lower, upper
        n, size = core.inputs, core.size
        least, most, self._planes = enclose(core, outline, lower, upper)
        neurons = np.arange(n, size)
        self._defined = defined = neurons[core.kind[n:] != PRODUCT]
        # A linear neuron's `z` shares the column of its `y`.
        bent = defined[(core.kind[defined] != LINEAR) & (core.kind[defined] != FACTOR)]
        column = np.tile(np.arange(size), 2)
        column[size + bent] = size + np.arange(len(bent))
        low, high = np.append(least, lower[bent]), np.append(most, upper[bent])
        self._middle, self._radius = low / 2 + high / 2, high / 2 - low / 2
        self._radius[column[size + defined]] += core.slack[defined]
        steps = np.flatnonzero(core.is_step)
        # The columns of the steps' `z`, once each step has only one value.
        self.settled_steps = column[size + steps] if (least[steps] == most[steps]).all() else steps[:0]
        self.equalities, self.columns = len(defined), len(low) + 1

        planes, constraints = self._planes, size + np.arange(core.constraints)
        plane_columns = np.column_stack([column[planes.operands], planes.neuron])
        plane_weights = planes.side[:, None] * np.column_stack([planes.slopes, -np.ones(len(planes.side))])
        rows = Sparse.stack(
            [
                _with_entries(core.matrix.take(defined), column[size + defined], -1.0),
                Sparse.from_table(plane_columns, plane_weights),
                _with_entries(core.matrix.take(constraints), np.full(len(constraints), len(low)), 0.0),
            ]
        )
        constants = np.concatenate([core.bias[defined], planes.side * planes.offset, core.bias[constraints]])
        sizes = np.abs(constants) + rows.row_sums(np.abs(rows.values * np.append(self._middle, 0)[rows.columns]))
        constants += rows.times(np.append(self._middle, 0))
        on_planes = slice(len(defined), len(defined) + len(planes.side))
        constants[on_planes] += CORNER_ERROR * sizes[on_planes]  # or rounding could leave a narrow range no point
        weights = rows.values * np.append(self._radius, 0)[rows.columns]
        largest = np.maximum.reduceat(np.abs(weights), rows.starts[:-1])  # no row is empty
        self._scale = np.maximum(largest, _LEAST_SHARE * sizes).clip(1e-100)
        self._rows = rows._replace(values=weights / self._scale[rows.row_of_entry])
        self._constants = constants / self._scale

    def for_case(self, roles: np.ndarray) -> tuple[Sparse, np.ndarray]:
        """`rows` and `constants`. Unless the case has a goal, `s` is in no row, and must be held at 0."""
        rows, constants = self._rows._replace(values=self._rows.values.copy()), self._constants.copy()
        first = rows.height - len(roles)
        goals, unused = (first + np.flatnonzero(roles == role) for role in (GOAL, UNUSED))
        scale = self._scale[goals]
        rows.values[rows.starts[goals + 1] - 1] = -(scale.min(initial=np.inf) / scale).clip(1e-9)
        constants[unused] = np.inf
        return rows, constants

    def bound(self, roles: np.ndarray, duals: np.ndarray) -> CaseBound:
        """The certified bound from a solver's multipliers on the rows."""
        core, weights = self._core, duals / self._scale
        on_definitions, on_planes, gamma = np.split(weights, [self.equalities, len(weights) - core.constraints])
        with np.errstate(all="ignore"):
            on_lines, lam = self._planes.combined(core, on_planes)
        lam[self._defined - core.inputs] = on_definitions
        return case_bound(core, roles, self._lower, self._upper, lam, gamma, on_lines, self._outline)

    @property
    def input_box(self) -> tuple[np.ndarray, np.ndarray]:
        """`t = middle + radius * column`."""
        return self._middle[: self._core.inputs], self._radius[: self._core.inputs]

    def point(self, columns: np.ndarray) -> np.ndarray:
        middle, radius = self.input_box
        return np.asarray(middle + radius * columns[: len(middle)].clip(-1, 1))


def _with_entries(rows: Sparse, columns: np.ndarray, value: float) -> Sparse:
    """One more at the end of each row."""
    ends = rows.starts[1:]
    return Sparse.from_counts(
        rows.counts + 1, np.insert(rows.columns, ends, columns), np.insert(rows.values, ends, value)
    )

"""What counts as unsafe: a disjunction of cases, grouped by their input box."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from distbab.problem.errors import InputError
from distbab.problem.sparse import Sparse


@dataclass(frozen=True)
class Region:
    """A box of inputs, and the cases that share it.

    Row `k` is `g_k = rows[k] @ (x, y) + constants[k]`. It is met if `g_k > 0`, or if `g_k = 0` and
    it is not strict. A case is a tuple of rows, and is met if all of them are.
    """

    lower: np.ndarray
    upper: np.ndarray
    rows: Sparse
    constants: np.ndarray
    strict: np.ndarray
    cases: tuple[tuple[int, ...], ...]

    @property
    def on_outputs(self) -> np.ndarray:
        """Marks the rows that involve an output. The others make the box a polytope."""
        return self.rows.row_sums(self.rows.columns >= len(self.lower)) > 0

    def values(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray(self.rows.times(np.concatenate([x, y])) + self.constants)


@dataclass(frozen=True)
class Property:
    """An input region and its unsafe outputs. `unsat` means that no input gives one of them."""

    input_size: int
    output_size: int
    regions: tuple[Region, ...]

    @staticmethod
    def from_arrays(
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        safe: tuple[ArrayLike, ArrayLike],
        polytope: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Property:
        """The claim that `C y <= d` for every `lower <= x <= upper` with `A x <= b`.

        `safe` is `(C, d)` and `polytope` is `(A, b)`. Inputs and outputs are flattened.
        """
        low, high = _finite("lower", lower).ravel(), _finite("upper", upper).ravel()
        if low.shape != high.shape:
            raise InputError(f"lower has {low.size} items, but upper has {high.size}")
        c, d = _inequalities("safe", safe)
        a, b = _inequalities("polytope", polytope or (np.zeros((0, low.size)), []))
        if a.shape[1] != low.size:
            raise InputError(f"polytope has {a.shape[1]} columns, but there are {low.size} inputs")
        if (low > high).any():
            raise InputError(f"lower is above upper for input {int(np.argmax(low > high))}")
        region = Region(
            low,
            high,
            Sparse.stack([Sparse.from_dense(-a), Sparse.from_dense(c, low.size)]),
            np.concatenate([b, -d]),
            np.arange(len(b) + len(d)) >= len(b),
            tuple((*range(len(b)), len(b) + k) for k in range(len(d))),
        )
        return Property(low.size, c.shape[1], (region,))


def with_objective(prop: Property, weights: np.ndarray, constant: float) -> Property:
    """`prop`'s input sets, each with the one further row `weights @ (x, y) + constant`, the last."""
    regions = []
    for region in prop.regions:
        on_outputs, objective = region.on_outputs, region.rows.height
        cases = ((*(k for k in case if not on_outputs[k]), objective) for case in region.cases)
        regions.append(
            replace(
                region,
                rows=Sparse.stack([region.rows, Sparse.from_dense(weights[None])]),
                constants=np.append(region.constants, constant),
                strict=np.append(region.strict, False),
                cases=tuple(dict.fromkeys(cases)),
            )
        )
    return replace(prop, regions=tuple(regions))


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a NaN or an infinity")
    return array


def _inequalities(name: str, pair: tuple[ArrayLike, ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    matrix, limits = np.atleast_2d(_finite(name, pair[0])), _finite(name, pair[1]).ravel()
    if matrix.ndim != 2 or len(matrix) != len(limits):
        raise InputError(f"{name} has a matrix of shape {matrix.shape}, but {len(limits)} limits")
    return matrix, limits

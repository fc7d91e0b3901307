"""Symmetric matrices over `w = (head, t)` of which only the diagonal matters between inputs.

No constraint multiplies two different inputs. So the dual matrix has this pattern, and the primal
one needs only these entries. Everything here costs inputs * head^2, not inputs^3.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular


@dataclass(frozen=True)
class Arrow:
    columns: np.ndarray  # (head + inputs, head): the first columns, whole
    diagonal: np.ndarray  # (inputs,)

    @staticmethod
    def identity(head: int, inputs: int) -> Arrow:
        return Arrow(np.eye(head + inputs, head), np.ones(inputs))

    @staticmethod
    def symmetrised(columns: np.ndarray, diagonal: np.ndarray) -> Arrow:
        """The symmetric part of the matrix that has these first columns, and nothing above `diagonal`."""
        head, halved = columns.shape[1], columns / 2
        halved[:head] += halved[:head].T.copy()
        return Arrow(halved, diagonal)

    @property
    def corner(self) -> np.ndarray:
        return self.columns[: self.columns.shape[1]]

    @property
    def side(self) -> np.ndarray:
        return self.columns[self.columns.shape[1] :]

    def __add__(self, other: Arrow) -> Arrow:
        return Arrow(self.columns + other.columns, self.diagonal + other.diagonal)

    def __sub__(self, other: Arrow) -> Arrow:
        return Arrow(self.columns - other.columns, self.diagonal - other.diagonal)

    def __mul__(self, factor: float) -> Arrow:
        return Arrow(self.columns * factor, self.diagonal * factor)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        head = self.columns.shape[1]
        product = self.columns @ block[:head]
        product[:head] += self.side.T @ block[head:]
        product[head:] += self.diagonal[:, None] * block[head:]
        return product

    def dot(self, other: Arrow) -> float:
        return float(
            np.vdot(self.corner, other.corner) + 2 * np.vdot(self.side, other.side) + self.diagonal @ other.diagonal
        )

    def schur_complement(self) -> np.ndarray:
        """Of the diagonal, which must be positive."""
        scaled = self.side / np.sqrt(self.diagonal)[:, None]
        return self.corner - scaled.T @ scaled

    def inverse(self) -> Factored | None:
        """None unless the matrix, with zeros outside the pattern, is positive definite."""
        if not (self.diagonal > 0).all() or (factor := _cholesky(self.schur_complement())) is None:
            return None
        basis = np.vstack([np.eye(len(factor)), -self.side / self.diagonal[:, None]])
        return Factored(solve_triangular(factor, basis.T, lower=True, check_finite=False).T, 1 / self.diagonal)

    def completion(self) -> Factored | None:
        """The positive definite matrix of largest determinant with these entries, if there is one."""
        if (factor := _cholesky(self.corner)) is None:
            return None
        side = solve_triangular(factor, self.side.T, lower=True, check_finite=False).T
        rest = self.diagonal - (side * side).sum(1)
        return Factored(np.vstack([factor, side]), rest) if (rest > 0).all() else None


class Factored(NamedTuple):
    """`factor @ factor.T`, plus `extra` on the inputs' diagonal."""

    factor: np.ndarray  # (head + inputs, head)
    extra: np.ndarray

    def times(self, block: np.ndarray) -> np.ndarray:
        product = self.factor @ (self.factor.T @ block)
        head = self.factor.shape[1]
        product[head:] += self.extra[:, None] * block[head:]
        return product

    def on_pattern(self) -> Arrow:
        head = self.factor.shape[1]
        return Arrow(self.factor @ self.factor[:head].T, (self.factor[head:] ** 2).sum(1) + self.extra)

    def input_block(self) -> np.ndarray:
        side = self.factor[self.factor.shape[1] :]
        block = side @ side.T
        block[np.diag_indices(len(block))] += self.extra
        return block


def _cholesky(matrix: np.ndarray) -> np.ndarray | None:
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if np.isfinite(factor[-1, -1]) else None

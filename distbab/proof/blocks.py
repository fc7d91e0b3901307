"""One layer's rows: a sparse matrix and convolutions, which are never expanded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distbab.problem.convolution import Convolution
from distbab.problem.sparse import Sparse
from distbab.proof.convolutions import Windows
from distbab.proof.parallel import cached
from distbab.proof.patches import NOWHERE, Patch, distinct, summed


def as_csr(rows: Sparse, width: int, copy: bool = False) -> sparse.csr_array:
    return sparse.csr_array((rows.values, rows.columns, rows.starts), (rows.height, width), copy=copy)


def for_products(matrix: sparse.csr_array) -> np.ndarray | sparse.csr_array:
    """Dense, where that multiplies faster."""
    return matrix.toarray() if matrix.nnz > 0.1 * np.prod(matrix.shape) else matrix


class Weights(NamedTuple):
    matrix: np.ndarray | sparse.csr_array
    convolutions: list[tuple[Windows, np.ndarray]]  # each with its filters

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        result = np.asarray(self.matrix @ values)
        if self.convolutions:
            batch = values.shape[1] if values.ndim > 1 else 1
            padded = np.vstack([values.reshape(len(values), batch), np.zeros(batch)])
            for windows, filters in self.convolutions:
                rows, products = windows.times(filters, padded)
                result[rows] += products.reshape(len(rows), *values.shape[1:])
        return result

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Weights:
        """`function` is applied to each weight, and must leave 0 as it is."""
        if isinstance(old := self.matrix, np.ndarray):
            matrix = function(old)
        else:
            matrix = sparse.csr_array((function(old.data), old.indices, old.indptr), old.shape)
        return Weights(matrix, [(windows, function(filters)) for windows, filters in self.convolutions])


class Block:
    """`rows` and `absolute` are over the `columns` that the layer reads. Patches are over all variables."""

    def __init__(self, matrix: Sparse, starts: list[int], convolutions: Sequence[Convolution] = ()) -> None:
        parts = [(Windows(part, matrix.height), part.filters) for part in convolutions if len(part.rows)]
        self.columns, place = distinct(np.concatenate([matrix.columns, *(windows.variables for windows, _ in parts)]))
        for windows, _ in parts:
            windows.renumber(self.columns)
        edges = np.array([0, *starts])
        read = np.flatnonzero(np.diff(np.searchsorted(self.columns, edges)))
        self.layers_read: list[int] = (read - 1).tolist()  # where the inputs are -1
        self.spans_read = np.stack([edges[read], edges[read + 1]], 1)
        self._sparse = as_csr(matrix._replace(columns=place[: len(matrix.values)]), len(self.columns), copy=True)
        self.rows = Weights(self._sparse, parts)
        self.absolute = self.rows.mapped(np.abs)
        self.terms = matrix.counts  # in each row's sum
        for part in convolutions:
            self.terms[part.rows] += part.filters.shape[1]
        self._for_products = for_products(self._sparse)

    @cached
    def absolute_for_products(self) -> Weights:
        return self.rows._replace(matrix=self._for_products).mapped(np.abs)

    @cached
    def _by_column(self) -> sparse.csc_array:
        return self._sparse.tocsc()

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """For each row, the greatest that it reads of the variables' values, which are not negative."""
        values, starts = values[self.columns], self._sparse.indptr
        result, filled = np.zeros(len(starts) - 1, values.dtype), np.diff(starts) > 0
        result[filled] = np.maximum.reduceat(values[self._sparse.indices], starts[:-1][filled])
        for windows, _ in self.rows.convolutions:
            rows, own = windows.greatest(values)
            result[rows] = np.maximum(result[rows], own)
        return result

    def times(self, parts: list[Patch], batch: int) -> Patch:
        """On the rows that these patches reach. They have no variable in common."""
        places = np.concatenate([NOWHERE, *(part.places for part in parts)])
        column = np.searchsorted(self.columns, places)
        if not len(read := np.flatnonzero(np.append(self.columns, -1)[column] == places)):
            return summed([], batch)
        padded, products = np.vstack([*(part.values for part in parts), np.zeros(batch)]), []
        if isinstance(self._for_products, np.ndarray):
            products.append(Patch(np.arange(len(self.terms)), self._for_products[:, column[read]] @ padded[read]))
        elif (weights := self._by_column[:, column[read]]).nnz:
            rows, row = distinct(weights.indices)
            weights = sparse.csc_array((weights.data, row, weights.indptr), (len(rows), len(read)))
            products.append(Patch(rows, weights @ padded[read]))
        position = np.full(len(self.columns) + 1, -1, np.int32)
        position[column[read]] = read
        products += [windows.times(filters, padded, position) for windows, filters in self.rows.convolutions]
        return summed(products, batch)

    def transposed_times(self, rows: np.ndarray, lam: np.ndarray) -> list[Patch]:
        """Patches, with their places in rising order, that add up to `sum(lam[k] * rows[k])`."""
        parts = []
        if isinstance(self._for_products, np.ndarray):
            parts.append(Patch(self.columns, self._for_products[rows].T @ lam))
        elif self._sparse.nnz and (weights := self._sparse[rows]).nnz:  # a few rows read a few columns
            read, place = distinct(weights.indices)
            transposed = sparse.csc_array((weights.data, place, weights.indptr), (len(read), len(rows)))
            parts.append(Patch(self.columns[read], transposed @ lam))
        if self.rows.convolutions and len(distinct(rows)[0]) < len(rows):
            rows, row = distinct(rows)
            lam, apart = np.zeros((len(rows), lam.shape[1])), lam
            np.add.at(lam, row, apart)
        for windows, filters in self.rows.convolutions:
            read, product = windows.transposed_times(filters, rows, lam)
            parts.append(Patch(self.columns[read], product))
        return parts

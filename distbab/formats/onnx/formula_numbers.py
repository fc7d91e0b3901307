"""Numbers a network's variables so that two get the same number only if they have the same formula.

Formulas are compared in full, and no convolution is expanded.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from distbab.problem import memory
from distbab.problem.network import Layer, Network
from distbab.problem.sparse import Sparse

_PADDING = -1


def formula_numbers(network: Network, input_names: np.ndarray) -> np.ndarray:
    """For each variable. Inputs with the same name count as the same."""
    numbering, starts = _Numbering(), network.layer_starts
    numbers = np.full(starts[-1] + 1, _PADDING)  # a window's -1 reads the last
    numbers[: network.input_size] = numbering.of_rows("input", input_names[:, None])
    for layer, (first, end) in zip(network.layers, pairwise(starts), strict=True):
        parts = np.column_stack([_sums(numbering, layer, numbers), _bits(layer.bias)])
        numbers[first:end] = numbering.of_rows(f"{layer.function} {layer.parameter!r}", parts)
    return numbers[:-1]


class _Numbering:
    """Things of different kinds never share a number."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], int] = {}

    def of(self, kind: str, contents: Iterable[bytes]) -> np.ndarray:
        known = self._known
        return np.fromiter((known.setdefault((kind, content), len(known)) for content in contents), np.int64)

    def of_rows(self, kind: str, table: np.ndarray) -> np.ndarray:
        return self.of(kind, map(np.ndarray.tobytes, table.astype(np.int64, copy=False)))


def _sums(numbering: _Numbering, layer: Layer, numbers: np.ndarray) -> np.ndarray:
    """Of each row without its bias, or of each product."""
    memory.require(64 * len(layer.matrix.values) + 256 * len(layer.bias), "comparing the places of the batch")
    if layer.factors is not None:
        return numbering.of_rows("factors", np.sort(numbers[layer.factors]))
    terms = _terms(layer.matrix, numbers)
    sums = numbering.of("terms", (terms[a:b].tobytes() for a, b in pairwise(layer.matrix.starts.tolist())))
    for part in layer.convolutions:
        filters = numbering.of_rows("filter", _bits(part.filters))
        windows = numbering.of("window", (numbers[window].tobytes() for window in part.windows))
        added = np.column_stack([sums[part.rows], filters[part.filter_of], windows[part.window_of]])
        sums[part.rows] = numbering.of_rows("convolution", added)
    return sums


def _terms(matrix: Sparse, numbers: np.ndarray) -> np.ndarray:
    """(entries, 2): what each reads and its weight, in an order within its row that depends on nothing else."""
    read, weights, rows = numbers[matrix.columns], _bits(matrix.values), matrix.row_of_entry
    terms = np.column_stack([read, weights])
    is_sorted = ((np.diff(read) > 0) | (np.diff(rows) > 0)).all()
    return terms if is_sorted else terms[np.lexsort((weights, read, rows))]


def _bits(values: np.ndarray) -> np.ndarray:
    """The same for both zeros."""
    return np.asarray(values + np.float64(0)).view(np.int64)

"""Products of a layer's sparse matrix with a batch, in both directions.

Four rows with similar columns form a *panel*, stored densely over the union of their columns, so
that each vector loaded serves four multiply-adds. A panel is cut into *segments* by blocks of
columns that fit the first-level cache. One layout serves dense and convolutional layers alike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.native.kernel import compiled, inlined, kernel
from distbab.native.lanes import ROW_BYTES, STRIPS, load_strip, store_strip
from distbab.problem.sparse import Sparse

PANEL_ROWS = 4
BLOCK_COLUMNS = 32768 // ROW_BYTES


class Panels(NamedTuple):
    layers: np.ndarray  # (layers + 1,) where each layer's segments start
    rows: np.ndarray  # (segments, 4); short panels are filled with the spare row
    spans: np.ndarray  # (segments, 2) the range of each segment's entries
    columns: np.ndarray  # (entries,)
    weights: np.ndarray  # (entries, 4)


class PanelBuilder:
    """Packs a matrix layer by layer. `panels` is valid for the layers added so far.

    Work arrays need one row more than the matrix has: the spare row, which stays zero.
    """

    def __init__(self, matrix: Sparse, layer_count: int, dtype: DTypeLike) -> None:
        self._matrix = matrix
        self._layer_count = self._entry_count = 0
        self._slots = np.full(matrix.height, -1, np.int64)
        # The worst case. Pages that are never written take no memory.
        capacity = len(matrix.columns)
        self.panels = Panels(
            np.zeros(layer_count + 1, np.int64),
            np.empty((0, PANEL_ROWS), np.uint32),
            np.empty((0, 2), np.int64),
            np.empty(capacity, np.uint32),
            np.empty((capacity, PANEL_ROWS), dtype),
        )

    @property
    def trimmed(self) -> Panels:
        """Without the room for later layers, so that it can be sent."""
        panels, count = self.panels, self._entry_count
        return panels._replace(columns=panels.columns[:count], weights=panels.weights[:count])

    def add_layer(self, rows: np.ndarray, live_columns: np.ndarray) -> None:
        matrix, panels = self._matrix, self.panels
        rows = by_locality(matrix, rows[matrix.starts[rows + 1] > matrix.starts[rows]])
        filler = np.full(-len(rows) % PANEL_ROWS, matrix.height)
        groups = np.concatenate([rows, filler]).astype(np.uint32).reshape(-1, PANEL_ROWS)
        most = int((matrix.starts[rows + 1] - matrix.starts[rows]).sum())
        found = np.empty((min(most, len(groups) * (matrix.height // BLOCK_COLUMNS + 1)), 4), np.int64)
        totals = np.array([0, self._entry_count])
        blocks = np.zeros((2, matrix.height // BLOCK_COLUMNS + 1), np.int64)
        _pack(matrix, groups, live_columns, self._slots, blocks, panels, found, totals)
        found, self._entry_count = found[: totals[0]], int(totals[1])
        found = found[np.argsort(found[:, 0], kind="stable")]
        self._layer_count += 1
        panels.layers[self._layer_count :] = len(panels.rows) + len(found)
        self.panels = panels._replace(
            rows=np.concatenate([panels.rows, groups[found[:, 1]]]), spans=np.concatenate([panels.spans, found[:, 2:]])
        )


def by_locality(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """`rows` in an order that puts the channels of one convolution window next to each other."""
    if not len(matrix.columns):
        return rows
    middle = (matrix.starts[rows] + matrix.starts[rows + 1]) // 2
    return rows[np.argsort(matrix.columns[middle.clip(max=len(matrix.columns) - 1)], kind="stable")]


@inlined
def _mark(blocks: np.ndarray, count: int, block: int) -> int:
    """Put a block into the list of `count`, unless it is there. Returns how many were added."""
    if blocks[0, block]:
        return 0
    while count and blocks[1, count - 1] > block:
        blocks[1, count] = blocks[1, count - 1]
        count -= 1
    blocks[0, block], blocks[1, count] = 1, block
    return 1


@kernel
def _pack(
    matrix: Sparse,
    groups: np.ndarray,
    live: np.ndarray,
    slots: np.ndarray,
    blocks: np.ndarray,
    panels: Panels,
    found: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Append the groups' entries to `panels`; `found` gets (block, group, start, end) per segment.

    `blocks` is room for marks on the blocks that a group reaches, and for a sorted list of them.
    """
    height = len(slots)
    segment, entry = totals[0], totals[1]
    for group in range(len(groups)):
        first, reached = entry, 0
        for row in groups[group]:
            if row < height:
                for k in range(matrix.starts[row], matrix.starts[row + 1]):
                    if live[matrix.columns[k]]:
                        slots[matrix.columns[k]] = 0
                        reached += _mark(blocks, reached, matrix.columns[k] // BLOCK_COLUMNS)
        for block in blocks[1, :reached]:
            blocks[0, block] = 0
            found[segment, 0], found[segment, 1], found[segment, 2] = block, group, entry
            for column in range(block * BLOCK_COLUMNS, min((block + 1) * BLOCK_COLUMNS, height)):
                if slots[column] == 0:
                    slots[column] = entry
                    panels.columns[entry] = column
                    for place in range(PANEL_ROWS):
                        panels.weights[entry, place] = 0
                    entry += 1
            found[segment, 3] = entry
            segment += 1
        for place in range(PANEL_ROWS):
            row = groups[group, place]
            if row < height:
                for k in range(matrix.starts[row], matrix.starts[row + 1]):
                    if live[matrix.columns[k]]:
                        panels.weights[slots[matrix.columns[k]], place] = matrix.values[k]
        for k in range(first, entry):
            slots[panels.columns[k]] = -1
    totals[0], totals[1] = segment, entry


@compiled
def multiply(panels: Panels, layer: int, source: np.ndarray, target: np.ndarray) -> None:
    """target[rows] += M[rows] @ source, for the rows of one layer."""
    columns, weights = panels.columns, panels.weights
    for segment in range(panels.layers[layer], panels.layers[layer + 1]):
        rows = panels.rows[segment]
        for strip in range(STRIPS):
            a, b = load_strip(target, rows[0], strip), load_strip(target, rows[1], strip)
            c, d = load_strip(target, rows[2], strip), load_strip(target, rows[3], strip)
            for k in range(np.uint64(panels.spans[segment, 0]), np.uint64(panels.spans[segment, 1])):
                value = load_strip(source, columns[k], strip)
                a += value * weights[k, 0]
                b += value * weights[k, 1]
                c += value * weights[k, 2]
                d += value * weights[k, 3]
            store_strip(target, rows[0], strip, a)
            store_strip(target, rows[1], strip, b)
            store_strip(target, rows[2], strip, c)
            store_strip(target, rows[3], strip, d)


@compiled
def multiply_transposed(panels: Panels, layer: int, source: np.ndarray, target: np.ndarray, used: np.ndarray) -> None:
    """target += M[rows].T @ source[rows], for the rows of one layer.

    Rows that `used` does not mark must be zero in `source`. The columns written get marked.
    """
    columns, weights = panels.columns, panels.weights
    for segment in range(panels.layers[layer], panels.layers[layer + 1]):
        rows = panels.rows[segment]
        if not (used[rows[0]] | used[rows[1]] | used[rows[2]] | used[rows[3]]):
            continue
        for strip in range(STRIPS):
            a, b = load_strip(source, rows[0], strip), load_strip(source, rows[1], strip)
            c, d = load_strip(source, rows[2], strip), load_strip(source, rows[3], strip)
            for k in range(np.uint64(panels.spans[segment, 0]), np.uint64(panels.spans[segment, 1])):
                column = columns[k]
                total = load_strip(target, column, strip) + a * weights[k, 0] + b * weights[k, 1]
                store_strip(target, column, strip, total + c * weights[k, 2] + d * weights[k, 3])
                used[column] = True

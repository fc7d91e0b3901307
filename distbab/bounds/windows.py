"""Convolutions for kernels: products with a batch in both directions, and the entries of single rows.

Nothing is expanded. For each window, the sources that are in use are packed into a block that fits the first-level
cache, and each vector loaded from it serves four targets. So a pass costs only what lies in its receptive field, and
nothing for neurons that are off.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.bounds.rounding import within_range
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import STRIPS, load, load_strip, store, store_strip, work_array
from distbab.problem.convolution import Convolution
from distbab.problem.sparse import Sparse

BLOCK = 96  # rows of `Tiles.block` that hold sources. Four sums and a row of zeros follow.
ZEROS = BLOCK + 4


class Windows(NamedTuple):
    """All of a graph's. A *member* of a window is a row that applies a filter to it."""

    layers: np.ndarray  # where each layer's windows start
    tap_starts: np.ndarray  # (windows + 1,)
    taps: np.ndarray  # int32: variables, or -1
    member_starts: np.ndarray  # (windows + 1,)
    members: np.ndarray  # (members, 2) int32: the row, and where its filter starts in `weights`
    row_starts: np.ndarray  # (height + 1,) int32
    by_row: np.ndarray  # (members, 2) int32: the window, and where the filter starts
    weights: np.ndarray
    scale: np.ndarray  # (inputs,) the factor on an input's weights
    live: np.ndarray  # (height,) marks the variables that may be other than 0

    @staticmethod
    def of(layers: Sequence[Sequence[Convolution]], scale: np.ndarray, live: np.ndarray) -> Windows | None:
        """The convolutions' rows count all variables. Rows that are not `live` are left out."""
        if not (parts := [part for layer in layers for part in layer]):
            return None
        counts = np.array([len(part.windows) for part in parts])
        first_window, first_weight = np.cumsum([0, *counts]), np.cumsum([0, *(part.filters.size for part in parts)])
        row = np.concatenate([part.rows for part in parts])
        placed = list(zip(parts, first_window.astype(np.int32), first_weight.astype(np.int32), strict=False))
        window = np.concatenate([part.window_of + first for part, first, _ in placed])
        start = np.concatenate([part.filter_of * part.filters.shape[1] + first for part, _, first in placed])
        row, window, start = (array[live[row]].astype(np.int32) for array in (row, window, start))
        by_window, by_row = np.argsort(window, kind="stable"), np.argsort(row, kind="stable")
        return Windows(
            layers=first_window[np.cumsum([0, *map(len, layers), 0])],
            tap_starts=_starts(np.repeat([part.filters.shape[1] for part in parts], counts)),
            taps=np.concatenate([part.windows.ravel() for part in parts]),
            member_starts=_starts(np.bincount(window, minlength=first_window[-1])),
            members=np.stack([row[by_window], start[by_window]], 1),
            row_starts=_starts(np.bincount(row, minlength=len(live))).astype(np.int32),
            by_row=np.stack([window[by_row], start[by_row]], 1),
            weights=np.concatenate([part.filters.ravel() for part in parts]),
            scale=scale,
            live=live,
        )

    def in_single_precision(self) -> Windows:
        return self._replace(weights=within_range(self.weights, np.float32))


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(counts, dtype=np.int64))


class Tiles(NamedTuple):
    """Work arrays, for one thread."""

    block: np.ndarray
    offsets: np.ndarray  # in `weights`: each source's, and then the four targets'
    targets: np.ndarray

    @staticmethod
    def of(dtype: DTypeLike) -> Tiles:
        return Tiles(work_array(ZEROS + 1, dtype), np.zeros(BLOCK + 4, np.uint64), np.zeros(4, np.uint64))


@inlined
def part_count(windows: Windows | None, row: int) -> int:
    """A row has its sparse part, and one for each of its convolutions."""
    if windows is None:
        return 1
    return int(1 + windows.row_starts[row + 1] - windows.row_starts[row])


@inlined
def row_part(matrix: Sparse, windows: Windows | None, row: int, part: int) -> tuple[np.ndarray, np.ndarray]:
    """Its columns, among which -1 is none, and weights that still need their `weight_scale`."""
    if windows is not None and part:
        member = windows.row_starts[row] + part - 1
        window, start = windows.by_row[member, 0], windows.by_row[member, 1]
        taps = windows.taps[windows.tap_starts[window] : windows.tap_starts[window + 1]]
        return taps, windows.weights[start : start + len(taps)]
    first, end = matrix.starts[row], matrix.starts[row + 1]
    return matrix.columns[first:end], matrix.values[first:end]


@inlined
def weight_scale(windows: Windows | None, part: int, column: int) -> float:
    if windows is not None and part and column < len(windows.scale):
        return float(windows.scale[column])
    return 1.0


@inlined
def _end(windows: Windows, at: int, first_tap: int, is_member: bool) -> tuple[int, int]:
    """A member's or a tap's variable, and its share of the place of a weight."""
    if is_member:
        return int(windows.members[at, 0]), int(windows.members[at, 1])
    return int(windows.taps[at]), at - first_tap


@inlined
def _tile(windows: Windows, tiles: Tiles, sources: int, targets: int, values: np.ndarray, used: np.ndarray) -> None:
    """Add what the packed sources give up to four targets."""
    block, offsets, weights = tiles.block, tiles.offsets, windows.weights
    at_a, at_b, at_c, at_d = offsets[BLOCK], offsets[BLOCK + 1], offsets[BLOCK + 2], offsets[BLOCK + 3]
    for strip in range(STRIPS):
        a = b = c = d = load_strip(block, ZEROS, strip)
        for k in range(np.uint64(sources)):
            value, at = load_strip(block, k, strip), offsets[k]
            a += value * weights[at + at_a]
            b += value * weights[at + at_b]
            c += value * weights[at + at_c]
            d += value * weights[at + at_d]
        store_strip(block, BLOCK, strip, a)
        store_strip(block, BLOCK + 1, strip, b)
        store_strip(block, BLOCK + 2, strip, c)
        store_strip(block, BLOCK + 3, strip, d)
    for place in range(targets):
        j = tiles.targets[place]
        store(values, j, load(values, j) + load(block, BLOCK + place) * weight_scale(windows, 1, j))
        used[j] = True


@compiled
def convolve(
    windows: Windows | None, layer: int, is_transposed: bool, values: np.ndarray, used: np.ndarray, tiles: Tiles
) -> None:
    """Add one layer's `W v` to its rows of `values`, or `W' lam` to its columns.

    Only sources that `used` marks count, and the targets get marked.
    """
    if windows is None:
        return
    for window in range(windows.layers[layer], windows.layers[layer + 1]):
        taps = windows.tap_starts[window], windows.tap_starts[window + 1]
        members = windows.member_starts[window], windows.member_starts[window + 1]
        (at, end), (first_target, last_target) = (members, taps) if is_transposed else (taps, members)
        while at < end and first_target < last_target:
            sources = 0
            while at < end and sources < BLOCK:
                j, offset = _end(windows, at, taps[0], is_transposed)
                if j >= 0 and used[j] and windows.live[j]:
                    store(tiles.block, sources, load(values, j) * weight_scale(windows, 1, j))
                    tiles.offsets[sources] = offset
                    sources += 1
                at += 1
            targets = 0
            for position in range(first_target, last_target if sources else 0):
                j, offset = _end(windows, position, taps[0], not is_transposed)
                tiles.targets[targets], tiles.offsets[BLOCK + targets] = j, offset
                targets += (j >= 0) & windows.live[j]
                if targets == 4 or (targets and position == last_target - 1):
                    for spare in range(targets, 4):
                        tiles.offsets[BLOCK + spare] = tiles.offsets[BLOCK]
                    _tile(windows, tiles, sources, targets, values, used)
                    targets = 0

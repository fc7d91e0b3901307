"""Rewrites rows over the variables that the fold keeps, by passing back through all the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import BOUND, LANES, TOTAL, Work, clear, set_objective
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import CURVE, OVER_OFFSET, UNDER_OFFSET, Nonlinear
from distbab.bounds.panels import multiply_transposed
from distbab.bounds.windows import convolve
from distbab.native.kernel import kernel
from distbab.native.lanes import load, splat, store
from distbab.pools.pool import WorkerId
from distbab.problem.sparse import Sparse

Rows = tuple[Sparse, np.ndarray, np.ndarray]  # with their biases and errors


@dataclass(frozen=True, eq=False)
class Substitution:
    """A `Job`. A payload is some rows."""

    graph: Graph
    depth: int
    place: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def start(self, worker: WorkerId) -> Callable[[np.ndarray], Rows]:
        return self._substitute

    def _substitute(self, rows: np.ndarray) -> Rows:
        width = int(self.place.max(initial=0)) + 2
        work = Work.of_this_thread(self.graph.matrix.height)
        columns, values = np.empty((LANES, width), np.int32), np.empty((LANES, width))
        bias, error, parts = np.empty(len(rows)), np.empty(len(rows)), []
        for first in range(0, len(rows), LANES):
            batch = rows[first : first + LANES]
            counts = np.empty(len(batch), np.int64)
            out = _Substituted(counts, columns, values, bias[first:], error[first:])
            _substitute_stable(
                self.graph, self.graph.nonlinear, self.depth, batch, self.place, self.lower, self.upper, work, out
            )
            filled = (np.concatenate([a[i, :n] for i, n in enumerate(counts)]) for a in (columns, values))
            parts.append(Sparse.from_counts(counts, *filled))
        return Sparse.stack(parts), bias, error


class _Substituted(NamedTuple):
    """One batch of rows over the core's variables."""

    counts: np.ndarray  # (lanes,)
    columns: np.ndarray  # (lanes, core size)
    values: np.ndarray  # (lanes, core size)
    bias: np.ndarray  # (lanes,)
    error: np.ndarray  # (lanes,)


@kernel
def _substitute_stable(
    graph: Graph, nonlinear: Nonlinear | None, layers: int, rows: np.ndarray, place: np.ndarray,
    lower: np.ndarray, upper: np.ndarray, work: Work, out: _Substituted,
) -> None:  # fmt: skip
    """Rewrite `rows` over the variables that have a `place` in the core. All others are stable, or flat curves."""
    values, used = work.values, work.used
    clear(work, graph.starts[layers])
    for lane in range(len(rows)):
        set_objective(graph, work, lane, rows[lane], 1.0)
        out.counts[lane] = 0
    bias = error = splat(values, 0.0)
    for layer in range(layers - 1, -2, -1):  # -1 stands for the inputs
        for j in range(graph.starts[layer] if layer >= 0 else 0, graph.starts[layer + 1]):
            if not used[j]:
                continue
            if nonlinear is not None and place[j] < 0 and nonlinear.kind[j] == CURVE:  # flat
                c, high, low = load(values, j), nonlinear.lines[j, OVER_OFFSET], nonlinear.lines[j, UNDER_OFFSET]
                bias += c * (high / 2 + low / 2)
                error += abs(c) * (high / 2 - low / 2)
            elif place[j] < 0 and j < len(graph.drift) and graph.drift[j] > 0:  # constant
                bias += load(values, j) * (lower[j] / 2 + upper[j] / 2)
                error += abs(load(values, j)) * graph.drift[j]
            elif place[j] < 0 and upper[j] > graph.floor[j]:  # y = z, so its weight goes on to its row's columns
                lam = load(values, j)
                bias += lam * graph.bias[j]
                error += abs(lam) * graph.slack[j]
                continue
            for lane in range(len(rows) if place[j] >= 0 else 0):
                filled = out.counts[lane]
                out.columns[lane, filled], out.values[lane, filled] = place[j], values[j, lane]
                out.counts[lane] += values[j, lane] != 0
            store(values, j, 0.0)
            used[j] = False
        if layer >= 0:
            multiply_transposed(graph.panels, layer, values, values, used)
            convolve(graph.windows, layer, True, values, used, work.tiles)
    store(work.scalars, TOTAL, bias)
    store(work.scalars, BOUND, error)
    for lane in range(len(rows)):
        out.bias[lane] = work.scalars[TOTAL, lane] + graph.bias[rows[lane]]
        out.error[lane] = work.scalars[BOUND, lane] + graph.slack[rows[lane]]

"""The fold: stable neurons are substituted out, which leaves the core."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distbab.bounds import backward
from distbab.bounds.core import Core, Graph, rounding_factor
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.panels import by_locality
from distbab.bounds.wedges import Wedges
from distbab.pools.pool import WorkerId
from distbab.problem.sparse import Sparse

MAX_CORE_WEIGHTS = 2**26

Rows = tuple[Sparse, np.ndarray, np.ndarray]  # with their biases and errors


class CoreTooLarge(Exception):
    pass


def fold(
    bounds: NeuronBounds, constraints: np.ndarray, objectives: np.ndarray | None = None, depth: int | None = None
) -> Core:
    """The unstable neurons of the first `depth` layers, and then the given rows.

    `constraints` are rows of the region. `objectives` are neurons of the layer `depth`.
    """
    depth = len(bounds.starts) - 1 if depth is None else depth
    inputs, edges = len(bounds.free), bounds.starts[: depth + 1]
    kept = np.concatenate([np.arange(inputs), np.flatnonzero(bounds.unstable[: edges[-1]])])
    for first, end in itertools.pairwise(np.searchsorted(kept, edges)):
        kept[first:end] = by_locality(bounds.matrix, kept[first:end])
    place = np.full(bounds.size, -1, np.int32)
    place[kept] = np.arange(len(kept))
    rows = np.concatenate([kept[inputs:], bounds.size + constraints, *([] if objectives is None else [objectives])])
    matrix, bias, error = _substituted(bounds, depth, place, rows)

    reach = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))[np.concatenate([kept[:inputs], rows])]
    size = matrix._replace(values=np.abs(matrix.values)).times(bounds.upper[kept]) + np.abs(bias)
    slack = error + rounding_factor(matrix.height) * (size + reach + error)
    starts = np.unique(np.searchsorted(np.sort(kept), edges))
    wedges = Wedges.join([part for layer, part in bounds.wedges.items() if layer < depth])
    assert (place[wedges.neuron] >= 0).all()
    return Core(
        starts, matrix, bias, slack, bounds.lower[kept], bounds.upper[kept], bounds.origin[kept],
        len(constraints), bounds.middle[bounds.free], bounds.radius[bounds.free],
        wedges._replace(neuron=place[wedges.neuron]),
    )  # fmt: skip


def _substituted(bounds: NeuronBounds, depth: int, place: np.ndarray, rows: np.ndarray) -> Rows:
    """An empty row for each input, and then `rows` over the variables that have a `place`."""
    inputs, weights = len(bounds.free), 0
    parts: list[Rows] = [(Sparse.empty(inputs), np.zeros(inputs), np.zeros(inputs))]
    for part in bounds.workers.share(Substitution(bounds.graph, depth, place, bounds.upper), bounds.parts(rows, depth)):
        parts.append(part)
        if (weights := weights + len(part[0].values)) > MAX_CORE_WEIGHTS:
            raise CoreTooLarge(f"the unstable core has more than the limit of {MAX_CORE_WEIGHTS:,} weights")
    matrices, biases, errors = zip(*parts, strict=True)
    return Sparse.stack(matrices), np.concatenate(biases), np.concatenate(errors)


@dataclass(frozen=True, eq=False)
class Substitution:
    """A `Job`. A payload is some rows."""

    graph: Graph
    depth: int
    place: np.ndarray
    upper: np.ndarray

    def start(self, worker: WorkerId) -> Callable[[np.ndarray], Rows]:
        return self._substitute

    def _substitute(self, rows: np.ndarray) -> Rows:
        lanes, width = backward.LANES, int(self.place.max(initial=0)) + 2
        work = backward.Work.of_this_thread(self.graph.matrix.height)
        columns, values = np.empty((lanes, width), np.int32), np.empty((lanes, width))
        bias, error, parts = np.empty(len(rows)), np.empty(len(rows)), []
        for first in range(0, len(rows), lanes):
            batch = rows[first : first + lanes]
            counts = np.empty(len(batch), np.int64)
            out = backward.Substituted(counts, columns, values, bias[first:], error[first:])
            backward.substitute_stable(self.graph, self.depth, batch, self.place, self.upper, work, out)
            filled = (np.concatenate([a[i, :n] for i, n in enumerate(counts)]) for a in (columns, values))
            parts.append(Sparse.from_counts(counts, *filled))
        return Sparse.stack(parts), bias, error

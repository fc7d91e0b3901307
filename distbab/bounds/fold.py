"""The fold: stable neurons are substituted out, which leaves the core."""

from __future__ import annotations

import itertools

import numpy as np

from distbab.bounds.backward import LANES
from distbab.bounds.core import Core
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.nonlinear import LINEAR, PRODUCT, RELU, Nonlinear
from distbab.bounds.rounding import TINY, rounding_factor
from distbab.bounds.substitution import Rows, Substitution
from distbab.bounds.wedges import Wedges
from distbab.problem import memory
from distbab.problem.sparse import Sparse

MAX_CORE_WEIGHTS = 2**26
WEIGHTS_PER_TASK = 2**22
# A network with curves or products stays unfolded if the fold would multiply its weights by more than this, as the
# skip connections of a transformer do. Or if it would build in this much slack, which smaller boxes could shed.
MAX_FILL = 2
MAX_FOLDED_SLACK = 1e-6


class CoreTooLarge(Exception):
    pass


def fold(
    bounds: NeuronBounds, constraints: np.ndarray, objectives: np.ndarray | None = None, depth: int | None = None
) -> Core:
    """The relaxed neurons of the first `depth` layers, and then the given rows.

    `constraints` are rows of the region. `objectives` are neurons of the layer `depth`.
    """
    depth = len(bounds.starts) - 1 if depth is None else depth
    last = np.concatenate([bounds.size + constraints, *([] if objectives is None else [objectives])])
    if bounds.nonlinear:
        return _with_curves(bounds, bounds.nonlinear, depth, last, len(constraints))
    kept = _in_order(bounds, bounds.unstable, depth)
    rows = _substituted(bounds, depth, kept, last, MAX_CORE_WEIGHTS)
    starts = np.unique(np.searchsorted(np.sort(kept), bounds.starts[: depth + 1]))
    return _core(bounds, depth, kept, starts, last, rows, len(constraints))


def _with_curves(bounds: NeuronBounds, nonlinear: Nonlinear, depth: int, last: np.ndarray, constraints: int) -> Core:
    # Where the network may be undefined, every neuron must be shown to be defined, whether or not it is read.
    live = bounds.upper > bounds.floor
    live &= bool(bounds.obstacle) or bounds.ancestors(last, live)
    if bounds.obstacle:  # without its dead ReLUs a row would pass for one over inputs, which needs no domain
        live[bounds.matrix.take(last).columns] = True
    kept, (matrix, bias, error) = _folded(bounds, nonlinear, depth, live, last) or _unfolded(bounds, depth, live, last)

    # Neurons that do not depend on each other share a layer, as passes for a whole layer fill the lanes.
    levels = _levels(bounds, nonlinear, kept, matrix)
    order = np.argsort(levels, kind="stable")
    index = np.append(order, len(kept) + np.arange(len(last)))
    matrix = matrix.take(index)
    matrix = matrix._replace(columns=np.argsort(order).astype(np.int32)[matrix.columns])
    starts = np.unique(np.searchsorted(levels[order], np.arange(1, levels.max(initial=0) + 2)))
    return _core(bounds, depth, kept[order], starts, last, (matrix, bias[index], error[index]), constraints)


def _folded(
    bounds: NeuronBounds, nonlinear: Nonlinear, depth: int, live: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, Rows] | None:
    """The variables that a fold keeps, and the rows over them. None if the network should stay unfolded."""
    if not (bounds.folds_well and not bounds.obstacle and bounds.slack[live].max(initial=0) < MAX_FOLDED_SLACK):
        return None
    stays, products = bounds.relaxed | bounds.has_limits, np.flatnonzero(nonlinear.kind == PRODUCT)
    stays[products] = stays[nonlinear.link[products[live[products]]]] = True
    kept = _in_order(bounds, live & stays, depth)
    limit = MAX_FILL * int(bounds.weight_counts[live].sum()) + 2**14
    try:
        return kept, _substituted(bounds, depth, kept, last, min(limit, MAX_CORE_WEIGHTS))
    except CoreTooLarge:
        bounds.folds_well = False
        return None


def _unfolded(bounds: NeuronBounds, depth: int, live: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Rows]:
    """All `live` variables, and the network's own rows over them."""
    kept = _in_order(bounds, live, depth)
    index = np.append(kept, last)
    matrix = bounds.expanded(index)
    matrix = matrix._replace(columns=_places(bounds, kept)[matrix.columns])
    return kept, (matrix.keep(matrix.columns >= 0), bounds.bias[index], bounds.error[index])


def _levels(bounds: NeuronBounds, nonlinear: Nonlinear, kept: np.ndarray, matrix: Sparse) -> np.ndarray:
    """For each of the `kept` variables, the length of the longest chain that leads to it. An input's is 0."""
    levels, place = np.zeros(len(kept), np.int64), _places(bounds, kept)
    for first, end in itertools.pairwise(np.unique(np.searchsorted(np.sort(kept), bounds.starts))):
        if nonlinear.kind[kept[first]] == PRODUCT:
            levels[first:end] = levels[place[nonlinear.link[kept[first:end]]]].max(1)
        elif (filled := first + np.flatnonzero(matrix.counts[first:end])).size:
            parents = levels[matrix.columns[matrix.starts[first] : matrix.starts[end]]]
            levels[filled] = np.maximum.reduceat(parents, matrix.starts[filled] - matrix.starts[first])
        levels[first:end] += 1
    return levels


def _in_order(bounds: NeuronBounds, marks: np.ndarray, depth: int) -> np.ndarray:
    """The inputs, and then the marked neurons of the first `depth` layers."""
    inputs, edges = len(bounds.free), bounds.starts[: depth + 1]
    kept = np.concatenate([np.arange(inputs), inputs + np.flatnonzero(marks[inputs : edges[-1]])])
    for first, end in itertools.pairwise(np.searchsorted(kept, edges)):
        kept[first:end] = bounds.by_locality(kept[first:end])
    return kept


def _places(bounds: NeuronBounds, kept: np.ndarray) -> np.ndarray:
    place = np.full(bounds.size, -1, np.int32)
    place[kept] = np.arange(len(kept))
    return place


def _core(
    bounds: NeuronBounds,
    depth: int,
    kept: np.ndarray,
    starts: np.ndarray,
    last: np.ndarray,
    rows: Rows,
    constraints: int,
) -> Core:
    (matrix, bias, error), place, lower, upper = rows, _places(bounds, kept), bounds.lower[kept], bounds.upper[kept]
    nonlinear, magnitude, factor = None, upper, rounding_factor(matrix.height)
    if bounds.nonlinear:
        nonlinear = bounds.nonlinear.take(kept, place)
        nonlinear.kind[(nonlinear.kind == RELU) & (lower >= 0)] = LINEAR
        magnitude, factor = np.abs(nonlinear.value_ranges(lower, upper)).max(0), 2 * nonlinear.rounding
    reach = np.maximum(np.abs(bounds.lower), np.abs(bounds.upper))[np.append(kept, last)]
    size = matrix._replace(values=np.abs(matrix.values)).times(magnitude) + np.abs(bias)
    slack = error + factor * (size + reach + error) + (TINY if nonlinear else 0)
    wedges = Wedges.join([part for layer, part in bounds.wedges.items() if layer < depth])
    return Core(
        starts, matrix, bias, slack, lower, upper, bounds.origin[kept], constraints,
        bounds.middle[bounds.free], bounds.radius[bounds.free], wedges.renumbered(place),
        nonlinear, bounds.curves, error if nonlinear else None, bounds.has_roundoff, ball=bounds.ball,
    )  # fmt: skip


def _substituted(bounds: NeuronBounds, depth: int, kept: np.ndarray, last: np.ndarray, limit: int) -> Rows:
    """An empty row for each input, and then those of the `kept` neurons and the rows `last`, over `kept`."""
    inputs, weights = len(bounds.free), 0
    job = Substitution(bounds.graph, depth, _places(bounds, kept), bounds.lower, bounds.upper)
    parts: list[Rows] = [(Sparse.empty(inputs), np.zeros(inputs), np.zeros(inputs))]
    for part in bounds.workers.share(job, _tasks(bounds, np.append(kept[inputs:], last), depth)):
        parts.append(part)
        memory.require(12 * weights, "the core")  # for joining the parts
        if (weights := weights + len(part[0].values)) > limit:
            raise CoreTooLarge(f"the unstable core has more than the limit of {limit:,} weights")
    matrices, biases, errors = zip(*parts, strict=True)
    return Sparse.stack(matrices), np.concatenate(biases), np.concatenate(errors)


def _tasks(bounds: NeuronBounds, rows: np.ndarray, depth: int) -> list[np.ndarray]:
    """`rows` in portions that are each worth a task, for passes back through `depth` layers."""
    below = bounds.starts[depth]
    size = LANES * max(1, WEIGHTS_PER_TASK // int(bounds.weight_counts[:below].sum() + 8 * below + 1))
    return [rows[first : first + size] for first in range(0, len(rows), size)]

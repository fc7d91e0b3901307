"""Bounds on every neuron over one region, and the fold that removes the stable ones."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from distbab.bounds import backward
from distbab.bounds.core import HUGE, TINY, Core, Graph, rounding_factor, within_range
from distbab.bounds.panels import PanelBuilder, by_locality
from distbab.bounds.wedges import Wedges
from distbab.native.kernel import kernel
from distbab.native.lanes import lane_count
from distbab.problem.errors import InputError
from distbab.problem.evidence import Evidence, record
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse
from distbab.relax.crew import Crew

MAX_CORE_WEIGHTS = 2**26
_WEIGHTS_PER_JOB = 2**21  # enough work to be worth a thread
_NO_SENSITIVITY = np.zeros((0, 0))
_tighten_neurons = kernel(backward.tighten_neurons)

# Narrows the bounds of some neurons of one layer.
Refinement = Callable[["Folding", int, np.ndarray], None]


def unit_box(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """`x = middle + radius * t` covers the box for `t` in [-1, 1]. Stored trees rely on these numbers."""
    # A few steps more than half the width, for the rounding of the box's own numbers.
    steps = 4 * np.spacing(np.maximum(np.abs(region.lower), np.abs(region.upper)))
    is_free = region.lower < region.upper
    middle = np.where(is_free, region.lower / 2 + region.upper / 2, region.lower)
    return middle, np.where(is_free, region.upper / 2 - region.lower / 2 + steps, 0)


class Folding:
    """The whole network in a core's form: fixed inputs are dropped, and the rest scaled to [-1, 1]."""

    def __init__(self, network: Network, region: Region, crew: Crew, evidence: Evidence = None) -> None:
        self.region, self.crew, self.evidence = region, crew, evidence
        self.middle, self.radius = unit_box(region)
        self.free = np.flatnonzero(self.radius)
        dropped = network.input_size - len(self.free)
        self.starts = network.layer_starts - dropped
        self.size = int(self.starts[-1])
        self.origin = np.concatenate([self.free, np.arange(network.input_size, self.size + dropped)])

        variable_of = np.concatenate([np.arange(network.input_size), network.outputs])
        goals = region.rows._replace(columns=variable_of[region.rows.columns].astype(np.int32))
        self._factor = rounding_factor(self.size + dropped + goals.height)
        parts = [(layer.matrix, layer.bias) for layer in network.layers] + [(goals, region.constants)]
        matrices, biases, errors = zip(*(self._on_unit_box(*part) for part in parts), strict=True)
        padding = np.zeros(len(self.free))
        self.matrix = Sparse.stack([Sparse.empty(len(self.free)), *matrices])
        self.bias, self.error = (np.concatenate([padding, *biases]), np.concatenate([padding, *errors]))
        self.floor = np.full(self.matrix.height, -np.inf)
        for layer, first in zip(network.layers, self.starts, strict=False):
            self.floor[first : first + len(layer.bias)] = 0 if layer.relu else -np.inf
        self.upper = np.full(self.matrix.height, np.inf)
        self.upper[: len(self.free)] = 1
        self.lower = -self.upper
        self.slack = np.zeros(self.matrix.height)
        self.wedges: dict[int, Wedges] = {}  # by layer
        self._work: dict[int, backward.Work] = {}
        self._panels = PanelBuilder(Sparse.empty(0), 0, np.float64)

    @property
    def row_bounds(self) -> np.ndarray:
        """An upper bound on each of the region's rows, as of the last sweep."""
        return self.upper[self.size :]

    @property
    def unstable(self) -> np.ndarray:
        return np.asarray((self.lower < self.floor) & (self.floor < self.upper))

    @property
    def bounds_are_exact(self) -> bool:
        """Whether the region is a box and the unstable neurons all lie in one layer."""
        layers = np.searchsorted(self.starts, np.flatnonzero(self.unstable), side="right")
        return len(np.unique(layers)) <= 1 and bool(self.region.on_outputs.all())

    def sweep(
        self,
        refine: Refinement | None = None,
        after_layer: Callable[[], None] | None = None,
        refine_stable: bool = False,
    ) -> None:
        """Bound the layers in order: by intervals, by one backward pass, and then by `refine`."""
        self._panels = PanelBuilder(self.matrix, len(self.starts) - 1, np.float64)
        for layer, (first, end) in enumerate(itertools.pairwise(self.starts.tolist())):
            self._bound_by_intervals(first, end, self.lower, self.upper)
            if layer:
                neurons = by_locality(self.matrix, first + np.flatnonzero(self.unstable[first:end]))
                self.crew.map(partial(self._tighten, layer), self._jobs(neurons, first))
            if self.evidence is not None:
                self.evidence.append(
                    record("bounds", layer=layer, lower=self.lower[first:end], upper=self.upper[first:end])
                )
            self.wedges.pop(layer, None)
            if refine and (left := np.flatnonzero(self.unstable[first:end] | refine_stable)).size:
                refine(self, layer, by_locality(self.matrix, first + left))
            self._pack_layer(first, end)
            if after_layer:
                after_layer()
        self._bound_by_intervals(self.size, self.matrix.height, self.lower, self.upper)
        backward.bound_rows(self._graph, self.size, self.lower, self.upper, self._work_of(0), self.row_bounds)

    def adopt(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Take over the bounds of an earlier sweep, exactly as they are."""
        self.lower[:], self.upper[:] = lower, upper
        self._panels = PanelBuilder(self.matrix, len(self.starts) - 1, np.float64)
        for first, end in itertools.pairwise([*self.starts.tolist(), self.matrix.height]):
            self._bound_by_intervals(first, end, lower.copy(), upper.copy())  # for the slack
            if first < self.size:
                self._pack_layer(first, end)

    def revisit(self, refine: Refinement) -> None:
        """Give each layer's unstable neurons to a `refine` that leaves their bounds as they are."""
        for layer, (first, end) in enumerate(itertools.pairwise(self.starts.tolist())):
            if (left := np.flatnonzero(self.unstable[first:end])).size:
                refine(self, layer, by_locality(self.matrix, first + left))

    def _pack_layer(self, first: int, end: int) -> None:
        live = self.upper > self.floor
        self._panels.add_layer(first + np.flatnonzero(live[first:end]), live)

    def core(self, constraints: np.ndarray, objectives: np.ndarray | None = None, depth: int | None = None) -> Core:
        """The unstable neurons of the first `depth` layers, and then the given rows.

        `constraints` are rows of the region. `objectives` are neurons of the layer `depth`.
        """
        depth = len(self.starts) - 1 if depth is None else depth
        inputs = len(self.free)
        kept = np.concatenate([np.arange(inputs), np.flatnonzero(self.unstable[: self.starts[depth]])])
        for first, end in itertools.pairwise(np.searchsorted(kept, self.starts[: depth + 1])):
            kept[first:end] = by_locality(self.matrix, kept[first:end])
        place = np.full(self.size, -1, np.int32)
        place[kept] = np.arange(len(kept))
        rows = np.concatenate([kept[inputs:], self.size + constraints, *([] if objectives is None else [objectives])])
        counted = [0]
        parts = self.crew.map(partial(self._substitute, depth, place, counted), self._jobs(rows, self.starts[depth]))
        matrices, biases, errors = zip((Sparse.empty(inputs), np.zeros(inputs), np.zeros(inputs)), *parts, strict=True)
        matrix, bias, error = Sparse.stack(matrices), np.concatenate(biases), np.concatenate(errors)

        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))[np.concatenate([kept[:inputs], rows])]
        size = matrix._replace(values=np.abs(matrix.values)).times(self.upper[kept]) + np.abs(bias)
        slack = error + rounding_factor(matrix.height) * (size + reach + error)
        starts = np.unique(np.searchsorted(np.sort(kept), self.starts[: depth + 1]))
        wedges = Wedges.join([part for layer, part in self.wedges.items() if layer < depth])
        assert (place[wedges.neuron] >= 0).all()
        return Core(
            starts, matrix, bias, slack, self.lower[kept], self.upper[kept], self.origin[kept],
            len(constraints), self.middle[self.free], self.radius[self.free],
            wedges._replace(neuron=place[wedges.neuron]),
        )  # fmt: skip

    def unfolded_graph(self, rows: np.ndarray) -> Graph:
        """The network as it is, in float32, with the region's `rows` as its constraint rows."""
        index = np.concatenate([np.arange(self.size), self.size + rows])
        matrix = self.matrix if len(index) == self.matrix.height else self.matrix.take(index)
        edges, live = np.append(self.starts, len(index)), (self.upper > self.floor)[index]
        panels = PanelBuilder(matrix, len(edges) - 1, np.float32)
        for first, end in itertools.pairwise(edges):
            panels.add_layer(first + np.flatnonzero(live[first:end]), live)
        bias = within_range(np.where(live, self.bias[index], 0), np.float32)
        return Graph(self.starts, matrix, bias, self.slack, self.floor, panels.panels)

    def input_at(self, t: np.ndarray) -> np.ndarray:
        """The point of the box for `t`. The ends of [-1, 1] give its faces exactly."""
        x = self.middle.copy()
        x[self.free] += self.radius[self.free] * t
        return np.asarray(x.clip(self.region.lower, self.region.upper))

    @property
    def _graph(self) -> Graph:
        return Graph(self.starts, self.matrix, self.bias, self.slack, self.floor, self._panels.panels)

    def _on_unit_box(self, matrix: Sparse, bias: np.ndarray) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """The same rows over `t` in place of `x`, and the error that this gives each."""
        inputs, free = len(self.middle), len(self.free)
        on_input = matrix.columns < inputs
        if not on_input.any():
            return (matrix._replace(columns=matrix.columns - (inputs - free)), bias, np.zeros(len(bias)))
        spot = np.where(on_input, matrix.columns, inputs)
        shifts = matrix.values * np.append(self.middle, 0)[spot]
        touched = matrix.row_sums(on_input) > 0
        error = (self._factor * (matrix.row_sums(np.abs(shifts)) + np.abs(bias)) + TINY) * touched
        stretch, place = np.ones(inputs + 1), np.full(inputs + 1, -1, np.int32)
        stretch[self.free], place[self.free] = self.radius[self.free], np.arange(free)
        columns = np.where(on_input, place[spot], matrix.columns - (inputs - free))
        scaled = Sparse(matrix.starts, columns, matrix.values * stretch[spot])
        return (scaled if free == inputs else scaled.keep(columns >= 0), bias + matrix.row_sums(shifts), error)

    def _bound_by_intervals(self, first: int, end: int, lower: np.ndarray, upper: np.ndarray) -> None:
        self.crew.deadline.check()
        backward.interval_bounds(self._graph, first, end, self.error, self._factor, lower, upper)
        if not (self.slack[first:end] < HUGE * self._factor).all():
            raise InputError(f"the network's values over the input region may exceed {HUGE:.0e}")

    def _jobs(self, rows: np.ndarray, below: int) -> list[np.ndarray]:
        lanes = lane_count(np.float64)
        size = lanes * max(1, _WEIGHTS_PER_JOB // int(self.matrix.starts[below] + 8 * below + 1))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def _work_of(self, member: int) -> backward.Work:
        if member not in self._work:
            self._work[member] = backward.Work.for_height(self.matrix.height)
        return self._work[member]

    def _tighten(self, layer: int, member: int, neurons: np.ndarray) -> None:
        work = self._work_of(member)
        _tighten_neurons(self._graph, layer, neurons, self.lower, self.upper, work, _NO_SENSITIVITY)

    def _substitute(
        self, depth: int, place: np.ndarray, counted: list[int], member: int, rows: np.ndarray
    ) -> tuple[Sparse, np.ndarray, np.ndarray]:
        lanes, width = lane_count(np.float64), int(place.max(initial=0)) + 2
        columns, values = np.empty((lanes, width), np.int32), np.empty((lanes, width))
        bias, error, parts = np.empty(len(rows)), np.empty(len(rows)), []
        for first in range(0, len(rows), lanes):
            batch = rows[first : first + lanes]
            counts = np.empty(len(batch), np.int64)
            out = backward.Substituted(counts, columns, values, bias[first:], error[first:])
            backward.substitute_stable(self._graph, depth, batch, place, self.upper, self._work_of(member), out)
            filled = (np.concatenate([a[i, :n] for i, n in enumerate(counts)]) for a in (columns, values))
            parts.append(Sparse.from_counts(counts, *filled))
            counted[0] += int(counts.sum())
            if counted[0] > MAX_CORE_WEIGHTS:
                raise CoreTooLarge(f"the unstable core has more than the limit of {MAX_CORE_WEIGHTS:,} weights")
        return Sparse.stack(parts), bias, error


class CoreTooLarge(Exception):
    pass

"""Bounds on every neuron over one region."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distbab.bounds import backward
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import CURVE, FACTOR, LEAST, MOST, OVER, UNDER, Nonlinear
from distbab.bounds.outline import Outline
from distbab.bounds.panels import PanelBuilder, by_locality
from distbab.bounds.rounding import HUGE, TINY, rounding_factor, within_range
from distbab.bounds.wedges import Wedges
from distbab.native.kernel import kernel
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import WorkerId
from distbab.problem.errors import InputError
from distbab.problem.evidence import Evidence, record
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

_WEIGHTS_PER_TASK = 2**22
_NO_SENSITIVITY = np.zeros((0, 0))
_tighten_neurons = kernel(backward.tighten_neurons)

# Narrows the bounds of some neurons of one layer.
Refinement = Callable[["NeuronBounds", int, np.ndarray], None]


def unit_box(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """`x = middle + radius * t` covers the box for `t` in [-1, 1]. Stored trees rely on these numbers."""
    # A few steps more than half the width, for the rounding of the box's own numbers.
    steps = 4 * np.spacing(np.maximum(np.abs(region.lower), np.abs(region.upper)))
    is_free = region.lower < region.upper
    middle = np.where(is_free, region.lower / 2 + region.upper / 2, region.lower)
    return middle, np.where(is_free, region.upper / 2 - region.lower / 2 + steps, 0)


class NeuronBounds:
    """The whole network in a core's form: fixed inputs are dropped, and the rest scaled to [-1, 1]."""

    def __init__(self, network: Network, region: Region, workers: Dispatcher, evidence: Evidence = None) -> None:
        self._layers, self.region, self.workers, self.evidence = network.layers, region, workers, evidence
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
        self.nonlinear, self.curves = Nonlinear.of(network, dropped, self._factor)
        self.floor, self.upper = np.full(self.matrix.height, -np.inf), np.full(self.matrix.height, np.inf)
        self.upper[: len(self.free)] = 1
        self.lower = -self.upper
        for layer, (first, end) in zip(network.layers, itertools.pairwise(self.starts), strict=True):
            self.floor[first:end] = 0 if layer.relu else -np.inf
            if layer.limits is not None:
                self.lower[first:end], self.upper[first:end] = layer.limits
        self.has_limits = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.obstacle = ""  # why the layers from some point on have no bounds
        self.folds_well = True  # until a fold has given more weights than it saved
        self.slack = np.zeros(self.matrix.height)
        self.wedges: dict[int, Wedges] = {}  # by layer
        self._panels = PanelBuilder(Sparse.empty(0), 0, np.float64)

    @property
    def row_bounds(self) -> np.ndarray:
        """An upper bound on each of the region's rows, as of the last `propagate`."""
        return self.upper[self.size :]

    @property
    def unstable(self) -> np.ndarray:
        return np.asarray((self.lower < self.floor) & (self.floor < self.upper))

    @property
    def relaxed(self) -> np.ndarray:
        """Marks the neurons whose ranges shape a relaxation: unstable ReLUs, curves that vary, and factors."""
        marks = self.unstable
        if nonlinear := self.nonlinear:
            marks[: self.size] |= (nonlinear.kind == FACTOR) | ((nonlinear.kind == CURVE) & ~nonlinear.is_flat)
        return marks

    @property
    def are_exact(self) -> bool:
        """Whether the region is a box and the relaxed neurons all lie in one layer."""
        layers = np.searchsorted(self.starts, np.flatnonzero(self.relaxed), side="right")
        return len(np.unique(layers)) <= 1 and bool(self.region.on_outputs.all())

    def propagate(
        self,
        refine: Refinement | None = None,
        after_layer: Callable[[], None] | None = None,
        refine_stable: bool = False,
    ) -> None:
        """Bound the layers in order: by intervals, by one backward pass, and then by `refine`.

        It stops at a layer that has no bound, and sets `obstacle`.
        """
        self._panels, self.obstacle = PanelBuilder(self.matrix, len(self.starts) - 1, np.float64), ""
        for layer, (first, end) in enumerate(itertools.pairwise(self.starts.tolist())):
            if not self._bound_by_intervals(layer, self.lower, self.upper):
                return
            if layer:
                self._fit_curves(layer)  # so that those which are flat already need no pass
                self._bound_by_backward_passes(layer, self._relaxed_in(layer))
            self._record("bounds", layer, lower=self.lower[first:end], upper=self.upper[first:end])
            self.wedges.pop(layer, None)
            if refine and (left := self._relaxed_in(layer, refine_stable)).size:
                refine(self, layer, left)
            if not self._finish_curves(layer):
                return
            self._pack_layer(first, end)
            if after_layer:
                after_layer()
        if self._bound_by_intervals(len(self._layers), self.lower, self.upper):
            work = backward.Work.of_this_thread(self.matrix.height)
            backward.bound_rows(self.graph, self.size, self.lower, self.upper, work, self.row_bounds)

    def adopt(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Take over the bounds of an earlier `propagate`, exactly as they are."""
        self.lower[:], self.upper[:] = lower, upper
        self._panels = PanelBuilder(self.matrix, len(self.starts) - 1, np.float64)
        for layer, (first, end) in enumerate(itertools.pairwise(self.starts.tolist())):
            # Intervals are for the slack.
            if not (self._bound_by_intervals(layer, lower.copy(), upper.copy()) and self._finish_curves(layer, False)):
                return
            self._pack_layer(first, end)
        self._bound_by_intervals(len(self._layers), lower.copy(), upper.copy())

    def revisit(self, refine: Refinement) -> None:
        """Give each layer's unstable ReLUs to a `refine` that leaves their bounds as they are."""
        for layer in range(len(self._layers)):
            if self._layers[layer].relu and (left := self._relaxed_in(layer)).size:
                refine(self, layer, left)

    def _relaxed_in(self, layer: int, with_stable: bool = False) -> np.ndarray:
        """In the order in which passes are cheapest."""
        first, end = self.starts[layer : layer + 2]
        marks = self.relaxed[first:end] | (with_stable and self._layers[layer].factors is None)
        if self.nonlinear:  # what no varying input reaches
            marks &= self.upper[first:end] - self.lower[first:end] > 4 * self.slack[first:end]
        return by_locality(self.matrix, first + np.flatnonzero(marks))

    def _fit_curves(self, layer: int) -> None:
        if self.nonlinear and self._layers[layer].curve:
            first, end = self.starts[layer : layer + 2].tolist()
            backward.fit_layer(self.graph, self.nonlinear, self._outline, first, end, self.lower, self.upper)

    def _finish_curves(self, layer: int, is_new: bool = True) -> bool:
        """Says whether the layer's values are bounded."""
        if not (self.nonlinear and (curve := self._layers[layer].curve)):
            return True
        self._fit_curves(layer)
        span = slice(*self.starts[layer : layer + 2])
        lines = self.nonlinear.lines[span]
        if not np.isfinite(lines[:, MOST]).all():
            self._stop_at(layer, curve.domain.objection(self.lower[span], self.upper[span]))
        elif is_new:
            columns = {"over": OVER, "under": UNDER, "least": LEAST, "most": MOST}
            self._record("curves", layer, **{name: lines[:, column] for name, column in columns.items()})
        return not self.obstacle

    def _stop_at(self, layer: int, objection: str = "") -> None:
        own = self._layers[layer] if layer < len(self._layers) else None
        place = (own.source or f"layer {layer}") if own else "the property"
        self.obstacle = f"in {place}, {objection or f'values may exceed {HUGE:.0e}'}"

    def _record(self, kind: str, layer: int, **arrays: np.ndarray) -> None:
        if self.evidence is not None:
            self.evidence.append(record(kind, layer=layer, **arrays))

    @cached_property
    def _outline(self) -> Outline:
        return Outline.of(self.curves)

    def _pack_layer(self, first: int, end: int) -> None:
        live = self.upper > self.floor
        self._panels.add_layer(first + np.flatnonzero(live[first:end]), live)

    def unfolded_graph(self, rows: np.ndarray) -> Graph:
        """The network as it is, in float32, with the region's `rows` as its constraint rows."""
        index = np.concatenate([np.arange(self.size), self.size + rows])
        matrix = self.matrix if len(index) == self.matrix.height else self.matrix.take(index)
        edges, live = np.append(self.starts, len(index)), (self.upper > self.floor)[index]
        panels = PanelBuilder(matrix, len(edges) - 1, np.float32)
        for first, end in itertools.pairwise(edges):
            panels.add_layer(first + np.flatnonzero(live[first:end]), live)
        bias = within_range(np.where(live, self.bias[index], 0), np.float32)
        return Graph(self.starts, matrix, bias, self.slack, self.floor, panels.panels, self.nonlinear)

    def input_at(self, t: np.ndarray) -> np.ndarray:
        """The point of the box for `t`. The ends of [-1, 1] give its faces exactly."""
        x = self.middle.copy()
        x[self.free] += self.radius[self.free] * t
        return np.asarray(x.clip(self.region.lower, self.region.upper))

    @property
    def graph(self) -> Graph:
        return Graph(self.starts, self.matrix, self.bias, self.slack, self.floor, self._panels.panels, self.nonlinear)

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

    def _bound_by_intervals(self, layer: int, lower: np.ndarray, upper: np.ndarray) -> bool:
        """The layer after the last holds the rows. False if the values are too large, and then nothing changes."""
        self.workers.deadline.check()
        first, end = [*self.starts.tolist(), self.matrix.height][layer : layer + 2]
        before = lower[first:end].copy(), upper[first:end].copy()
        backward.interval_bounds(self.graph, self.nonlinear, first, end, self.error, self._factor, lower, upper)
        if not (self.slack[first:end] < HUGE * self._factor).all():
            if not self.curves:
                raise InputError(f"the network's values over the input region may exceed {HUGE:.0e}")
            lower[first:end], upper[first:end] = before
            self._stop_at(layer)
        return not self.obstacle

    def parts(self, rows: np.ndarray, depth: int) -> list[np.ndarray]:
        """`rows` in portions that are each worth a task, for passes back through `depth` layers."""
        below = self.starts[depth]
        size = backward.LANES * max(1, _WEIGHTS_PER_TASK // int(self.matrix.starts[below] + 8 * below + 1))
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def _bound_by_backward_passes(self, layer: int, neurons: np.ndarray) -> None:
        job, parts = BackwardPasses(self.graph, layer, self.lower.copy(), self.upper.copy()), self.parts(neurons, layer)
        for part, found in zip(parts, self.workers.share(job, parts), strict=True):
            self.lower[part], self.upper[part] = found


@dataclass(frozen=True, eq=False)
class BackwardPasses:
    """A `Job`. A payload is some neurons of the layer, and its value is their bounds."""

    graph: Graph
    layer: int
    lower: np.ndarray
    upper: np.ndarray

    def start(self, worker: WorkerId) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        lower, upper = self.lower.copy(), self.upper.copy()

        def bound(neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            work = backward.Work.of_this_thread(self.graph.matrix.height)
            _tighten_neurons(self.graph, self.layer, neurons, lower, upper, work, _NO_SENSITIVITY)
            return lower[neurons], upper[neurons]

        return bound

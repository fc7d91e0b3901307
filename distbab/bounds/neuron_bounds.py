"""Bounds on every neuron over one region."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from distbab.bounds import backward, probes
from distbab.bounds.backward_passes import BackwardPasses
from distbab.bounds.core import Graph
from distbab.bounds.forward import ForwardForms
from distbab.bounds.nonlinear import CURVE, FACTOR, LEAST, MOST, OVER, UNDER
from distbab.bounds.outline import Outline
from distbab.bounds.panels import PanelBuilder
from distbab.bounds.rounding import HUGE, within_range
from distbab.bounds.roundoff import runtime_error
from distbab.bounds.scaled_network import ScaledNetwork
from distbab.bounds.wedges import Wedges
from distbab.pools.dispatch import Dispatcher
from distbab.problem.errors import InputError
from distbab.problem.evidence import Evidence, record
from distbab.problem.network import LINEAR, RELU, Network
from distbab.problem.property import Region

MAX_DRIFT = 1024  # times its slack, for a constant neuron. Beyond that, passing through it keeps the error smaller.

# Narrows the bounds of some neurons of one layer.
Refinement = Callable[["NeuronBounds", int, np.ndarray], None]


class NeuronBounds(ScaledNetwork):
    """`lower` and `upper` are for every variable, and then for the region's rows."""

    def __init__(
        self, network: Network, region: Region, workers: Dispatcher, evidence: Evidence = None,
        cluster: Dispatcher | None = None, prunes: bool = False,
    ) -> None:  # fmt: skip
        """`cluster` takes over from `workers` on a layer whose backward passes are long."""
        self.has_roundoff = network.has_roundoff
        super().__init__(network, region, prunes and not self.has_roundoff)
        self._own_error = self.error.copy() if self.has_roundoff else self.error  # without the runtime's
        self.workers, self._cluster, self.evidence = workers, cluster or workers, evidence
        self.upper = np.where(self.is_read, np.inf, 0)
        self.upper[: len(self.free)] = 1
        self.lower = 0 - self.upper
        for layer, (first, end) in zip(self.layers, self.spans, strict=True):
            if layer.limits is not None:
                self.lower[first:end], self.upper[first:end] = np.where(self.is_read[first:end], layer.limits, 0)
        self.has_limits = (np.isfinite(self.lower) | np.isfinite(self.upper)) & self.is_read
        self._network, self.is_randomised = network, False  # whether the bounds rest on probes
        self.layers_done = 0  # that have had their first bounds
        self.obstacle = ""  # why the layers from some point on have no bounds
        self.folds_well = True  # until a fold has given more weights than it saved
        self.slack = np.zeros(self.matrix.height)
        self.wedges: dict[int, Wedges] = {}  # by layer
        self.on_progress: Callable[[int, float], None] = lambda layer, share: None
        self._has_constants = self.is_large and len(self.free) < len(self.middle)
        self._drift = np.zeros(self.size if self._has_constants else 0)
        self._panels = PanelBuilder(self.matrix, len(self.layers), np.float64)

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
        return np.append(self._relaxed(slice(self.size)), np.zeros(self.matrix.height - self.size, bool))

    def _relaxed(self, span: slice) -> np.ndarray:
        marks = (self.lower[span] < self.floor[span]) & (self.floor[span] < self.upper[span])
        if self.nonlinear:
            kind = self.nonlinear.kind[span]
            marks |= (kind == FACTOR) | ((kind == CURVE) & ~self.nonlinear.is_flat(span))
        return np.asarray(marks)

    @property
    def are_exact(self) -> bool:
        """Whether the region is no polytope and the relaxed neurons all lie in one layer."""
        layers = np.searchsorted(self.starts, np.flatnonzero(self.relaxed), side="right")
        return len(np.unique(layers)) <= 1 and bool(self.region.on_outputs.all())

    def propagate(
        self,
        refine: Refinement | None = None,
        after_layer: Callable[[], None] | None = None,
        refine_stable: bool = False,
    ) -> None:
        """Bound the layers in order: by intervals, by one backward pass, and then by `refine`.

        The first time, forward forms may come before the pass, and it goes on after the `layers_done`. It stops at a
        layer that has no bound, and sets `obstacle`.
        """
        start, self.obstacle = 0 if refine else self.layers_done, ""
        forms = self._forward_forms()
        if not start:
            self._panels = PanelBuilder(self.matrix, len(self.layers), np.float64)
        for layer, (first, end) in list(enumerate(self.spans))[start:]:
            self.on_progress(layer, 0.0)
            if not self._bound_by_intervals(layer, self.lower, self.upper):
                return
            if layer >= self.layers_done:
                self._find_constants(layer)
            if forms and not forms.pay(layer):
                forms = None
            if forms:
                self._bound_by_forms(forms, layer)
            if self._needs_passes(layer, forms):
                self._fit_curves(layer)  # so that those which are flat already need no pass
                self._bound_by_backward_passes(layer, self._relaxed_in(layer))
            self._record("bounds", layer, lower=self.lower[first:end], upper=self.upper[first:end])
            self.wedges.pop(layer, None)
            if refine and (left := self._relaxed_in(layer, refine_stable)).size:
                refine(self, layer, left)
            if not self._finish_curves(layer):
                return
            if forms:
                forms.relax(layer, self.lower, self.upper)
            self._pack_layer(first, end)
            self.layers_done = max(self.layers_done, layer + 1)
            if after_layer:
                after_layer()
        if self._bound_by_intervals(len(self.layers), self.lower, self.upper):
            work = backward.Work.of_this_thread(self.matrix.height)
            backward.bound_rows(self.graph, self.size, self.lower, self.upper, work, self.row_bounds)

    def is_pruned_like(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """A checkpoint of format 1 or 2 has bounds on the neurons that nothing reads too."""
        return not (lower[~self.is_read].any() or upper[~self.is_read].any())

    def adopt(self, lower: np.ndarray, upper: np.ndarray, layers_done: int | None = None) -> None:
        """Take over the bounds of an earlier `propagate`, exactly as they are."""
        self.lower[:], self.upper[:] = lower, upper
        scratch = lower.copy(), upper.copy()
        for layer, (first, end) in enumerate(self.spans[:layers_done]):
            # Intervals are for the slack.
            if not (self._bound_by_intervals(layer, *scratch) and self._finish_curves(layer, False)):
                return
            scratch[0][first:end], scratch[1][first:end] = lower[first:end], upper[first:end]
            self._pack_layer(first, end)
            self.layers_done = layer + 1
        self._has_constants = False  # their ranges may no longer be those of intervals
        if self.layers_done == len(self.layers):
            self._bound_by_intervals(len(self.layers), *scratch)

    def revisit(self, refine: Refinement) -> None:
        """Give each layer's unstable ReLUs to a `refine` that leaves their bounds as they are."""
        for layer in range(len(self.layers)):
            if self.layers[layer].relu and (left := self._relaxed_in(layer)).size:
                refine(self, layer, left)

    def _forward_forms(self) -> ForwardForms | None:
        """They start from the inputs, and do not count a runtime's roundoff."""
        if self.layers_done or self.has_roundoff or not ForwardForms.suit(self):
            return None
        forms = ForwardForms(self, with_probes=probes.are_needed(self._network))
        self.is_randomised = forms.is_probed
        return forms

    def _needs_passes(self, layer: int, forms: ForwardForms | None) -> bool:
        if layer == 0:  # intervals are exact there, but see only the box
            return bool(self.ball.norm)
        return not (forms and forms.is_probed)  # with probes, a pass costs as much as the forms do

    def _relaxed_in(self, layer: int, with_stable: bool = False) -> np.ndarray:
        """In the order in which passes are cheapest."""
        first, end = self.spans[layer]
        marks = self._relaxed(slice(first, end)) | (with_stable and self.layers[layer].factors is None)
        if self.nonlinear:  # what no varying input reaches
            marks &= self.upper[first:end] - self.lower[first:end] > 4 * self.slack[first:end]
        return self.by_locality(first + np.flatnonzero(marks))

    def _find_constants(self, layer: int) -> None:
        """Only while all ranges behind them are intervals, so that a checker's pass through them does no worse."""
        if not self._has_constants:
            return
        span = slice(*self.spans[layer])
        lower, upper, slack = self.lower[span], self.upper[span], self.slack[span]
        unreached = ~self.is_reached[span] & (upper > self.floor[span])
        is_loose = (upper - lower > MAX_DRIFT * slack) | self._relaxed(span)
        if (unreached & is_loose).any() or self.layers[layer].limits is not None:
            self._has_constants = False
        elif self.layers[layer].function in (LINEAR, RELU):
            self._drift[span] = np.where(unreached, upper - lower + slack, 0)

    def _bound_by_forms(self, forms: ForwardForms, layer: int) -> None:
        span = slice(*self.spans[layer])
        with np.errstate(all="ignore"):
            low, high = forms.bounds(self.graph, layer, self.workers)
        lower, upper, varies = self.lower[span], self.upper[span], self.is_read[span].copy()
        if self._has_constants:
            varies &= self.is_reached[span]
        varies &= np.isfinite(low) & np.isfinite(high)
        upper[varies] = high.clip(lower, upper)[varies]
        lower[varies] = low.clip(lower, upper)[varies]
        self._record("probed_forward" if forms.is_probed else "forward", layer, lower=lower, upper=upper)

    def _fit_curves(self, layer: int) -> None:
        if self.nonlinear and self.layers[layer].curve:
            first, end = self.starts[layer : layer + 2].tolist()
            backward.fit_layer(self.graph, self.nonlinear, self._outline, first, end, self.lower, self.upper)

    def _finish_curves(self, layer: int, is_new: bool = True) -> bool:
        """Says whether the layer's values are bounded."""
        if not (self.nonlinear and (curve := self.layers[layer].curve)):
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
        own = self.layers[layer] if layer < len(self.layers) else None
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
        self.windows = self.windows and self.windows._replace(live=live)

    def unfolded_graph(self, rows: np.ndarray) -> Graph:
        """The network as it is, in float32, with the region's `rows` as its constraint rows."""
        index = np.concatenate([np.arange(self.size), self.size + rows])
        matrix = self.matrix if len(index) == self.matrix.height else self.matrix.take(index)
        edges, live = np.append(self.starts, len(index)), (self.upper > self.floor)[index]
        panels = PanelBuilder(matrix, len(edges) - 1, np.float32)
        for first, end in pairwise(edges):
            panels.add_layer(first + np.flatnonzero(live[first:end]), live)
        bias, windows = within_range(np.where(live, self.bias[index], 0), np.float32), self.windows
        windows = windows and windows.in_single_precision()
        return Graph(
            self.starts, matrix, bias, self.slack, self.floor, panels.panels, self.nonlinear, windows, ball=self.ball
        )

    @property
    def graph(self) -> Graph:
        return Graph(
            self.starts, self.matrix, self.bias, self.slack, self.floor, self._panels.trimmed, self.nonlinear,
            self.windows, self._drift, ball=self.ball,
        )  # fmt: skip

    def _bound_by_intervals(self, layer: int, lower: np.ndarray, upper: np.ndarray) -> bool:
        """The layer after the last holds the rows. False if the values are too large, and then nothing changes."""
        self.workers.deadline.check()
        first, end = [*self.starts.tolist(), self.matrix.height][layer : layer + 2]
        if not self._allow_for_runtime(layer, lower, upper):
            return False
        before = lower[first:end].copy(), upper[first:end].copy()
        backward.interval_bounds(self.graph, self.nonlinear, first, end, self.error, self.rounding, lower, upper)
        if not (self.slack[first:end] < HUGE * self.rounding).all():
            if not self.curves:
                raise InputError(f"the network's values over the input region may exceed {HUGE:.0e}")
            lower[first:end], upper[first:end] = before
            self._stop_at(layer)
        return not self.obstacle

    def _allow_for_runtime(self, layer: int, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Adds a layer's roundoff to its rows' `error`, which every bound counts. False if it may overflow."""
        if layer == len(self.layers) or not self.layers[layer].roundoff:
            return True
        (first, end), own = self.spans[layer], slice(self.size)
        values = np.maximum([lower[own], upper[own]], self.floor[own])
        if self.nonlinear:
            values = np.array(self.nonlinear.value_ranges(lower[own], upper[own]))
        sizes = np.append(np.abs(self.middle) + self.radius, np.abs(values[:, len(self.free) : first]).max(0))
        if (error := runtime_error(self.layers[layer], sizes)) is None:
            self._stop_at(layer, "or just before it, float32 may overflow")
            return False
        self.error[first:end] = self._own_error[first:end] + error
        return True

    def _bound_by_backward_passes(self, layer: int, neurons: np.ndarray) -> None:
        if not len(neurons):
            return
        job, done = BackwardPasses(self.graph, layer, self.lower.copy(), self.upper.copy()), 0
        for part, found in job.spread(neurons, self.workers, self._cluster):
            self.lower[part], self.upper[part] = found
            self.on_progress(layer, (done := done + len(part)) / len(neurons))

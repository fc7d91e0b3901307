"""The one form that every relaxation and rule works on."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.bounds.envelopes import Envelopes
from distbab.bounds.nonlinear import CURVE, LINEAR, PRODUCT, RELU, Nonlinear
from distbab.bounds.outline import Curve, Outline
from distbab.bounds.panels import PanelBuilder, Panels
from distbab.bounds.rounding import TINY, within_range
from distbab.bounds.unit_ball import NO_BALL, UnitBall
from distbab.bounds.wedges import PackedWedges, Wedges
from distbab.bounds.windows import Windows
from distbab.problem import memory
from distbab.problem.sparse import Sparse

BYTES_PER_WEIGHT = 16  # in panels, typically


class Graph(NamedTuple):
    """What kernels read of a core. The layer after the last holds the constraint rows."""

    starts: np.ndarray
    matrix: Sparse
    bias: np.ndarray
    slack: np.ndarray
    floor: np.ndarray  # for a neuron, y = max(z, floor): 0 for a ReLU, and -inf for any other
    panels: Panels
    nonlinear: Nonlinear | None = None
    windows: Windows | None = None  # convolutions, which add to `matrix`
    # Where it is positive, no varying input reaches the neuron, and passes take it as constant to within this.
    drift: np.ndarray = np.zeros(0)
    ball: UnitBall = NO_BALL


@dataclass(frozen=True)
class Core:
    """`z = M v + b` and `y = f(z)` over `v = (t, y)`, with `t` in [-1, 1] and `lower <= z <= upper`.

    Every `f` is an unstable ReLU, unless `nonlinear` says otherwise.

    All arrays share one index: the inputs, then the neurons layer by layer, then the rows `g`, which
    are affine in `v` and feed nothing. The first `constraints` rows can take multipliers.

    `slack[j]` is what rounding can cost for each unit of multiplier on row `j`: both the error in
    the row itself and that of using it.
    """

    starts: np.ndarray  # each layer's first neuron, then the first row
    matrix: Sparse
    bias: np.ndarray
    slack: np.ndarray
    lower: np.ndarray  # (size,)
    upper: np.ndarray  # (size,)
    origin: np.ndarray  # (size,) which of the network's variables each one is
    constraints: int
    middle: np.ndarray  # (inputs,) x = middle + radius * t
    radius: np.ndarray
    wedges: Wedges
    nonlinear: Nonlinear | None = None
    curves: tuple[Curve, ...] = ()  # those that `nonlinear` refers to
    error: np.ndarray | None = None  # with `nonlinear`: the part of `slack` that no smaller box lowers
    has_roundoff: bool = False  # then `slack` holds a float32 runtime's error, and is too large for a solver to ignore
    ball: UnitBall = NO_BALL  # in which `t` lies too

    @property
    def inputs(self) -> int:
        return int(self.starts[0])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def neurons(self) -> int:
        return self.size - self.inputs

    @cached_property
    def kind(self) -> np.ndarray:
        """Of each variable."""
        if self.nonlinear:
            return self.nonlinear.kind
        return np.repeat(np.array([LINEAR, RELU], np.int8), [self.inputs, self.neurons])

    @cached_property
    def is_relu(self) -> np.ndarray:
        """For each neuron."""
        return np.asarray(self.kind[self.inputs :] == RELU)

    @cached_property
    def is_step(self) -> np.ndarray:
        """For each variable."""
        marks = np.zeros(self.size, bool)
        if self.nonlinear and self.curves:
            steps = np.array([function.is_step for function, _ in self.curves])
            marks[self.kind == CURVE] = steps[self.nonlinear.link[self.kind == CURVE, 0]]
        return marks

    @cached_property
    def products(self) -> np.ndarray:
        return np.flatnonzero(self.kind == PRODUCT)

    @cached_property
    def envelopes(self) -> Envelopes | None:
        """At the root. It needs a core whose ranges are all finite."""
        return self.nonlinear and Envelopes.of(
            self.nonlinear, self.outline(), self.inputs, self.lower, self.upper, self.slack
        )

    def outline(self) -> Outline:
        """A new one, for one thread."""
        return Outline.of(self.curves)

    @property
    def parameters(self) -> int:
        """How many the dual has for each node."""
        return self.neurons + self.constraints + (len(self.envelopes.variables) if self.envelopes else 0)

    @cached_property
    def value_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each `t` and `y`."""
        if self.nonlinear:
            return self.nonlinear.value_ranges(self.lower, self.upper)
        return np.where(self.kind == RELU, 0, self.lower), self.upper

    @cached_property
    def chord(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ReLU's triangle has the upper side `y = slope * z + intercept`. For other neurons both are 0."""
        lower, upper = (np.where(self.is_relu, side[self.inputs :], 0) for side in (self.lower, self.upper))
        lower, upper = lower.clip(max=0), upper.clip(min=0)
        slope = upper / np.maximum(upper - lower, TINY)
        return slope, -slope * lower

    @cached_property
    def widths(self) -> np.ndarray:
        """The length of each variable's range, then roughly that of each constraint row's."""
        widths = self.upper - self.lower
        rows = self.matrix.take(self.size + np.arange(self.constraints))
        least, most = self.value_ranges
        spans = np.where(self.kind == CURVE, most - least, widths)
        return np.concatenate([widths, rows._replace(values=np.abs(rows.values)).times(spans)])

    @cached_property
    def scales(self) -> np.ndarray:
        """What an LP divides each variable and constraint row by: its width, or a constant that dwarfs that."""
        scales = self.widths.clip(1e-100)
        scales[: self.inputs] = 1
        scales[self.size :] = np.maximum(scales[self.size :], np.abs(self.bias[self.size : len(scales)]))
        return scales

    @cached_property
    def graph64(self) -> Graph:
        return self._graph(np.float64)

    @cached_property
    def graph32(self) -> Graph:
        return self._graph(np.float32)

    @cached_property
    def wedges64(self) -> PackedWedges:
        return self.wedges.packed(self.inputs, self.size, np.float64)

    @cached_property
    def wedges32(self) -> PackedWedges:
        return self.wedges.packed(self.inputs, self.size, np.float32)

    def _graph(self, dtype: DTypeLike) -> Graph:
        edges = np.append(self.starts, self.size + self.constraints)
        memory.require(BYTES_PER_WEIGHT * len(self.matrix.values), "the core")
        panels = PanelBuilder(self.matrix, len(edges) - 1, dtype)
        live = np.ones(self.matrix.height, bool)
        for first, end in itertools.pairwise(edges):
            panels.add_layer(np.arange(first, end), live)
        bias = within_range(self.bias, dtype)
        floor = np.where(self.kind == RELU, 0.0, -np.inf) if self.nonlinear else np.zeros(self.size)
        return Graph(self.starts, self.matrix, bias, self.slack, floor, panels.panels, self.nonlinear, ball=self.ball)

    def __getstate__(self) -> dict[str, Any]:
        # Panels are as large again as the matrix, so each machine packs its own.
        return {field.name: getattr(self, field.name) for field in fields(self)}

"""The one form that every relaxation and rule works on."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.bounds.panels import PanelBuilder, Panels
from distbab.bounds.wedges import PackedWedges, Wedges
from distbab.problem.sparse import Sparse

# Covers underflow. Magnitudes stay below HUGE, so no product of an underflow and one exceeds it.
TINY = 1e-150
HUGE = 1e150


def rounding_factor(size: int) -> float:
    """Bounds the relative float64 error of one pass over `size` variables; see docs/method.md."""
    return (size + 64) * 2.0**-50


def within_range(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Finite, so that a multiplier of 0 cancels them."""
    largest = float(np.finfo(np.float32 if dtype == np.float32 else np.float64).max)
    return values.clip(-largest, largest).astype(dtype)


class Graph(NamedTuple):
    """What kernels read of a core. The layer after the last holds the constraint rows."""

    starts: np.ndarray
    matrix: Sparse
    bias: np.ndarray
    slack: np.ndarray
    floor: np.ndarray  # y = max(z, floor): 0 for a ReLU, -inf for a linear neuron
    panels: Panels


@dataclass(frozen=True)
class Core:
    """`z = M v + b` and `y = relu(z)` over `v = (t, y)`, with `t` in [-1, 1] and `lower <= z <= upper`.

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
    def chord(self) -> tuple[np.ndarray, np.ndarray]:
        """Each neuron's triangle has the upper side `y = slope * z + intercept`."""
        lower, upper = self.lower[self.inputs :].clip(max=0), self.upper[self.inputs :].clip(min=0)
        slope = upper / np.maximum(upper - lower, TINY)
        return slope, -slope * lower

    @cached_property
    def widths(self) -> np.ndarray:
        """The length of each variable's range, then roughly that of each constraint row's."""
        widths = self.upper - self.lower
        rows = self.matrix.take(self.size + np.arange(self.constraints))
        return np.concatenate([widths, rows._replace(values=np.abs(rows.values)).times(widths)])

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
        panels = PanelBuilder(self.matrix, len(edges) - 1, dtype)
        live = np.ones(self.matrix.height, bool)
        for first, end in itertools.pairwise(edges):
            panels.add_layer(np.arange(first, end), live)
        bias = within_range(self.bias, dtype)
        return Graph(self.starts, self.matrix, bias, self.slack, np.zeros(self.size), panels.panels)

    def __getstate__(self) -> dict[str, Any]:
        # Panels are as large again as the matrix, so each machine packs its own.
        return {field.name: getattr(self, field.name) for field in fields(self)}

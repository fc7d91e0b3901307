"""Wedges: cuts that lower a triangle's upper side near the corners of the input box.

The gap `relu(z) - s z` under a chord of slope `s` is `max((1 - s) z, -s z)`. It is largest only where
`z` is at an end of its range, which takes most inputs at the right ends of theirs. From linear upper
bounds on `z` and `-z` comes a row `S` over the inputs with

    relu(z) - s z <= height - |S|_1 + |S . t| <= height + |S . rho| + sum_i |S_i| rho_i t_i

for every `rho` in [-1, 1]. A bound chooses `rho` to cancel its own weights on `t`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distbab.bounds.panels import PanelBuilder, Panels, multiply, multiply_transposed
from distbab.native.kernel import compiled
from distbab.native.lanes import larger, load, smaller, splat, store, where, work_array
from distbab.problem.sparse import Sparse

# A wedge is kept if its depth `|S|_1` is this share of the chord's gap, after paying for its extra height.
LEAST_DEPTH = 0.1
HEIGHT_COST = 3.0


class Wedges(NamedTuple):
    neuron: np.ndarray
    slope: np.ndarray
    height: np.ndarray
    rows: Sparse

    @staticmethod
    def none() -> Wedges:
        return Wedges(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), Sparse.empty(0))

    @staticmethod
    def from_lines(lower: np.ndarray, upper: np.ndarray, peak: np.ndarray, slopes: np.ndarray, margin: float) -> Wedges:
        """For those of some neurons, counted from 0, on which it is worth it.

        `z` and then `-z` are at most `peak - |slopes|_1 + slopes . t`. `margin` is relative, for rounding.
        """
        neuron = np.flatnonzero((lower < 0) & (upper > 0) & np.isfinite(peak).all(0))
        lower, upper = lower[neuron], upper[neuron]
        slope = upper / (upper - lower)
        share = np.stack([1 - slope, slope])
        rising, falling = slopes[:, neuron] * share[..., None]
        rows = rising.clip(np.minimum(-falling, 0), np.maximum(-falling, 0))
        height, depth, gap = (share * peak[:, neuron]).max(0), np.abs(rows).sum(1), -slope * lower
        height += margin * (np.abs(height) + depth + upper - lower)
        worth = depth - HEIGHT_COST * (height - gap) > LEAST_DEPTH * gap
        return Wedges(neuron[worth], slope[worth], height[worth], Sparse.from_dense(rows[worth]))

    @staticmethod
    def join(parts: Sequence[Wedges]) -> Wedges:
        neuron, slope, height, rows = zip(Wedges.none(), *parts, strict=True)
        return Wedges(np.concatenate(neuron), np.concatenate(slope), np.concatenate(height), Sparse.stack(rows))

    def renumbered(self, place: np.ndarray) -> Wedges:
        """Without those of neurons that have no `place`."""
        if (place[self.neuron] >= 0).all():
            return self._replace(neuron=place[self.neuron])
        kept = np.flatnonzero(place[self.neuron] >= 0)
        return Wedges(place[self.neuron[kept]], self.slope[kept], self.height[kept], self.rows.take(kept))

    def packed(self, inputs: int, size: int, dtype: DTypeLike) -> PackedWedges:
        place, end = np.zeros(size, np.int64), inputs + len(self.neuron)
        place[self.neuron] = np.arange(inputs, end)
        builder = PanelBuilder(Sparse.stack([Sparse.empty(inputs), self.rows]), 1, dtype)
        with np.errstate(over="ignore"):
            builder.add_layer(np.arange(inputs, end), np.ones(end, bool))
            slope, height = (np.append(np.zeros(inputs), part).astype(dtype) for part in (self.slope, self.height))
        signed = builder.panels
        absolute = signed._replace(weights=np.abs(signed.weights[: signed.spans.max(initial=0)]))
        return PackedWedges(place, slope, height, signed, absolute)


class PackedWedges(NamedTuple):
    """What kernels read. Its own index counts the inputs, and then the wedges."""

    place: np.ndarray  # for each of the core's variables, its wedge or 0
    slope: np.ndarray
    height: np.ndarray
    signed: Panels
    absolute: Panels


class WedgeWork(NamedTuple):
    weight: np.ndarray  # each wedge's multiplier, and what they can cancel together on each input
    tilt: np.ndarray  # rho, and each wedge's S . rho
    relief: np.ndarray  # |t|, and each wedge's |S| . |t|
    cost: np.ndarray  # one row
    used: np.ndarray

    @staticmethod
    def of(wedges: PackedWedges) -> WedgeWork:
        rows, dtype = len(wedges.height) + 1, wedges.height.dtype
        weight, tilt, relief, cost = (work_array(height, dtype) for height in (rows, rows, rows, 1))
        return WedgeWork(weight, tilt, relief, cost, np.ones(rows, bool))


@compiled
def drive(wedges: PackedWedges, work: WedgeWork, values: np.ndarray, inputs: int) -> None:
    """Cancel as much of `values[:inputs]` as the wedges' weights can. It adds `work.cost` to the bound."""
    cost, end = splat(values, 0.0), len(wedges.height)
    if end == inputs:
        return
    for i in range(inputs):
        store(work.weight, i, 0.0)
    multiply_transposed(wedges.absolute, 0, work.weight, work.weight, work.used)
    for i in range(inputs):
        c, capacity = load(values, i), load(work.weight, i)
        cancelled = smaller(larger(c, -capacity), capacity)
        store(work.tilt, i, where(capacity > 0.0, -cancelled / capacity, 0.0))
        store(values, i, c - cancelled)
    for k in range(inputs, end):
        store(work.tilt, k, 0.0)
    multiply(wedges.signed, 0, work.tilt, work.tilt)
    for k in range(inputs, end):
        cost += load(work.weight, k) * (abs(load(work.tilt, k)) + wedges.height[k])
    store(work.cost, 0, cost)


@compiled
def measure_relief(wedges: PackedWedges, work: WedgeWork, values: np.ndarray, inputs: int) -> None:
    """After `drive`: how far below its height each wedge lies at the maximising `t`, the signs of `values`."""
    if len(wedges.height) == inputs:
        return
    for i in range(inputs):
        store(work.relief, i, where(load(values, i) != 0.0, splat(values, 1.0), 0.0))
    for k in range(inputs, len(wedges.height)):
        store(work.relief, k, -abs(load(work.tilt, k)))
    multiply(wedges.absolute, 0, work.relief, work.relief)

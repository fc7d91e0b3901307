"""Upper bounds on the unfolded network, in float64 with all rounding added in.

Variables are the inputs, the neurons, and last the property's rows, which form a layer of their
own. An input is `middle + radius * t`, and its bounds are on `t`. Batches lie along the last axis.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse
from distbab.proof.reader import require
from distbab.proof.wedges import Wedges

UNDERFLOW = 1e-160  # exceeds every underflow times every magnitude, as these stay below 1e150
# (steepness, threshold): a lower slope is clip(1/2 + steepness * (chord's slope - threshold), 0, 1).
SLOPE_RULES = ((1e9, 0.5), (1.0, 0.5), (1e9, 0.8), (1e9, 0.2))

# From the positions of some listed neurons and their weights c, to their multipliers.
Choice = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Passes:
    """`lower` and `upper` hold, for every variable, the bounds that have been shown so far."""

    def __init__(self, network: Network, region: Region, middle: np.ndarray, radius: np.ndarray) -> None:
        self.inputs, self.middle, self.radius = network.input_size, middle, radius
        self.size = int(network.layer_starts[-1])
        self.starts = [*network.layer_starts.tolist(), self.size + region.rows.height]
        rows = region.rows._replace(columns=np.append(np.arange(self.inputs), network.outputs)[region.rows.columns])
        matrix = Sparse.stack([Sparse.empty(self.inputs), *(layer.matrix for layer in network.layers), rows])
        self.matrix = sparse.csr_array(matrix[::-1], shape=(self.starts[-1], self.size))
        self.bias = np.concatenate([0 * middle, *(layer.bias for layer in network.layers), region.constants])
        floors = [np.full(len(layer.bias), 0.0 if layer.relu else -np.inf) for layer in network.layers]
        self.floor = np.concatenate([np.full(self.inputs, -np.inf), *floors])  # y = max(z, floor)
        self.upper = np.append(np.ones(self.inputs), np.full(self.size - self.inputs, np.inf))
        self.lower = -self.upper
        # A sum of up to `size` products, of weights that are each within 16 steps of the true ones.
        self.rounding = (self.starts[-1] + 64) * 2.0**-51
        self.wedges = Wedges(self.size, self.inputs)
        self._blocks = [_Block(self.matrix[first:end]) for first, end in pairwise(self.starts)]
        self._slack, self._slack_layers = np.zeros(self.starts[-1]), 0

    def layer_of(self, variable: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.starts, variable, side="right") - 1

    def narrow(self, neurons: np.ndarray, sign: np.ndarray, bound: np.ndarray) -> None:
        """Adopt `sign * z <= bound`, once that has been shown."""
        np.minimum.at(self.upper, neurons[sign > 0], bound[sign > 0])
        np.maximum.at(self.lower, neurons[sign < 0], -bound[sign < 0])
        self._slack_layers = min(self._slack_layers, int(self.layer_of(neurons).min(initial=self.size)) + 1)

    def unstable(self, layers: int) -> np.ndarray:
        return np.flatnonzero(((self.lower < self.floor) & (self.floor < self.upper))[: self.starts[layers]])

    def activations(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each variable, with inputs as `x`."""
        least, most = np.maximum(self.lower, self.floor), np.maximum(self.upper, self.floor)
        least[: self.inputs], most[: self.inputs] = self.middle - self.radius, self.middle + self.radius
        return least, most

    def slack(self, layer: int) -> np.ndarray:
        """What rounding can cost for each unit of multiplier on a row. Valid up to `layer`."""
        magnitude = np.abs(self.activations()).max(0)
        for k in range(self._slack_layers, layer + 1):
            block, rows = self._blocks[k], slice(*self.starts[k : k + 2])
            size = block.absolute @ magnitude[block.columns] + np.abs(self.bias[rows])
            require((size < 1e150).all() and (magnitude[block.columns] < 1e150).all(), f"layer {k} is not bounded yet")
            self._slack[rows] = 2 * self.rounding * size + UNDERFLOW
        self._slack_layers = max(self._slack_layers, layer + 1)
        return self._slack

    def intervals(self, layer: int) -> np.ndarray:
        """Shape (2, rows): bounds on `z` and on `-z`. Where all terms are exactly 0, so is the bound."""
        self.slack(layer)
        block, bias = self._blocks[layer], self.bias[slice(*self.starts[layer : layer + 2])]
        least, most = (side[block.columns] for side in self.activations())
        reach = np.zeros(self.size)
        reach[: self.inputs] = np.abs(self.middle) + self.radius + UNDERFLOW
        reach = reach[block.columns]
        rising, falling = block.rows.maximum(0), (-block.rows).maximum(0)
        bounds = []
        for sign, up, down in (1, rising, falling), (-1, falling, rising):
            # An input counts once, with its reach: a writer leaves only twice this margin.
            size = up @ np.maximum(np.abs(most), reach) + down @ np.maximum(np.abs(least), reach)
            not_zero = (up != 0) @ (most != 0) + (down != 0) @ (least != 0) + (block.rows != 0) @ (reach > 0)
            bounds.append(
                sign * bias + up @ most - down @ least + self.rounding * (size + np.abs(bias)) + UNDERFLOW * not_zero
            )
        return np.array(bounds)

    def linear_bound(
        self, seeds: list[tuple[np.ndarray, np.ndarray]], layers: int,
        listed: np.ndarray, lower: np.ndarray, upper: np.ndarray, choose: Choice, wedged: np.ndarray | bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Slopes and offsets with `sum(weights * z[rows]) <= slopes . t + offset`, over each `(rows, weights)`.

        For any multipliers `lam`, and `c = M' lam`, that sum is
        `lam . b + c_x . x + sum(c_j y_j - lam_j z_j)`. A stable neuron takes the `lam` that cancels
        its term. For each `listed` one, `choose` gives `lam`, and the term is bounded over the
        ends of `[lower, upper]` and the kink. Where `wedged` marks one that has a wedge, that takes
        over a positive `c`. The rows may depend only on the first `layers` layers.
        """
        require(np.isin(self.unstable(layers), listed), "an unstable neuron has no multiplier")
        require((self.floor[listed] == 0) & (listed < self.starts[layers]), "a listed variable is no ReLU below")
        slack = self.slack(max(int(self.layer_of(rows).max(initial=0)) for rows, _ in seeds))
        c, offset = np.zeros((self.starts[layers], seeds[0][1].shape[1])), UNDERFLOW

        has_wedge = self.wedges.present[listed] & np.any(wedged)
        on_wedge = np.broadcast_to(wedged & has_wedge[:, None], (len(listed), c.shape[1])).astype(float)

        def substitute(layer: int, rows: np.ndarray, lam: np.ndarray) -> np.ndarray:
            self._blocks[layer].add_transposed(rows - self.starts[layer], lam, c)
            cost = slack[rows] @ np.abs(lam)
            require(cost < 1e270, "the multipliers are so large that a sum could overflow")
            return self.bias[rows] @ lam + cost

        for rows, weights in seeds:
            if len(rows):
                offset += substitute(int(self.layer_of(rows[0])), rows, weights)
        for layer in reversed(range(layers)):
            first, end = self.starts[layer : layer + 2]
            here = np.flatnonzero((first <= listed) & (listed < end))
            weight, low, high = c[listed[here]], lower[here], upper[here]
            lam = choose(here, weight)
            on_y, on_z = weight, lam
            if has_wedge[here].any():
                on_wedge[here] *= weight.clip(0)
                on_y, on_z = weight - on_wedge[here], lam - on_wedge[here] * self.wedges.slope[listed[here], None]
            ends = np.maximum(on_y * low.clip(0) - on_z * low, on_y * high.clip(0) - on_z * high)
            offset += np.where((low < 0) & (high > 0), np.maximum(ends, 0), ends).sum(0)
            passing = self.upper[first:end] > self.floor[first:end]
            passing[listed[here] - first], c[listed[here]] = True, lam
            rows = first + np.flatnonzero(passing & c[first:end].any(1))
            offset += substitute(layer, rows, c[rows])
        slopes, cost = self.wedges.drive(
            listed[has_wedge], on_wedge[has_wedge], c[: self.inputs] * self.radius[:, None]
        )
        return slopes, offset + cost + self.middle @ c[: self.inputs]

    def by_slope_rule(
        self, rows: np.ndarray, sign: np.ndarray, rule: int, listed: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`linear_bound` for each `sign * z[row]`, all of one layer, with multipliers that need no file."""
        layer, (steepness, threshold) = int(self.layer_of(rows[0])), SLOPE_RULES[rule]
        below = listed < self.starts[layer]
        lower, upper = lower[below], upper[below]
        is_free = (lower < 0) & (upper > 0)
        chord = np.where(is_free, upper / np.where(is_free, upper - lower, 1), upper > 0)
        under = np.where(is_free, (0.5 + steepness * (chord - threshold)).clip(0, 1), chord)
        distinct, position = np.unique(rows, return_inverse=True)
        seed = distinct, sign * (position == np.arange(len(distinct))[:, None])
        return self.linear_bound(
            [seed], layer, listed[below], lower, upper, lambda k, c: c * np.where(c > 0, chord[k], under[k])
        )


def given(lam: np.ndarray) -> Choice:
    return lambda positions, _: lam[positions]


def highest(slopes: np.ndarray, offset: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Of linear forms over boxes of `t`. The forms' slack has allowed for this sum. Overflow gives NaN."""
    value = offset + (slopes * np.where(slopes > 0, upper, lower)).sum(0)
    return np.where(np.isfinite(value), value, np.nan)


class _Block:
    """One layer's rows, over the range of columns that they use."""

    def __init__(self, rows: sparse.csr_array) -> None:
        self.columns = slice(rows.indices.min(initial=rows.shape[1]), rows.indices.max(initial=-1) + 1)
        self.rows = rows[:, self.columns]
        self.absolute = abs(self.rows)
        self._for_products = self.rows.toarray() if self.rows.nnz > 0.1 * np.prod(self.rows.shape) else self.rows

    def add_transposed(self, rows: np.ndarray, lam: np.ndarray, c: np.ndarray) -> None:
        product, target = self._for_products[rows].T @ lam, c[self.columns]
        require(not product[len(target) :].any(), "a row depends on a later layer")
        target += product[: len(target)]

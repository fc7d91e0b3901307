"""The unfolded network, and what has been shown about it on one region. All rounding is added in.

Variables are the inputs, the neurons, and last the property's rows, which form a layer of their
own. An input is `middle + radius * t`, and its bounds are on `t`. Batches lie along the last axis.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from distbab.problem.network import LINEAR, PRODUCT, RELU, Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse
from distbab.proof.curves import Curve
from distbab.proof.reader import LARGEST, UNDERFLOW, Rejected, require
from distbab.proof.terms import Lines, magnitude, product_lines, product_range, relu_lines
from distbab.proof.wedges import Wedges


class Passes:
    """`lower` and `upper` hold, for every variable, the bounds on `z` that have been shown so far."""

    def __init__(self, network: Network, region: Region, middle: np.ndarray, radius: np.ndarray) -> None:
        require(not any(layer.convolutions for layer in network.layers), "the checker cannot read convolutions")
        self.inputs, self.middle, self.radius = network.input_size, middle, radius
        self.size, self.depth = int(network.layer_starts[-1]), len(network.layers)
        self.starts = [*network.layer_starts.tolist(), self.size + region.rows.height]
        rows = region.rows._replace(columns=np.append(np.arange(self.inputs), network.outputs)[region.rows.columns])
        matrix = Sparse.stack([Sparse.empty(self.inputs), *(layer.matrix for layer in network.layers), rows])
        self.matrix = sparse.csr_array(matrix[::-1], shape=(self.starts[-1], self.size))
        self.bias = np.concatenate([0 * middle, *(layer.bias for layer in network.layers), region.constants])
        # A sum of up to `size` products, of weights that are each within 16 steps of the true ones.
        self.rounding = (self.starts[-1] + 64) * 2.0**-51
        self.wedges = Wedges(self.size, self.inputs)
        self.blocks = [Block(self.matrix[first:end], self.starts) for first, end in pairwise(self.starts)]

        self.functions = [layer.function for layer in network.layers]
        self.curves: dict[int, Curve] = {}  # by layer
        self.factors: dict[int, np.ndarray] = {}  # by layer, of shape (2, neurons)
        self.floor = np.full(self.size, -np.inf)  # y = max(z, floor), but in a curve
        self.is_curve, self.is_step, self.is_product = np.zeros((3, self.size), bool)
        self.upper = np.append(np.ones(self.inputs), np.full(self.size - self.inputs, np.inf))
        self.lower = -self.upper
        for k, layer in enumerate(network.layers):
            span = self.span(k)
            if layer.function == RELU:
                self.floor[span] = 0
            elif layer.function == PRODUCT:
                self.is_product[span], self.factors[k] = True, np.asarray(layer.factors).T
                # Its multipliers go to the factors: each product's first, and then each one's second.
                read = self.factors[k].ravel()
                picks = sparse.csr_array((np.ones(len(read)), read, np.arange(len(read) + 1)), (len(read), self.size))
                self.blocks[k] = Block(picks, self.starts)
            elif layer.function != LINEAR:
                self.curves[k] = Curve(layer.function, layer.parameter)
                self.is_curve[span], self.is_step[span] = True, self.curves[k].is_step
            if layer.limits is not None:
                self.lower[span], self.upper[span] = np.where(
                    np.abs(layer.limits) < LARGEST, layer.limits, [[-np.inf], [np.inf]]
                )
        self.values = np.full((2, self.size), [[-np.inf], [np.inf]])  # the range of each `y`, and of each input's `x`
        self.values[:, : self.inputs] = middle - radius, middle + radius
        self._curve_lines: dict[int, Lines] = {}
        self._lines: dict[tuple[int, int], Lines] = {}
        self._slack: dict[int, np.ndarray] = {}
        self._changed(np.arange(self.inputs, self.size))

    def span(self, layer: int) -> slice:
        return slice(*self.starts[layer : layer + 2])

    def layer_of(self, variable: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.starts, variable, side="right") - 1

    def narrow(self, neurons: np.ndarray, sign: np.ndarray, bound: np.ndarray) -> None:
        """Adopt `sign * z <= bound`, once that has been shown."""
        np.minimum.at(self.upper, neurons[sign > 0], bound[sign > 0])
        np.maximum.at(self.lower, neurons[sign < 0], -bound[sign < 0])
        self._changed(neurons)

    def adopt_curves(self, layer: int, values: np.ndarray, lines: Lines) -> None:
        """Once the layer has been shown to be defined, and to keep to these."""
        self.values[:, self.span(layer)], self._curve_lines[layer] = values, lines
        self._changed(np.arange(*self.starts[layer : layer + 2]))

    def _changed(self, neurons: np.ndarray) -> None:
        plain, layer = neurons[~self.is_curve[neurons]], self.layer_of(neurons.min(initial=self.size))
        self.values[:, plain] = np.maximum([self.lower[plain], self.upper[plain]], self.floor[plain])
        self._slack = {k: slack for k, slack in self._slack.items() if k <= layer}
        self._lines = {key: lines for key, lines in self._lines.items() if key[0] < layer}

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    @property
    def doubtful_layers(self) -> list[int]:
        """The curves that have not been shown to be defined on the region."""
        return [layer for layer in self.curves if layer not in self._curve_lines]

    def require_defined(self, layers: list[int] | None = None) -> None:
        for layer in self.curves if layers is None else layers:
            if layer not in self._curve_lines:
                raise Rejected(f"the {self.curves[layer].name} of layer {layer} is not shown to be defined")

    def unstable(self, layers: int) -> np.ndarray:
        return np.flatnonzero(((self.lower < self.floor) & (self.floor < self.upper))[: self.starts[layers]])

    def lines(self, layer: int, rule: int) -> Lines:
        """For a whole layer that is not linear."""
        if layer in self.curves:
            self.require_defined([layer])
            return self._curve_lines[layer]
        if (layer, rule) not in self._lines:
            if layer in self.factors:
                a, b = (self.values[:, factor, None] for factor in self.factors[layer])
                self._lines[layer, rule] = product_lines(a, b, rule, self.rounding)
            else:
                span = self.span(layer)
                self._lines[layer, rule] = relu_lines(self.lower[span, None], self.upper[span, None], rule)
        return self._lines[layer, rule]

    def slack_for(self, size: np.ndarray) -> np.ndarray:
        """What rounding can cost for each unit of multiplier on a row whose terms have this total size."""
        return np.where(size < LARGEST, 2 * self.rounding * size + UNDERFLOW, np.inf)

    def layer_slack(self, layer: int) -> np.ndarray:
        """Infinite for a row that reads a variable with no bound."""
        if layer not in self._slack:
            block, size = self.blocks[layer], np.abs(self.bias[self.span(layer)])
            if layer not in self.factors:
                size = size + block.absolute @ magnitude(self.values[:, block.columns])
            self._slack[layer] = self.slack_for(size)
        return self._slack[layer]

    def slack(self, layer: int) -> np.ndarray:
        """For each variable up to the end of `layer`."""
        for k in range(layer + 1):
            require(self.layer_slack(k) < np.inf, f"layer {k} is not bounded yet")
        return np.concatenate([np.zeros(self.inputs), *map(self.layer_slack, range(layer + 1))])

    def intervals(self, layer: int) -> np.ndarray:
        """Shape (2, rows): bounds on `z` and on `-z`. Where all terms are exactly 0, so is the bound."""
        block, bias = self.blocks[layer], self.bias[self.span(layer)]
        require(magnitude(self.values[:, block.columns]) < np.inf, f"layer {layer} is not bounded yet")
        if layer in self.factors:
            least, most = product_range(*(self.values[:, factor] for factor in self.factors[layer]))
            return np.array([most, -least])
        require(self.layer_slack(layer) < np.inf, f"layer {layer} is not bounded yet")
        least, most = self.values[:, block.columns]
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


def highest(slopes: np.ndarray, offset: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Of linear forms over boxes of `t`. The forms' slack has allowed for this sum. Overflow gives NaN."""
    value = offset + (slopes * np.where(slopes > 0, upper, lower)).sum(0)
    return np.where(np.isfinite(value), value, np.nan)


class Block:
    """One layer's rows, over the columns that they use."""

    def __init__(self, rows: sparse.csr_array, starts: list[int]) -> None:
        self.columns = np.flatnonzero(np.bincount(rows.indices))
        self.layers_read = set((np.searchsorted(starts, self.columns, side="right") - 1).tolist())
        self.rows = rows[:, self.columns]
        self.absolute = abs(self.rows)
        self._for_products = self.rows.toarray() if self.rows.nnz > 0.1 * np.prod(self.rows.shape) else self.rows

    @cached_property
    def absolute_for_products(self) -> np.ndarray | sparse.csr_array:
        return abs(self._for_products)

    def add_transposed(self, rows: np.ndarray, lam: np.ndarray, c: np.ndarray) -> np.ndarray | slice:
        """Returns the columns that it may have changed."""
        weights, columns = self._for_products[rows], self.columns
        if sparse.issparse(weights):  # a few rows read a few columns
            read = columns[weights.indices]
            if not len(read):
                return read
            first = read.min()
            is_read = np.bincount(read - first) > 0
            is_read |= is_read.mean() > 0.4  # then a slice is quicker
            columns, place = first + np.flatnonzero(is_read), np.cumsum(is_read) - 1
            weights = sparse.csr_array((weights.data, place[read - first], weights.indptr), (len(rows), len(columns)))
        product, count = weights.T @ lam, int(np.searchsorted(columns, len(c)))
        require(not product[count:].any(), "a row depends on a later layer")
        is_run = count > 0 and columns[count - 1] - columns[0] < count
        changed = slice(columns[0], columns[0] + count) if is_run else columns[:count]
        c[changed] += product[:count]
        return changed

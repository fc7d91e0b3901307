"""The unfolded network, and what has been shown about it on one region. All rounding is added in.

Variables are the inputs, the neurons, and last the property's rows, which form a layer of their
own. An input is `middle + radius * t`, and its bounds are on `t`. Batches lie along the last axis.
"""

from __future__ import annotations

import numpy as np

from distbab.problem.network import LINEAR, PRODUCT, RELU, Network
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse
from distbab.proof.ball import ScaledBall
from distbab.proof.blocks import Block, as_csr
from distbab.proof.curves import Curve
from distbab.proof.parallel import cached
from distbab.proof.reader import LARGEST, UNDERFLOW, Rejected, require
from distbab.proof.roundoff import float32_allowance
from distbab.proof.terms import Lines, magnitude, product_lines, product_range, relu_lines
from distbab.proof.unread import emptied, read_variables
from distbab.proof.wedges import Wedges


class Passes:
    """`lower` and `upper` hold, for every variable, the bounds on `z` that have been shown so far.

    On a `pruned` region, each neuron that is not read stands for the constant 0.
    """

    def __init__(
        self, network: Network, region: Region, middle: np.ndarray, radius: np.ndarray, pruned: bool = False
    ) -> None:
        self.inputs, self.middle, self.radius = network.input_size, middle, radius
        self.ball = ScaledBall(region.ball, middle, radius) if region.ball else None
        self.size, self.depth = int(network.layer_starts[-1]), len(network.layers)
        self.starts = [*network.layer_starts.tolist(), self.size + region.rows.height]
        rows = region.rows._replace(columns=network.inputs_and_outputs[region.rows.columns])
        self.property_rows = as_csr(rows, self.size, copy=True)
        self.is_read = read_variables(network, region) if pruned else np.ones(self.size, bool)
        layers = [emptied(layer, self.is_read[self.span(k)]) for k, layer in enumerate(network.layers)]
        self.bias = np.concatenate([0 * middle, *(layer.bias for layer in layers), region.constants])
        # A sum of up to `size` products, of weights that are each within 16 steps of the true ones.
        self.rounding = (self.starts[-1] + 64) * 2.0**-51
        self.wedges = Wedges(self.size, self.inputs)
        self.blocks = [Block(layer.matrix, self.starts, layer.convolutions) for layer in layers]
        self.blocks.append(Block(rows, self.starts))
        self._roundoff = {k: layer.roundoff for k, layer in enumerate(network.layers) if layer.roundoff}
        self._sort_neurons(network)
        self._start_bounds(network)

    def _sort_neurons(self, network: Network) -> None:
        self.functions = [layer.function for layer in network.layers]
        self.curves: dict[int, Curve] = {}  # by layer
        self.factors: dict[int, np.ndarray] = {}  # by layer, of shape (2, neurons)
        self.floor = np.full(self.size, -np.inf)  # y = max(z, floor), but in a curve
        self.is_curve, self.is_step, self.is_product = np.zeros((3, self.size), bool)
        for k, layer in enumerate(network.layers):
            span = self.span(k)
            if layer.function == RELU:
                self.floor[span] = 0
            elif layer.function == PRODUCT:
                self.is_product[span], self.factors[k] = True, np.asarray(layer.factors).T
                # Its multipliers go to the factors: each product's first, and then each one's second.
                read = self.factors[k].ravel()
                self.blocks[k] = Block(Sparse.from_table(read[:, None], np.ones(1)), self.starts)
            elif layer.function != LINEAR:
                self.curves[k] = Curve(layer.function, layer.parameter)
                self.is_curve[span], self.is_step[span] = True, self.curves[k].is_step

    def _start_bounds(self, network: Network) -> None:
        """What is known before any record: the box, and the layers' limits."""
        self.upper = np.append(np.ones(self.inputs), np.full(self.size - self.inputs, np.inf))
        self.lower = -self.upper
        for k, layer in enumerate(network.layers):
            if layer.limits is not None:
                limits = np.where(np.abs(layer.limits) < LARGEST, layer.limits, [[-np.inf], [np.inf]])
                self.lower[self.span(k)], self.upper[self.span(k)] = limits
        self.values = np.full((2, self.size), [[-np.inf], [np.inf]])  # the range of each `y`, and of each input's `x`
        self.values[:, : self.inputs] = self.middle - self.radius, self.middle + self.radius
        unread = np.flatnonzero(~self.is_read)
        self.lower[unread] = self.upper[unread] = self.values[:, unread] = 0
        self.reach_of_lines: dict[int, np.ndarray] = {}  # by layer of curves: the greatest |z| when they were made
        self._curve_lines: dict[int, Lines] = {}
        # These follow from the bounds, and are made on use. Threads that both make an entry make the same one.
        self._lines: dict[tuple[int, int], Lines] = {}
        self._slack: dict[int, np.ndarray] = {}
        self._runtime_slack: dict[int, np.ndarray] = {}
        self._changed(np.arange(self.inputs, self.size))

    def span(self, layer: int) -> slice:
        return slice(*self.starts[layer : layer + 2])

    def highest(
        self, inputs: np.ndarray, slopes: np.ndarray, offset: np.ndarray,
        lower: np.ndarray | float = -1.0, upper: np.ndarray | float = 1.0,
    ) -> np.ndarray:  # fmt: skip
        """Of linear forms in these inputs' `t`, where each box meets the region's ball."""
        on_box = highest(slopes, offset, lower, upper)
        if not self.ball:
            return on_box
        peak = self.ball.highest(inputs, slopes, *(np.broadcast_to(side, slopes.shape) for side in (lower, upper)))
        return np.where(peak == -np.inf, peak, np.where(offset + peak < on_box, offset + peak, on_box))

    def layer_of(self, variable: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.starts, variable, side="right") - 1

    def position_of(self, variables: np.ndarray) -> np.ndarray:
        """An order in which neighbours in an image, which share most of their work, come close together."""
        return np.asarray(self._positions[variables])

    @cached
    def _positions(self) -> np.ndarray:
        """The last variable that each one reads. From the first convolution on, the last that it reads of its image."""
        positions, sources = np.arange(self.size), np.arange(self.size)
        follows_convolution = False
        for layer, block in enumerate(self.blocks[:-1]):
            follows_convolution |= bool(block.rows.convolutions)
            if layer not in self.factors:
                positions[self.span(layer)] = block.greatest(sources)
                if follows_convolution:
                    sources[self.span(layer)] = positions[self.span(layer)]
        return positions

    def narrow(self, neurons: np.ndarray, sign: np.ndarray, bound: np.ndarray) -> None:
        """Adopt `sign * z <= bound`, once that has been shown."""
        np.minimum.at(self.upper, neurons[sign > 0], bound[sign > 0])
        np.maximum.at(self.lower, neurons[sign < 0], -bound[sign < 0])
        self._changed(neurons)

    def adopt_curves(self, layer: int, values: np.ndarray, lines: Lines) -> None:
        """Once the layer has been shown to be defined, and to keep to these."""
        self.values[:, self.span(layer)], self._curve_lines[layer] = values, lines
        self.reach_of_lines[layer] = magnitude(np.array([self.lower[self.span(layer)], self.upper[self.span(layer)]]))
        self._changed(np.arange(*self.starts[layer : layer + 2]))

    def _changed(self, neurons: np.ndarray) -> None:
        plain, layer = neurons[~self.is_curve[neurons]], self.layer_of(neurons.min(initial=self.size))
        self.values[:, plain] = np.maximum([self.lower[plain], self.upper[plain]], self.floor[plain])
        self._slack = {k: slack for k, slack in self._slack.items() if k <= layer}
        self._runtime_slack = {k: slack for k, slack in self._runtime_slack.items() if k <= layer}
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
            self._slack[layer] = self.slack_for(size) + self.runtime_slack(layer)
        return self._slack[layer]

    def runtime_slack(self, layer: int) -> np.ndarray:
        """How far a float32 runtime may be from each row, anywhere on the region. One 0 if that does not count."""
        if layer not in self._roundoff:
            return np.zeros(1)
        if layer not in self._runtime_slack:
            sizes, bias = magnitude(self.values[:, : self.starts[layer]]), self.bias[self.span(layer)]
            self._runtime_slack[layer] = float32_allowance(self._roundoff[layer], self.blocks[layer], bias, sizes)
        return self._runtime_slack[layer]

    def require_no_overflow(self) -> None:
        for layer in self._roundoff:
            require(self.runtime_slack(layer) < np.inf, f"float32 may overflow in layer {layer}")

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
        rising, falling = (block.rows.mapped(part) for part in (lambda w: w.clip(0), lambda w: (-w).clip(0)))
        # An input counts once, with its reach: a writer leaves only twice this margin.
        ends = np.stack([most, -least], 1)
        parts, is_live = np.hstack([ends, np.maximum(np.abs(ends), reach[:, None])]), (ends != 0) | (reach[:, None] > 0)
        total, size = np.split((rising @ parts + (falling @ parts)[:, [1, 0, 3, 2]]).T, 2)
        terms = rising.mapped(np.sign) @ (1.0 * is_live) + (falling.mapped(np.sign) @ (1.0 * is_live))[:, ::-1]
        bounds = np.array([bias, -bias]) + total + self.rounding * (size + np.abs(bias)) + UNDERFLOW * (terms.T > 0)
        return np.asarray(bounds + self.runtime_slack(layer))


def highest(slopes: np.ndarray, offset: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Of linear forms over boxes of `t`. The forms' slack has allowed for this sum. Overflow gives NaN."""
    value = offset + (slopes * np.where(slopes > 0, upper, lower)).sum(0)
    return np.where(np.isfinite(value), value, np.nan)

"""The variables that a record lists, and what is known of them on each of its nodes."""

from __future__ import annotations

import numpy as np

from distbab.problem.network import LINEAR, RELU
from distbab.proof.parallel import cached
from distbab.proof.passes import Passes
from distbab.proof.reader import require
from distbab.proof.terms import (
    INTERVAL_RULE,
    Lines,
    curve_lines,
    level_lines,
    magnitude,
    product_lines,
    product_range,
    relu_lines,
)


class Listing:
    """Where each neuron of a list is."""

    def __init__(self, passes: Passes, neurons: np.ndarray) -> None:
        require((passes.inputs <= neurons) & (neurons < passes.size), "there is no such neuron")
        require(passes.is_read[neurons], "a listed neuron is not read")
        require(len(np.unique(neurons)) == len(neurons), "a neuron is listed twice")
        self.passes, self.neurons, self.layers = passes, neurons, passes.layer_of(neurons)
        self.by_layer = {int(layer): np.flatnonzero(self.layers == layer) for layer in np.unique(self.layers)}
        self.position = np.full(passes.size, -1)
        self.position[neurons] = np.arange(len(neurons))
        is_product, is_curve = passes.is_product[neurons], passes.is_curve[neurons]
        self.multipliers, self.curves = len(neurons) + int(is_product.sum()), int(is_curve.sum())
        self.mu_position = len(neurons) + np.cumsum(is_product) - 1
        self.curve_position = np.cumsum(is_curve) - 1

    def in_layer(self, layer: int) -> np.ndarray:
        """The listed neurons of a layer, counted from its start."""
        return self.neurons[self.by_layer[layer]] - self.passes.starts[layer]


class Listed:
    """`lower` and `upper`, of shape (neurons, nodes), bound the listed neurons' `z`.

    What is said of a layer rests only on that layer's ranges and on earlier ones.
    """

    def __init__(self, listing: Listing, lower: np.ndarray, upper: np.ndarray) -> None:
        self.listing, self.passes, self.lower, self.upper = listing, listing.passes, lower, upper
        self.slack: dict[int, np.ndarray] | None = None  # by layer, if the nodes have their own
        self._curve_lines: dict[int, Lines] = {}
        self._lines: dict[tuple[int, int], Lines] = {}

    @cached
    def _values(self) -> np.ndarray:
        passes, neurons = self.passes, self.listing.neurons
        values = np.maximum([self.lower, self.upper], passes.floor[neurons, None])
        curves = passes.is_curve[neurons]
        values[:, curves] = passes.values[:, neurons[curves], None]
        return values

    def factors(self, layer: int) -> list[np.ndarray]:
        """The ranges of the two factors of a layer's listed products."""
        ranges = []
        for factor in self.passes.factors[layer][:, self.listing.in_layer(layer)]:
            position = self.listing.position[factor]
            values = self._values[:, position]
            values[:, position < 0] = self.passes.values[:, factor[position < 0], None]
            ranges.append(values)
        return ranges

    def find_images(self) -> None:
        """Narrows the values of the curves that are factors, from the region's to those on each node."""
        passes, by_layer = self.passes, self.listing.by_layer
        read = set().union(*(passes.blocks[layer].layers_read for layer in by_layer if layer in passes.factors))
        for layer in read & by_layer.keys() & passes.curves.keys():
            here = by_layer[layer]
            self._narrow(here, passes.curves[layer].image(self.lower[here], self.upper[here]))

    def adopt_curves(self, over: np.ndarray, under: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Takes the listed curves' slopes and values, and marks the (neuron, node) where those do not follow."""
        failed = np.zeros(self.lower.shape, bool)
        for layer, here in self.listing.by_layer.items():
            if curve := self.passes.curves.get(layer):
                at, low, high = self.listing.curve_position[here], self.lower[here], self.upper[here]
                least, most = curve.image(low, high)
                failed[here] = ~((values[0, at] <= least) & (most <= values[1, at]))
                self._values[:, here] = values[:, at]
                self._curve_lines[layer] = curve_lines(curve, over[at], under[at], low, high)
            elif layer in self.passes.factors:
                self._narrow(here, product_range(*self.factors(layer)))
        return failed

    def find_slack(self, inputs: np.ndarray, box: np.ndarray) -> None:
        """From the magnitudes on each node, where these `inputs` have their `t` in `box`."""
        passes = self.passes
        sizes = np.repeat(magnitude(passes.values)[:, None], self.lower.shape[1], 1)
        sizes[inputs] = np.abs(passes.middle[inputs, None]) + passes.radius[inputs, None] * magnitude(box)
        sizes[self.listing.neurons] = magnitude(self._values)
        sizes[inputs] = magnitude(np.array([sizes[inputs]] * 2))
        self.slack = {}
        for layer, block in enumerate(passes.blocks):
            if layer not in passes.factors:
                span = passes.span(layer)
                size = block.absolute_for_products @ sizes[block.columns] + np.abs(passes.bias[span, None])
                self.slack[layer] = passes.slack_for(size) + passes.runtime_slack(layer)[:, None]
                if layer < passes.depth and passes.functions[layer] == LINEAR:
                    sizes[span] = np.fmin(sizes[span], size + self.slack[layer])

    def lines(self, layer: int, rule: int) -> Lines | None:
        """For a layer's listed neurons. Linear ones need none."""
        if (layer, rule) not in self._lines:
            passes, here = self.passes, self.listing.by_layer[layer]
            if rule == INTERVAL_RULE:
                lines = level_lines(self._values[:, here], 1 + (layer in passes.factors))
            elif layer in self._curve_lines:
                lines = self._curve_lines[layer]
            elif layer in passes.curves:
                lines = passes.lines(layer, rule)[:, :, self.listing.in_layer(layer)]
            elif layer in passes.factors:
                a, b = self.factors(layer)
                lines = product_lines(a, b, rule, passes.rounding)
            elif passes.functions[layer] == RELU:
                lines = relu_lines(self.lower[here], self.upper[here], rule)
            else:
                return None
            self._lines[layer, rule] = lines
        return self._lines[layer, rule]

    def _narrow(self, here: np.ndarray, values: np.ndarray) -> None:
        self._values[:, here] = np.fmax(self._values[0, here], values[0]), np.fmin(self._values[1, here], values[1])

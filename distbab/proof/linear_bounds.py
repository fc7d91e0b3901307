"""Linear bounds on sums of rows, by one pass backwards through the network.

For any multipliers `lam`, and `c = M' lam`, such a sum is `lam . b + c_x . x + sum(c_j y_j - lam_j z_j)`.
Each neuron's term is bounded over its range. Both functions give `slopes` and `offset`, for the bound
`slopes . t + offset`.
"""

from __future__ import annotations

import numpy as np

from distbab.problem.network import LINEAR, RELU
from distbab.proof.listed import Listed
from distbab.proof.passes import Passes
from distbab.proof.reader import UNDERFLOW, require
from distbab.proof.terms import MAX_COST, Lines, product_term, relu_term

Seeds = list[tuple[np.ndarray, np.ndarray]]  # the sum of each `weights * z[rows]`, with rows of one layer
_NONE = np.zeros(0, int)


def by_multipliers(
    listed: Listed, seeds: Seeds, layers: int, lam: np.ndarray, wedged: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The listed neurons take `lam`. The rows may depend only on the first `layers` layers.

    Where `wedged` marks a ReLU that has a wedge, that takes over a positive `c`.
    """
    passes, listing = listed.passes, listed.listing
    require(len(lam) == listing.multipliers, "lam has the wrong shape")
    require(listing.layers < layers, "a listed neuron is not in an earlier layer")
    listed.find_images()
    has_wedge = passes.wedges.present[listing.neurons] & np.any(wedged)
    on_wedge = np.broadcast_to(wedged & has_wedge[:, None], (len(has_wedge), lam.shape[1])).astype(float)
    state = _Pass(passes, seeds, layers)
    for layer in reversed(range(layers)):
        if layer not in listing.by_layer:
            state.leave(layer, 0)
            continue
        here = listing.by_layer[layer]
        neurons, own = listing.neurons[here], lam[here]
        c, low, high, multipliers = state.c[neurons], listed.lower[here], listed.upper[here], own[None]
        if passes.functions[layer] == RELU:
            if has_wedge[here].any():
                on_wedge[here] *= c.clip(0)
                c, own = c - on_wedge[here], own - on_wedge[here] * passes.wedges.slope[neurons, None]
            term = relu_term(c, own, low, high)
        elif layer in passes.curves:
            term = passes.curves[layer].peak(c, own, low, high)
        elif layer in passes.factors:
            (a, b), multipliers = listed.factors(layer), np.array([own, lam[listing.mu_position[here]]])
            term = product_term(c, own, multipliers[1], a, b, passes.rounding)
        else:
            term = np.maximum((c - own) * low, (c - own) * high)
        state.offset += term.sum(0)
        state.leave(layer, 0, listing.in_layer(layer), multipliers)
    slopes, offset = state.form()
    slopes, cost = passes.wedges.drive(listing.neurons[has_wedge], on_wedge[has_wedge], slopes)
    return slopes, offset + cost


def by_slope_rule(
    passes: Passes, rows: np.ndarray, sign: np.ndarray, rule: int, nodes: tuple[Listed, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each `sign * z[row]`, all of one layer, with multipliers that need no file.

    The bounds are for the region, or for `nodes`: the listed neurons' ranges, and each bound's node.
    """
    layers, (distinct, position) = int(passes.layer_of(rows[0])), np.unique(rows, return_inverse=True)
    state = _Pass(passes, [(distinct, sign * (position == np.arange(len(distinct))[:, None]))], layers, nodes)
    for layer in reversed(range(layers)):
        if layer not in state.reached:
            continue
        if nodes and layer in nodes[0].listing.by_layer and (lines := nodes[0].lines(layer, rule)) is not None:
            own = nodes[0].listing.in_layer(layer)
            c = state.c[passes.starts[layer] + own]
            if not (used := c.any(1)).all():
                own, c, lines = own[used], c[used], lines[:, :, used]
            state.leave(layer, 0, own, state.follow(c, lines.take(nodes[1], -1) if lines.shape[-1] > 1 else lines))
        else:
            state.leave(layer, 0 if nodes else rule)
    return state.form()


class _Pass:
    """`c` has the weights on the variables of the layers that have not been left yet."""

    def __init__(
        self, passes: Passes, seeds: Seeds, layers: int, nodes: tuple[Listed, np.ndarray] | None = None
    ) -> None:
        self._passes, self._nodes, count = passes, nodes, seeds[0][1].shape[1]
        self.c, self.offset = np.zeros((passes.starts[layers], count)), np.full(count, UNDERFLOW)
        self.reached: set[int] = set()  # the layers, and the variables, whose weights may not be 0
        self._touched = np.zeros(len(self.c), bool)
        for rows, weights in seeds:
            if len(rows):
                layer = int(passes.layer_of(rows[0]))
                require(layer not in passes.factors, "a product is claimed like a row")
                self._substitute(layer, rows - passes.starts[layer], weights)

    def follow(self, c: np.ndarray, lines: Lines) -> np.ndarray:
        """Adds the terms of neurons with these weights, and gives their multipliers."""
        rising, falling = np.maximum(c, 0), np.minimum(c, 0)
        if lines.shape[-1] == 1:
            self.offset += lines[0, 0, :, 0] @ rising - lines[1, 0, :, 0] @ falling
        else:
            self.offset += np.einsum("kn,kn->n", lines[0, 0], rising) - np.einsum("kn,kn->n", lines[1, 0], falling)
        return rising * lines[0, 1:] + falling * lines[1, 1:]

    def leave(self, layer: int, rule: int, own: np.ndarray = _NONE, multipliers: np.ndarray | None = None) -> None:
        """The terms of the neurons `own` are in already, for these multipliers. The others follow `rule`.

        A stable or linear one takes the `lam` that cancels its term.
        """
        if multipliers is None and layer not in self.reached:
            return
        passes = self._passes
        span, function = passes.span(layer), passes.functions[layer]
        c = self.c[span]
        others = self._touched[span] & (function != RELU or passes.upper[span] > 0)
        others[own] = False
        others[others] = c[others].any(1) if 3 * others.sum() < len(c) else np.asarray(c.any(1))[others]
        bent = np.flatnonzero(others & (passes.lower[span] < 0) if function == RELU else others & (function != LINEAR))
        parts = [] if multipliers is None else [(own, multipliers)]
        if len(bent):
            parts.append((bent, self.follow(c[bent], passes.lines(layer, rule)[:, :, bent])))
        if layer in passes.factors:
            for neurons, both in parts:
                self._add(layer, np.append(neurons, len(c) + neurons), both.reshape(-1, c.shape[1]))
            return
        for neurons, (lam,) in parts:
            c[neurons], others[neurons] = lam, lam.any(1)
        if len(rows := np.flatnonzero(others)):
            self._substitute(layer, rows, c[rows])

    def form(self) -> tuple[np.ndarray, np.ndarray]:
        c = self.c[: self._passes.inputs]
        return c * self._passes.radius[:, None], self.offset + self._passes.middle @ c

    def _substitute(self, layer: int, rows: np.ndarray, lam: np.ndarray) -> None:
        if self._nodes and (slack := self._nodes[0].slack):
            cost = np.einsum("kn,kn->n", slack[layer][rows].take(self._nodes[1], 1), np.abs(lam))
        else:
            each = self._passes.layer_slack(layer)[rows]
            require(each < np.inf, f"layer {layer} is not bounded yet")
            cost = each @ np.abs(lam)
        self._add(layer, rows, lam)
        self.offset += self._passes.bias[self._passes.span(layer)][rows] @ lam + np.where(cost < MAX_COST, cost, np.inf)

    def _add(self, layer: int, rows: np.ndarray, lam: np.ndarray) -> None:
        block = self._passes.blocks[layer]
        self._touched[block.add_transposed(rows, lam, self.c)] = True
        self.reached |= block.layers_read

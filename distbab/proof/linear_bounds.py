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
from distbab.proof.patches import NOWHERE, Patch, summed
from distbab.proof.reader import UNDERFLOW, Rejected, require
from distbab.proof.terms import MAX_COST, Lines, product_term, relu_term

Seeds = list[tuple[np.ndarray, np.ndarray]]  # the sum of each `weights * z[rows]`, with rows of one layer


def one_row_each(rows: np.ndarray, sign: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The seed of a batch in which bound `k` is on `sign[k] * z[rows[k]]`."""
    distinct, position = np.unique(rows, return_inverse=True)
    return distinct, sign * (position == np.arange(len(distinct))[:, None])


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
    state = Pass(passes, seeds, layers)
    for layer in reversed(range(layers)):
        if layer not in listing.by_layer:
            if layer in state.reached:
                state.leave(layer, state.enter(layer), 0)
            continue
        here = listing.by_layer[layer]
        neurons, own = listing.neurons[here], lam[here]
        patch = state.enter(layer, neurons)
        at = np.searchsorted(patch.places, neurons)
        c, low, high, multipliers = patch.values[at], listed.lower[here], listed.upper[here], own[None]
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
        state.leave(layer, patch, 0, at, multipliers)
    slopes, offset = state.form()
    slopes, cost = passes.wedges.drive(listing.neurons[has_wedge], on_wedge[has_wedge], slopes)
    return slopes, offset + cost


def by_slope_rule(
    passes: Passes, rows: np.ndarray, sign: np.ndarray, rule: int, nodes: tuple[Listed, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each `sign * z[row]`, all of one layer, with multipliers that need no file.

    The bounds are for the region, or for `nodes`: the listed neurons' ranges, and each bound's node.
    """
    return _pass_by_rule(passes, rows, sign, rule, nodes).form()


def peak_by_slope_rule(passes: Passes, rows: np.ndarray, sign: np.ndarray, rule: int) -> np.ndarray:
    """The greatest value of `by_slope_rule` on the region."""
    return passes.highest(*_pass_by_rule(passes, rows, sign, rule, None).reached_form())


def _pass_by_rule(
    passes: Passes, rows: np.ndarray, sign: np.ndarray, rule: int, nodes: tuple[Listed, np.ndarray] | None
) -> Pass:
    layers = int(passes.layer_of(rows[0]))
    return follow_rule(Pass(passes, [one_row_each(rows, sign)], layers, nodes), layers, rule, nodes)


def follow_rule(state: Pass, layers: int, rule: int, nodes: tuple[Listed, np.ndarray] | None) -> Pass:
    """Takes a new pass back to the inputs."""
    for layer in reversed(range(layers)):
        if layer not in state.reached:
            continue
        patch = state.enter(layer)
        if nodes and layer in nodes[0].listing.by_layer and (lines := nodes[0].lines(layer, rule)) is not None:
            listing = nodes[0].listing
            own = listing.neurons[listing.by_layer[layer]]
            at = patch.places[:-1].searchsorted(own)
            c = patch.values[at]
            if not (used := (patch.places[at] == own) & c.any(1)).all():
                at, c, lines = at[used], c[used], lines[:, :, used]
            multipliers = state.follow(c, lines.take(nodes[1], -1) if lines.shape[-1] > 1 else lines)
            state.leave(layer, patch, 0, at, multipliers)
        else:
            state.leave(layer, patch, 0 if nodes else rule)
    return state


class Pass:
    """It holds the weights `c` only where they may not be 0, so its work stays within the receptive field."""

    def __init__(
        self, passes: Passes, seeds: Seeds, layers: int, nodes: tuple[Listed, np.ndarray] | None = None
    ) -> None:
        self._passes, self._nodes, self._layers = passes, nodes, layers
        self.offset = np.full(seeds[0][1].shape[1], UNDERFLOW)
        self.reached: dict[int, list[Patch]] = {}  # the parts of `c` on each layer still to enter; the inputs are -1
        for rows, weights in seeds:
            if len(rows):
                layer = int(passes.layer_of(rows[0]))
                require(layer not in passes.factors, "a product is claimed like a row")
                self._substitute(layer, rows - passes.starts[layer], weights)

    def enter(self, layer: int, also: np.ndarray = NOWHERE) -> Patch:
        """The weights on a layer's variables, once all later layers have been left."""
        parts, starts = self.reached.pop(layer, []), self._passes.starts
        width = starts[layer + 1] - starts[layer] if layer >= 0 else starts[0]
        if len(parts) == 1 and (not len(also) or len(parts[0].places) == width):
            return parts[0]
        return summed(parts, len(self.offset), also)

    def follow(self, c: np.ndarray, lines: Lines) -> np.ndarray:
        """Adds the terms of neurons with these weights, and gives their multipliers."""
        rising, falling = np.maximum(c, 0), np.minimum(c, 0)
        if lines.shape[-1] == 1:
            self.offset += lines[0, 0, :, 0] @ rising - lines[1, 0, :, 0] @ falling
        else:
            self.offset += np.einsum("kn,kn->n", lines[0, 0], rising) - np.einsum("kn,kn->n", lines[1, 0], falling)
        return rising * lines[0, 1:] + falling * lines[1, 1:]

    def leave(
        self, layer: int, patch: Patch, rule: int, own: np.ndarray = NOWHERE, multipliers: np.ndarray | None = None
    ) -> None:
        """The terms at the places `own` of the patch are in already, for these multipliers. The others follow `rule`.

        A stable or linear neuron takes the `lam` that cancels its term.
        """
        passes, (variables, c) = self._passes, patch
        span, function = passes.span(layer), passes.functions[layer]
        neurons = variables - span.start
        others = passes.upper[variables] > 0 if function == RELU else np.ones(len(c), bool)
        others[own] = False
        if count := np.count_nonzero(others):  # keep those with a weight. Copying them out pays only if they are few.
            others[others] = c[others].any(1) if 3 * count < len(c) else np.asarray(c.any(1))[others]
        needs_lines = passes.lower[variables] < 0 if function == RELU else function != LINEAR
        bent = (others & needs_lines).nonzero()[0]
        parts = [] if multipliers is None else [(own, multipliers)]
        if len(bent):
            parts.append((bent, self.follow(c[bent], passes.lines(layer, rule)[:, :, neurons[bent]])))
        if layer in passes.factors:
            for at, both in parts:
                rows = np.append(neurons[at], span.stop - span.start + neurons[at])
                self._add(layer, rows, both.reshape(-1, c.shape[1]))
            return
        for at, (lam,) in parts:
            c[at], others[at] = lam, lam.any(1)
        if len(at := others.nonzero()[0]):
            self._substitute(layer, neurons[at], c if len(at) == len(c) else c[at])

    def reached_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs that the pass has reached, their slopes, and the offset."""
        inputs, c = self.enter(-1)
        return inputs, c * self._passes.radius[inputs, None], self.offset + self._passes.middle[inputs] @ c

    def form(self) -> tuple[np.ndarray, np.ndarray]:
        inputs, slopes, offset = self.reached_form()
        on_all = np.zeros((self._passes.inputs, len(offset)))
        on_all[inputs] = slopes
        return on_all, offset

    def _substitute(self, layer: int, rows: np.ndarray, lam: np.ndarray) -> None:
        if self._nodes and (slack := self._nodes[0].slack):
            cost = np.einsum("kn,kn->n", slack[layer][rows].take(self._nodes[1], 1), np.abs(lam))
        else:
            each = self._passes.layer_slack(layer)[rows]
            if not (each < np.inf).all():
                raise Rejected(f"layer {layer} is not bounded yet")
            cost = each @ np.abs(lam)
        self._add(layer, rows, lam)
        self.offset += self._passes.bias[self._passes.span(layer)][rows] @ lam + np.where(cost < MAX_COST, cost, np.inf)

    def _add(self, layer: int, rows: np.ndarray, lam: np.ndarray) -> None:
        block = self._passes.blocks[layer]
        for variables, values in block.transposed_times(rows, lam):
            for read, (first, end) in zip(
                block.layers_read, variables.searchsorted(block.spans_read).tolist(), strict=True
            ):
                if read >= self._layers:
                    require(not values[first:end].any(), "a row depends on a later layer")
                elif first < end:
                    self.reached.setdefault(read, []).append(Patch(variables[first:end], values[first:end]))

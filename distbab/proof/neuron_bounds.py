"""Claims about neurons: over the whole region, and over single nodes."""

from __future__ import annotations

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from distbab.proof.passes import SLOPE_RULES, Passes, given, highest
from distbab.proof.reader import Rejected, require

BATCH_NUMBERS = 2**19  # keeps a batch in the cache


def batches(count: int, passes: Passes) -> Iterator[slice]:
    step = max(BATCH_NUMBERS // passes.size, 64)
    return (slice(first, first + step) for first in range(0, count, step))


def unproved(
    passes: Passes, rows: np.ndarray, sign: np.ndarray, bound: np.ndarray,
    nodes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:  # fmt: skip
    """The positions of the claims `sign * z[row] <= bound` that no slope rule shows.

    The claims are about the region, or about `nodes`: each claim's node, some variables (the
    varying inputs, then neurons), and their bounds, of shape (variables, nodes).
    """
    if nodes is None:
        variables = np.append(np.flatnonzero(passes.radius), passes.unstable(int(passes.layer_of(rows).max(initial=0))))
        nodes = 0 * rows, variables, passes.lower[variables, None], passes.upper[variables, None]
    owner, variables, lower, upper = nodes
    n, layer, failed = int((variables < passes.inputs).sum()), passes.layer_of(rows), np.ones(len(rows), bool)
    for rule in range(len(SLOPE_RULES)):
        for index in (np.flatnonzero(failed & (layer == k)) for k in np.unique(layer[failed])):
            below = variables < passes.starts[layer[index[0]]]
            for at in (index[part] for part in batches(len(index), passes)):
                low, high = (side[below][:, owner[at] if side.shape[1] > 1 else [0]] for side in (lower, upper))
                slopes, offset = passes.by_slope_rule(rows[at], sign[at], rule, variables[below][n:], low[n:], high[n:])
                failed[at] = ~(highest(slopes[variables[:n]], offset, low[:n], high[:n]) <= bound[at])
    return np.flatnonzero(failed)


def check_layer(passes: Passes, record: SimpleNamespace) -> None:
    """Each bound must be known already, or follow from intervals or from a slope rule."""
    require(record.layer < len(passes.starts) - 2, "there is no such layer")
    neurons = np.arange(*passes.starts[record.layer : record.layer + 2])
    require(len(neurons) == len(record.lower), "the layer has another size")
    claimed = np.array([record.upper, -record.lower])
    known = np.minimum([passes.upper[neurons], -passes.lower[neurons]], passes.intervals(int(record.layer)))
    side, index = np.nonzero(~(known <= claimed))
    order = np.argsort(passes.matrix.indices[passes.matrix.indptr[neurons[index] + 1] - 1], kind="stable")
    side, index = side[order], index[order]  # neighbours in an image share most of their work
    for k in unproved(passes, neurons[index], 1 - 2 * side, claimed[side, index])[:1]:
        raise Rejected(
            f"the {('upper', 'lower')[side[k]]} bound claimed for neuron {neurons[index[k]]} does not follow"
        )
    passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], len(neurons)), claimed.ravel())


def check_trees(passes: Passes, record: SimpleNamespace) -> None:
    """Each bound has a tree of phase splits, and multipliers that give the bound at every leaf."""
    (count, splits), listed, layer = record.split_leaf.shape, record.neurons, _layer_of_claims(passes, record)
    require(np.abs(record.sign) == 1, "a multiplier has the wrong sign")
    phase, exists = (
        np.zeros((count, splits + 1, len(listed)), np.int8),
        np.eye(1, splits + 1, dtype=bool).repeat(count, 0),
    )
    for step in range(splits):
        trees = np.flatnonzero(record.split_leaf[:, step] >= 0)
        leaf, neuron = record.split_leaf[trees, step], record.split_neuron[trees, step]
        require(exists[trees, leaf] & (phase[trees, leaf, neuron] == 0), "a tree splits what it cannot")
        phase[trees, step + 1], exists[trees, step + 1] = phase[trees, leaf], True
        phase[trees, leaf, neuron], phase[trees, step + 1, neuron] = -1, 1
    all_trees, all_leaves = np.nonzero(exists)
    for part in batches(len(all_trees), passes):
        tree, leaf = all_trees[part], all_leaves[part]
        lower = np.where(phase[tree, leaf].T > 0, passes.lower[listed, None].clip(0), passes.lower[listed, None])
        upper = np.where(phase[tree, leaf].T < 0, passes.upper[listed, None].clip(max=0), passes.upper[listed, None])
        objective = record.neuron, record.sign[tree] * (tree == np.arange(count)[:, None])
        seeds, lam = [objective, (passes.size + record.rows, record.gamma[tree, leaf].T)], record.lam[tree, leaf].T
        wedged = hasattr(record, "free") and record.free[tree, leaf].T != 0
        form = passes.linear_bound(seeds, layer, listed, lower, upper, given(lam), wedged)
        for k in np.flatnonzero(~(highest(*form, -1.0, 1.0) <= record.bound[tree]))[:1]:
            raise Rejected(f"leaf {leaf[k]} of the tree for neuron {record.neuron[tree[k]]} exceeds the bound claimed")
    passes.narrow(record.neuron, record.sign, record.bound)


def check_wedges(passes: Passes, record: SimpleNamespace) -> None:
    """Multipliers give a linear bound on each side of each neuron. These show its claims, and make its wedge."""
    layer, listed, neurons, count = _layer_of_claims(passes, record), record.neurons, record.neuron, len(record.neuron)
    require(len(set(neurons)) == count, "a neuron is claimed twice")
    objective = neurons, np.hstack([np.eye(count), -np.eye(count)])
    seeds = [objective, (passes.size + record.rows, np.vstack(record.gamma).T)]
    ranges = passes.lower[listed, None], passes.upper[listed, None]
    slopes, offset = passes.linear_bound(seeds, layer, listed, *ranges, given(np.vstack(record.lam).T), wedged=True)
    peak, claimed = highest(slopes, offset, -1.0, 1.0).reshape(2, count), np.array([record.upper, -record.lower])
    known = np.array([passes.upper[neurons], -passes.lower[neurons]])
    for k in np.flatnonzero(~((peak <= claimed) | (known <= claimed)).all(0))[:1]:
        raise Rejected(f"the lines for neuron {neurons[k]} exceed the bounds claimed")
    passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], count), claimed.ravel())
    lines = slopes.T.reshape(2, count, passes.inputs)
    passes.wedges.replace(neurons, record.slope, peak, lines, passes.rounding, np.abs(claimed).max(0))


def _layer_of_claims(passes: Passes, record: SimpleNamespace) -> int:
    layers = passes.layer_of(record.neuron)
    require((layers == layers[0]).all() and 0 <= layers[0] < len(passes.starts) - 2, "not one layer's neurons")
    require(record.gamma >= 0, "a multiplier has the wrong sign")
    require(len(set(record.neurons)) == len(record.neurons), "a neuron is listed twice")
    return int(layers[0])

"""Claims about neurons: over the whole region, and over single nodes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from distbab.proof.linear_bounds import by_multipliers, by_slope_rule, peak_by_slope_rule
from distbab.proof.listed import Listed, Listing
from distbab.proof.parallel import on_threads
from distbab.proof.passes import Passes, highest
from distbab.proof.reader import Rejected, require
from distbab.proof.terms import SLOPE_RULES, curve_lines

BATCH_NUMBERS = 2**19  # keeps a batch in the cache
SMALL_NETWORK = 2**12  # variables. Its passes are too short to share out.
MAX_LAYER_NUMBERS = 2**24  # of a batch on the widest layer


def batches(count: int, passes: Passes) -> Iterator[slice]:
    step = max(BATCH_NUMBERS // passes.size, min(MAX_LAYER_NUMBERS // int(np.diff([0, *passes.starts]).max()), 64), 1)
    return (slice(first, first + step) for first in range(0, count, step))


class Nodes(NamedTuple):
    owner: np.ndarray  # each claim's node
    listed: Listed
    inputs: np.ndarray  # those that vary
    box: np.ndarray  # (2, inputs, nodes)


def unproved(
    passes: Passes, rows: np.ndarray, sign: np.ndarray, bound: np.ndarray,
    nodes: Nodes | None = None, rules: Iterable[int] = range(len(SLOPE_RULES)),
) -> np.ndarray:  # fmt: skip
    """The positions of the claims `sign * z[row] <= bound` that no rule shows, on the region or on their nodes."""
    layer, failed = passes.layer_of(rows), np.ones(len(rows), bool)

    def attempt(rule: int, at: np.ndarray) -> None:
        if nodes:
            slopes, offset = by_slope_rule(passes, rows[at], sign[at], rule, (nodes.listed, nodes.owner[at]))
            peak = passes.highest(nodes.inputs, slopes[nodes.inputs], offset, *nodes.box.take(nodes.owner[at], -1))
        else:
            peak = peak_by_slope_rule(passes, rows[at], sign[at], rule)
        failed[at] = ~(peak <= bound[at])

    for rule in rules:
        by_layer = (np.flatnonzero(failed & (layer == k)) for k in np.unique(layer[failed]))
        parts = (index[part] for index in by_layer for part in batches(len(index), passes))
        on_threads(partial(attempt, rule), parts, is_worth_it=passes.size > SMALL_NETWORK)
    return np.flatnonzero(failed)


def check_layer(passes: Passes, record: SimpleNamespace, shown: np.ndarray | float = np.inf) -> None:
    """Each bound must be known already or `shown`, or follow from intervals or from a slope rule."""
    require(record.layer < passes.depth, "there is no such layer")
    neurons = np.arange(*passes.starts[record.layer : record.layer + 2])
    require(len(neurons) == len(record.lower), "the layer has another size")
    claimed = np.where(passes.is_read[neurons], [record.upper, -record.lower], np.inf)
    is_open = ~(np.fmin([passes.upper[neurons], -passes.lower[neurons]], shown) <= claimed)
    if is_open.any():
        is_open &= ~(passes.intervals(int(record.layer)) <= claimed)
    side, index = np.nonzero(is_open)
    failed = np.arange(len(index))
    if len(index) and int(record.layer) not in passes.factors:
        order = np.lexsort((index, passes.position_of(neurons[index])))
        side, index = side[order], index[order]
        failed = unproved(passes, neurons[index], 1 - 2 * side, claimed[side, index])
    for k in failed[:1]:
        raise Rejected(
            f"the {('upper', 'lower')[side[k]]} bound claimed for neuron {neurons[index[k]]} does not follow"
        )
    passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], len(neurons)), claimed.ravel())


def check_curves(passes: Passes, record: SimpleNamespace) -> None:
    """Each curve must be defined on its range, and stay between `least` and `most`. Any slopes will do."""
    layer = int(record.layer)
    require(layer in passes.curves, f"layer {layer} has no curves")
    curve, span = passes.curves[layer], passes.span(layer)
    low, high = passes.lower[span], passes.upper[span]
    require(len(low) == len(record.least), "the layer has another size")
    is_read = passes.is_read[span]
    least, most = np.where(is_read, curve.image(low, high), 0)
    values = np.where(is_read, [record.least, record.most], 0)
    for k in np.flatnonzero(np.isnan(least) | np.isnan(most))[:1]:
        raise Rejected(f"the {curve.name} of neuron {span.start + k} has no bound on [{low[k]:g}, {high[k]:g}]")
    for k in np.flatnonzero(~((values[0] <= least) & (most <= values[1])))[:1]:
        raise Rejected(f"the {curve.name} of neuron {span.start + k} goes beyond the values claimed")
    lines = curve_lines(curve, *(part[:, None] for part in (record.over, record.under, low, high)))
    passes.adopt_curves(layer, values, np.where(is_read[:, None], lines, 0))


def check_trees(passes: Passes, record: SimpleNamespace) -> None:
    """Each bound has a tree of phase splits, and multipliers that give the bound at every leaf."""
    (count, splits), listed, layer = record.split_leaf.shape, record.neurons, _layer_of_claims(passes, record)
    require(np.abs(record.sign) == 1, "a multiplier has the wrong sign")
    listing = Listing(passes, listed)
    phase, exists = (
        np.zeros((count, splits + 1, len(listed)), np.int8),
        np.eye(1, splits + 1, dtype=bool).repeat(count, 0),
    )
    for step in range(splits):
        trees = np.flatnonzero(record.split_leaf[:, step] >= 0)
        leaf, neuron = record.split_leaf[trees, step], record.split_neuron[trees, step]
        can_split = exists[trees, leaf] & (phase[trees, leaf, neuron] == 0) & (passes.floor[listed[neuron]] == 0)
        require(can_split, "a tree splits what it cannot")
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
        form = by_multipliers(Listed(listing, lower, upper), seeds, layer, lam, wedged)
        for k in np.flatnonzero(~(passes.highest(np.arange(passes.inputs), *form) <= record.bound[tree]))[:1]:
            raise Rejected(f"leaf {leaf[k]} of the tree for neuron {record.neuron[tree[k]]} exceeds the bound claimed")
    passes.narrow(record.neuron, record.sign, record.bound)


def check_wedges(passes: Passes, record: SimpleNamespace) -> None:
    """Multipliers give a linear bound on each side of each neuron. These show its claims, and make its wedge."""
    layer, listed, neurons, count = _layer_of_claims(passes, record), record.neurons, record.neuron, len(record.neuron)
    require(len(set(neurons)) == count, "a neuron is claimed twice")
    objective = neurons, np.hstack([np.eye(count), -np.eye(count)])
    seeds = [objective, (passes.size + record.rows, np.vstack(record.gamma).T)]
    ranges = Listed(Listing(passes, listed), passes.lower[listed, None], passes.upper[listed, None])
    slopes, offset = by_multipliers(ranges, seeds, layer, np.vstack(record.lam).T, wedged=True)
    peak = passes.highest(np.arange(passes.inputs), slopes, offset).reshape(2, count)
    claimed, known = np.array([record.upper, -record.lower]), np.array([passes.upper[neurons], -passes.lower[neurons]])
    for k in np.flatnonzero(~((peak <= claimed) | (known <= claimed)).all(0))[:1]:
        raise Rejected(f"the lines for neuron {neurons[k]} exceed the bounds claimed")
    passes.narrow(np.tile(neurons, 2), np.repeat([1, -1], count), claimed.ravel())
    lines = slopes.T.reshape(2, count, passes.inputs)
    slope = np.where(passes.floor[neurons] == 0, record.slope, -1)  # only a ReLU has a wedge
    on_box = highest(slopes, offset, -1.0, 1.0).reshape(2, count)  # a wedge's argument needs this, even in a ball
    passes.wedges.replace(neurons, slope, on_box, lines, passes.rounding, np.abs(claimed).max(0))


def _layer_of_claims(passes: Passes, record: SimpleNamespace) -> int:
    layers = passes.layer_of(record.neuron)
    require((layers == layers[0]).all() and 0 <= layers[0] < passes.depth, "not one layer's neurons")
    require(passes.is_read[record.neuron], "a claimed neuron is not read")
    require(record.gamma >= 0, "a multiplier has the wrong sign")
    return int(layers[0])

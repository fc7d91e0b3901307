"""Finds the neurons of two stacked networks that compute nearly the same. No bound rests on the choice being good."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.cases import SIDE, Cases
from distbab.bounds.core import Core
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.rounding import TINY
from distbab.problem.functions import Domain, Function
from distbab.problem.network import Layer, Network

SAMPLES = 12
MAX_DISTANCE = 0.5  # between twins, as a share of how far the second one moves
DISTANCES_AT_ONCE = 2**20
SLOPE_MARGIN = 2.0**-30


class Twins(NamedTuple):
    """Pairs of a core's neurons, by rising `second`, with `y2 - y1 = s (z2 - z1)` for some `s` between the `slopes`."""

    first: np.ndarray
    second: np.ndarray
    slopes: np.ndarray  # (2, pairs)
    margin: np.ndarray  # what rounding can cost for each unit of weight that `y2` hands on to `y1`
    links: np.ndarray  # the constraint rows that keep one input near another, in every case


def may_have_twins(network: Network, bounds: NeuronBounds) -> bool:
    """A runtime rounds each network in its own way, so nothing cancels there."""
    return any(layer.part for layer in network.layers) and not (bounds.obstacle or network.has_roundoff)


def find_twins(network: Network, bounds: NeuronBounds, core: Core, cases: Cases) -> Twins | None:
    """By their values at a few points, so that neither the shapes of the networks nor the neurons' order matter."""
    if not may_have_twins(network, bounds):
        return None
    links = _links(core, cases)
    layer_of = np.searchsorted(network.layer_starts, core.origin, side="right") - 1
    traces, is_free = _traces(network, bounds, core, links), (core.lower < 0) & (core.upper > 0)
    groups: dict[tuple[str, float], list[int]] = {}
    for index, layer in enumerate(network.layers):
        if layer.relu or (layer.curve and _is_smooth(layer.curve)):
            groups.setdefault((layer.function, layer.parameter), []).append(index)
    part_of, found = np.array([*(layer.part for layer in network.layers), -1])[layer_of], []
    for indices in groups.values():
        layer = network.layers[indices[0]]
        members = np.isin(layer_of, indices) & (is_free | (not layer.relu))
        for part in np.unique(part_of[members])[1:]:
            earlier, own = np.flatnonzero(members & (part_of < part)), np.flatnonzero(members & (part_of == part))
            first, second = _nearest(traces, earlier, own)
            members[first] = False
            lower, upper = core.lower[[first, second]].min(0), core.upper[[first, second]].max(0)
            found.append((first, second, _slopes(layer, lower, upper)))
    if not found:
        return None
    first, second, slopes = (np.concatenate(arrays, -1) for arrays in zip(*found, strict=True))
    is_in_order = (first < second) & (layer_of[first] < layer_of[second])
    kept = np.flatnonzero(is_in_order & (np.abs(slopes) < 1e100).all(0))
    kept = kept[np.argsort(second[kept])]
    margin = 4 * bounds.rounding * np.abs(core.value_ranges).max(0)[first[kept]] + TINY
    return Twins(first[kept], second[kept], slopes[:, kept].copy(), margin, links) if len(kept) else None


def _is_smooth(curve: Function) -> bool:
    return not curve.is_step and curve.domain == Domain.ALL and curve.period == np.inf


def _links(core: Core, cases: Cases) -> np.ndarray:
    rows = core.matrix.take(core.size + np.arange(core.constraints))
    on_two_inputs = (rows.counts == 2) & (rows.row_sums(rows.columns < core.inputs) == 2)
    return np.flatnonzero(on_two_inputs & (rows.row_sums(np.sign(rows.values)) == 0) & (cases.roles == SIDE).all(0))


def _traces(network: Network, bounds: NeuronBounds, core: Core, links: np.ndarray) -> np.ndarray:
    """For each of the core's variables, its mean `z` and its deviations, scaled to about what the whole box gives."""
    random, samples = np.random.default_rng(0), []
    linked = core.origin[core.matrix.take(core.size + links).columns].reshape(-1, 2)
    with np.errstate(all="ignore"):
        for _ in range(SAMPLES):
            y = bounds.input_at(random.uniform(-1, 1, core.inputs))
            y[linked.max(1)] = y[linked.min(1)]
            z = np.zeros(network.layer_starts[-1])
            for layer, (start, end) in zip(network.layers, pairwise(network.layer_starts), strict=True):
                z[start:end] = layer.inputs(y)
                y = np.concatenate([y, layer.apply(z[start:end])])
            samples.append(z[core.origin])
    values = np.nan_to_num(np.array(samples).T).clip(-1e100, 1e100)
    mean = values.mean(1, keepdims=True)
    return np.hstack([mean, (values - mean) * np.sqrt(3 * core.inputs / SAMPLES)])


def _nearest(traces: np.ndarray, earlier: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of `own` with the nearest of `earlier`, if that is near. None is taken twice."""
    known, step = traces[earlier], max(DISTANCES_AT_ONCE // len(earlier), 1)
    squares = np.square(known).sum(1)
    blocks = (traces[own[start : start + step]] for start in range(0, len(own), step))
    first = earlier[np.concatenate([(squares - 2 * block @ known.T).argmin(1) for block in blocks])]
    distance = np.linalg.norm(traces[first] - traces[own], axis=1)
    order = np.argsort(distance, kind="stable")
    order = order[distance[order] <= MAX_DISTANCE * np.linalg.norm(traces[own[order]], axis=1)]
    order = order[np.unique(first[order], return_index=True)[1]]
    return first[order], own[order]


def _slopes(layer: Layer, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least and the greatest on each range. They lie at its ends, or beside a break."""
    if not (curve := layer.curve):
        return np.outer([0.0, 1.0], np.ones(len(lower)))
    assert curve.slope
    sides = (np.nextafter(point, side).clip(lower, upper) for point in curve.breaks for side in (-np.inf, np.inf))
    slopes = Function(curve.slope, None).at(np.array([lower, upper, *sides]), layer.parameter)
    margin = SLOPE_MARGIN * (1 + np.abs(slopes).max(0))
    return np.array([slopes.min(0) - margin, slopes.max(0) + margin])

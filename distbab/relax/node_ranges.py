"""Every neuron's range over one node's box, and how much of the relaxation's error each input is to blame for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import Work, narrow, row_interval, tighten_neurons
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import (
    CURVE,
    FACTOR,
    OVER,
    OVER_OFFSET,
    PRODUCT,
    RELU,
    UNDER,
    UNDER_OFFSET,
    Nonlinear,
    fit_lines,
    product_range,
    value_range,
)
from distbab.bounds.outline import Outline, in_domain
from distbab.bounds.rounding import HUGE
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import Vector, load, store
from distbab.relax.linear_forms import Box

DEFINED, DOUBTFUL, OUTSIDE = range(3)  # OUTSIDE: the whole box leaves a curve's domain


class Scratch(NamedTuple):
    lower: np.ndarray  # (size,) the node's bounds
    upper: np.ndarray
    free: np.ndarray  # (size,) a layer's neurons that get a backward pass
    sensitivity: np.ndarray  # (size, inputs)
    terms: np.ndarray  # (inputs, lanes)
    box: Box  # of one case
    hull: Box  # of all open cases


class Curved(NamedTuple):
    nonlinear: Nonlinear
    outline: Outline
    error: np.ndarray


@compiled
def bound_relus(graph: Graph, root: Box, phase: np.ndarray, work: Work, scratch: Scratch) -> None:
    lower, upper, inputs = scratch.lower, scratch.upper, graph.starts[0]
    for layer in range(len(graph.starts) - 1):
        count = 0
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            lower[j] = 0.0 if phase[j - inputs] > 0 else root.lower[j]
            upper[j] = 0.0 if phase[j - inputs] < 0 else root.upper[j]
            scratch.free[count] = j
            count += phase[j - inputs] == 0
        tighten_neurons(graph, layer, scratch.free[:count], lower, upper, work, scratch.sensitivity)
        for j in scratch.free[:count]:
            phase[j - inputs] = -1 if upper[j] <= 0 else 1 if lower[j] >= 0 else 0


@compiled
def bound_with_curves(
    graph: Graph, curved: Curved, root: Box, phase: np.ndarray, work: Work, scratch: Scratch, blame: np.ndarray
) -> int:
    """Also sets the graph's lines and slack. Unless the network is DEFINED, it sets only `blame` for each input."""
    nonlinear, lower, upper, inputs = curved.nonlinear, scratch.lower, scratch.upper, graph.starts[0]
    for layer in range(len(graph.starts) - 1):
        count = 0
        for j in range(graph.starts[layer], graph.starts[layer + 1]):
            kind = nonlinear.kind[j]
            lower[j] = 0.0 if phase[j - inputs] > 0 else root.lower[j]
            upper[j] = 0.0 if phase[j - inputs] < 0 else root.upper[j]
            if kind == PRODUCT:
                lower[j], upper[j] = product_range(nonlinear, j, lower, upper)
            else:
                low, high = row_interval(graph, j, curved.error[j], nonlinear.rounding, lower, upper)
                if not graph.slack[j] < HUGE * nonlinear.rounding:
                    return DOUBTFUL
                narrow(j, low - graph.slack[j], high + graph.slack[j], lower, upper)
            scratch.free[count] = j
            count += kind in (FACTOR, CURVE) or (kind == RELU and lower[j] < 0 < upper[j])
        tighten_neurons(graph, layer, scratch.free[:count], lower, upper, work, scratch.sensitivity)
        for j in scratch.free[:count]:
            if nonlinear.kind[j] == CURVE and not fit_lines(
                nonlinear, curved.outline, j, lower[j], upper[j], graph.slack[j]
            ):
                for i in range(inputs):
                    blame[i] = scratch.sensitivity[j, i] * (upper[i] - lower[i])
                curve, outline = nonlinear.link[j, 0], curved.outline
                has_hope = in_domain(outline, curve, upper[j], upper[j]) or in_domain(
                    outline, curve, lower[j], lower[j]
                )
                return DOUBTFUL if has_hope else OUTSIDE
    for j in range(graph.starts[-1], len(graph.slack)):
        row_interval(graph, j, curved.error[j], nonlinear.rounding, lower, upper)
        if not graph.slack[j] < HUGE * nonlinear.rounding:
            return DOUBTFUL
    for j in range(inputs, graph.starts[-1]):
        if nonlinear.kind[j] == RELU and phase[j - inputs] == 0:
            phase[j - inputs] = -1 if upper[j] <= 0 else 1 if lower[j] >= 0 else 0
    return DEFINED


@inlined
def _share(j: int, term: Vector, inputs: int, scratch: Scratch) -> None:
    """Among the inputs, by how far each moves this `z` across the box."""
    lower, upper, moved = scratch.lower, scratch.upper, 1e-300
    for i in range(inputs):
        moved += scratch.sensitivity[j, i] * (upper[i] - lower[i])
    for i in range(inputs):
        share = scratch.sensitivity[j, i] * (upper[i] - lower[i]) / moved
        store(scratch.terms, i, load(scratch.terms, i) + term * share)


@compiled
def share_terms(graph: Graph, nonlinear: Nonlinear | None, phase: np.ndarray, work: Work, scratch: Scratch) -> None:
    """After a pass: share `|c|` times each neuron's gap among the inputs. A ReLU's is `-u l / (u - l)`."""
    lower, upper, inputs = scratch.lower, scratch.upper, graph.starts[0]
    for i in range(inputs):
        store(scratch.terms, i, 0.0)
    for j in range(inputs, graph.starts[-1]):
        if phase[j - inputs] != 0 or not work.used[j]:
            continue
        if nonlinear is not None and nonlinear.kind[j] != RELU:
            if nonlinear.kind[j] == CURVE:
                lines, middle = nonlinear.lines, lower[j] / 2 + upper[j] / 2
                gap = (lines[j, OVER] - lines[j, UNDER]) * middle + lines[j, OVER_OFFSET] - lines[j, UNDER_OFFSET]
                _share(j, abs(load(work.coefficients, j)) * gap, inputs, scratch)
            elif nonlinear.kind[j] == PRODUCT:
                a = value_range(nonlinear, nonlinear.link[j, 0], lower, upper)
                b = value_range(nonlinear, nonlinear.link[j, 1], lower, upper)
                for factor in nonlinear.link[j]:
                    _share(factor, abs(load(work.values, j)) * ((a[1] - a[0]) * (b[1] - b[0]) / 4), inputs, scratch)
            continue
        _share(j, abs(load(work.coefficients, j)) * (-upper[j] * lower[j] / (upper[j] - lower[j])), inputs, scratch)

"""Bounds on the difference between twin neurons over one node's box, and backward passes that use them.

Twins have `y2 = y1 + s d`, where `d = z2 - z1` and `s` lies between their function's least and greatest slope.
A twin is *tied* if the chords of `s d` over the range of `d` are closer together than its own lines. A pass then
hands its weight on to `y1`, where the two networks' weights nearly cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import (
    BOUND,
    LANES,
    TILT,
    TOTAL,
    Work,
    by_slope_rule,
    clear,
    neuron_term,
    relax_to_inputs,
    set_objective,
    set_variant,
)
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import (
    CURVE,
    OVER,
    OVER_OFFSET,
    PRODUCT,
    UNDER,
    UNDER_OFFSET,
    Nonlinear,
    curve_term,
    mccormick,
    pass_to_factors,
    value_range,
)
from distbab.bounds.panels import multiply_transposed
from distbab.bounds.rounding import HUGE
from distbab.bounds.twins import Twins
from distbab.native.kernel import compiled, inlined
from distbab.native.lanes import larger, load, smaller, store, where, work_array

# Columns of `Ties.lines` after those of a curve's lines: the range of `d`, and the tie's gap as a share of its own.
LEAST_D, MOST_D, GAP_SHARE = 4, 5, 6
CLAIM_MARGIN = 2.0**-30  # of a range's size, so that a checker's own is never wider


class Ties(NamedTuple):
    twins: Twins
    pair: np.ndarray  # (size,) for a neuron that is tied on this node its pair, and otherwise -1
    lines: np.ndarray  # (pairs, 7)
    waiting: np.ndarray  # (pairs,) a layer's pairs that get a pass
    owed: np.ndarray  # (size, lanes) multipliers on a first twin's `z`. They are 0 between passes.
    is_owed: np.ndarray

    @staticmethod
    def of(twins: Twins | None, size: int) -> Ties:
        """With no twins it is empty, and not None, which would need a kernel of its own."""
        if twins is None:
            twins, size = Twins(np.zeros(0, int), np.zeros(0, int), np.zeros((2, 0)), np.zeros(0), np.zeros(0, int)), 0
        count, owed = len(twins.first), work_array(size, np.float64)
        return Ties(twins, np.full(size, -1), np.zeros((count, 7)), np.zeros(count, int), owed, np.zeros(size, bool))

    def claims(self, ranges: np.ndarray) -> dict[str, np.ndarray]:
        """For a proof, from what `keep_differences` has left for each node."""
        twins, (owner, pair) = self.twins, np.nonzero(~np.isnan(ranges[:, 0]))
        return {
            "twins": np.array([twins.first, twins.second], np.int32), "slopes": twins.slopes, "links": twins.links,
            "tie_owner": owner.astype(np.int32), "tie_pair": pair.astype(np.int32),
            "difference": ranges[owner, :, pair].T,
        }  # fmt: skip


@inlined
def _own_gap(nonlinear: Nonlinear | None, j: int, lower: np.ndarray, upper: np.ndarray) -> float:
    if nonlinear is not None and nonlinear.kind[j] == CURVE:
        lines, middle = nonlinear.lines, lower[j] / 2 + upper[j] / 2
        return float((lines[j, OVER] - lines[j, UNDER]) * middle + lines[j, OVER_OFFSET] - lines[j, UNDER_OFFSET])
    return -upper[j] * lower[j] / (upper[j] - lower[j]) if lower[j] < 0 < upper[j] else 0.0


@compiled
def tie_twins(graph: Graph, ties: Ties, lower: np.ndarray, upper: np.ndarray, work: Work) -> None:
    """Once the node's neurons are bounded. A stable ReLU needs no tie, and its twin has little to gain from one."""
    first, second, nonlinear, k = ties.twins.first, ties.twins.second, graph.nonlinear, 0
    for layer in range(len(graph.starts) - 1):
        count = 0
        while k < len(second) and second[k] < graph.starts[layer + 1]:
            ties.pair[second[k]], ties.waiting[count] = -1, k
            count += min(_own_gap(nonlinear, first[k], lower, upper), _own_gap(nonlinear, second[k], lower, upper)) > 0
            k += 1
        for start in range(0, count, LANES // 2):
            pairs = ties.waiting[start : min(start + LANES // 2, count)]
            clear(work, graph.starts[layer])
            for lane in range(2 * len(pairs)):
                _set_difference(graph, work, lane, first[pairs[lane // 2]], second[pairs[lane // 2]])
            relax_tied(graph, nonlinear, ties, layer, lower, upper, work)
            for n in range(len(pairs)):
                pair = pairs[n]
                gaps = _own_gap(nonlinear, first[pair], lower, upper), _own_gap(nonlinear, second[pair], lower, upper)
                _tie(ties, pair, -work.scalars[BOUND, 2 * n + 1], work.scalars[BOUND, 2 * n], gaps)


@inlined
def _set_difference(graph: Graph, work: Work, lane: int, first: int, second: int) -> None:
    """`d` in an even lane, and `-d` in an odd one."""
    sign, matrix = 1.0 - 2 * (lane % 2), graph.matrix
    set_objective(graph, work, lane, second, sign)
    set_variant(work, lane, 0)
    for k in range(matrix.starts[first], matrix.starts[first + 1]):
        column = np.uint32(matrix.columns[k])
        work.values[column, lane] -= sign * matrix.values[k]
        work.used[column] = True
    work.scalars[TOTAL, lane] += graph.slack[first] - sign * graph.bias[first]


@inlined
def _tie(ties: Ties, pair: int, low: float, high: float, gaps: tuple[float, float]) -> None:
    least, most, lines = ties.twins.slopes[0, pair], ties.twins.slopes[1, pair], ties.lines
    size = abs(low) + abs(high)
    gap = (most - least) * max(abs(low), abs(high))
    if not (size < HUGE and low <= high and gap < gaps[0] + gaps[1]):
        return
    low, high = low - CLAIM_MARGIN * size, high + CLAIM_MARGIN * size
    rising = 1.0 if low >= 0 else 0.0 if high <= 0 else high / (high - low)
    over, under = least + rising * (most - least), most - rising * (most - least)
    above = max((most - over) * high, (least - over) * high, (most - over) * low, (least - over) * low)
    below = min((most - under) * high, (least - under) * high, (most - under) * low, (least - under) * low)
    margin = ties.twins.margin[pair] + CLAIM_MARGIN * size * max(-least, most)
    lines[pair, OVER], lines[pair, OVER_OFFSET] = over, above + margin
    lines[pair, UNDER], lines[pair, UNDER_OFFSET] = under, below - margin
    lines[pair, LEAST_D], lines[pair, MOST_D], lines[pair, GAP_SHARE] = low, high, gap / gaps[1]
    ties.pair[ties.twins.second[pair]] = pair


@compiled
def relax_tied(
    graph: Graph, nonlinear: Nonlinear | None, ties: Ties, layers: int, lower: np.ndarray, upper: np.ndarray, work: Work
) -> None:
    """`relax_to_inputs` on a core, with the ties and the links."""
    values, used, lines = work.values, work.used, ties.lines
    total = load(work.scalars, TOTAL)
    for layer in range(layers - 1, -1, -1):
        for j in range(graph.starts[layer + 1] - 1, graph.starts[layer] - 1, -1):
            if not used[j]:
                continue
            c = lam = load(values, j)
            if upper[j] <= graph.floor[j]:
                store(values, j, 0.0)
                used[j] = False
                continue
            pair = ties.pair[j]
            if pair >= 0:
                twin, rising = ties.twins.first[pair], c > 0.0
                lam = where(rising, c * lines[pair, OVER], c * lines[pair, UNDER])
                total += where(rising, c * lines[pair, OVER_OFFSET], c * lines[pair, UNDER_OFFSET])
                total += abs(lam) * graph.slack[twin]
                store(values, twin, load(values, twin) + c)
                store(ties.owed, twin, load(ties.owed, twin) - lam)
                used[twin] = ties.is_owed[twin] = True
                store(work.coefficients, j, c * lines[pair, GAP_SHARE])
            elif lower[j] < graph.floor[j]:
                lam = by_slope_rule(c, lower[j], upper[j], work.scalars)
                total += neuron_term(c, lam, lower[j], upper[j])
                store(work.coefficients, j, c)
            elif nonlinear is not None and nonlinear.kind[j] == CURVE:
                lam, term = curve_term(nonlinear, j, c)
                total += term
                store(work.coefficients, j, c)
            elif nonlinear is not None and nonlinear.kind[j] == PRODUCT:
                a = value_range(nonlinear, nonlinear.link[j, 0], lower, upper)
                b = value_range(nonlinear, nonlinear.link[j, 1], lower, upper)
                lam, mu, term = mccormick(c, load(work.scalars, TILT), a, b, nonlinear.rounding)
                total += term
                pass_to_factors(nonlinear, j, lam, mu, values, used)
                continue
            total += abs(lam) * graph.slack[j]
            if ties.is_owed[j]:
                lam += load(ties.owed, j)
                store(ties.owed, j, 0.0)
                ties.is_owed[j] = False
            total += lam * graph.bias[j]
            store(values, j, lam)
        multiply_transposed(graph.panels, layer, values, values, used)
    store(work.scalars, TOTAL, total)
    for link in ties.twins.links:
        _add_link(graph, graph.starts[-1] + link, work)
    relax_to_inputs(graph, nonlinear, 0, lower, upper, work)


@inlined
def _add_link(graph: Graph, row: int, work: Work) -> None:
    """As much of a row over two inputs as takes weight off both."""
    k, values = graph.matrix.starts[row], work.values
    a, b = graph.matrix.columns[k], graph.matrix.columns[k + 1]
    on_a, on_b = graph.matrix.values[k], graph.matrix.values[k + 1]
    gamma = larger(smaller(load(values, a) * (-1 / on_a), load(values, b) * (-1 / on_b)), 0.0)
    store(values, a, load(values, a) + gamma * on_a)
    store(values, b, load(values, b) + gamma * on_b)
    store(work.scalars, TOTAL, load(work.scalars, TOTAL) + gamma * (graph.bias[row] + 2 * graph.slack[row]))
    work.used[a] = work.used[b] = True


@compiled
def relax_tied_rows(
    graph: Graph, ties: Ties, first: int, count: int, variants: int, lower: np.ndarray, upper: np.ndarray, work: Work
) -> None:
    """As `relax_rows`."""
    clear(work, graph.starts[-1])
    for lane in range(count * variants):
        set_objective(graph, work, lane, first + lane % count, 1.0)
        set_variant(work, lane, lane // count)
    relax_tied(graph, graph.nonlinear, ties, len(graph.starts) - 1, lower, upper, work)


@compiled
def keep_differences(ties: Ties, ranges: np.ndarray) -> None:
    """`ranges` has the shape (2, pairs), and stays as it is for those that are not tied."""
    for pair in range(len(ties.lines)):
        if ties.pair[ties.twins.second[pair]] >= 0:
            ranges[0, pair], ranges[1, pair] = ties.lines[pair, LEAST_D], ties.lines[pair, MOST_D]

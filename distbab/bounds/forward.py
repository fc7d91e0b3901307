"""Bounds from affine forms that are carried forwards, for large networks in which few inputs vary.

Each variable is `centre + G eps`, give or take a `remainder` for rounding. `eps` lies in [-1, 1], and has a column for
each varying input and each relaxed neuron so far. Columns go through a layer in blocks, one to a lane, and a block
holds only the variables that it reaches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distbab.bounds.backward import LANES, Work, clear
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import CURVE, OVER, OVER_OFFSET, UNDER, UNDER_OFFSET
from distbab.bounds.probes import Block, Probes
from distbab.bounds.rounding import TINY
from distbab.bounds.scaled_network import ScaledNetwork
from distbab.bounds.windows import convolve, part_count, row_part, weight_scale
from distbab.native.kernel import kernel
from distbab.native.lanes import ROW_BYTES, load, splat, store
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import WorkerId
from distbab.problem import memory
from distbab.problem.network import LINEAR

# The remainder grows as an interval does, so each row pays for its own length only: 8 times its worst rounding.
STEP_ERROR, SPARE_STEPS = 2.0**-50, 64
CENTRE, REMAINDER, MAGNITUDE = range(3)  # columns of the summary, which has a row for each variable
THIN = 1e-9  # with probes, a band whose half is at most this counts as an error, and gets no column
NEURONS_PER_INPUT = 32  # with fewer, a column for each input costs more than the passes that it saves


class ForwardForms:
    """Call `bounds` for each layer in turn, and `relax` once that layer's ranges are final."""

    def __init__(self, network: ScaledNetwork, with_probes: bool = False) -> None:
        self._probes = Probes(network.size) if with_probes else None
        self.is_probed, self._is_vetoed = with_probes, False
        self._network, inputs = network, np.arange(len(network.free))
        self._summary = np.zeros((network.size, 3))
        self._summary[inputs, MAGNITUDE] = 1
        self._slope, self._blocks = np.ones(network.size), _blocks_of(inputs, np.ones(len(inputs)))
        self._last_reader = np.full(network.size, -1, np.int32)
        for layer in range(len(network.layers)):
            self._last_reader[network.parents(layer, network.is_read)] = layer
        self._weights = np.array([network.weight_counts[first:end].sum() for first, end in network.spans], float)
        relaxes = [layer.function != LINEAR for layer in network.layers]
        self._neurons = np.array([network.is_read[first:end].sum() for first, end in network.spans]) * relaxes

    @staticmethod
    def suit(network: ScaledNetwork) -> bool:
        return network.is_large and NEURONS_PER_INPUT * len(network.free) < network.is_read.sum()

    def pay(self, layer: int) -> bool:
        """Whether going on costs less than a backward pass for each later neuron would, and fits."""
        network, (first, end) = self._network, self._network.spans[layer]
        forwards = LANES * len(self._blocks) * self._weights[layer:].sum()
        backwards = 2 * self._neurons[layer:] @ (np.cumsum(self._weights) - self._weights)[layer:]
        held, growth = sum(block.values.nbytes for block in self._blocks), 2 * (end - first) * ROW_BYTES
        growth = min(len(self._blocks) * growth, 8 * held + 4 * growth)
        fits = growth + 2 * network.size * ROW_BYTES < memory.available()
        return network.layers[layer].factors is None and bool(forwards < backwards) and fits and not self._is_vetoed

    def bounds(self, graph: Graph, layer: int, workers: Dispatcher) -> tuple[np.ndarray, np.ndarray]:
        network, (first, end), own = self._network, self._network.spans[layer], self._network.layers[layer]
        lengths = own.matrix.counts
        for part in own.convolutions:
            lengths[part.rows] += part.filters.shape[1]
        shifts = network.error[first:end] / network.rounding  # the size of what the inputs' middles added to the bias
        rounding = STEP_ERROR * (lengths + SPARE_STEPS)
        _summarise(graph, first, network.is_read, rounding, shifts, self._summary)
        probed = self._probe(graph, layer, rounding)
        job, spread = Advance(graph, layer, self._slope, self._last_reader, network.is_read), np.zeros(end - first)
        # Each block is let go as soon as the next is there, so `Dispatcher.map` gets a few at a time.
        for start in range(0, len(self._blocks), 16):
            found = workers.share(job, self._blocks[start : start + 16])
            for index, (block, rows, sums) in enumerate(found, start):
                self._blocks[index] = block
                spread[rows - first] += sums
        self._slope[:first], self._blocks = 1, [block for block in self._blocks if len(block.rows)]
        summary = self._summary[first:end]
        reach = (spread + summary[:, REMAINDER]) * (1 + STEP_ERROR * (LANES * len(self._blocks) + SPARE_STEPS))
        summary[:, MAGNITUDE] = np.abs(summary[:, CENTRE]) + reach + probed
        reach += 8 * STEP_ERROR * summary[:, MAGNITUDE]
        return summary[:, CENTRE] - reach, summary[:, CENTRE] + reach

    def _probe(self, graph: Graph, layer: int, rounding: np.ndarray) -> np.ndarray | float:
        """Lower the remainders to what the probes show, which is returned. A veto ends the forms."""
        if not self._probes:
            return 0.0
        first, end = self._network.spans[layer]
        summary, readers = self._summary[first:end], self._last_reader.copy()
        readers[first:end] = layer + 1
        advance = Advance(graph, layer, self._slope, readers, self._network.is_read).start(WorkerId(-1, "", 0))
        allowance = rounding * (summary[:, MAGNITUDE] + summary[:, MAGNITUDE].mean()) / 2 + 1e10 * TINY
        probed = self._probes.through_rows(lambda block: advance(block)[0], first, allowance)
        if probed is None:
            self._probes, self._is_vetoed = None, True
            return 0.0
        summary[:, REMAINDER] = np.minimum(summary[:, REMAINDER], probed)
        return probed

    def relax(self, layer: int, lower: np.ndarray, upper: np.ndarray) -> None:
        """From the forms of `z` to those of `y = slope z + band`. Each band is a new column."""
        network, (first, end) = self._network, self._network.spans[layer]
        lower, upper, summary = lower[first:end], upper[first:end], self._summary[first:end]
        slope, low, high, is_flat = _bands(network, slice(first, end), lower, upper)
        summary[slope == 0] = 0
        summary *= np.stack([slope, np.abs(slope), np.abs(slope)], 1)
        summary[:, CENTRE] += (low + high) / 2
        summary[:, MAGNITUDE] += np.maximum(-low, high)
        sizes = summary[:, MAGNITUDE] + np.abs(slope) * np.maximum(-lower, upper)
        is_thin = is_flat | ((high - low) / 2 <= (THIN if self._probes else 0))
        error = np.where(high > low, STEP_ERROR * SPARE_STEPS * sizes + TINY + is_thin * (high - low) / 2, 0)
        summary[:, REMAINDER] += error
        if self._probes:
            summary[:, MAGNITUDE] += self._probes.through_function(first, slope, error)
        self._slope[first:end], is_column = slope, ~is_thin & (self._last_reader[first:end] > layer)
        new = network.by_locality(first + np.flatnonzero(is_column))
        blocks = _blocks_of(new, (high - low)[new - first] / 2)
        self._blocks += [block._replace(rows=-1 - block.rows) for block in blocks]  # bands are not scaled by the slope


def _bands(
    network: ScaledNetwork, span: slice, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`slope`, `low` and `high`, with `low <= y - slope z <= high` for a layer's neurons; and its flat curves."""
    is_relu, (low, high) = network.floor[span] == 0, np.zeros((2, len(lower)))
    slope = np.where(is_relu & (upper <= 0), 0.0, 1.0)
    free = is_relu & (lower < 0) & (upper > 0)
    slope[free] = upper[free] / (upper[free] - lower[free])
    high[free] = np.maximum((1 - slope) * upper, -slope * lower)[free]
    if not (network.nonlinear and (curves := network.nonlinear.kind[span] == CURVE).any()):
        return slope, low, high, np.zeros(len(lower), bool)
    lines, ends = network.nonlinear.lines[span][curves], np.stack([lower[curves], upper[curves]])
    slope[curves] = (lines[:, OVER] + lines[:, UNDER]) / 2
    high[curves] = ((lines[:, OVER] - slope[curves]) * ends).max(0) + lines[:, OVER_OFFSET]
    low[curves] = ((lines[:, UNDER] - slope[curves]) * ends).min(0) + lines[:, UNDER_OFFSET]
    return slope, low, high, curves & network.nonlinear.is_flat(span)


def _blocks_of(variables: np.ndarray, sizes: np.ndarray) -> list[Block]:
    """One column for each variable."""
    parts = [slice(first, first + LANES) for first in range(0, len(variables), LANES)]
    return [Block(variables[part], sizes[part, None] * np.eye(len(sizes[part]), LANES)) for part in parts]


@dataclass(frozen=True, eq=False)
class Advance:
    """A `Job`. A payload is a block, and its value the block one layer on, and the rows and sums of `|G|` there."""

    graph: Graph
    layer: int
    slope: np.ndarray
    last_reader: np.ndarray
    is_read: np.ndarray

    def start(self, worker: WorkerId) -> Callable[[Block], tuple[Block, np.ndarray, np.ndarray]]:
        return self._advance

    @cached_property
    def _finished_rows(self) -> int:
        """How many of the first variables are read by no layer from this one on."""
        return min(int(np.argmax(self.last_reader >= self.layer)), int(self.graph.starts[self.layer]))

    def _advance(self, block: Block) -> tuple[Block, np.ndarray, np.ndarray]:
        work, (first, end) = Work.of_this_thread(self.graph.matrix.height), self.graph.starts[self.layer :][:2]
        sums = np.empty(end - first)
        _advance(self.graph, self.layer, block, self.slope, self.is_read, work, sums)
        memory.release(work.values[: self._finished_rows])
        reached = np.flatnonzero(work.used[:end])
        kept, new = reached[self.last_reader[reached] > self.layer], reached[reached >= first]
        return Block(kept, work.values.take(kept, 0)), new, sums[new - first]


@kernel
def _advance(
    graph: Graph, layer: int, block: Block, slope: np.ndarray, is_read: np.ndarray, work: Work, sums: np.ndarray
) -> None:
    """Leaves the block, and the layer's rows, in `work.values`."""
    values, used, matrix, first = work.values, work.used, graph.matrix, graph.starts[layer]
    clear(work, len(used))
    for k in range(len(block.rows)):
        j = block.rows[k]
        j, factor = (j, slope[j]) if j >= 0 else (-1 - j, 1.0)
        if factor != 0:
            store(values, j, load(block.values, k) * factor)
            used[j] = True
    for j in range(first, graph.starts[layer + 1]):
        total, is_reached = splat(values, 0.0), False
        for k in range(matrix.starts[j], matrix.starts[j + 1] if is_read[j] else 0):
            if used[matrix.columns[k]]:
                total, is_reached = total + load(values, matrix.columns[k]) * matrix.values[k], True
        if is_reached:
            store(values, j, total)
            used[j] = True
    convolve(graph.windows, layer, False, values, used, work.tiles)
    for j in range(first, graph.starts[layer + 1]):
        size = 0.0
        for lane in range(LANES if used[j] else 0):
            size += abs(values[j, lane])
        sums[j - first] = size


@kernel
def _summarise(
    graph: Graph, first: int, is_read: np.ndarray, rounding: np.ndarray, shifts: np.ndarray, summary: np.ndarray
) -> None:
    """The centre, the remainder, and the size of the terms of each row from `first` on."""
    for j in range(first, first + len(shifts)):
        centre, remainder, size = graph.bias[j], 0.0, abs(graph.bias[j]) + shifts[j - first]
        for part in range(part_count(graph.windows, j) if is_read[j] else 0):
            columns, weights = row_part(graph.matrix, graph.windows, j, part)
            for k in range(len(columns)):
                if columns[k] >= 0:
                    i = np.uint32(columns[k])
                    weight = weights[k] * weight_scale(graph.windows, part, columns[k])
                    centre += weight * summary[i, CENTRE]
                    remainder += abs(weight) * summary[i, REMAINDER]
                    size += abs(weight) * summary[i, MAGNITUDE]
        summary[j, CENTRE], summary[j, REMAINDER] = centre, remainder + rounding[j - first] * size + TINY
        summary[j, MAGNITUDE] = size

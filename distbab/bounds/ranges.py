"""Certified ranges of all neurons and outputs over a property's inputs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.tightening import Tightening
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Expired
from distbab.problem.network import Network
from distbab.problem.property import Property
from distbab.problem.sparse import Sparse


class NeuronRanges(NamedTuple):
    lower: np.ndarray  # of the outputs
    upper: np.ndarray
    hidden: list[tuple[np.ndarray, np.ndarray]]  # for each layer of ReLUs, of their inputs
    obstacle: str  # why some are infinite
    is_randomised: bool


class RangeFinder:
    """Tops have the shape (2, 2, neurons): for `z` and for `y`, bounds on the negative and on the value itself."""

    def __init__(self, network: Network, prop: Property, workers: Dispatcher) -> None:
        self._network, self._workers = network, workers
        self._regions = [region.with_cases(Sparse.empty(1), np.zeros(1), strict=False) for region in prop.regions]
        self._nowhere = np.full((2, 2, int(network.layer_starts[-1]) - network.input_size), -np.inf)
        self._first_bounds = lru_cache(1)(self._new_bounds)
        self._obstacle, self._is_randomised = "", False

    def ever_tighter(self, splits: int) -> Iterator[NeuronRanges]:
        """After one pass, and then with the LP's dual and `splits` splits for each bound. Raises `Expired`."""
        yield self._ranges(-self._nowhere)
        regions = range(len(self._regions))
        first = reduce(np.maximum, (self._tops(self._first_bounds(index)) for index in regions), self._nowhere)
        yield self._ranges(first)
        self._obstacle, tops = "", self._nowhere
        polytopes = [(index, case[:-1]) for index, region in enumerate(self._regions) for case in region.cases]
        for position, (index, rows) in enumerate(polytopes, 1):
            bounds = self._first_bounds(index)
            self._first_bounds.cache_clear()  # these will hold only on this polytope
            tightening = Tightening(splits, np.array(rows, np.int64), False, cutoff=-np.inf)
            try:
                bounds.propagate(partial(tightening.on, self._workers), refine_stable=True)
            except Expired:
                if position == len(polytopes):  # the layers that it has got through are tighter
                    yield self._ranges(np.minimum(first, np.maximum(tops, self._tops(bounds, first))))
                raise
            tops = np.maximum(tops, self._tops(bounds))
        yield self._ranges(np.minimum(first, tops))

    def _new_bounds(self, index: int) -> NeuronBounds:
        bounds = NeuronBounds(self._network, self._regions[index], self._workers)
        bounds.propagate()
        return bounds

    def _tops(self, bounds: NeuronBounds, so_far: np.ndarray | None = None) -> np.ndarray:
        """`so_far` is given if the bounds were interrupted, and so do not know of an obstacle."""
        self._is_randomised |= bounds.is_randomised
        if bounds.obstacle or (so_far is not None and not np.isfinite(so_far).all()):
            self._obstacle = bounds.obstacle
            return -self._nowhere
        lower, upper, floor = (part[: bounds.size] for part in (bounds.lower, bounds.upper, bounds.floor))
        nonlinear = bounds.nonlinear
        least, most = nonlinear.value_ranges(lower, upper) if nonlinear else np.maximum([lower, upper], floor)
        return np.array([[-lower, upper], [-least, most]])[:, :, len(bounds.free) :]

    def _ranges(self, tops: np.ndarray) -> NeuronRanges:
        network = self._network
        (lower, upper), (least, most) = tops * [[-1], [1]]
        spans = pairwise(network.layer_starts - network.input_size)
        relus = [slice(*span) for span, layer in zip(spans, network.layers, strict=True) if layer.relu]
        hidden, outputs = [(lower[span], upper[span]) for span in relus], network.outputs - network.input_size
        return NeuronRanges(least[outputs], most[outputs], hidden, self._obstacle, self._is_randomised)

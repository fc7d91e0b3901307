"""The first step of a run on many boxes: bound them together, and leave to the search only those that stay open."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distbab.bounds.many_boxes.batch import Batch
from distbab.bounds.many_boxes.halving import MAX_LANES, Halved, Halving
from distbab.bounds.many_boxes.passes import dense_weights
from distbab.plan.method import FEW_INPUTS, Method
from distbab.pools.dispatch import Dispatcher
from distbab.problem import memory
from distbab.problem.evidence import Record, record
from distbab.problem.network import Network
from distbab.problem.property import Region
from distbab.search.goals import FindWitness, Goal

MANY_REGIONS = 64
MAX_WEIGHTS = 2**22  # with the zeros in their strips
MAX_ENTRIES = 2**10  # in one region's rows, and in its cases
MAX_NUMBERS = 2**22  # in the bands of one pass
LEAST_LANES = 8
BYTES_PER_NUMBER = 512  # for several arrays, on several workers
BATCHES_AT_ONCE = 1024


class Outcome(NamedTuple):
    """Of one batch."""

    cases: np.ndarray
    bounds: np.ndarray  # below 0 for the cases of the regions that are closed
    seconds: float
    evidence: list[Record]
    suspects: list[tuple[int, np.ndarray]]  # regions, each with an input to replay


def suits(method: Method, goal: Goal, regions: int) -> bool:
    """A budget of branches and the plain SDP ask for the paper's own relaxations."""
    return regions >= MANY_REGIONS and isinstance(goal, FindWitness) and not (method.is_budgeted or method.is_plain_sdp)


def bound_together(
    network: Network, regions: Sequence[Region], chosen: np.ndarray, first_case: np.ndarray, workers: Dispatcher
) -> Iterator[Outcome]:
    """Those of the `chosen` regions that it pays for. `first_case` numbers the cases through all regions."""
    numbers = min(MAX_NUMBERS, memory.available() // BYTES_PER_NUMBER)
    lanes = min(numbers // max(2 * int(network.layer_starts[-1]), MAX_ENTRIES), MAX_LANES)
    if lanes < LEAST_LANES or not _is_small(network) or network.has_roundoff:  # bands do not count that
        return
    job, parts = Halving(network, numbers, workers.deadline), _parts(regions, chosen, lanes)
    step = max(min(BATCHES_AT_ONCE, 4 * numbers // (lanes * network.input_size)), 1)
    for some in (parts[first : first + step] for first in range(0, len(parts), step)):
        batches, start = [Batch.of(network, [regions[index] for index in part]) for part in some], time.perf_counter()
        for part, found in zip(some, workers.share(job, batches), strict=True):
            before, start = start, time.perf_counter()
            yield _outcome(part, first_case, found, start - before)


def _is_small(network: Network) -> bool:
    limit = min(MAX_WEIGHTS, memory.available() // BYTES_PER_NUMBER)
    if any(layer.convolutions for layer in network.layers):
        return False
    return sum(layer.weight_count for layer in network.layers) <= limit and dense_weights(network) <= limit


def _parts(regions: Sequence[Region], chosen: np.ndarray, lanes: int) -> list[np.ndarray]:
    """Boxes with the same varying inputs go together, as these reach the least of the network."""
    groups: dict[bytes, list[int]] = {}
    for index in chosen.tolist():
        region = regions[index]
        entries = len(region.rows.values) + len(region.constants), len(region.cases) + sum(map(len, region.cases))
        if max(entries) <= MAX_ENTRIES and not region.ball:
            groups.setdefault((region.lower < region.upper).nonzero()[0].astype(np.int64).tobytes(), []).append(index)
    keys = sorted((key for key in groups if len(key) <= 8 * FEW_INPUTS), key=lambda key: (len(key), key))
    large = [groups[key] for key in keys if 2 * len(groups[key]) >= min(lanes, MANY_REGIONS)]
    mixed = [index for key in keys if 2 * len(groups[key]) < min(lanes, MANY_REGIONS) for index in groups[key]]
    return [part for group in (*large, mixed) if group for part in np.array_split(group, -(-len(group) // lanes))]


def _outcome(regions: np.ndarray, first_case: np.ndarray, found: Halved, seconds: float) -> Outcome:
    counts = first_case[regions + 1] - first_case[regions]
    cases = np.repeat(first_case[regions] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    evidence = [record("halvings", regions=regions[found.is_closed], cuts=found.cuts)] * bool(found.is_closed.any())
    return Outcome(cases, found.case_bounds, seconds, evidence, [(int(regions[box]), x) for box, x in found.suspects])

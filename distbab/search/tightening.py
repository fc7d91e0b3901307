"""The searches for one layer's bounds, spread over the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distbab.problem.deadline import Deadline
from distbab.problem.evidence import record
from distbab.relax.cases import SIDE
from distbab.relax.core import Core
from distbab.relax.dual import Dual
from distbab.relax.fold import Folding
from distbab.relax.tighten import Trees, search_bounds
from distbab.search.dispatch import Dispatcher
from distbab.search.tasks import WorkerId

BOUNDS_PER_ERRAND = 64  # or half as many with splits: two children each then fill the lanes


@dataclass(frozen=True, eq=False)
class BoundSearch:
    """A `Service`. An errand is some of the core's objective rows, and a sign for each."""

    core: Core
    splits: int
    prove: bool
    deadline: Deadline

    def start(self, worker: WorkerId) -> Callable[[tuple[np.ndarray, np.ndarray]], Trees]:
        dual = Dual(self.core, np.full((1, self.core.constraints), SIDE, np.int8))
        return lambda errand: search_bounds(dual, *errand, self.splits, self.prove, self.deadline)


@dataclass(frozen=True)
class Tightening:
    """A `Refinement` that spends up to `splits` splits on each bound."""

    workers: Dispatcher
    splits: int
    polytope: np.ndarray  # rows of the region, over inputs alone, that hold in every open case

    def __call__(self, folding: Folding, layer: int, neurons: np.ndarray) -> None:
        if not len(self.polytope) and not folding.unstable[: folding.starts[layer]].any():
            return
        core = folding.core(self.polytope, neurons, layer)
        service = BoundSearch(core, self.splits, folding.evidence is not None, folding.crew.deadline)
        size, first_row = BOUNDS_PER_ERRAND // (2 if self.splits else 1), core.size + core.constraints
        # The side nearer to zero goes first: if it crosses, the other is not needed.
        nearer = np.where(folding.upper[neurons] < -folding.lower[neurons], 1.0, -1.0)
        for sign in nearer, -nearer:
            index = np.flatnonzero(folding.unstable[neurons])
            parts = [index[first : first + size] for first in range(0, len(index), size)]
            for position, trees in self.workers.run_errands(service, [(first_row + p, sign[p]) for p in parts]):
                self._adopt(folding, core, neurons[parts[position]], sign[parts[position]], trees)

    def _adopt(self, folding: Folding, core: Core, neurons: np.ndarray, sign: np.ndarray, trees: Trees) -> None:
        lower, upper = folding.lower[neurons], folding.upper[neurons]
        better = trees.bound < np.where(sign > 0, upper, -lower)
        # The two bounds cross only on an empty set, and must stay in order.
        bounds = (sign * trees.bound).clip(lower, upper)
        folding.upper[neurons[better & (sign > 0)]] = bounds[better & (sign > 0)]
        folding.lower[neurons[better & (sign < 0)]] = bounds[better & (sign < 0)]
        if folding.evidence is not None and better.any():
            parts = {name: part[better] for name, part in trees._replace(bound=sign * bounds)._asdict().items()}
            claimed = {"neuron": folding.origin[neurons[better]], "sign": sign[better]}
            folding.evidence.append(
                record("trees", **claimed, neurons=core.origin[core.inputs :], rows=self.polytope, **parts)
            )

"""Tighter neuron bounds: the dual for each bound, and then a short search of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distbab.native.lanes import lane_count
from distbab.relax.cases import SIDE
from distbab.relax.dual import COLD, WARM, Dual, cold_start, split_batch, worst_case_terms
from distbab.relax.dual_kernels import Batch
from distbab.relax.fold import Folding


@dataclass(frozen=True)
class Tightening:
    """A `Refinement` that spends up to `splits` splits on each bound."""

    splits: int
    polytope: np.ndarray  # rows of the region, over inputs alone, that hold in every open case

    def __call__(self, folding: Folding, layer: int, neurons: np.ndarray) -> None:
        if not len(self.polytope) and not folding.unstable[: folding.starts[layer]].any():
            return
        core = folding.core(self.polytope, neurons, layer)
        core.graph32, core.graph64  # noqa: B018  (packed once, before the threads start)
        duals: dict[int, Dual] = {}

        def tighten(member: int, job: tuple[np.ndarray, np.ndarray]) -> None:
            if member not in duals:
                duals[member] = Dual(core, np.full((1, core.constraints), SIDE, np.int8))
            index, sign = job
            bounds = self._search(folding, duals[member], core.size + core.constraints + index, sign)
            above, below = neurons[index[sign > 0]], neurons[index[sign < 0]]
            folding.upper[above] = np.fmin(folding.upper[above], bounds[sign > 0]).clip(folding.lower[above])
            folding.lower[below] = np.fmax(folding.lower[below], -bounds[sign < 0]).clip(max=folding.upper[below])

        # The side nearer to zero goes first: if it crosses, the other is not needed.
        nearer = np.where(folding.upper[neurons] < -folding.lower[neurons], 1.0, -1.0)
        for sign in nearer, -nearer:
            index = np.flatnonzero(folding.unstable[neurons])
            size = lane_count(np.float32) // (2 if self.splits else 1)
            jobs = [index[first : first + size] for first in range(0, len(index), size)]
            folding.crew.map(tighten, [(job, sign[job]) for job in jobs])

    def _search(self, folding: Folding, dual: Dual, rows: np.ndarray, sign: np.ndarray) -> np.ndarray:
        """An upper bound on each `sign * row`, from a tree for each that splits its worst leaf."""
        core, count, trees = dual.core, len(rows), np.arange(len(rows))
        shape = count, self.splits + 1
        bounds, choice = np.full(shape, -np.inf), np.full(shape, -1)
        phases = np.zeros((*shape, core.neurons), np.int8)
        warm = np.zeros((*shape, core.neurons + core.constraints), np.float32)

        def add_leaves(batch: Batch, at: tuple[np.ndarray, np.ndarray], above: np.ndarray, cold: bool) -> None:
            dual.descend(batch, np.zeros(len(above)), COLD if cold else WARM)
            result = dual.certify(batch)
            bounds[at], phases[at], warm[at] = np.fmin(result.bound, above), batch.phase, batch.warm
            if core.neurons:
                terms = worst_case_terms(core, result.coefficient, batch.phase)
                choice[at] = np.where(terms.max(1) > 0, terms.argmax(1), -1)

        start = cold_start(core, dual.roles.repeat(count, 0))
        roots = Batch(rows, sign, np.zeros(count, np.int64), phases[:, 0].copy(), start)
        add_leaves(roots, (trees, np.zeros(count, int)), np.full(count, np.inf), cold=True)
        for fresh in range(1, self.splits + 1):
            folding.crew.deadline.check()
            worst = bounds.argmax(1)
            live = np.flatnonzero((bounds[trees, worst] > 0) & (choice[trees, worst] >= 0))
            if not len(live):
                break
            at = live, worst[live]
            parents = Batch(rows[live], sign[live], roots.case[live], phases[at], warm[at])
            places = np.tile(live, 2), np.concatenate([at[1], np.full(len(live), fresh)])
            add_leaves(split_batch(parents, choice[at]), places, np.tile(bounds[at], 2), cold=False)
        return np.asarray(bounds.max(1))

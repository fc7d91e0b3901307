"""The searches for one layer's bounds, spread over the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distbab.bounds.bound_search import search_bounds
from distbab.bounds.cases import SIDE
from distbab.bounds.core import Core, rounding_factor
from distbab.bounds.neuron_bounds import Folding
from distbab.bounds.wedges import Wedges
from distbab.pools.dispatch import Dispatcher
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Record, record
from distbab.relax.dual import Dual
from distbab.search.tasks import WorkerId

NEURONS_PER_ERRAND = 32  # or half as many with splits: two children each then fill the lanes
MAX_WEDGE_WEIGHTS = 2**24
WEDGE_MARGIN = 1e-8  # far more than rounding needs, so that a checker's own wedges are never higher


class Neurons(NamedTuple):
    rows: np.ndarray  # their objective rows in the core
    origin: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Tightened(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    wedges: Wedges
    evidence: list[Record]


@dataclass(frozen=True)
class Tightening:
    """A `Refinement` that spends up to `splits` splits on each bound, and makes the neurons' wedges."""

    splits: int
    polytope: np.ndarray  # rows of the region, over inputs alone, that hold in every open case
    wedges: bool = True
    narrows: bool = True  # or else it makes only the wedges

    def on(self, workers: Dispatcher, folding: Folding, layer: int, neurons: np.ndarray) -> None:
        core = folding.core(self.polytope, neurons, layer)
        # A wedge has no more weights than its neuron has inputs that reach it, which the core's own row suggests.
        weights = len(core.wedges.rows.values) + int(core.matrix.counts[core.size + core.constraints :].sum())
        has_room = self.wedges and weights < MAX_WEDGE_WEIGHTS
        service = BoundSearch(self, core, has_room, folding.evidence is not None, folding.crew.deadline)
        rows = core.size + core.constraints + np.arange(len(neurons))
        everyone = Neurons(rows, folding.origin[neurons], folding.lower[neurons], folding.upper[neurons])
        size = NEURONS_PER_ERRAND // (2 if self.splits and core.neurons else 1)
        parts = [slice(first, first + size) for first in range(0, len(neurons), size)]
        found = dict(workers.run_errands(service, [Neurons(*(array[part] for array in everyone)) for part in parts]))
        wedges = []
        for position, part in enumerate(parts):
            folding.lower[neurons[part]], folding.upper[neurons[part]], its_wedges, evidence = found[position]
            wedges.append(its_wedges._replace(neuron=neurons[part][its_wedges.neuron]))
            if folding.evidence is not None:
                folding.evidence += evidence
        folding.wedges[layer] = Wedges.join(wedges)


@dataclass(frozen=True, eq=False)
class BoundSearch:
    """A `Service`. An errand is some `Neurons`."""

    plan: Tightening
    core: Core
    makes_wedges: bool
    prove: bool
    deadline: Deadline

    def start(self, worker: WorkerId) -> Callable[[Neurons], Tightened]:
        return partial(self._tighten, Dual(self.core, np.full((1, self.core.constraints), SIDE, np.int8)))

    def _tighten(self, dual: Dual, neurons: Neurons) -> Tightened:
        core, count = self.core, len(neurons.rows)
        sign, known = np.repeat([1.0, -1.0], count), np.append(neurons.upper, -neurons.lower)
        trees, roots = search_bounds(dual, np.tile(neurons.rows, 2), sign, self.plan.splits, self.prove, self.deadline)
        # The two bounds cross only on an empty set, and must stay in order.
        top, bottom = (np.fmin(known, trees.bound) if self.plan.narrows else known).reshape(2, -1)
        upper = np.maximum(top, neurons.lower)
        lower = np.minimum(-bottom, upper)
        wedges, margin = Wedges.none(), WEDGE_MARGIN + rounding_factor(core.size)
        if self.makes_wedges:
            lines = roots.bound.reshape(2, count), roots.slopes.reshape(2, count, core.inputs)
            wedges = Wedges.from_lines(lower, upper, *lines, margin)
        if not self.prove:
            return Tightened(lower, upper, wedges, [])

        evidence, claimed = [], np.append(upper, -lower)
        context = {"neurons": core.origin[core.inputs :], "rows": self.plan.polytope}
        if (by_tree := claimed < np.fmin(known, roots.bound)).any():
            parts = trees._replace(bound=claimed)._asdict() | {"neuron": np.tile(neurons.origin, 2), "sign": sign}
            if not len(core.wedges.neuron):
                del parts["free"]
            kind = "wedged_trees" if "free" in parts else "trees"
            evidence.append(record(kind, **context, **{name: part[by_tree] for name, part in parts.items()}))
        slope = np.full(count, -1.0)
        slope[wedges.neuron] = wedges.slope
        usable = np.isfinite(roots.bound)[:, None]
        lam, gamma = (np.where(usable, part, 0).reshape(2, count, part.shape[1]) for part in (roots.lam, roots.gamma))
        claims = {"neuron": neurons.origin, "lower": lower, "upper": upper, "slope": slope}
        evidence.append(record("wedges", **context, **claims, lam=lam, gamma=gamma))
        return Tightened(lower, upper, wedges, evidence)

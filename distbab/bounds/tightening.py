"""The searches for one layer's bounds, spread over the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distbab.bounds.bound_search import Trees, search_bounds
from distbab.bounds.cases import SIDE
from distbab.bounds.core import Core
from distbab.bounds.dual import Dual
from distbab.bounds.dual_certificate import Certified
from distbab.bounds.fold import fold
from distbab.bounds.neuron_bounds import NeuronBounds
from distbab.bounds.rounding import rounding_factor
from distbab.bounds.wedges import Wedges
from distbab.pools.dispatch import Dispatcher
from distbab.pools.pool import WorkerId
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Record, record

NEURONS_PER_TASK = 32  # or half as many with splits: two children each then fill the lanes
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
    polytope: np.ndarray  # rows of the region that hold in every open case. Only those over inputs alone are used.
    wedges: bool = True
    narrows: bool = True  # or else it makes only the wedges
    cutoff: float = 0.0  # a bound below this is not worth more work: at 0 a ReLU is stable

    def on(self, workers: Dispatcher, bounds: NeuronBounds, layer: int, neurons: np.ndarray) -> None:
        polytope = self.polytope[~bounds.region.on_outputs[self.polytope]]  # the core ends before a query's products
        core = fold(bounds, polytope, neurons, layer)
        are_relus = bool(bounds.floor[neurons[0]] == 0)
        tightening = replace(self, polytope=polytope, cutoff=self.cutoff if are_relus else -np.inf)
        # A wedge has no more weights than its neuron has inputs that reach it, which the core's own row suggests.
        weights = len(core.wedges.rows.values) + int(core.matrix.counts[core.size + core.constraints :].sum())
        makes_wedges = self.wedges and are_relus and weights < MAX_WEDGE_WEIGHTS
        makes_wedges &= not core.ball.norm  # a wedge's height is a peak over the box, which lies far above a ball's
        job = BoundSearch(tightening, core, makes_wedges, bounds.evidence is not None, workers.deadline)
        rows = core.size + core.constraints + np.arange(len(neurons))
        everyone = Neurons(rows, bounds.origin[neurons], bounds.lower[neurons], bounds.upper[neurons])
        size = NEURONS_PER_TASK // (2 if self.splits and core.neurons else 1)
        parts = [slice(first, first + size) for first in range(0, len(neurons), size)]
        found = workers.map(job, [Neurons(*(array[part] for array in everyone)) for part in parts])
        wedges = []
        for part, tightened in zip(parts, list(found), strict=True):
            bounds.lower[neurons[part]], bounds.upper[neurons[part]], its_wedges, evidence = tightened
            wedges.append(its_wedges._replace(neuron=neurons[part][its_wedges.neuron]))
            if bounds.evidence is not None:
                bounds.evidence += evidence
        bounds.wedges[layer] = Wedges.join(wedges)


@dataclass(frozen=True, eq=False)
class BoundSearch:
    """A `Job`. A payload is some `Neurons`."""

    tightening: Tightening
    core: Core
    makes_wedges: bool
    prove: bool
    deadline: Deadline

    def start(self, worker: WorkerId) -> Callable[[Neurons], Tightened]:
        return partial(self._tighten, Dual(self.core, np.full((1, self.core.constraints), SIDE, np.int8)))

    def _tighten(self, dual: Dual, neurons: Neurons) -> Tightened:
        core, count = self.core, len(neurons.rows)
        sign, known = np.repeat([1.0, -1.0], count), np.append(neurons.upper, -neurons.lower)
        rows, splits, cutoff = np.tile(neurons.rows, 2), self.tightening.splits, self.tightening.cutoff
        trees, roots = search_bounds(dual, rows, sign, splits, self.prove, self.deadline, cutoff)
        # The two bounds cross only on an empty set, and must stay in order.
        top, bottom = (np.fmin(known, trees.bound) if self.tightening.narrows else known).reshape(2, -1)
        upper = np.maximum(top, neurons.lower)
        lower = np.minimum(-bottom, upper)
        wedges, margin = Wedges.none(), WEDGE_MARGIN + rounding_factor(core.size)
        if self.makes_wedges:
            lines = roots.bound.reshape(2, count), roots.slopes.reshape(2, count, core.inputs)
            wedges = Wedges.from_lines(lower, upper, *lines, margin)
        evidence = self._evidence(neurons, lower, upper, wedges, trees, roots) if self.prove else []
        return Tightened(lower, upper, wedges, evidence)

    def _evidence(
        self, neurons: Neurons, lower: np.ndarray, upper: np.ndarray, wedges: Wedges, trees: Trees, roots: Certified
    ) -> list[Record]:
        """The trees of the bounds that needed one, and then the roots' multipliers, for the others and the wedges."""
        core, count, evidence = self.core, len(neurons.rows), []
        known, claimed = np.append(neurons.upper, -neurons.lower), np.append(upper, -lower)
        context = {"neurons": core.origin[core.inputs :], "rows": self.tightening.polytope}
        if (by_tree := claimed < np.fmin(known, roots.bound)).any():
            parts = trees._replace(bound=claimed)._asdict()
            parts |= {"neuron": np.tile(neurons.origin, 2), "sign": np.repeat([1.0, -1.0], count)}
            if not len(core.wedges.neuron):
                del parts["free"]
            kind = "wedged_trees" if "free" in parts else "trees"
            evidence.append(record(kind, **context, **{name: part[by_tree] for name, part in parts.items()}))
        slope = np.full(count, -1.0)
        slope[wedges.neuron] = wedges.slope
        usable = np.isfinite(roots.bound)[:, None]
        lam, gamma = (np.where(usable, part, 0).reshape(2, count, part.shape[1]) for part in (roots.lam, roots.gamma))
        claims = {"neuron": neurons.origin, "lower": lower, "upper": upper, "slope": slope}
        return [*evidence, record("wedges", **context, **claims, lam=lam, gamma=gamma)]

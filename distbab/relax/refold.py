"""The relaxation for input splits: bound every neuron again over each node's own box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import LANES, SLOPE_VARIANTS, TOTAL, Work, relax_rows, tighten_neurons
from distbab.bounds.core import Graph
from distbab.native.kernel import compiled, kernel
from distbab.native.lanes import load, store, work_array
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, record
from distbab.relax.linear_forms import Box, Forms, bound_case
from distbab.relax.nodes import Bounded, Nodes, neuron_claims
from distbab.relax.relaxation import Formulation, Relaxation


class Scratch(NamedTuple):
    lower: np.ndarray  # (size,) the node's bounds
    upper: np.ndarray
    free: np.ndarray  # (size,) a layer's neurons that have no phase yet
    sensitivity: np.ndarray  # (size, inputs)
    terms: np.ndarray  # (inputs, lanes)
    box: Box  # of one case
    hull: Box  # of all open cases


class Outputs(NamedTuple):
    bound: np.ndarray
    point: np.ndarray
    case: np.ndarray
    input_terms: np.ndarray
    # Only for a proof; otherwise they have no rows.
    ranges: Box  # (nodes, size)
    recipes: np.ndarray  # (nodes, cases, steps, 3)


class RefoldRelaxation(Relaxation):
    """All of a node's cases share the work. Children inherit its phases and its clipped box."""

    label, least_batch = "refold", 48
    rebounds_neurons = clips_boxes = True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        core, self._roles, n = self.core, self.cases.roles, self.core.inputs
        self._work = Work.for_height(core.matrix.height)
        variants = int(np.clip(LANES // max(core.constraints, 1), 1, len(SLOPE_VARIANTS)))
        self._forms = Forms.empty(variants, core.constraints, n)
        self._scratch = Scratch(
            np.empty(core.size),
            np.empty(core.size),
            np.empty(core.size, np.int64),
            np.zeros((core.size, n)),
            work_array(n, np.float64),
            *(Box(np.empty(n), np.empty(n)) for _ in range(2)),
        )

    @classmethod
    def roots(cls, formulation: Formulation, most_splits: int) -> Nodes:
        """One for all the cases."""
        core = formulation.core
        return Nodes.roots(core, np.array([2 ** len(formulation.cases) - 1]), core.inputs, 0, most_splits)

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        core, shape = self.core, (nodes.size, self.core.inputs)
        before = nodes.take(np.arange(0 if evidence is None else nodes.size))
        out = Outputs(
            np.empty(nodes.size), np.zeros(shape), np.zeros(nodes.size, np.int64), np.zeros(shape),
            Box(*np.empty((2, before.size, core.size))),
            np.zeros((before.size, len(self._roles), *self._forms.recipe.shape)),
        )  # fmt: skip
        _bound_boxes(
            core.graph64, Box(core.lower, core.upper), self._roles, nodes.cases, nodes.phase,
            Box(nodes.lower, nodes.upper), float(cutoff), self._work, self._scratch, self._forms, out,
        )  # fmt: skip
        if evidence is not None:
            after = {"still_open": nodes.cases, "new_lower": nodes.lower, "new_upper": nodes.upper}
            claims = neuron_claims(core, before, *out.ranges, signs_suffice=True)
            evidence.append(record("boxes", **claims, variants=len(self._forms.offsets), recipes=out.recipes, **after))
        still_open = nodes.cases != 0
        return Bounded(out.bound, out.point[still_open], out.case[still_open], input_terms=out.input_terms)


@compiled
def _bound_neurons(graph: Graph, root: Box, phase: np.ndarray, work: Work, scratch: Scratch) -> None:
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
def _share_terms(graph: Graph, phase: np.ndarray, work: Work, scratch: Scratch) -> None:
    """Share each `|c| * -u l / (u - l)` among the inputs, by how far each moves `z` across the box."""
    lower, upper, inputs = scratch.lower, scratch.upper, graph.starts[0]
    for i in range(inputs):
        store(scratch.terms, i, 0.0)
    for j in range(inputs, graph.starts[-1]):
        if phase[j - inputs] != 0 or not work.used[j]:
            continue
        moved = 1e-300
        for i in range(inputs):
            moved += scratch.sensitivity[j, i] * (upper[i] - lower[i])
        term = abs(load(work.coefficients, j)) * (-upper[j] * lower[j] / (upper[j] - lower[j]))
        for i in range(inputs):
            share = scratch.sensitivity[j, i] * (upper[i] - lower[i]) / moved
            store(scratch.terms, i, load(scratch.terms, i) + term * share)


@compiled
def _linear_forms(graph: Graph, phase: np.ndarray, work: Work, scratch: Scratch, forms: Forms) -> None:
    variants, rows, inputs = forms.slopes.shape
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        relax_rows(graph, graph.starts[-1] + first, count, variants, scratch.lower, scratch.upper, work)
        _share_terms(graph, phase, work, scratch)
        for lane in range(count * variants):
            variant, row = lane // count, first + lane % count
            forms.offsets[variant, row] = work.scalars[TOTAL, lane]
            for i in range(inputs):
                forms.slopes[variant, row, i] = work.values[i, lane]
                forms.terms[variant, row, i] = scratch.terms[i, lane]


@kernel
def _bound_boxes(
    graph: Graph,
    root: Box,
    roles: np.ndarray,
    cases: np.ndarray,
    phase: np.ndarray,
    boxes: Box,
    cutoff: float,
    work: Work,
    scratch: Scratch,
    forms: Forms,
    out: Outputs,
) -> None:
    inputs, box, hull = graph.starts[0], scratch.box, scratch.hull
    for node in range(len(cases)):
        for i in range(inputs):
            scratch.lower[i], scratch.upper[i] = boxes.lower[node, i], boxes.upper[node, i]
            hull.lower[i], hull.upper[i] = np.inf, -np.inf
        _bound_neurons(graph, root, phase[node], work, scratch)
        _linear_forms(graph, phase[node], work, scratch, forms)
        for j in range(out.ranges.lower.shape[1] if len(out.recipes) else 0):
            out.ranges.lower[node, j], out.ranges.upper[node, j] = scratch.lower[j], scratch.upper[j]
        out.bound[node] = -np.inf
        for case in range(len(roles)):
            if not cases[node] >> case & 1:
                continue
            for i in range(inputs):
                box.lower[i], box.upper[i] = scratch.lower[i], scratch.upper[i]
            bound = bound_case(forms, roles[case], cutoff, box)
            for step in range(len(forms.recipe) if len(out.recipes) else 0):
                for part in range(3):
                    out.recipes[node, case, step, part] = forms.recipe[step, part]
            is_worst = bound > out.bound[node]
            if is_worst:
                out.bound[node], out.case[node] = bound, case
            if bound < cutoff:
                cases[node] &= ~(1 << case)
                continue
            for i in range(inputs):
                hull.lower[i], hull.upper[i] = (min(hull.lower[i], box.lower[i]), max(hull.upper[i], box.upper[i]))
                kept = (box.upper[i] - box.lower[i]) / max(scratch.upper[i] - scratch.lower[i], 1e-300)
                out.input_terms[node, i] += forms.mixed_terms[i] * kept
                if is_worst:
                    out.point[node, i] = box.upper[i] if forms.mixed[i] > 0 else box.lower[i]
        for i in range(inputs if cases[node] else 0):
            boxes.lower[node, i], boxes.upper[node, i] = hull.lower[i], hull.upper[i]

"""The relaxation for input splits: bound every neuron again over each node's own box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.backward import BOUND, LANES, SLOPE_VARIANTS, TOTAL, Work, relax_rows, row_interval
from distbab.bounds.core import Graph
from distbab.bounds.nonlinear import CURVE, LEAST, MOST, OVER, UNDER, Nonlinear
from distbab.native.kernel import compiled, kernel
from distbab.native.lanes import work_array
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, Record, record
from distbab.relax.differences import Ties, keep_differences, relax_tied_rows, tie_twins
from distbab.relax.linear_forms import Box, Forms, bound_case, bound_case_on_ball
from distbab.relax.node_ranges import DEFINED, OUTSIDE, Curved, Scratch, bound_relus, bound_with_curves, share_terms
from distbab.relax.nodes import Bounded, Nodes, neuron_claims
from distbab.relax.relaxation import Formulation, Relaxation

MAX_UNDEFINED_DEPTH = 20  # of a node on which the network may still be undefined
NARROWEST = 1e-9  # of an input's range; only where curves leave HiGHS nothing exact to offer
STEP_PATIENCE = 64.0  # a step's gap never shrinks, so an input this much narrower than another loses its claim


class Outputs(NamedTuple):
    bound: np.ndarray
    point: np.ndarray
    case: np.ndarray
    input_terms: np.ndarray
    status: np.ndarray
    # Only for a proof; otherwise they have no rows.
    ranges: Box  # (nodes, size)
    recipes: np.ndarray  # (nodes, cases, steps, 3)
    lines: np.ndarray  # (nodes, curves, 6)
    differences: np.ndarray  # (nodes, 2, twins): the ranges of those that are tied, and otherwise NaN


class RefoldRelaxation(Relaxation):
    """All of a node's cases share the work. Children inherit its phases and its clipped box."""

    label, least_batch = "refold", 48
    rebounds_neurons = clips_boxes = ties_twins = True

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        core, self._roles, n = self.core, self.cases.roles, self.core.inputs
        self._work = Work.for_height(core.matrix.height)
        variants = int(np.clip(LANES // max(core.constraints, 1), 1, len(SLOPE_VARIANTS)))
        self._variants, self._ties = variants, Ties.of(formulation.twins, core.size)
        self._forms = Forms.empty(variants * (2 if formulation.twins else 1), core.constraints, n)  # then with ties
        self._scratch = Scratch(
            np.empty(core.size),
            np.empty(core.size),
            np.empty(core.size, np.int64),
            np.zeros((core.size, n)),
            work_array(n, np.float64),
            *(Box(np.empty(n), np.empty(n)) for _ in range(2)),
        )
        self._graph, self._curved = core.graph64, None
        if core.nonlinear and core.error is not None:  # each node gets its own lines and slack
            own = core.nonlinear._replace(lines=core.nonlinear.lines.copy())
            self._graph = self._graph._replace(nonlinear=own, slack=core.slack.copy())
            self._curved, self.defers_to_highs = Curved(own, self.outline, core.error), False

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
            np.full(nodes.size, DEFINED), Box(*np.empty((2, before.size, core.size))),
            np.zeros((before.size, len(self._roles), *self._forms.recipe.shape)),
            np.zeros((before.size, int((core.kind == CURVE).sum()), 6)),
            np.full((before.size, 2, len(self._ties.lines)), np.nan),
        )  # fmt: skip
        _bound_boxes(
            self._graph, self._curved, self._ties, Box(core.lower, core.upper), self._roles, nodes.cases, nodes.phase,
            Box(nodes.lower, nodes.upper), float(cutoff), self._work, self._scratch, self._forms, out,
        )  # fmt: skip
        if evidence is not None:
            evidence.append(self._as_record(before, nodes, out))
        if self._curved:
            self._ensure_progress(nodes, out)
        still_open = nodes.cases != 0
        return Bounded(out.bound, out.point[still_open], out.case[still_open], input_terms=out.input_terms)

    def _as_record(self, before: Nodes, nodes: Nodes, out: Outputs) -> Record:
        parts = {"still_open": nodes.cases, "new_lower": nodes.lower, "new_upper": nodes.upper, "recipes": out.recipes}
        if self._curved:
            is_defined = out.status == DEFINED
            for found, known in zip(out.ranges, before.ranges(self.core), strict=True):
                found[~is_defined] = known[~is_defined]
            columns = {"over": OVER, "under": UNDER, "least": LEAST, "most": MOST}
            parts |= {"defined": is_defined} | {name: out.lines[..., column] for name, column in columns.items()}
        parts |= neuron_claims(self.core, before, *out.ranges, signs_suffice=not self._curved)
        kind = "curved_boxes" if self._curved else "boxes"
        if len(self._ties.lines):
            kind, parts = f"tied_{kind}", parts | self._ties.claims(out.differences)
        return record(kind, variants=self._variants, **parts)

    def _ensure_progress(self, nodes: Nodes, out: Outputs) -> None:
        """Where no term points to an input, the widest is halved. Hopeless nodes get no split."""
        widths, terms = nodes.upper - nodes.lower, out.input_terms
        if self.core.is_step.any():
            terms *= (STEP_PATIENCE * widths / widths.max(1, keepdims=True, initial=1e-300)).clip(max=1)
        terms[:] = np.where(widths > NARROWEST, np.nan_to_num(terms) + 1e-30 * widths, 0)
        terms[(out.status == OUTSIDE) | ((out.status != DEFINED) & (nodes.depth >= MAX_UNDEFINED_DEPTH))] = 0


@compiled
def _forms_of_inputs(graph: Graph, curved: Curved, scratch: Scratch, forms: Forms) -> None:
    """Where the network may be undefined, only rows over the inputs alone say anything."""
    variants, rows, inputs = forms.slopes.shape
    for variant in range(variants):
        for row in range(rows):
            j = graph.starts[-1] + row
            row_interval(graph, j, curved.error[j], curved.nonlinear.rounding, scratch.lower, scratch.upper)
            offset = graph.bias[j] + graph.slack[j]
            for i in range(inputs):
                forms.slopes[variant, row, i], forms.terms[variant, row, i] = 0.0, 0.0
            for k in range(graph.matrix.starts[j], graph.matrix.starts[j + 1]):
                if graph.matrix.columns[k] < inputs:
                    forms.slopes[variant, row, graph.matrix.columns[k]] = graph.matrix.values[k]
                else:
                    offset = np.inf
            forms.offsets[variant, row], forms.peaks[variant, row] = offset, np.inf


@compiled
def _keep_lines(nonlinear: Nonlinear, lines: np.ndarray) -> None:
    k = 0
    for j in range(len(nonlinear.kind)):
        if nonlinear.kind[j] == CURVE:
            for column in range(6):
                lines[k, column] = nonlinear.lines[j, column]
            k += 1


@compiled
def _linear_forms(
    graph: Graph, ties: Ties, start: int, variants: int, phase: np.ndarray, work: Work, scratch: Scratch, forms: Forms
) -> None:
    """The variants from `start` on. Any but the first use the ties."""
    _, rows, inputs = forms.slopes.shape
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        if start:
            relax_tied_rows(graph, ties, graph.starts[-1] + first, count, variants, scratch.lower, scratch.upper, work)
        else:
            relax_rows(graph, graph.starts[-1] + first, count, variants, scratch.lower, scratch.upper, work)
        share_terms(graph, graph.nonlinear, phase, work, scratch)
        for lane in range(count * variants):
            variant, row = start + lane // count, first + lane % count
            forms.offsets[variant, row] = work.scalars[TOTAL, lane]
            forms.peaks[variant, row] = work.scalars[BOUND, lane]
            for i in range(inputs):
                forms.slopes[variant, row, i] = work.values[i, lane]
                forms.terms[variant, row, i] = scratch.terms[i, lane]


@kernel
def _bound_boxes(
    graph: Graph,
    curved: Curved | None,
    ties: Ties,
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
        if curved is None:
            bound_relus(graph, root, phase[node], work, scratch)
        else:
            out.status[node] = bound_with_curves(graph, curved, root, phase[node], work, scratch, out.input_terms[node])
            if out.status[node] != DEFINED:
                _forms_of_inputs(graph, curved, scratch, forms)
            elif len(out.recipes):
                _keep_lines(curved.nonlinear, out.lines[node])
        if out.status[node] == DEFINED:
            variants = len(forms.offsets)
            if len(ties.lines):
                variants //= 2
                tie_twins(graph, ties, scratch.lower, scratch.upper, work)
                if len(out.recipes):
                    keep_differences(ties, out.differences[node])
            for half in range(2 if len(ties.lines) else 1):
                _linear_forms(graph, ties, half * variants, variants, phase[node], work, scratch, forms)
        for j in range(out.ranges.lower.shape[1] if len(out.recipes) else 0):
            out.ranges.lower[node, j], out.ranges.upper[node, j] = scratch.lower[j], scratch.upper[j]
        out.bound[node] = -np.inf
        for case in range(len(roles)):
            if not cases[node] >> case & 1:
                continue
            for i in range(inputs):
                box.lower[i], box.upper[i] = scratch.lower[i], scratch.upper[i]
            bound = bound_case(forms, roles[case], cutoff, box)
            if graph.ball.norm and bound >= cutoff and bound > -np.inf:
                bound = bound_case_on_ball(graph.ball, forms, roles[case], bound, box, work)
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
                    corner = box.upper[i] if forms.mixed[i] > 0 else box.lower[i]
                    out.point[node, i] = work.values[i, 0] if graph.ball.norm else corner
        for i in range(inputs if cases[node] else 0):
            boxes.lower[node, i], boxes.upper[node, i] = hull.lower[i], hull.upper[i]

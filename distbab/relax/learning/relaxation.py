"""The loop between the nogoods, which propose phases, and the LP, which refutes them with a lemma or finds a point."""

from __future__ import annotations

import time
from collections import defaultdict
from itertools import chain

import numpy as np

from distbab.bounds.cases import SIDE, UNUSED, cases_in
from distbab.problem.deadline import Deadline
from distbab.problem.evidence import Evidence, Record, record
from distbab.relax.highs import HighsRelaxation, TriangleModel
from distbab.relax.learning.lemmas import Lemma, by_one_neuron, literals_of, ranges_with, weakened
from distbab.relax.learning.nogoods import Derivation, Nogoods
from distbab.relax.nodes import Bounded, Nodes
from distbab.relax.relaxation import Formulation

SECONDS = 4.0  # for one node, which is then split
TOLERANCE = 1e-7  # of a neuron's range or an input's, in the LP's solutions


class Learning(HighsRelaxation):
    """For a core of ReLUs and a cutoff of 0. Lemmas hold on the whole region, so a worker keeps them for all nodes."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self._feasibility = TriangleModel(self.core)
        self._lemmas: dict[int, list[Lemma]] = defaultdict(list)  # by case

    def bound(self, nodes: Nodes, cutoff: float, deadline: Deadline, evidence: Evidence = None) -> Bounded:
        assert cutoff == 0
        bounded = super().bound(nodes, cutoff, deadline, evidence)
        for node in range(nodes.size):
            for case in cases_in(int(nodes.cases[node])):
                found = self._search(case, nodes.phase[node], deadline)
                if isinstance(found, np.ndarray):
                    points, cases = (
                        np.vstack([bounded.points, found]),
                        np.append(bounded.point_case, [case] * len(found)),
                    )
                    return bounded._replace(points=points, point_case=cases, is_at_leaf=True)
                if found is not None:
                    nodes.cases[node] &= ~(1 << case)
                    if evidence is not None:
                        evidence.append(self._as_record(nodes.id[node], case, found))
            if not nodes.cases[node]:
                bounded.bound[node] = min(bounded.bound[node], np.nextafter(cutoff, -np.inf))
        return bounded

    def _search(self, case: int, phase: np.ndarray, deadline: Deadline) -> Derivation | np.ndarray | None:
        """Why no point of the node meets the case, or points that seem to, or nothing."""
        core, model, lemmas = self.core, self._feasibility, self._lemmas[case]
        roles = np.where(self.cases.roles[case] == UNUSED, UNUSED, SIDE)
        nogoods, end = Nogoods(core.neurons, literals_of(phase)), time.perf_counter() + SECONDS
        nogoods.add_lemmas(lemma.literals for lemma in lemmas)
        while not nogoods.is_refuted:
            deadline.check()
            if time.perf_counter() > end:
                return None
            if nogoods.decide():
                continue
            if not (found := by_one_neuron(core, roles != UNUSED, phase := nogoods.phase)):
                model.set_node(*ranges_with(core, phase))
                result, point = model.solve(roles, deadline)
                if result.bound < 0:
                    found = [weakened(core, Lemma(phase, result.lam, result.gamma))]
                    # With phases in place of the chords that this leans on, later lemmas are shorter.
                    for neuron in np.flatnonzero((result.c[core.inputs :] > 0) & (phase == 0)).tolist():
                        nogoods.invite(neuron, is_active=False)
                elif point is None:  # rounding hides the answer
                    return None
                elif not self._invite_loose_neurons(nogoods, phase):
                    return self._witnesses(case, point, deadline)
            lemmas += found
            nogoods.add_lemmas(lemma.literals for lemma in found)
        return nogoods.derivation()

    def _invite_loose_neurons(self, nogoods: Nogoods, phase: np.ndarray) -> bool:
        """Those that lie above their graphs at the LP's point. False if there is none."""
        y, z = self._feasibility.scaled_neurons()
        for neuron in (loose := np.flatnonzero((y - z.clip(0) > TOLERANCE) & (phase == 0)).tolist()):
            nogoods.invite(neuron, is_active=bool(z[neuron] > 0))
        return bool(loose)

    def _witnesses(self, case: int, point: np.ndarray, deadline: Deadline) -> np.ndarray:
        """The point, which may only just meet the case, and the best with its phases. Both are put on near faces."""
        self._model.set_node(*ranges_with(self.core, np.where(self._feasibility.scaled_neurons()[1] > 0, 1, -1)))
        best = self._model.solve(self.cases.roles[case], deadline)[1]
        points = np.array([point] if best is None else [point, best])
        return np.where(np.abs(points) > 1 - TOLERANCE, np.sign(points), points)

    def _as_record(self, node: int, case: int, derivation: Derivation) -> Record:
        phase, lam, gamma = zip(*(self._lemmas[case][place] for place in derivation.lemmas), strict=True)
        literals, hints = (np.fromiter(chain(*lists), np.int32) for lists in derivation[1:])
        sizes, steps = (list(map(len, lists)) for lists in derivation[1:])
        return record(
            "nogoods", node=[node], case=case, phase=phase, lam=lam, gamma=gamma,
            sizes=sizes, literals=literals, steps=steps, hints=hints,
        )  # fmt: skip

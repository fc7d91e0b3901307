"""The loop between the nogoods, which propose phases, and the LP, which refutes them with a lemma or finds a point."""

from __future__ import annotations

import time
from collections import defaultdict
from itertools import chain
from typing import NamedTuple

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


class Outcome(NamedTuple):
    """It has neither if time has run out."""

    derivation: Derivation | None = None  # of why no point of the node meets the case
    points: np.ndarray | None = None  # that seem to meet it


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
                derivation, points = self._search(case, nodes.phase[node], deadline)
                if points is not None:
                    cases = np.append(bounded.point_case, [case] * len(points))
                    return bounded._replace(
                        points=np.vstack([bounded.points, points]), point_case=cases, is_at_leaf=True
                    )
                if derivation:
                    nodes.cases[node] &= ~(1 << case)
                    if evidence is not None:
                        evidence.append(self._as_record(nodes.id[node], case, derivation))
            if not nodes.cases[node]:
                bounded.bound[node] = min(bounded.bound[node], np.nextafter(cutoff, -np.inf))
        return bounded

    def _search(self, case: int, at_node: np.ndarray, deadline: Deadline) -> Outcome:
        core, lemmas, is_used = self.core, self._lemmas[case], self.cases.roles[case] != UNUSED
        nogoods, end = Nogoods(core.neurons, literals_of(at_node)), time.perf_counter() + SECONDS
        nogoods.add_lemmas(lemma.literals for lemma in lemmas)
        while not nogoods.is_refuted and time.perf_counter() < end:
            deadline.check()
            if nogoods.decide():
                continue
            if not (found := by_one_neuron(core, is_used, phase := nogoods.phase)):
                self._feasibility.set_node(*ranges_with(core, phase))
                result, point = self._feasibility.solve(np.where(is_used, SIDE, UNUSED), deadline)
                if result.bound < 0:
                    found = [weakened(core, Lemma(phase, result.lam, result.gamma))]
                    self._invite_chords(nogoods, phase, result.c[core.inputs :])
                elif point is None:  # rounding hides the answer
                    break
                elif not self._invite_loose_neurons(nogoods, phase):
                    return Outcome(points=self._witnesses(case, point, deadline))
            lemmas += found
            nogoods.add_lemmas(lemma.literals for lemma in found)
        return Outcome(nogoods.derivation() if nogoods.is_refuted else None)

    @staticmethod
    def _invite_chords(nogoods: Nogoods, phase: np.ndarray, c: np.ndarray) -> None:
        """With phases in place of the chords that a lemma leans on, later lemmas are shorter."""
        for neuron in np.flatnonzero((c > 0) & (phase == 0)).tolist():
            nogoods.invite(neuron, is_active=False)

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

"""Conflict-driven learning over the ReLUs' phases.

A *literal* is `2 * neuron + is_active`, so `literal ^ 1` is its opposite. A *nogood* is a set of literals that cannot
all hold. Each derived nogood keeps those that it follows from, as a proof needs them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

GIVEN = -1  # in place of a reason: a decision, or a phase of the node
DECAY = 0.92  # of the neurons' activities, at each conflict
FIRST_RESTART, RESTART_GROWTH = 64, 1.3  # conflicts


class Derivation(NamedTuple):
    lemmas: list[int]  # the places of those that it uses, among the lemmas in the order of their adding
    derived: list[list[int]]  # nogoods, of which the last is empty
    hints: list[list[int]]  # for each: earlier nogoods, lemmas first. Each forces a literal, and the last is violated.


class Nogoods:
    def __init__(self, neurons: int, given: Iterable[int]) -> None:
        self.is_refuted = False
        self._activity = np.zeros(neurons)  # only a neuron that has some is decided
        self._preferred = [0] * neurons  # whether it was last active
        self._nogoods: list[list[int]] = []  # the first two literals of each are watched
        self._hints: dict[int, list[int]] = {}  # of those that are derived
        self._watchers: list[list[int]] = [[] for _ in range(2 * neurons)]
        self._holds = [False] * (2 * neurons)
        self._level, self._reason = [0] * neurons, [GIVEN] * neurons
        self._trail: list[int] = []
        self._level_starts: list[int] = []
        self._propagated, self._bump, self._conflicts, self._restart_at = 0, 1.0, 0, float(FIRST_RESTART)
        for literal in given:
            self._assign(literal, GIVEN)

    @property
    def phase(self) -> np.ndarray:
        phase, literals = np.zeros(len(self._activity), np.int8), np.array(self._trail, int)
        phase[literals >> 1] = 2 * (literals & 1) - 1
        return phase

    def add_lemmas(self, lemmas: Iterable[list[int]]) -> None:
        """Nogoods that are shown in another way. The search goes back to where each would have had an effect."""
        for literals in lemmas:
            if self.is_refuted:
                return
            for literal in literals:
                self._activity[literal >> 1] += self._bump
            self._settle(self._add(list(literals)))

    def invite(self, neuron: int, is_active: bool) -> None:
        """From now on it gets a phase, and first this one."""
        self._activity[neuron] += self._bump / 1024
        self._preferred[neuron] = is_active

    def decide(self) -> bool:
        """Gives the most active free neuron a phase, and draws the consequences. False if there is none."""
        if self._conflicts >= self._restart_at:
            self._conflicts, self._restart_at = 0, self._restart_at * RESTART_GROWTH
            self._go_back(0)
        scores = self._activity.copy()
        scores[np.array(self._trail, int) >> 1] = 0
        if not scores.any():
            return False
        neuron = int(scores.argmax())
        self._level_starts.append(len(self._trail))
        self._assign(2 * neuron + self._preferred[neuron], GIVEN)
        self._settle(None)
        return True

    def derivation(self) -> Derivation:
        """Once it is refuted: as much as that rests on."""
        needed = {last := len(self._nogoods) - 1}
        for index in range(last, -1, -1):
            if index in needed:
                needed.update(self._hints.get(index, ()))
        lemmas, derived = sorted(needed - self._hints.keys()), sorted(needed & self._hints.keys())
        place = {index: k for k, index in enumerate(lemmas + derived)}
        all_lemmas = [index for index in range(last) if index not in self._hints]
        return Derivation(
            np.searchsorted(all_lemmas, lemmas).tolist(),
            [self._nogoods[index] for index in derived],
            [[place[hint] for hint in self._hints[index]] for index in derived],
        )

    def _settle(self, conflict: int | None) -> None:
        """Propagates and learns until nothing is violated, or nothing is possible."""
        while (conflict := self._propagate() if conflict is None else conflict) is not None:
            learnt, hints = self._analyse(conflict)
            self._hints[len(self._nogoods)], self._conflicts = hints, self._conflicts + 1
            if not learnt:
                self._nogoods.append(learnt)
                self.is_refuted = True
                return
            conflict, self._bump = self._add(learnt), self._bump / DECAY
            if self._bump > 1e30:
                self._activity[self._activity > 0] = (self._activity[self._activity > 0] / self._bump).clip(1e-30)
                self._bump = 1.0

    def _add(self, nogood: list[int]) -> int | None:
        """Returns its index if it is still violated after going back."""
        holds, index = self._holds, len(self._nogoods)
        nogood.sort(key=lambda literal: (holds[literal], -self._level[literal >> 1] * holds[literal]))
        self._nogoods.append(nogood)
        for literal in nogood[:2] if len(nogood) > 1 else ():
            self._watchers[literal].append(index)
        if len(nogood) > 1 and not holds[nogood[1]]:
            return None
        self._go_back(self._level[nogood[1] >> 1] if len(nogood) > 1 else 0)
        if not nogood or holds[nogood[0]]:
            return index
        if not holds[nogood[0] ^ 1]:
            self._assign(nogood[0] ^ 1, index)
        return None

    def _assign(self, literal: int, reason: int) -> None:
        self._holds[literal] = True
        self._level[literal >> 1], self._reason[literal >> 1] = len(self._level_starts), reason
        self._trail.append(literal)

    def _go_back(self, level: int) -> None:
        if level < len(self._level_starts):
            for literal in self._trail[(start := self._level_starts[level]) :]:
                self._holds[literal], self._preferred[literal >> 1] = False, literal & 1
            del self._trail[start:], self._level_starts[level:]
            self._propagated = min(self._propagated, start)

    def _propagate(self) -> int | None:
        """Where all but one of a nogood's literals hold, the opposite of that one does. Returns a violated one."""
        holds, watchers = self._holds, self._watchers
        while self._propagated < len(self._trail):
            literal, self._propagated = self._trail[self._propagated], self._propagated + 1
            watching, watchers[literal] = watchers[literal], []
            for position, index in enumerate(watching):
                nogood = self._nogoods[index]
                if nogood[0] == literal:
                    nogood[0], nogood[1] = nogood[1], literal
                if not holds[nogood[0] ^ 1]:
                    for k in range(2, len(nogood)):
                        if not holds[nogood[k]]:
                            nogood[1], nogood[k] = nogood[k], literal
                            break
                    else:
                        if holds[nogood[0]]:
                            watchers[literal] += watching[position:]
                            return index
                        self._assign(nogood[0] ^ 1, index)
                watchers[nogood[1]].append(index)
        return None

    def _analyse(self, conflict: int) -> tuple[list[int], list[int]]:
        """Replaces literals by their reasons, until one is left of the last level and none of level 0."""
        level, reasons = len(self._level_starts), [conflict]
        involved, learnt = set(self._nogoods[conflict]), []
        at_last_level = sum(self._level[literal >> 1] == level for literal in involved)
        for literal in reversed(self._trail):
            if literal not in involved:
                continue
            own, reason = self._level[literal >> 1], self._reason[literal >> 1]
            self._activity[literal >> 1] += self._bump
            causes = set() if reason == GIVEN else set(self._nogoods[reason]) - involved - {literal ^ 1}
            if own == level:
                stays = at_last_level == 1
            else:  # unless the others imply it
                stays = reason == GIVEN or any(self._level[cause >> 1] for cause in causes)
            if own and stays:
                learnt.append(literal)
            elif reason != GIVEN:
                reasons.append(reason)
                involved |= causes
                at_last_level += sum(self._level[cause >> 1] == level for cause in causes) - (own == level)
        return learnt, reasons[::-1]

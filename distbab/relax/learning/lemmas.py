"""Multipliers that show a node to be empty, and the few of its phases that they need."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distbab.bounds.core import Core
from distbab.relax.lagrangian import lagrangian_bound, relu_terms

NEARLY_STABLE = 1e-9  # the share of a range on one side of 0
TURNS = (0.5, 1 / 64)  # the slopes that are tried for a lower line
MOST_AT_ONCE = 32
SPENT = 0.9  # of the bound's distance below 0, on freeing neurons


class Lemma(NamedTuple):
    """With these phases alone, the multipliers bound a mixture of the case's rows below 0."""

    phase: np.ndarray
    lam: np.ndarray
    gamma: np.ndarray

    @property
    def literals(self) -> list[int]:
        return literals_of(self.phase)

    def bound(self, core: Core) -> tuple[float, np.ndarray]:
        return lagrangian_bound(core, *ranges_with(core, self.phase), self.lam, self.gamma)


def literals_of(phase: np.ndarray) -> list[int]:
    neurons = np.flatnonzero(phase)
    return (2 * neurons + (phase[neurons] > 0)).tolist()


def ranges_with(core: Core, phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    phase = np.append(np.zeros(core.inputs), phase)
    return np.where(phase > 0, 0, core.lower), np.where(phase < 0, 0, core.upper)


def by_one_neuron(core: Core, is_used: np.ndarray, phase: np.ndarray) -> list[Lemma]:
    """Lemmas that need no LP: one backward pass from the rows in use, and then one neuron's lower line turned.

    Where the pass ends on the threshold, it pins the inputs, and each neuron that is then on refutes the phases.
    """
    n, slope, weights = core.inputs, core.chord[0], np.zeros(core.matrix.height)
    weights[core.size : core.size + core.constraints] = gamma = 1.0 * is_used
    lam, is_active = weights[n : core.size], (phase > 0) | ((phase == 0) & (slope > 1 - NEARLY_STABLE))
    for first, end in reversed(list(pairwise(core.starts - n))):
        c = core.matrix.transposed_times(weights, core.size)[n:]
        lam[first:end] = (c * np.where(is_active, 1, slope * (phase == 0) * (c > 0)))[first:end]
    bound, c = Lemma(phase, lam, gamma).bound(core)
    turns = np.where((phase == 0) & ~is_active, c[n:].clip(max=0), 0) * np.array(TURNS)[:, None]
    after = bound + np.array([_cost_of_moving(core, c, turn) for turn in turns])
    found = []
    for neuron in np.argsort(lowest := after.min(0))[: min(np.count_nonzero(lowest < 0), MOST_AT_ONCE)]:
        turned = lam + turns[after[:, neuron].argmin()] * (np.arange(core.neurons) == neuron)
        if lemma := _freed(core, Lemma(phase, turned, gamma), moves=True):
            found.append(lemma)
    return found


def weakened(core: Core, lemma: Lemma) -> Lemma:
    """With fewer phases. A simplex takes any line that is no worse, so first the multipliers are made plainer."""
    slope, c = core.chord[0], lemma.bound(core)[1][core.inputs :]
    is_linear = np.minimum(slope, 1 - slope) < NEARLY_STABLE
    plainer = lemma._replace(lam=np.where(is_linear, c * slope, lemma.lam))
    return _freed(core, plainer, moves=True) or _freed(core, lemma, moves=False) or lemma


def _freed(core: Core, lemma: Lemma, moves: bool) -> Lemma | None:
    """Frees the neurons that cost the bound least. If it `moves`, they may take a side of their triangle instead."""
    n, (bound, c), lam = core.inputs, lemma.bound(core), lemma.lam
    held = relu_terms(c[n:], lam, *(side[n:] for side in ranges_with(core, lemma.phase)))
    cost = relu_terms(c[n:], lam, core.lower[n:], core.upper[n:]) - held
    if moves:
        side = np.where(c[n:] > 0, c[n:] * core.chord[0], lam.clip(c[n:], 0))
        moved = relu_terms(c[n:], side, core.lower[n:], core.upper[n:]) - held + _cost_of_moving(core, c, side - lam)
        lam, cost = np.where(moved < cost, side, lam), np.minimum(moved, cost)
    fixed = np.flatnonzero(lemma.phase)
    fixed = fixed[np.argsort(cost[fixed])]
    freed = fixed[np.cumsum(cost[fixed].clip(0)) < -SPENT * bound]
    weaker = Lemma(lemma.phase.copy(), lemma.lam.copy(), lemma.gamma)
    weaker.phase[freed], weaker.lam[freed] = 0, lam[freed]
    return weaker if weaker.bound(core)[0] < 0 else None  # the costs were estimates


def _cost_of_moving(core: Core, c: np.ndarray, change: np.ndarray) -> np.ndarray:
    """What each neuron's change of multiplier, by itself, adds through its row."""
    matrix, step = core.matrix, np.zeros(core.matrix.height)
    step[core.inputs : core.size] = change
    before, shift = c[matrix.columns], step[matrix.row_of_entry] * matrix.values
    on_input = np.abs(before + shift) - np.abs(before)
    each = np.where(matrix.columns < core.inputs, on_input, shift.clip(0) * core.upper[matrix.columns])
    return np.asarray((matrix.row_sums(each) + step * core.bias)[core.inputs : core.size])

"""Tighter neuron bounds: the dual for each bound, and then a short search of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distbab.bounds.dual import NEURON, ROOT, WARM, Dual, cold_start, no_multipliers, split_batch, worst_case_terms
from distbab.bounds.dual_certificate import Certified
from distbab.bounds.dual_kernels import Batch
from distbab.problem.deadline import Deadline


class Trees(NamedTuple):
    """One tree for each bound. Split `k` makes the leaf `split_leaf[k]` inactive, and leaf `k + 1` active."""

    bound: np.ndarray  # (trees,)
    split_leaf: np.ndarray  # (trees, splits), then -1
    split_neuron: np.ndarray
    lam: np.ndarray  # (trees, splits + 1, neurons + products), kept only for a proof
    gamma: np.ndarray  # (trees, splits + 1, constraints)
    free: np.ndarray  # (trees, splits + 1, neurons): those whose wedges these multipliers go with


def search_bounds(
    dual: Dual, rows: np.ndarray, sign: np.ndarray, splits: int, prove: bool, deadline: Deadline, cutoff: float = 0.0
) -> tuple[Trees, Certified]:
    """An upper bound on each `sign * row`, from splitting its tree's worst leaf `splits` times, and the roots' bounds.

    A tree stops below `cutoff`: at 0 its neuron is stable.
    """
    core, count, trees = dual.core, len(rows), np.arange(len(rows))
    shape = count, splits + 1
    bounds, choice = np.full(shape, -np.inf), np.full(shape, -1)
    phases = np.zeros((*shape, core.neurons), np.int8)
    warm = np.zeros((*shape, core.parameters), np.float32)
    split_leaf, split_neuron = np.full((2, count, splits), -1, np.int32)
    lam, gamma = no_multipliers(core, shape, prove), np.zeros((*shape, core.constraints))

    free = np.zeros((*shape, core.neurons * prove), bool)
    first_descent = ROOT if core.constraints else NEURON  # a polytope's multipliers start from nothing

    def bound_leaves(batch: Batch, tree: np.ndarray, leaf: np.ndarray, cold: bool = False) -> Certified:
        """A leaf starts with its parent's bound and multipliers, and keeps them if they are better."""
        dual.descend(batch, np.full(len(tree), cutoff), first_descent if cold else WARM)
        result = dual.certify(batch, with_multipliers=prove, with_slopes=cold)
        phases[tree, leaf], warm[tree, leaf] = batch.phase, batch.warm
        better = result.bound < bounds[tree, leaf]
        at = tree[better], leaf[better]
        bounds[at], lam[at], gamma[at] = result.bound[better], result.lam[better], result.gamma[better]
        free[at] = batch.phase[better, : free.shape[2]] == 0
        if core.neurons and splits:
            terms = worst_case_terms(core, result.coefficient, batch.phase)
            choice[tree, leaf] = np.where(terms.max(1) > 0, terms.argmax(1), -1)
        return result

    bounds[:, 0] = np.inf
    start = cold_start(core, dual.roles.repeat(count, 0))
    roots = Batch.at_root(rows, sign, np.zeros(count, np.int64), phases[:, 0].copy(), start)
    at_roots = bound_leaves(roots, trees, np.zeros(count, int), cold=True)
    for step in range(splits):
        worst = bounds.argmax(1)
        live = np.flatnonzero((bounds[trees, worst] > cutoff) & (choice[trees, worst] >= 0))
        if not len(live) or not deadline.remaining:
            break
        at = live, worst[live]
        split_leaf[live, step], split_neuron[live, step] = at[1], choice[at]
        for inherited in bounds, lam, gamma, free:
            inherited[live, step + 1] = inherited[at]
        parents = Batch.at_root(rows[live], sign[live], roots.case[live], phases[at], warm[at])
        bound_leaves(split_batch(parents, choice[at]), np.tile(live, 2), np.append(at[1], np.full(len(live), step + 1)))
    return Trees(bounds.max(1), split_leaf, split_neuron, lam, gamma, free), at_roots

"""The bound that any multipliers give on an SDP. No solver's status or objective value is trusted."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from distbab.bounds.rounding import TINY, rounding_factor
from distbab.problem.deadline import Deadline
from distbab.relax.sdp.lifting import Lifted

# An inexact solver leaves some inputs too little weight. Adding this much to each may pay.
PADDINGS = (1e-14, 1e-10, 1e-8, 1e-6, 1e-4)


class Multipliers(NamedTuple):
    rows: np.ndarray
    box: np.ndarray  # on 1 - t^2 >= 0
    unit: float  # on P[0, 0] = 1


class Solution(NamedTuple):
    multipliers: Multipliers
    moments: np.ndarray  # the first column of P: the relaxed w


class SdpSolver(Protocol):
    def solve(self, problem: Lifted, cutoff: float, deadline: Deadline) -> Solution | None:
        """None if it fails. It may stop at any multipliers whose bound is below `cutoff`."""


def emptiness_level(problem: Lifted) -> float:
    """A bound below this is below the objective's whole range, so the node is empty. It is at most 0."""
    reach = np.abs(problem.objective).sum() + problem.objective_error
    return min(float(problem.objective[0] + abs(problem.objective[0]) - 1.001 * reach), 0.0)


def certify(problem: Lifted, multipliers: Multipliers) -> tuple[float, Multipliers, float]:
    """dual value + max(0, -least eigenvalue) * trace bound, plus all rounding.

    At a true point, objective <= unit + sum(box) - w' S w. Minimising over the inputs leaves the
    Schur complement `K` of `S`, so the eigenvalue is `K`'s and the trace is at most its size.
    It also returns the multipliers as it has mended them, and the eigenvalue's deficit.
    """
    problem, kept, _ = problem.compressed()
    rows = np.where(problem.is_equality, multipliers.rows[kept], multipliers.rows[kept].clip(0))
    rounding = rounding_factor(len(rows) + len(problem.objective))
    reach = float(np.abs(problem.objective).sum())
    bound, mended, shift = np.inf, multipliers.box, 0.0
    with np.errstate(all="ignore"):
        size = np.abs(rows) @ problem.sizes + reach + abs(multipliers.unit)
        errors = np.abs(rows) @ problem.error + problem.objective_error + rounding * size + TINY
        for padding in PADDINGS:
            box = multipliers.box.clip(0) + padding * reach / max(problem.inputs, 1) + TINY
            matrix = problem.dual_matrix(rows, box, multipliers.unit)
            complement = matrix.schur_complement()
            if not np.isfinite(complement).all():
                break
            least = np.linalg.eigvalsh(complement)[0] - rounding * np.linalg.norm(complement)
            complement_error = rounding * (size + box.sum() + (np.abs(matrix.side).sum(1) ** 2 / matrix.diagonal).sum())
            padded = multipliers.unit + box.sum() + max(-least, 0) * problem.head + errors + complement_error
            if not padded < bound:
                break
            bound, mended, shift = float(padded), box, max(-least, 0.0)
            if least > -1e-9 * reach:
                break
    used = np.zeros(len(multipliers.rows))
    used[kept] = rows
    return bound, Multipliers(used, mended, multipliers.unit), shift

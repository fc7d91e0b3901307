"""Boxes for inputs that only a polytope bounds, and a warning for polytopes that are empty."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from distbab.problem.errors import InputError, InputWarning
from distbab.problem.property import Property, Region

MAX_POLYTOPES = 1000
MAX_SOLVES = 20_000
ROUNDED = Fraction(1, 2**50)  # how far a stored number can be from the one in the file, relatively


def bounded(prop: Property, name_of: Callable[[int], str] = "X_{}".format) -> Property:
    """`prop` with finite boxes that lose no point of it."""
    regions, empty = [], []
    for region in prop.regions:
        on_outputs, by_polytope = region.on_outputs, defaultdict(list)
        for case in region.cases:
            by_polytope[tuple(k for k in case if not on_outputs[k])].append(case)
        if not region.cases:  # a claim that nothing can break leaves the inputs to `bound` and `ranges`
            by_polytope.update((rows, []) for rows in region.polytopes)
        missing = np.isinf(region.lower).sum() + np.isinf(region.upper).sum()
        if missing * len(by_polytope) > MAX_SOLVES and any(by_polytope):
            raise InputError(f"over the limit of {MAX_SOLVES:,} bounds would have to be derived: give the inputs a box")
        if not missing:
            regions.append(region)
            empty.append(
                0 < len(by_polytope) <= MAX_POLYTOPES and all(r and _Lp(region, r).is_empty for r in by_polytope)
            )
            continue
        for rows, cases in by_polytope.items():
            lower, upper = (lp := _Lp(region, rows)).box(name_of)
            regions += [replace(region, lower=lower, upper=upper, cases=tuple(cases))] * bool((lower <= upper).all())
            empty.append(lp.is_empty)
    if empty and all(empty):
        warnings.warn(
            "the input region is empty: the constraints between inputs contradict each other or the bounds",
            InputWarning,
            stacklevel=2,
        )
    return replace(prop, regions=tuple(regions))


class _Lp:
    """HiGHS only proposes multipliers. The bounds follow from them in exact arithmetic."""

    def __init__(self, region: Region, rows: tuple[int, ...]) -> None:
        import highspy

        self._region, self._rows = region, region.rows.take(np.array(rows, int))
        self._constants, inputs = region.constants[list(rows)], len(region.lower)
        solver: Any = highspy.Highs
        self._highs = solver()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.addVars(inputs, region.lower, region.upper)
        starts, columns, values = self._rows
        self._highs.addRows(
            len(rows),
            -self._constants,
            np.full(len(rows), np.inf),
            len(values),
            starts[:-1].astype(np.int32),
            columns,
            values,
        )
        self._highs.run()
        self.is_empty = bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)
        if self.is_empty:  # multipliers for looser rows serve for the true ones too
            at = self._rows.times(np.clip(0, region.lower, region.upper))
            self._highs.changeRowsBounds(
                len(rows),
                np.arange(len(rows), dtype=np.int32),
                np.minimum(-self._constants, at),
                np.full(len(rows), np.inf),
            )
        self._optimal = highspy.HighsModelStatus.kOptimal

    def box(self, name_of: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray]:
        """Each missing bound is `sign * x_i <= limit + leak * R`, with R the largest |x_j| that lacks one.

        So R is at most (the largest limit) / (1 - the largest leak).
        """
        region, found = self._region, {}
        for sign, side, limits in (-1, "lower", region.lower), (1, "upper", region.upper):
            for i in np.flatnonzero(np.isinf(limits)).tolist():
                found[sign, i] = self._limit(i, sign)
                if found[sign, i][1] > 0.5:
                    raise InputError(f"the input {name_of(i)} has no {side} bound")
        given = np.abs(np.concatenate([region.lower, region.upper]))
        largest = max(Fraction(given[np.isfinite(given)].max(initial=0)), *(limit for limit, _ in found.values()))
        reach, box = 2 * largest, {-1: region.lower.copy(), 1: region.upper.copy()}
        for (sign, i), (limit, leak) in found.items():
            box[sign][i] = sign * math.nextafter(float(min(limit + leak * reach, Fraction(1e300))), math.inf)
        return box[-1], box[1]

    def _limit(self, i: int, sign: int) -> tuple[Fraction, Fraction]:
        """sign * x_i <= sign * x_i + sum(y * g), whose weights on the inputs nearly cancel."""
        self._highs.changeColCost(i, -float(sign))
        self._highs.run()
        solved, duals = self._highs.getModelStatus() == self._optimal, self._highs.getSolution().row_dual
        self._highs.changeColCost(i, 0.0)
        weights: dict[int, Fraction] = defaultdict(Fraction, {i: Fraction(sign)})
        doubts: dict[int, Fraction] = defaultdict(Fraction)
        limit = leak = Fraction(0)
        for row, dual in enumerate(duals if solved else ()):
            if dual > 0:
                term = Fraction(dual) * Fraction(self._constants[row])
                limit += term + ROUNDED * abs(term)
                for k in range(*self._rows.starts[row : row + 2]):
                    term = Fraction(dual) * Fraction(self._rows.values[k])
                    weights[self._rows.columns[k]] += term
                    doubts[self._rows.columns[k]] += ROUNDED * abs(term)
        for j, weight in weights.items():
            end = self._region.upper[j] if weight > 0 else self._region.lower[j]
            limit += weight * Fraction(end) + ROUNDED * abs(weight * Fraction(end)) if math.isfinite(end) else 0
            leak += doubts[j] + (0 if math.isfinite(end) else abs(weight))
        return limit, leak

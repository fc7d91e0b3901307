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
from distbab.problem.sparse import Sparse

MAX_POLYTOPES = 1000
MAX_SOLVES = 20_000
ROUNDED = Fraction(1, 2**50)  # how far a stored number can be from the one in the file, relatively
# HiGHS takes a bound from HUGE on as infinite, drops a weight below its range, and refuses one above.
HUGE, WEIGHT_RANGE = 1e20, (1e-9, 1e15)
_TOO_WIDE = (
    " that can be derived, as the constraints on inputs hold a number of 1e20 or more, or weights of very different"
    " sizes: give each input its bounds"
)


def bounded(prop: Property, name_of: Callable[[int], str] = "X_{}".format) -> Property:
    """`prop` with finite boxes that lose no point of it."""
    if prop.regions and _are_plain_boxes(prop):
        return prop
    regions, empty = [], []
    for region in map(_without_huge_bounds, prop.regions):
        by_polytope = _cases_by_polytope(region)
        missing = np.isinf(region.lower).sum() + np.isinf(region.upper).sum()
        if missing * len(by_polytope) > MAX_SOLVES and any(by_polytope):
            raise InputError(f"over the limit of {MAX_SOLVES:,} bounds would have to be derived: give the inputs a box")
        if not missing:
            regions.append(region)
            are_few = 0 < len(by_polytope) <= MAX_POLYTOPES
            empty.append(are_few and all(rows and _Lp(region, rows).is_empty for rows in by_polytope))
            continue
        for rows, cases in by_polytope.items():
            lp = _Lp(region, rows)
            lower, upper = lp.box(name_of)
            if (lower <= upper).all():
                regions.append(replace(region, lower=lower, upper=upper, cases=tuple(cases)))
            empty.append(lp.is_empty)
    if empty and all(empty):
        warnings.warn(
            "the input region is empty: the constraints between inputs contradict each other or the bounds",
            InputWarning,
            stacklevel=2,
        )
    return replace(prop, regions=tuple(regions))


def _cases_by_polytope(region: Region) -> dict[tuple[int, ...], list[tuple[int, ...]]]:
    """A case's polytope is its rows that read no output."""
    if not region.cases:  # a claim that nothing can break leaves the inputs to `bound` and `ranges`
        return {rows: [] for rows in region.polytopes}
    on_outputs, by_polytope = region.on_outputs, defaultdict(list)
    for case in region.cases:
        by_polytope[tuple(k for k in case if not on_outputs[k])].append(case)
    return by_polytope


def _are_plain_boxes(prop: Property) -> bool:
    """With nothing to derive, and no row that reads an input. All at once, as they may be a million."""
    for first in range(0, len(prop.regions), step := 1 + 2**20 // (1 + prop.input_size)):
        some = prop.regions[first : first + step]
        ends = np.concatenate([side for region in some for side in (region.lower, region.upper)])
        matrices = {id(region.rows): region.rows for region in some}.values()
        reads_outputs = all(rows.counts.all() and (rows.columns >= prop.input_size).all() for rows in matrices)
        if not (reads_outputs and (np.abs(ends) < HUGE).all()):
            return False
    return True


def _without_huge_bounds(region: Region) -> Region:
    """A bound such as 3.4e38 stands for none, and its rounding errors would drown the search.

    So where the polytopes give a narrower one, that is used.
    """
    huge = [np.isfinite(side) & (sign * side >= HUGE) for sign, side in ((-1, region.lower), (1, region.upper))]
    if not np.any(huge) or not region.polytopes or np.sum(huge) * len(region.polytopes) > MAX_SOLVES:
        return region
    lowers, uppers = [], []
    for rows in region.polytopes:
        inside = np.isin(np.arange(len(region.lower)), region.rows.take(np.array(rows, int)).columns)
        if not (inside & (huge[0] | huge[1])).any():
            return region
        lower = np.where(inside, np.where(huge[0], -np.inf, region.lower), 0)
        upper = np.where(inside, np.where(huge[1], np.inf, region.upper), 0)
        try:
            lower, upper = _Lp(replace(region, lower=lower, upper=upper), rows).box(str)
        except InputError:  # it is the huge bound that closes the polytope
            return region
        lowers.append(np.where(inside, lower, -np.inf))
        uppers.append(np.where(inside, upper, np.inf))
    lower, upper = np.maximum(region.lower, np.min(lowers, 0)), np.minimum(region.upper, np.max(uppers, 0))
    return replace(region, lower=lower, upper=upper) if (lower <= upper).all() else region


def _row_scales(rows: Sparse) -> np.ndarray:
    """Powers of two. A row that HiGHS takes as it is keeps 1, as stored proofs are tied to the box that it gives."""
    largest = np.zeros(rows.height)
    np.maximum.at(largest, np.repeat(np.arange(rows.height), rows.counts), np.abs(rows.values))
    fits = (WEIGHT_RANGE[0] < largest) & (largest < WEIGHT_RANGE[1])
    return np.where(fits, 1.0, np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000, 1000)))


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
        self._optimal, self._scales = highspy.HighsModelStatus.kOptimal, _row_scales(self._rows)
        starts, columns, values = self._rows
        values, no_limit = values * np.repeat(self._scales, self._rows.counts), np.full(len(rows), np.inf)
        with np.errstate(over="ignore"):
            limits = -self._constants * self._scales
        statuses = (
            self._highs.addVars(inputs, region.lower, region.upper),
            self._highs.addRows(
                len(rows), limits, no_limit, len(values), starts[:-1].astype(np.int32), columns, values
            ),
        )
        self._is_posed = highspy.HighsStatus.kError not in statuses
        is_whole = set(statuses) == {highspy.HighsStatus.kOk}
        given = np.abs(np.concatenate([region.lower, region.upper, limits]))
        self._is_faithful = is_whole and not (np.isfinite(given) & (given >= HUGE)).any()
        self._highs.run()
        is_infeasible = self._is_posed and self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        self.is_empty = bool(is_infeasible and is_whole)
        if is_infeasible:  # multipliers for looser rows serve for the true ones too
            at = self._rows.times(np.clip(0, region.lower, region.upper))
            status = self._highs.changeRowsBounds(
                len(rows), np.arange(len(rows), dtype=np.int32), np.minimum(limits, at * self._scales), no_limit
            )
            self._is_posed = status != highspy.HighsStatus.kError

    def box(self, name_of: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray]:
        """Each missing bound is `sign * x_i <= limit + leak * R`, with R the largest |x_j| that lacks one.

        So R is at most (the largest limit) / (1 - the largest leak).
        """
        region, found = self._region, {}
        for sign, side, limits in (-1, "lower", region.lower), (1, "upper", region.upper):
            for i in np.flatnonzero(np.isinf(limits)).tolist():
                found[sign, i] = self._limit(i, sign)
                if found[sign, i][1] > 0.5:
                    raise InputError(
                        f"the input {name_of(i)} has no {side} bound" + _TOO_WIDE * (not self._is_faithful)
                    )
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
        for row, dual in enumerate(duals if solved and self._is_posed else ()):
            if dual > 0:
                multiplier = Fraction(dual) * Fraction(self._scales[row])
                term = multiplier * Fraction(self._constants[row])
                limit += term + ROUNDED * abs(term)
                for k in range(*self._rows.starts[row : row + 2]):
                    term = multiplier * Fraction(self._rows.values[k])
                    weights[self._rows.columns[k]] += term
                    doubts[self._rows.columns[k]] += ROUNDED * abs(term)
        for j, weight in weights.items():
            end = self._region.upper[j] if weight > 0 else self._region.lower[j]
            limit += weight * Fraction(end) + ROUNDED * abs(weight * Fraction(end)) if math.isfinite(end) else 0
            leak += doubts[j] + (0 if math.isfinite(end) else abs(weight))
        return limit, leak

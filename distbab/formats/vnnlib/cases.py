"""From assertions to regions and their cases: the disjunctive normal form."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from fractions import Fraction
from itertools import chain, product

import numpy as np

from distbab.formats.vnnlib.formulas import Formula, Junction, Row
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

MAX_CASES = 100_000
MAX_NUMBERS = 20_000_000  # rows over all cases, and bounds and weights over all regions

Limit = tuple[int, bool, float]  # an input, whether this is its upper limit, and the value


def regions_of(
    assertions: list[Formula], lower: np.ndarray, upper: np.ndarray, name_of: Callable[[int], str]
) -> tuple[Region, ...]:
    """`lower` and `upper` are the limits that hold in every case."""
    rows: dict[Row, int] = {}
    formula = Junction(True, assertions)
    _check_size(*_count(formula))
    cases = _expand(formula, rows)
    table, limits = list(rows), [_as_limit(row) for row in rows]
    everywhere = set(cases[0]).intersection(*cases[1:]) if cases else set()
    lower, upper = _narrowed(lower, upper, [limit for k in everywhere if (limit := limits[k])])

    by_box: dict[frozenset[int], dict[tuple[int, ...], None]] = {}
    for case in cases:
        own_limits = frozenset(k for k in case if limits[k] and k not in everywhere)
        by_box.setdefault(own_limits, {})[tuple(sorted({k for k in case if not limits[k]}))] = None
    used = {box: sorted(set(chain(*its_cases))) for box, its_cases in by_box.items()}
    _check_size(1, sum(len(lower) + sum(len(table[k].weights) for k in ks) for ks in used.values()))

    regions, why_empty = [], "the assertions contradict each other"
    for box, its_cases in by_box.items():
        low, high = _narrowed(lower, upper, [limit for k in box if (limit := limits[k])])
        if (low > high).any():
            why_empty = f"the lower bound of {name_of(int(np.argmax(low > high)))} is above its upper bound"
            continue
        place = {k: i for i, k in enumerate(used[box])}
        renumbered = tuple(tuple(place[k] for k in case) for case in its_cases)
        regions.append(_region(low, high, [table[k] for k in place], renumbered))
    if not regions:
        warnings.warn(f"the input region is empty: {why_empty}", InputWarning, stacklevel=2)
    return tuple(regions)


def _count(formula: Formula) -> tuple[int, int]:
    """How many cases the normal form has, and how many rows in all."""
    if isinstance(formula, Row):
        return 1, 1
    cases, rows = int(formula.conjunctive), 0
    for part_cases, part_rows in map(_count, formula.parts):
        if formula.conjunctive:
            cases, rows = cases * part_cases, rows * part_cases + part_rows * cases
        else:
            cases, rows = cases + part_cases, rows + part_rows
        _check_size(cases, rows)
    return cases, rows


def _check_size(cases: int, numbers: int) -> None:
    if cases > MAX_CASES:
        raise InputError(f"the property expands to more than the limit of {MAX_CASES:,} cases")
    if numbers > MAX_NUMBERS:
        raise InputError(f"the property's cases hold more than the limit of {MAX_NUMBERS:,} numbers")


def _expand(formula: Formula, rows: dict[Row, int]) -> list[tuple[int, ...]]:
    if isinstance(formula, Row):
        return [(rows.setdefault(formula, len(rows)),)]
    parts = [_expand(part, rows) for part in formula.parts]
    if formula.conjunctive:
        return [tuple(chain(*choice)) for choice in product(*parts)]
    return list(chain(*parts))


def _as_limit(row: Row) -> Limit | None:
    if len(row.weights) != 1:
        return None
    (((is_output, index), weight),) = row.weights
    if is_output:
        return None
    value = rounded(-row.constant / weight)
    # No float lies in the step that this skips, and the bounds cover the real numbers that do.
    if row.strict:
        value = math.nextafter(value, -math.inf if weight < 0 else math.inf)
    return index, weight < 0, value


def _narrowed(lower: np.ndarray, upper: np.ndarray, limits: list[Limit]) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = lower.copy(), upper.copy()
    for index, is_upper, value in limits:
        if is_upper:
            upper[index] = min(upper[index], value)
        else:
            lower[index] = max(lower[index], value)
    return lower, upper


def _region(lower: np.ndarray, upper: np.ndarray, rows: list[Row], cases: tuple[tuple[int, ...], ...]) -> Region:
    entries = [entry for row in rows for entry in row.weights]
    matrix = Sparse.from_counts(
        np.array([len(row.weights) for row in rows], int),
        np.array([index + is_output * len(lower) for (is_output, index), _ in entries]),
        np.array([rounded(weight) for _, weight in entries]),
    )
    constants = np.array([rounded(row.constant) for row in rows])
    return Region(lower, upper, matrix, constants, np.array([row.strict for row in rows], bool), cases)


def rounded(number: Fraction) -> float:
    """The nearest float, which must be near in the relative sense."""
    if abs(number) > sys.float_info.max or 0 < abs(number) < math.ulp(0):
        raise InputError("a number in the property is outside the range of float64")
    return float(number)

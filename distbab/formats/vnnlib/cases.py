"""From assertions to regions and their cases: the disjunctive normal form."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cache, partial
from itertools import chain, product

import numpy as np

from distbab.formats.vnnlib.formulas import Formula, Junction, Row, Rows, Weights
from distbab.problem.errors import InputError
from distbab.problem.property import Region
from distbab.problem.sparse import Sparse

MAX_CASES = 2_000_000
MAX_NUMBERS = 100_000_000  # rows over all cases, and bounds and weights over all regions

CONTRADICTION = "the assertions contradict each other"


def normal_form(formula: Formula) -> list[Rows]:
    _check_size(*_count(formula))
    return _expand(formula)


def regions_of(
    cases: list[Rows], rows: list[Row], lower: np.ndarray, upper: np.ndarray, name_of: Callable[[int], str]
) -> tuple[list[Region], str]:
    """The regions, and if there are none, why. `lower` and `upper` are the limits that hold in every case."""
    limits = _Limits(rows, len(lower))
    everywhere = limits.rows.intersection(*cases)
    (lower,), (upper,) = limits.boxes(lower, upper, [tuple(everywhere)])

    by_box: dict[Rows, dict[Rows, None]] = {}
    not_everywhere = limits.rows - everywhere
    for members in map(set, cases):
        by_box.setdefault(tuple(sorted(members & not_everywhere)), {})[tuple(sorted(members - limits.rows))] = None
    used = [sorted(set(chain(*its_cases))) for its_cases in by_box.values()]
    _check_size(1, len(lower) * len(used) + sum(len(rows[k].weights) for k in chain(*used)))

    lowers, uppers = limits.boxes(lower, upper, list(by_box))
    crossed, regions = lowers > uppers, []
    matrix_of = cache(partial(sparse_rows, len(lower)))  # most boxes of a file differ only in their constants
    are_empty = np.asarray(crossed.any(1))
    for low, high, is_empty, its_rows, its_cases in zip(lowers, uppers, are_empty, used, by_box.values(), strict=True):
        if is_empty:
            continue
        place, own = {k: i for i, k in enumerate(its_rows)}, [rows[k] for k in its_rows]
        constants, strict = np.array([rounded(row.constant) for row in own]), [row.strict for row in own]
        renumbered = tuple([tuple(map(place.__getitem__, case)) for case in its_cases])
        matrix = matrix_of(tuple([row.weights for row in own]))
        regions.append(Region(low, high, matrix, constants, np.array(strict, bool), renumbered))
    if regions or not by_box:
        return regions, CONTRADICTION
    return regions, f"the lower bound of {name_of(int(np.argmax(crossed[-1])))} is above its upper bound"


def _count(formula: Formula) -> tuple[int, int]:
    """How many cases the normal form has, and how many rows in all."""
    if not isinstance(formula, Junction):
        return 1, len(formula)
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


def _expand(formula: Formula) -> list[Rows]:
    if not isinstance(formula, Junction):
        return [formula]
    parts = [_expand(part) for part in formula.parts]
    if formula.conjunctive and len(parts) != 1:
        return [tuple(chain(*choice)) for choice in product(*parts)]
    return list(chain(*parts))


class _Limits:
    """The rows that bound one input."""

    def __init__(self, rows: Iterable[Row], inputs: int) -> None:
        self.rows, self._inputs = set[int](), inputs
        places, values = [], []  # among the lower limits, and then the upper ones with their signs turned
        for k, (weights, constant, strict) in enumerate(rows):
            (is_output, index), weight = weights[0]
            value = 0.0
            if len(weights) == 1 and not is_output:
                self.rows.add(k)
                value = -rounded(constant if weight in (1, -1) else Fraction(constant) / abs(Fraction(weight)))
            # No float lies in the step that a strict row skips, and the bounds cover the real numbers that do.
            values.append(math.nextafter(value, math.inf) if strict else value)
            places.append(index + inputs * (weight < 0))
        self._places, self._values = np.array(places, np.int64), np.array(values)

    def boxes(self, lower: np.ndarray, upper: np.ndarray, members: Sequence[Rows]) -> tuple[np.ndarray, np.ndarray]:
        """Shape (members, inputs): the box, narrowed by each set of these rows."""
        ends = np.full((len(members), 2, self._inputs), -np.inf)
        step = 1 + 2**20 // (1 + max(map(len, members), default=0))
        for first in range(0, len(members), step):
            some = members[first : first + step]
            rows = np.fromiter(chain.from_iterable(some), np.int64)
            starts = np.repeat(2 * self._inputs * np.arange(first, first + len(some)), list(map(len, some)))
            np.maximum.at(ends.reshape(-1), starts + self._places[rows], self._values[rows])
        low, high = ends[:, 0], ends[:, 1]
        low += 0.0  # a checkpoint's digest would tell -0.0 from 0.0
        np.subtract(0.0, high, out=high)
        np.copyto(low, lower, where=low <= lower)
        np.copyto(high, upper, where=high >= upper)
        return low, high


def sparse_rows(inputs: int, rows: tuple[Weights, ...]) -> Sparse:
    """Over the inputs and then the outputs."""
    entries = list(chain(*rows))
    return Sparse.from_counts(
        np.array(list(map(len, rows)), int),
        np.array([index + is_output * inputs for (is_output, index), _ in entries]),
        np.array([rounded(weight) for _, weight in entries]),
    )


def rounded(number: Fraction | Decimal | int) -> float:
    """The nearest float, which must be near in the relative sense. The parser makes no `Decimal` that is not."""
    if isinstance(number, Fraction) and (abs(number) > sys.float_info.max or 0 < abs(number) < math.ulp(0)):
        raise InputError("a number in the property is outside the range of float64")
    return float(number) + 0.0

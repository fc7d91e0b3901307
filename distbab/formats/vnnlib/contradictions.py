"""Drops the cases that contradict themselves, such as `y < 1` with `y >= 1`: no bound with a margin refutes those."""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from typing import NamedTuple

from distbab.formats.vnnlib.formulas import Row, Rows, Weights

MAX_COMPARED = 1000  # cases, each with each


class _Threshold(NamedTuple):
    """A row as `sign * (one of the directions) >= level`. Of two with the same sides, the greater implies the other."""

    level: Fraction
    strict: bool
    row: int
    side: int  # twice the direction's number, plus 1 if the sign is negative


def simplified(cases: list[Rows], rows: list[Row]) -> list[Rows]:
    """The same set. A case keeps one row for each side of a term, and goes if it implies another."""
    directions: dict[Weights, int] = {}

    @cache
    def threshold(k: int) -> _Threshold:
        weights, constant, strict = rows[k]
        first = Fraction(weights[0][1])
        direction = directions.setdefault(tuple((v, weight / first) for v, weight in weights), len(directions))
        return _Threshold(-Fraction(constant) / abs(first), strict, k, 2 * direction + (first < 0))

    shared = set(cases[0]).intersection(*cases) if cases else set[int]()
    base = _tightest({}, sorted(map(threshold, shared)))
    if _clash(base, base):
        return []
    kept: dict[frozenset[_Threshold], dict[int, _Threshold]] = {}
    for case in cases:
        own = _tightest(base, sorted(threshold(k) for k in case if k not in shared))
        if not (_clash(own, own) or _clash(own, base)):
            kept[frozenset(own.values())] = own
    left = list(kept.values())
    if len(left) <= MAX_COMPARED:
        needed: list[dict[int, _Threshold]] = []
        for own in left:
            if not any(_implies(own, other) for other in needed):
                needed = [other for other in needed if not _implies(other, own)] + [own]
        left = needed
    return [tuple(sorted(found.row for found in (base | own).values())) for own in left]


def _tightest(known: dict[int, _Threshold], rising: list[_Threshold]) -> dict[int, _Threshold]:
    """By their sides, those that say more than is known."""
    return {new.side: new for new in rising if new.side not in known or new[:2] > known[new.side][:2]}


def _clash(some: dict[int, _Threshold], others: dict[int, _Threshold]) -> bool:
    pairs = ((one, others[side ^ 1]) for side, one in some.items() if side ^ 1 in others)
    return any(a.level > -b.level or (a.level == -b.level and (a.strict or b.strict)) for a, b in pairs)


def _implies(case: dict[int, _Threshold], other: dict[int, _Threshold]) -> bool:
    return all(side in case and case[side][:2] >= needed[:2] for side, needed in other.items())

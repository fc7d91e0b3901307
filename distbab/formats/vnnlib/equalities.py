"""Finds the inputs that every case of a query asserts to be equal."""

from __future__ import annotations

import numpy as np

from distbab.formats.vnnlib.formulas import Formula, Junction
from distbab.formats.vnnlib.query import Assertions, compared_inputs


def merged_places(assertions: Assertions) -> np.ndarray | None:
    """For each input, the number of its class, in the order of their first members. None if all differ."""
    rows = (assertions.rows[k] for k in _implied(assertions.formula) or ())
    ordered = {pair for row in rows if not row.strict and (pair := compared_inputs(row))}
    if not (equal := [(a, b) for a, b in ordered if a < b and (b, a) in ordered]):
        return None
    parent = list(range(len(assertions.lower)))

    def first_of(i: int) -> int:
        while parent[i] != i:
            parent[i] = parent[parent[i]]
            i = parent[i]
        return i

    for pair in equal:
        low, high = sorted(map(first_of, pair))
        parent[high] = low
    return np.asarray(np.unique([first_of(i) for i in range(len(parent))], return_inverse=True)[1])


def _implied(formula: Formula) -> set[int] | None:
    """The rows that all its cases have, or None if it has no case."""
    if not isinstance(formula, Junction):
        return set(formula)
    possible = [rows for rows in map(_implied, formula.parts) if rows is not None]
    if formula.conjunctive:
        return set[int]().union(*possible) if len(possible) == len(formula.parts) else None
    return set.intersection(*possible) if possible else None

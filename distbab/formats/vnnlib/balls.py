"""Recognises an l2 ball in a sum of squares, however it is scaled, shifted or multiplied out."""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from distbab.formats.vnnlib.formulas import Product, Row
from distbab.problem.ball import Ball

_LARGEST = Fraction(10) ** 200  # within it and its inverse, a number and its root are rounded to their relative size


def ball_of(row: Row, products: list[Product], inputs: int) -> Ball | None:
    """If the row is `constant + sum(b x - a x^2)` over inputs, with each `a > 0`, and more than a point meets it."""
    a: dict[int, Fraction] = defaultdict(Fraction)
    b: dict[int, Fraction] = defaultdict(Fraction)
    constant = Fraction(row.constant)
    for (is_output, index), weight in row.weights:
        if not is_output:
            b[index] += weight
            continue
        if index >= 0:
            return None
        left, right = products[~index]
        ((reads_output, i), _), *more = left.weights
        if more or reads_output or left.weights != right.weights:
            return None
        a[i] -= weight
        b[i] += weight * (left.constant + right.constant)
        constant += weight * left.constant * right.constant
    if not a or any(a[i] <= 0 for i in b):
        return None
    middles = {i: b[i] / (2 * a[i]) for i in a}
    limit = constant + sum(a[i] * middles[i] ** 2 for i in a)
    squares = [limit / a[i] for i in a]
    if limit <= 0 or not all(
        1 / _LARGEST < abs(number) < _LARGEST for number in (*squares, *middles.values()) if number
    ):
        return None
    centre, radii = np.zeros(inputs), np.full(inputs, np.inf)
    centre[list(a)], radii[list(a)] = list(map(float, middles.values())), list(map(math.sqrt, squares))
    return Ball(2, centre, radii, row.strict)

"""A VNN-LIB file as it is written, and whether a witness satisfies it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from distbab.formats.vnnlib.formulas import Factor, Formula, Junction, Product, Row, Variable
from distbab.problem.declarations import Declared, DeclaredNetwork
from distbab.problem.property import POLYTOPE_TOLERANCE


@dataclass(frozen=True, eq=False)
class Assertions:
    lower: np.ndarray  # the limits that are asserted on their own
    upper: np.ndarray
    formula: Formula
    rows: list[Row]
    products: list[Product]

    def reading_outputs(self) -> list[bool]:
        """For each row, whether it reads an output, also through a product."""
        of_products: list[bool] = []

        def reads(term: Row | Factor) -> bool:
            return any(of_products[~i] if i < 0 else is_output for (is_output, i), _ in term.weights)

        for factors in self.products:
            of_products.append(any(map(reads, factors)))
        return list(map(reads, self.rows))

    def hold_at(self, x: np.ndarray, y: np.ndarray) -> bool:
        """In exact arithmetic. A row over inputs alone has a polytope's tolerance, unless it only compares two."""
        reading_outputs = self.reading_outputs()

        @cache
        def value(variable: Variable) -> Fraction:
            is_output, index = variable
            if index < 0:
                return math.prod(
                    (sum(terms(factor), Fraction(0)) for factor in self.products[~index]), start=Fraction(1)
                )
            return Fraction(float((y if is_output else x)[index]))

        def terms(term: Row | Factor) -> list[Fraction]:
            return [Fraction(term.constant), *(weight * value(variable) for variable, weight in term.weights)]

        @cache
        def is_met(k: int) -> bool:
            row = self.rows[k]
            total = sum(parts := terms(row))
            if row.strict or reading_outputs[k] or compared_inputs(row):
                return total > 0 if row.strict else total >= 0
            return total >= -Fraction(POLYTOPE_TOLERANCE) * sum(map(abs, parts))

        def holds(formula: Formula) -> bool:
            if isinstance(formula, Junction):
                return (all if formula.conjunctive else any)(map(holds, formula.parts))
            return all(map(is_met, formula))

        return bool(((self.lower <= x) & (x <= self.upper)).all()) and holds(self.formula)


def compared_inputs(row: Row) -> tuple[int, int] | None:
    """The larger input and the smaller, if the row says no more than that."""
    if len(row.weights) != 2 or row.constant:
        return None
    ((first_is_output, first), weight), ((second_is_output, second), other) = row.weights
    if first_is_output or second_is_output or weight != -other:
        return None
    return (first, second) if weight > 0 else (second, first)


@dataclass(frozen=True, eq=False)
class Query:
    source: str  # for messages
    networks: tuple[DeclaredNetwork, ...]  # none in version 1.0
    output_size: int
    written: Assertions
    merged: Assertions  # the same, with one input for those that every case asserts to be equal
    places: np.ndarray | None  # the merged input that each is, if any are merged
    product_line: int  # of the first assertion with a product

    @property
    def is_kept_as_written(self) -> bool:
        """Stored proofs and checkpoints number the inputs, rows and cases of a linear file with one input tensor."""
        return Declared(self.networks).is_plain and not self.written.products

    def is_met(self, x: np.ndarray, y: np.ndarray) -> bool:
        """By merged inputs, and the runtime's outputs."""
        return self.written.hold_at(x if self.places is None else x[self.places], y)

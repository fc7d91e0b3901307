"""Assertions as and/or trees over linear rows, with every `not` pushed down to the rows.

A product of two terms is a variable of its own.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from itertools import chain, combinations, pairwise
from typing import NamedTuple

from distbab.formats.vnnlib.syntax import NUMBER, Expression, FlatAnd, Form, SyntaxFault, forms

# Whether it is an output, and its flat index. Product `k` counts as the output `~k`.
Variable = tuple[bool, int]
Weights = tuple[tuple[Variable, Fraction | int], ...]
# Exact, so that each coefficient is rounded once, at the end. The key None holds the constant.
Term = dict[Variable | None, Fraction]

MAX_DIGITS = 2000  # of a number as written, and of a product's numerator and denominator
MAX_DEGREE = 64
_NUMBER = re.compile(NUMBER)
# A variable against a number that is surely in range. The closing parenthesis is left out.
_THRESHOLD = re.compile(
    r"\s*+\(([<>]=?) ([A-Za-z_]\w*+(?:\[[0-9,]*+\])?) ([-+]?[0-9]{1,40}(?:\.[0-9]{0,40})?(?:[eE][-+]?[0-9]{1,2})?)"
)


class Row(NamedTuple):
    """`sum(weight * variable) + constant >= 0`, or `> 0` if strict. The numbers are exact."""

    weights: Weights
    constant: Fraction | Decimal
    strict: bool


class Factor(NamedTuple):
    """`sum(weight * variable) + constant`. Its largest weight is 1, so multiples of one term are the same factor."""

    weights: Weights
    constant: Fraction


Product = tuple[Factor, Factor]


class Junction(NamedTuple):
    """All of the parts, or any of them. With no parts it is true, or false."""

    conjunctive: bool
    parts: list[Formula]


Rows = tuple[int, ...]  # all of these, by their numbers
Formula = Rows | Junction


class FormulaParser:
    def __init__(self, look_up: Callable[[str], Variable | None], takes_products: bool = False) -> None:
        self._look_up, self._takes_products = look_up, takes_products
        self.products: dict[Product, int] = {}  # each reads only earlier ones
        self._degrees: list[int] = []
        self.rows: dict[Row, int] = {}  # numbered in the order of their first use
        self._parts = _Remembered(self._part)

    def formula(self, node: Expression, offset: int, holds: bool = True) -> Formula:
        """`node` if `holds`, or else its negation."""
        if node in ("true", "false"):
            return Junction((node == "true") == holds, [])
        if holds and isinstance(node, FlatAnd):
            with suppress(SyntaxFault):  # the long way reads it, or finds the fault's place
                return tuple(chain.from_iterable(map(self._parts.__getitem__, node.parts)))
        head, arguments, offset = _call(node, offset, "a condition")
        if head in ("and", "or"):
            return Junction((head == "and") == holds, [self.formula(a, offset, holds) for a in arguments])
        if head == "not" and len(arguments) == 1:
            return self.formula(arguments[0], offset, not holds)
        if head == "=>" and len(arguments) >= 2:
            premises = [self.formula(a, offset, not holds) for a in arguments[:-1]]
            return Junction(not holds, [*premises, self.formula(arguments[-1], offset, holds)])
        if head not in ("<=", "<", ">=", ">", "=", "==", "!=", "distinct") or len(arguments) < 2:
            raise SyntaxFault(offset, f"{head!r} with {len(arguments)} arguments is not a supported condition")
        terms = [self.term(argument, offset) for argument in arguments]
        if head == "distinct" and len(terms) > 100:
            raise SyntaxFault(offset, "'distinct' has more than the limit of 100 arguments")
        pairs = combinations(terms, 2) if head == "distinct" else pairwise(terms)
        return Junction(holds, [self._compare(head, a, b, holds) for a, b in pairs])

    def term(self, node: Expression, offset: int) -> Term:
        if isinstance(node, str):
            if _NUMBER.fullmatch(node):
                return {None: exact_number(node, offset)}
            if (variable := self._look_up(node)) is None:
                raise SyntaxFault(offset, f"{node[:60]} is neither a number nor a declared variable")
            return {variable: Fraction(1)}
        head, arguments, offset = _call(node, offset, "a term")
        if head not in ("+", "-", "*", "/") or not arguments:
            raise SyntaxFault(offset, f"{head!r} with {len(arguments)} arguments is not a supported term")
        result, *others = (self.term(argument, offset) for argument in arguments)
        if head == "-" and not others:
            return _times(result, Fraction(-1))
        for other in others:
            if head in ("+", "-"):
                _accumulate(result, other, 1 if head == "+" else -1)
            elif head == "*" and self._takes_products and _varies(result) and _varies(other):
                result = self._multiplied(result, other, offset)
            else:
                result = _product(result, other, head == "/", offset)
            _check_digits((result[key] for key in other if key in result), offset)
        return result

    def _multiplied(self, a: Term, b: Term, offset: int) -> Term:
        """It is not multiplied out, as `(x - c)^2` has far better bounds than its three terms have."""
        (left, left_scale), (right, right_scale) = _factor(a), _factor(b)
        if not right.weights:  # its variables have cancelled
            return _product(a, {None: right.constant}, False, offset)
        if not left.weights:
            return _product(b, {None: left.constant}, False, offset)
        pair = min(left, right), max(left, right)
        if pair not in self.products:
            degree = sum(max(self._degrees[~i] if i < 0 else 1 for (_, i), _ in factor.weights) for factor in pair)
            if degree > MAX_DEGREE:
                raise SyntaxFault(offset, f"a product's degree is over the limit of {MAX_DEGREE}")
            self.products[pair] = len(self._degrees)
            self._degrees.append(degree)
        return _product({(True, ~self.products[pair]): left_scale}, {None: right_scale}, False, offset)

    def _part(self, text: str) -> Rows:
        """Of a `FlatAnd`."""
        if (match := _THRESHOLD.fullmatch(text)) and (variable := self._look_up(match[2])):
            relation, number = match[1], Decimal(match[3])
            sign, constant = (1, number.copy_negate()) if relation[0] == ">" else (-1, number)
            return self._numbered(Row(((variable, sign),), constant, len(relation) == 1))
        return _conjoined(self.formula(next(forms(f"{text})")), 0))

    def _compare(self, relation: str, a: Term, b: Term, holds: bool) -> Formula:
        if relation in ("=", "==", "!=", "distinct"):
            equal = (relation in ("=", "==")) == holds
            return Junction(equal, [self._row(a, b, strict=not equal), self._row(b, a, strict=not equal)])
        if relation.startswith("<"):
            a, b = b, a
        strict = len(relation) == 1
        return self._row(a, b, strict) if holds else self._row(b, a, not strict)

    def _row(self, larger: Term, smaller: Term, strict: bool) -> Formula:
        difference = dict(larger)
        _accumulate(difference, smaller, -1)
        constant = difference.pop(None, Fraction(0))
        weights = sorted((key, weight) for key, weight in difference.items() if key and weight)
        if not weights:
            return Junction(constant > 0 or (constant == 0 and not strict), [])
        return self._numbered(Row(tuple(weights), constant, strict))

    def _numbered(self, row: Row) -> Rows:
        return (self.rows.setdefault(row, len(self.rows)),)


class _Remembered(dict[str, Rows]):
    def __init__(self, read: Callable[[str], Rows]) -> None:
        self._read = read

    def __missing__(self, text: str) -> Rows:
        rows = self[text] = self._read(text)
        return rows


def _conjoined(formula: Formula) -> Rows:
    if not isinstance(formula, Junction):
        return formula
    if not formula.conjunctive:
        raise SyntaxFault(0, "it has several cases")
    return tuple(chain.from_iterable(map(_conjoined, formula.parts)))


def exact_number(text: str, offset: int) -> Fraction:
    exponent = text.lower().partition("e")[2]
    if len(text) > MAX_DIGITS or abs(int(exponent or 0)) > 400:
        raise SyntaxFault(offset, f"the number {text[:40]} is out of range")
    return Fraction(text)


def _call(node: Expression, offset: int, what: str) -> tuple[str, list[Expression], int]:
    if not isinstance(node, Form):
        raise SyntaxFault(offset, f"expected {what}, but found {node[:60]!r}")
    if isinstance(node, FlatAnd):
        node = node.opened()
    if not node or not isinstance(node[0], str):
        raise SyntaxFault(node.offset, f"expected {what}, which starts with an operator")
    return node[0][:60], node[1:], node.offset


def _accumulate(total: Term, term: Term, sign: int) -> None:
    for key, weight in term.items():
        total[key] = total.get(key, 0) + sign * weight


def _times(term: Term, factor: Fraction) -> Term:
    return {key: weight * factor for key, weight in term.items()}


def _factor(term: Term) -> tuple[Factor, Fraction]:
    """And the multiple of it that `term` is."""
    weights = sorted((key, weight) for key, weight in term.items() if key and weight)
    scale = max((weight for _, weight in weights), key=abs, default=Fraction(1))
    return Factor(tuple((key, weight / scale) for key, weight in weights), term.get(None, 0) / scale), scale


def _product(a: Term, b: Term, divide: bool, offset: int) -> Term:
    if not divide and _varies(b):
        a, b = b, a
    if _varies(b):
        raise SyntaxFault(
            offset, "a variable cannot be a divisor" if divide else "a product of variables is not linear"
        )
    if divide and not b[None]:
        raise SyntaxFault(offset, "a division by zero")
    result = _times(a, 1 / b[None] if divide else b[None])
    _check_digits(result.values(), offset)
    return result


def _check_digits(numbers: Iterable[Fraction], offset: int) -> None:
    if any(max(n.numerator.bit_length(), n.denominator.bit_length()) > 4 * MAX_DIGITS for n in numbers):
        raise SyntaxFault(offset, f"a number here needs more than the limit of {MAX_DIGITS} digits")


def _varies(term: Term) -> bool:
    return any(term)  # of the keys, only the constant's is false

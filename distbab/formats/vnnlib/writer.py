"""A property as VNN-LIB 1.0 text, with every number exact."""

from __future__ import annotations

from decimal import Context, Decimal
from itertools import product

import numpy as np

from distbab.problem.ball import Ball
from distbab.problem.errors import InputError
from distbab.problem.property import Property, Region

MAX_L1_INPUTS = 12  # each doubles the number of faces


def vnnlib_text(prop: Property) -> str:
    lines = [f"(declare-const X_{i} Real)" for i in range(prop.input_size)]
    lines += [f"(declare-const Y_{i} Real)" for i in range(prop.output_size)]
    # One box is written on its own, which is all that most other verifiers read.
    if len(prop.regions) == 1:
        lines += [f"(assert {limit})" for limit in _limits(prop.regions[0])]
    cases = [
        [*(_limits(region) if len(prop.regions) > 1 else ()), *(_row(region, k) for k in case)] or ["true"]
        for region in prop.regions
        for case in region.cases
    ]
    if len(cases) == 1:
        lines += [f"(assert {part})" for part in cases[0] if part != "true"]
    else:
        lines += ["(assert (or", *(f"  (and {' '.join(case)})" for case in cases or [["false"]]), "))"]
    return "\n".join(lines) + "\n"


def _limits(region: Region) -> list[str]:
    pairs = enumerate(zip(region.lower, region.upper, strict=True))
    box = [text for i, (low, high) in pairs for text in (f"(>= X_{i} {_number(low)})", f"(<= X_{i} {_number(high)})")]
    return box + (_ball(region.ball) if region.ball else [])


def _ball(ball: Ball) -> list[str]:
    """An l2 ball is a sum of squares. VNN-LIB has no absolute value, so an l1 ball is its faces."""
    inputs, relation = np.flatnonzero(ball.radii < np.inf), "<" if ball.strict else "<="
    terms = [f"(- X_{i} {_number(ball.centre[i])})" if ball.centre[i] else f"X_{i}" for i in inputs]
    radius = Decimal(_number(ball.radii[inputs[0]]))
    if np.ptp(ball.radii[inputs]):
        terms = [f"(/ {term} {_number(ball.radii[i])})" for term, i in zip(terms, inputs, strict=True)]
        radius = Decimal("1.0")
    if ball.norm == 2:
        return [f"({relation} {_sum([f'(* {t} {t})' for t in terms])} {Context(prec=700).multiply(radius, radius):f})"]
    if len(inputs) > MAX_L1_INPUTS:
        raise InputError(
            f"VNN-LIB can state an l1 ball only by its 2^{len(inputs)} faces, which is done for at most"
            f" {MAX_L1_INPUTS} inputs"
        )
    faces = product(*((term, f"(- {term})") for term in terms))
    return [f"({relation} {_sum(list(face))} {radius:f})" for face in faces]


def _row(region: Region, k: int) -> str:
    inputs, entries = len(region.lower), slice(*region.rows.starts[k : k + 2])
    names = [f"X_{i}" if i < inputs else f"Y_{i - inputs}" for i in region.rows.columns[entries]]
    terms = list(zip(region.rows.values[entries], names, strict=True))
    larger, smaller = (
        [
            name if abs(weight) == 1 else f"(* {_number(abs(weight))} {name})"
            for weight, name in terms
            if sign * weight > 0
        ]
        for sign in (1, -1)
    )
    constant, relation = region.constants[k], ">" if region.strict[k] else ">="
    if not larger:
        return f"({relation.replace('>', '<')} {_sum(smaller)} {_number(constant)})"
    return f"({relation} {_sum(larger)} {_sum(smaller + [_number(-constant)] * bool(constant))})"


def _sum(parts: list[str]) -> str:
    return f"(+ {' '.join(parts)})" if len(parts) > 1 else "".join(parts) or "0.0"


def _number(value: float) -> str:
    return f"{Decimal(repr(float(value))):f}"

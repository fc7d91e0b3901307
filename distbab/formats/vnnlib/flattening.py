"""From a query to one flat property, whose further outputs are the products that it reads."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from distbab.formats.polytope import bounded
from distbab.formats.vnnlib.balls import ball_of
from distbab.formats.vnnlib.cases import CONTRADICTION, normal_form, regions_of, rounded, sparse_rows
from distbab.formats.vnnlib.contradictions import simplified
from distbab.formats.vnnlib.formulas import Product, Row, Rows, Weights
from distbab.formats.vnnlib.query import Assertions, Query
from distbab.problem.declarations import Declared
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.products import Products
from distbab.problem.property import Property, Region


def flattened(query: Query, inputs_only: bool = False) -> tuple[Property, Products | None]:
    """With `inputs_only`, the conditions on outputs may be left out, and the input sets hold their products."""
    assertions, products, declared = query.merged, None, Declared(query.networks, query.places)
    try:
        cases, name_of = normal_form(assertions.formula), declared.input_name
        if query.is_kept_as_written:
            regions, why = regions_of(cases, assertions.rows, assertions.lower, assertions.upper, name_of)
        else:
            if inputs_only:
                reads_outputs = assertions.reading_outputs()
                cases = [tuple(k for k in case if not reads_outputs[k]) for case in cases]
            regions, why, products = _with_balls_and_products(cases, assertions, query.output_size, name_of)
        if not regions:
            warnings.warn(f"the input region is empty: {why}", InputWarning, stacklevel=2)
        declared = replace(declared, products=len(products.pairs) if products else 0)
        sizes = len(assertions.lower), query.output_size + declared.products
        prop = bounded(Property(*sizes, tuple(regions), declared), name_of)
    except InputError as error:
        raise InputError(f"{query.source}: {error}") from None
    if inputs_only and products:
        prop = replace(prop, regions=tuple(replace(region, unclaimed=region.cases) for region in prop.regions))
    return prop, products


def confirmed_by(query: Query, prop: Property) -> Property:
    """`prop`, whose witnesses must also meet the assertions as they are written."""
    if query.is_kept_as_written:
        return prop
    return replace(prop, regions=tuple(replace(region, confirms=query.is_met) for region in prop.regions))


def _with_balls_and_products(
    cases: list[Rows], assertions: Assertions, outputs: int, name_of: Callable[[int], str]
) -> tuple[list[Region], str, Products | None]:
    """Of the balls in a case, the one over the most inputs becomes its region's. The others stay rows."""
    rows, inputs = assertions.rows, len(assertions.lower)
    balls = {k: ball for k, row in enumerate(rows) if (ball := ball_of(row, assertions.products, inputs))}
    by_balls: dict[Rows, list[Rows]] = {}
    for case in simplified(cases, rows):
        own = tuple(sorted(balls.keys() & case, key=lambda k: (-np.isfinite(balls[k].radii).sum(), k)))
        by_balls.setdefault(own, []).append(tuple(k for k in case if k not in own[:1]))
    used = set(chain.from_iterable(chain(*by_balls.values())))
    numbers, products = _products_read((rows[k] for k in used), assertions.products, inputs, outputs)
    rows = [row._replace(weights=_renumbered(row.weights, numbers)) if k in used else row for k, row in enumerate(rows)]

    regions, why = list[Region](), CONTRADICTION
    for own, its_cases in by_balls.items():
        lower, upper = assertions.lower, assertions.upper
        for low, high in (balls[k].box() for k in own[1:]):
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        boxes, why = regions_of(its_cases, rows, lower, upper, name_of)
        if boxes and own:
            boxes = [inside for box in boxes if (inside := box.within(balls[own[0]]))]
            why = "the ball lies outside the inputs' bounds"
        regions += boxes
    return regions, why, products


def _products_read(
    rows: Iterable[Row], products: list[Product], inputs: int, outputs: int
) -> tuple[dict[int, int], Products | None]:
    """The output that each of them becomes, by its index as a variable; and their table."""
    depths: dict[int, int] = {}

    def depth_of(weights: Weights) -> int:
        for index in (i for (_, i), _ in weights if i < 0 and i not in depths):
            depths[index] = 1 + max(depth_of(factor.weights) for factor in products[~index])
        return max((depths[i] for (_, i), _ in weights if i < 0), default=0)

    for row in rows:
        depth_of(row.weights)
    order = sorted(depths, key=lambda index: (depths[index], ~index))
    numbers = {index: outputs + k for k, index in enumerate(order)}
    factors = {factor: k for k, factor in enumerate(dict.fromkeys(f for index in order for f in products[~index]))}
    if not order:
        return numbers, None
    return numbers, Products(
        sparse_rows(inputs, tuple(_renumbered(factor.weights, numbers) for factor in factors)),
        np.array([rounded(factor.constant) for factor in factors]),
        np.array([[factors[factor] for factor in products[~index]] for index in order]),
        np.array([depths[index] for index in order]),
    )


def _renumbered(weights: Weights, numbers: dict[int, int]) -> Weights:
    return tuple(sorted(((is_output, numbers.get(i, i)), weight) for (is_output, i), weight in weights))

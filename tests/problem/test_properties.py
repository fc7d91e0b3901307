"""Properties from arrays, their export, polytopes without a box, and certified ranges."""

import numpy as np
import pytest
from builders import vnnlib
from oracles import exact_maximum, random_instance
from scipy.optimize import linprog

import distbab
from distbab import Property
from distbab.formats.sources import load_property
from distbab.formats.vnnlib.reader import parse_property
from distbab.search.snapshot import property_digest

SIMPLEX = np.vstack([-np.eye(2), [1, 3]]), [0, 0, 0.3]


@pytest.mark.parametrize("seed", range(10))
def test_a_polytope_alone_gets_a_box_that_just_holds_it(seed):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([rows := rng.normal(size=(5, 3)), -rows.sum(0)])
    limits = rng.uniform(0.1, 2, 6) + matrix @ rng.normal(size=3)
    (region,) = load_property(Property.polytope(matrix, limits)).regions
    for sign, box in (1, region.upper), (-1, region.lower):
        true = np.array([-linprog(-sign * row, matrix, limits, bounds=(None, None)).fun for row in np.eye(3)])
        assert (true - 1e-12 <= sign * box).all() and sign * box == pytest.approx(true, abs=1e-6)


def test_an_unbounded_polytope_is_refused_by_name():
    with pytest.raises(distbab.InputError, match="X_1 has no upper bound"):
        load_property(Property.polytope([[1, -1]], [0], lower=0, upper=[1, np.inf]))


@pytest.mark.parametrize("box", [(-1, 1), (-np.inf, np.inf)])
def test_an_empty_polytope_gives_a_warning(box):
    prop = Property.polytope(np.vstack([SIMPLEX[0], [-1, -1]]), [0, 0, 0.3, -0.5], *box).outputs_satisfy([[1, 1]], [-9])
    with pytest.warns(distbab.InputWarning, match="contradict"):
        assert distbab.verify([(np.eye(2), np.zeros(2))], prop, track=False).verdict == "unsat"


@pytest.mark.parametrize(
    "prop",
    [
        Property.ball([0.1, 1e-30], [0.3, 0], clip=(0, 1)).classified_as(1, 3),
        Property.polytope(*SIMPLEX).outputs_satisfy([[1, -2.5], [0, 1e-9], [-1, -1]], [0, -3, 0.1]),
        vnnlib([0, 0], [9, 9], 2, "(or (<= X_0 1) (>= X_0 8))", "(> (+ X_1 Y_0) 2)", "(<= Y_1 Y_0)"),
    ],
)
def test_export_keeps_the_meaning(prop):
    prop, rng = load_property(prop), np.random.default_rng(0)
    again = parse_property(distbab.to_vnnlib(prop))
    for x, y in zip(
        rng.choice([0, 1e-30, 0.01, 0.2, 0.5, 8.5], (300, 2)), rng.integers(-3, 4, (300, prop.output_size)), strict=True
    ):
        ours, theirs = (
            any((r.lower <= x).all() and (x <= r.upper).all() and r.is_met(x, y) for r in p.regions)
            for p in (prop, again)
        )
        assert ours == theirs
    assert property_digest(parse_property(distbab.to_vnnlib(again))) == property_digest(again)


@pytest.mark.parametrize("seed", range(4))
def test_ranges_hold_and_close_in(seed):
    _, layers, lower, upper = random_instance(seed, inputs=(3, 4), width=(4, 6), depth=(2, 3))
    polytope = np.ones((1, 3)), [(lower + upper).sum() / 2]
    found = distbab.ranges(layers, Property.polytope(*polytope, lower, upper), splits=60)
    for depth, (low, high) in enumerate([*found.hidden, (found.lower, found.upper)], 1):
        for sign, bounds in (1, high), (-1, low):
            true = np.array(
                [exact_maximum(layers[:depth], lower, upper, sign * row, polytope=polytope) for row in np.eye(len(low))]
            )
            assert (true - 1e-6 <= sign * bounds).all() and (sign * bounds <= true + 0.25 * (high - low) + 1e-6).all()


def test_shapes_that_do_not_fit():
    with pytest.raises(distbab.InputError, match="do not fit"):
        Property.box(np.zeros((3, 1)), np.ones(3))
    with pytest.raises(distbab.InputError, match="classes from 0 to 2"):
        Property.ball([0], 1).classified_as(3, 3)

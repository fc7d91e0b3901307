"""Properties from arrays, their export, polytopes without a box, and certified ranges."""

from itertools import product

import numpy as np
import pytest
from builders import vnnlib
from oracles import exact_maximum, random_instance
from scipy.optimize import linprog

import distbab
from distbab import Property
from distbab.formats.sources import load_property
from distbab.formats.vnnlib.reader import parse_property
from distbab.plan.fingerprint import property_digest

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
    found = distbab.ranges(layers, Property.polytope(*polytope, lower, upper), splits=60, track=False)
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


IDENTITY = [(np.eye(2), np.zeros(2))]
# On each, Y_0 ranges over [2, 3] and Y_1 over [0, 1].
INPUTS = {
    "box": Property.box([2, 0], [3, 1]),
    "polytope": Property.polytope([[-1, 0], [0, -1], [1, 1]], [-2, 0, 3]),
}
CLAIMS = [
    (True, lambda prop: prop.outputs_satisfy([[1, 0]], [3.5])),
    (True, lambda prop: prop.classified_as(0, 2)),
    (True, lambda prop: prop.classified_as(1, 2, against=[])),
    (True, lambda prop: prop.outputs_satisfy([[0, 0]], [1])),
    (False, lambda prop: prop.outputs_satisfy([[1, 0], [0, 1]], [9, 0.5])),
    (False, lambda prop: prop.classified_as(1, 2)),
    (False, lambda prop: prop.outputs_satisfy([[0, 0]], [-1])),
]


@pytest.mark.filterwarnings("ignore:the input region is empty")
@pytest.mark.parametrize("inputs", INPUTS)
def test_chained_claims_must_all_hold(inputs):
    for (first_holds, first), (second_holds, second) in product(CLAIMS, repeat=2):
        both = second(first(INPUTS[inputs]))
        expected = "unsat" if first_holds and second_holds else "sat"
        for prop in both, parse_property(distbab.to_vnnlib(both)):
            assert distbab.verify(IDENTITY, prop, track=False).verdict == expected


@pytest.mark.parametrize(
    ("unsafe", "limit", "verdict"),
    [
        ("(and (>= Y_0 2.5) (>= Y_1 0.5))", 9, "sat"),
        ("(or (>= Y_0 4) (>= (+ X_0 X_1) 3.5))", 9, "sat"),
        ("(>= Y_0 4)", 0.5, "sat"),
        ("(>= Y_0 4)", 9, "unsat"),
        ("(<= (+ X_0 X_1) 2.25)", 0.5, "unsat"),  # only a set of inputs
    ],
)
def test_a_claim_is_added_to_that_of_a_file(unsafe, limit, verdict):
    prop = vnnlib([2, 0], [3, 1], 2, unsafe).outputs_satisfy([[0, 1]], [limit])
    assert distbab.verify(IDENTITY, prop, track=False).verdict == verdict


def test_a_proof_of_chained_claims_covers_both(tmp_path):
    first, second = (claim for _, claim in CLAIMS[:2])
    both, path = second(first(INPUTS["polytope"])), tmp_path / "proof"
    assert both.regions[0].cases == ((0, 1, 2, 3), (0, 1, 2, 4))
    for proved, valid in (both, True), (second(INPUTS["polytope"]), False):
        assert distbab.verify(IDENTITY, proved, proof=path, track=False).verdict == "unsat"
        assert distbab.check(IDENTITY, both, path).valid == valid


@pytest.mark.filterwarnings("ignore:the input region is empty")
@pytest.mark.parametrize("inputs", INPUTS)
def test_maxima_and_ranges_ignore_the_claims(inputs):
    for _, claim in CLAIMS:
        prop = claim(claim(INPUTS[inputs]))
        assert distbab.bound(IDENTITY, prop, "Y_1", track=False).upper == pytest.approx(1, abs=1e-3)
        assert distbab.ranges(IDENTITY, prop, splits=8, track=False).upper == pytest.approx([3, 1], abs=1e-3)


@pytest.mark.parametrize("scale", [3.4e38, 1e16, 1e-12, 1e-300])
def test_rows_of_any_scale_give_their_box(scale):
    matrix, limits = (scale * np.array(part) for part in SIMPLEX)
    (region,) = load_property(Property.polytope(matrix, limits)).regions
    assert (region.lower <= 0).all() and (region.upper >= [0.3, 0.1]).all()
    assert [*region.lower, *region.upper] == pytest.approx([0, 0, 0.3, 0.1])
    with pytest.warns(distbab.InputWarning, match="contradict"):
        load_property(Property.polytope(matrix, limits, 1, 2))


@pytest.mark.parametrize(
    "prop",
    [
        Property.polytope([[1, 1]], [3.4e38], lower=0),
        Property.polytope([[-1, -1], [1, 0], [0, 1]], [-3.4e38, 3.4e38, 3.4e38]),
        Property.polytope([[-1, 1]], [0], lower=[3.4e38, 0], upper=[3.5e38, np.inf]),
        Property.polytope([[3.4e38, 1]], [1], lower=0),
    ],
)
def test_numbers_beyond_the_solver_are_named_as_the_cause(prop):
    with pytest.raises(distbab.InputError, match="1e20 or more, or weights of very different sizes"):
        load_property(prop)


@pytest.mark.parametrize("box", [(0, 3.4e38), (0, [3.4e38, np.inf]), (-3.4e38, 3.4e38)])
@pytest.mark.parametrize(("limit", "verdict"), [(0.29, "sat"), (0.31, "unsat")])
def test_a_polytope_in_a_huge_box_is_decided(box, limit, verdict):
    absolute_difference = [(np.array([[1.0, -1], [-1, 1]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
    prop = Property.polytope(*SIMPLEX, *box).outputs_satisfy([[1]], [limit])
    assert distbab.verify(absolute_difference, prop, track=False, timeout=20).verdict == verdict


def test_a_huge_bound_is_narrowed_only_as_far_as_every_case_allows():
    def upper(*unsafe):
        (region,) = vnnlib([0, 0, 0], [3.4e38] * 3, 1, *unsafe).regions
        return region.upper.tolist()

    assert upper("(or (<= (+ X_0 X_1) 1) (<= (+ X_0 X_1) 2))") == pytest.approx([2, 2, 3.4e38])
    assert upper("(or (<= (+ X_0 X_1) 1) (>= Y_0 0))") == upper("(<= X_0 X_1)") == [3.4e38] * 3

"""Verdicts and maxima against the exact MILP."""

import numpy as np
import pytest
from builders import at_most, linear_text, vnnlib
from oracles import exact_maximum, forward, random_instance

import distbab

METHODS = [{"split": "input"}, {"split": "neuron"}, {"solver": "highs"}]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(m.values()))
attacks = pytest.mark.parametrize("attack", [True, False])
QUIET = {"track": False, "timeout": 60}


def random_polytope(rng, lower, upper):
    matrix = rng.normal(size=(2, len(lower)))
    return matrix, matrix @ rng.uniform(lower, upper) + rng.uniform(0.01, 0.3, 2)


@methods
@attacks
@pytest.mark.parametrize("seed", range(16))
def test_verdict_and_maximum(seed, method, attack):
    rng, layers, lower, upper = random_instance(seed)
    row, polytope = rng.normal(size=3), random_polytope(rng, lower, upper) if seed % 2 else None
    maximum = exact_maximum(layers, lower, upper, row, polytope=polytope)
    options = QUIET | method | {"attack": attack}

    safe = distbab.verify(layers, at_most(lower, upper, row, maximum + 1e-4, polytope), **options)
    assert safe.verdict == "unsat"
    unsafe = distbab.verify(layers, at_most(lower, upper, row, maximum - 1e-4, polytope), **options)
    assert unsafe.verdict == "sat"
    x = unsafe.witness.x
    assert row @ forward(layers, x) > maximum - 1e-4
    assert (lower <= x).all() and (x <= upper).all()
    assert polytope is None or (polytope[0] @ x <= polytope[1] + 1e-11).all()

    bracket = distbab.bound(layers, at_most(lower, upper, row, 0, polytope), row, **options)
    assert bracket.verdict == "optimal"
    assert bracket.lower - 1e-5 <= maximum <= bracket.upper + 1e-5
    assert bracket.upper - bracket.lower <= 1e-4
    assert row @ forward(layers, bracket.x) == pytest.approx(bracket.lower, abs=1e-9)


@methods
@pytest.mark.parametrize("seed", range(12))
def test_disjunction_of_conjunctions(seed, method):
    rng, layers, lower, upper = random_instance(100 + seed)
    cases = [rng.normal(size=(rng.integers(1, 4), 3)) for _ in range(3)]
    maximum = max(exact_maximum(layers, lower, upper, rows) for rows in cases)
    for limit, verdict in (maximum + 1e-4, "unsat"), (maximum - 1e-4, "sat"):
        texts = (" ".join(f"(>= {linear_text(row, 'Y')} {limit!r})" for row in rows) for rows in cases)
        prop = vnnlib(lower, upper, 3, "(or {})".format(" ".join(f"(and {text})" for text in texts)))
        assert distbab.verify(layers, prop, attack=False, **method, **QUIET).verdict == verdict


@pytest.mark.parametrize("seed", range(3))
def test_many_inputs_and_tightened_bounds(seed):
    rng, layers, lower, upper = random_instance(seed, inputs=(25, 30), width=(10, 13), depth=(3, 4))
    row = rng.normal(size=3)
    maximum = exact_maximum(layers, lower, upper, row)
    bracket = distbab.bound(layers, at_most(lower, upper, row, 0), row, **QUIET)
    assert bracket.verdict == "optimal"
    assert bracket.lower - 1e-5 <= maximum <= bracket.upper + 1e-5


@methods
def test_more_cases_than_one_search_holds(method):
    rng, layers, lower, upper = random_instance(5, inputs=(3, 4), depth=(2, 3))
    rows = rng.normal(size=(70, 3))
    limits = np.array([exact_maximum(layers, lower, upper, row) for row in rows]) + 1e-3
    for last, verdict in (0, "unsat"), (-2e-3, "sat"):
        prop = distbab.Property.box(lower, upper).outputs_satisfy(rows, limits + last * (np.arange(70) == 69))
        assert distbab.verify(layers, prop, attack=False, **method, **QUIET).verdict == verdict


@methods
@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_planted_witness_where_the_gradient_is_zero(method, width):
    centre = np.array([0.3137, -0.7421, 0.1093])
    distance = np.vstack([np.eye(3), -np.eye(3)]), np.concatenate([-centre, centre])
    layers = [distance, (-np.ones((1, 6)) / width, np.ones(1)), (np.ones((1, 1)), np.zeros(1))]
    result = distbab.verify(layers, at_most([-1] * 3, [1] * 3, [1], 0.5), attack=False, **method, **QUIET)
    assert result.verdict == "sat"
    assert np.abs(result.witness.x - centre).sum() < width


@methods
def test_only_the_last_of_several_boxes_is_violated(method):
    layers = [(np.array([[1.0], [-1.0]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
    boxes = "(or (and (>= X_0 -1) (<= X_0 1)) (and (>= X_0 -0.5) (<= X_0 2)))"
    prop = vnnlib([-9], [9], 1, boxes, "(>= Y_0 1.5)")
    assert distbab.verify(layers, prop, attack=False, **method, **QUIET).witness.x[0] >= 1.5
    assert distbab.bound(layers, prop, "Y_0 - X_0/2", **method, **QUIET).lower == pytest.approx(1.5)


@methods
def test_an_empty_polytope_is_unsat(method):
    _, layers, lower, upper = random_instance(1, inputs=(2, 3))
    middle = (lower + upper).sum() / 2
    prop = at_most(lower, upper, [1, 0, 0], -1e6, ([[1, 1], [-1, -1]], [middle, -middle - 1e-3]))
    assert distbab.verify(layers, prop, **method, **QUIET).verdict == "unsat"
    assert distbab.bound(layers, prop, "Y_0", **method, **QUIET).verdict == "empty"


@methods
def test_an_equality_between_inputs(method):
    layers = [(np.eye(2), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
    for limit, verdict in (1.03, "sat"), (1.04, "unsat"):
        prop = vnnlib([-1, -1], [1, 1], 1, "(= (- X_0 (* 30 X_1)) -0.1)", f"(>= Y_0 {limit})")
        assert distbab.verify(layers, prop, **method, **QUIET).verdict == verdict


@methods
def test_a_tie_that_rounding_hides_is_unknown(method):
    layers = [(np.array([[1.0], [-1.0]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
    assert distbab.verify(layers, vnnlib([-1], [1], 1, "(>= Y_0 1)"), **method, **QUIET).verdict == "sat"
    result = distbab.verify(layers, vnnlib([-1], [1], 1, "(> Y_0 1)"), **method, **QUIET)
    assert (result.verdict, "rounding" in result.reason) == ("unknown", True)


def test_a_small_core_is_split_by_neurons():
    """Its maximum lies on a ridge, which takes input splits millions of nodes."""
    rng, layers, lower, upper = random_instance(140, inputs=(1, 6), width=(2, 7))
    rows = rng.normal(size=(rng.integers(1, 4), 3))
    limit = exact_maximum(layers, lower, upper, rows) + 1e-5
    prop = vnnlib(lower, upper, 3, *(f"(>= {linear_text(row, 'Y')} {limit!r})" for row in rows))
    result = distbab.verify(layers, prop, track=False, timeout=60)
    assert result.verdict == "unsat" and result.nodes < 1000

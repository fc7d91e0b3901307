"""Bounds against exact rational arithmetic, and properties that hinge on an exact zero."""

from fractions import Fraction

import numpy as np
import pytest
from builders import GraphBuilder, at_most, first_bounds, tighten, vnnlib
from oracles import exact_maximum, random_instance

import distbab

exact = np.vectorize(Fraction, otypes=[object])


def cancelling_layers(rng):
    """Twin neurons with huge opposite weights, so that the true values are tiny beside the terms."""
    layers, width = [], 3
    for _ in range(3):
        weights = rng.normal(size=(3, width)) * 10.0 ** rng.integers(-6, 7, (3, 1))
        if layers:
            weights[:, 3:] = -weights[:, :3] * (1 + 1e-13 * rng.normal(size=(3, 3)))
        layers.append((np.vstack([weights, weights]), np.tile(rng.normal(size=3), 2)))
        width = 6
    return layers


@pytest.mark.parametrize("seed", range(30))
def test_bounds_hold_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    layers, centre = cancelling_layers(rng), rng.normal(size=3)
    radius = rng.choice([0, 1e-15, 1e-9, 1.0], 3)
    lower, upper = centre - radius, centre + radius
    neuron_bounds = first_bounds(layers, at_most(lower, upper, np.eye(6)[0], 0))
    tighten(neuron_bounds, 4)
    for _ in range(10):
        value, first = exact(np.where(rng.random(3) < 0.5, lower, upper)), len(neuron_bounds.free)
        for weights, bias in layers:
            z = exact(weights) @ value + exact(bias)
            assert (exact(neuron_bounds.lower[first : first + 6]) <= z).all()
            assert (z <= exact(neuron_bounds.upper[first : first + 6])).all()
            value, first = np.maximum(z, 0), first + 6
        assert z[0] <= Fraction(neuron_bounds.row_bounds[0])


@pytest.mark.parametrize("method", [{"split": "input"}, {"split": "neuron"}, {"solver": "highs"}])
def test_an_output_after_a_relu_is_exactly_zero(method):
    _rng, layers, lower, upper = random_instance(3, inputs=(4, 5), depth=(2, 3), outputs=1)
    shift = exact_maximum(layers, lower, upper, [1.0]) + 1e-3
    graph, value = GraphBuilder([1, 4], dtype=np.float64), "x"
    for weights, bias in [*layers[:-1], (layers[-1][0], layers[-1][1] - shift)]:
        value = graph("Relu", graph("Gemm", value, weights, bias, transB=1))
    verdicts = {
        relation: distbab.verify(
            graph.model(), vnnlib(lower, upper, 1, f"({relation} Y_0 0)"), track=False, timeout=60, **method
        ).verdict
        for relation in ("<", "<=", ">", ">=")
    }
    assert verdicts == {"<": "unsat", "<=": "sat", ">": "unsat", ">=": "sat"}


def test_a_violation_that_float64_rounds_away_is_never_unsat():
    layers = [(np.ones((1, 1)), np.array([1e17])), (np.ones((1, 1)), np.array([-1e17]))]
    assert distbab.verify(layers, at_most([0], [1], [1], 0.5), track=False, timeout=60).verdict == "unknown"


def test_a_witness_stays_in_a_box_whose_ends_are_not_float32():
    layers = [(np.ones((1, 2), np.float32), np.zeros(1, np.float32))]
    result = distbab.verify(layers, at_most([0, 0.3], [0.1, 0.3], [1], 0.39999), track=False)
    assert result.witness.x.tolist() == [float(np.nextafter(np.float32(0.1), np.float32(0))), 0.3]


def test_values_too_large_to_bound_are_refused():
    layers = [(np.full((1, 1), 1e100), np.zeros(1))] * 3
    with pytest.raises(distbab.InputError, match="may exceed"):
        distbab.verify(layers, at_most([-1], [1], [-1], 1), track=False)

"""Tiny and huge numbers, and more cases than one search can hold."""

import numpy as np
import pytest
from builders import at_most, vnnlib
from oracles import exact_maximum, random_instance, random_layers

import distbab

QUIET = {"track": False, "timeout": 60}


@pytest.mark.parametrize("seed", range(24))
def test_proofs_check_when_biases_vanish_beside_the_weights(seed, tmp_path):
    rng = np.random.default_rng(seed)
    layers = random_layers(rng, [3, 6, 5, 1], bias=[1e-9, 1e-13, 1e-5, 0][seed % 4])
    centre, radius = [(0, 1), (0, [1, 0, 2]), ([0, 1e-9, 5], [1, 1, 0])][seed % 3]
    lower, upper = np.zeros(3) + centre - radius, np.zeros(3) + centre + radius
    prop = at_most(lower, upper, [1], exact_maximum(layers, lower, upper, [1]) + 0.01)
    assert distbab.verify(layers, prop, proof=tmp_path / "proof", **QUIET).verdict == "unsat"
    assert distbab.check(layers, prop, tmp_path / "proof").valid


@pytest.fixture(scope="module")
def small():
    _, layers, lower, upper = random_instance(3, inputs=(3, 4), width=(8, 9), depth=(2, 3), outputs=2)
    return layers, lower, upper, exact_maximum(layers, lower, upper, [1, 0])


@pytest.mark.parametrize("huge", ["3.4e38", "1e21", "1e100"])
@pytest.mark.parametrize(
    "method", [{}, {"solver": "highs"}, {"split": "input"}, {"solver": "clarabel"}, {"relaxation": "sdp"}], ids=str
)
def test_a_huge_limit_is_no_limit(small, method, huge, tmp_path):
    layers, lower, upper, maximum = small
    for shift, verdict in (1e-3, "unsat"), (-1e-3, "sat"):
        rows = f"(>= Y_0 {maximum + shift})", f"(<= Y_0 {huge})", f"(>= Y_1 -{huge})", f"(<= (+ X_0 X_1) {huge})"
        prop = vnnlib(lower, upper, 2, *rows)
        assert distbab.verify(layers, prop, attack=False, proof=tmp_path / "p", **method, **QUIET).verdict == verdict
        assert verdict == "sat" or distbab.check(layers, prop, tmp_path / "p").valid


@pytest.mark.parametrize("budget", [0, 1, 5])
def test_a_budget_ends_a_run_with_more_cases_than_one_search_holds(small, budget, tmp_path):
    layers, lower, upper, maximum = small
    slabs = (f"(and (>= Y_0 {maximum + k * 1e-5}) (<= Y_0 {maximum + (k + 1) * 1e-5}))" for k in range(10, 140))
    prop, files = vnnlib(lower, upper, 2, f"(or {' '.join(slabs)})"), {"checkpoint": tmp_path, "proof": tmp_path / "p"}
    result = distbab.verify(layers, prop, max_branches=budget, **files, **QUIET)
    assert result.verdict == "unknown" and f"budget of {budget}" in result.reason
    assert distbab.verify(layers, prop, **files, **QUIET).verdict == "unsat"
    assert distbab.check(layers, prop, files["proof"]).valid

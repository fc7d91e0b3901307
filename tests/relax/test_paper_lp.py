"""The paper's LP and its two-part split, written directly in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from builders import at_most
from oracles import interval_bounds, random_layers

import distbab


def paper_lp(layers, lower, upper, row, split=None):
    ((weights, bias), (last, offset)), ((low, high),) = (layers, interval_bounds(layers, lower, upper))
    x, y = cp.Variable(len(lower)), cp.Variable(len(bias))
    z = weights @ x + bias
    constraints = [lower <= x, x <= upper, y >= 0, y >= z]
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    if split:
        neuron, side = split
        constraints.append(side * z[neuron] >= 0)
        (low if side > 0 else high)[neuron] = 0
    constraints.append(y <= cp.multiply(high / (high - low), z - low))
    return cp.Problem(cp.Maximize(row @ (last @ y + offset)), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(10))
def test_the_root_and_the_worst_case_split(seed):
    rng = np.random.default_rng(seed)
    layers, centre, row = random_layers(rng, [6, 20, 3]), rng.normal(size=6) / 2, rng.normal(size=3)
    lower, upper = centre - 0.5, centre + 0.5
    ((low, high),) = interval_bounds(layers, lower, upper)
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    neuron = np.argmin(np.maximum(row @ layers[1][0], 0) * high * low / (high - low))
    expected = [
        paper_lp(layers, lower, upper, row),
        max(paper_lp(layers, lower, upper, row, (neuron, side)) for side in (-1, 1)),
    ]
    for branches in 0, 1:
        bracket = distbab.bound(
            layers, at_most(lower, upper, row, 0), row, solver="highs", max_branches=branches, track=False
        )
        assert bracket.upper == pytest.approx(expected[branches], abs=1e-6)
        assert bracket.nodes == 1 + 2 * branches

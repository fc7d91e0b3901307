"""Answers computed without any of distbab's code, for networks given as lists of (W, b)."""

import itertools

import cvxpy as cp
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def random_layers(rng, sizes, bias=0.3):
    return [(rng.normal(size=(m, n)) / np.sqrt(n), bias * rng.normal(size=m)) for n, m in itertools.pairwise(sizes)]


def random_instance(seed, inputs=(1, 6), width=(3, 9), depth=(1, 4), outputs=3):
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(*inputs), *rng.integers(*width, size=rng.integers(*depth)), outputs]
    centre, radius = rng.normal(size=sizes[0]) / 2, rng.uniform(0.2, 1.5, sizes[0])
    return rng, random_layers(rng, sizes), centre - radius, centre + radius


def forward(layers, x):
    for weights, bias in layers[:-1]:
        x = np.maximum(x @ weights.T + bias, 0)
    return x @ layers[-1][0].T + layers[-1][1]


class OracleFailed(Exception):
    pass


def interval_bounds(layers, lower, upper):
    bounds = []
    for weights, bias in layers[:-1]:
        centre, reach = weights @ (lower + upper) / 2 + bias, np.abs(weights) @ (upper - lower) / 2
        bounds.append((centre - reach, centre + reach))
        lower, upper = np.maximum(centre - reach, 0), np.maximum(centre + reach, 0)
    return bounds


def exact_maximum(layers, lower, upper, rows, constants=0.0, polytope=None):
    """The maximum of min(rows @ y + constants), by a big-M MILP; -inf if the polytope is empty."""
    rows = np.atleast_2d(rows)
    inputs, hidden = len(lower), sum(len(bias) for _, bias in layers[:-1])
    columns = np.eye(inputs + 2 * hidden + 1)  # x, y, the phases, and the least row
    value, start, constraints = columns[:inputs], inputs, []
    if polytope is not None:
        constraints.append(LinearConstraint(polytope[0] @ value, ub=polytope[1]))
    for (weights, bias), (low, high) in zip(layers, interval_bounds(layers, lower, upper), strict=False):
        y, active = (columns[first : first + len(bias)] for first in (start, start + hidden))
        low, high, z = np.minimum(low, 0), np.maximum(high, 0), weights @ value
        constraints += [
            LinearConstraint(y - z, lb=bias),
            LinearConstraint(y - z - low[:, None] * active, ub=bias - low),
            LinearConstraint(y - high[:, None] * active, ub=0),
        ]
        value, start = y, start + len(bias)
    weights, bias = layers[-1]
    constraints.append(LinearConstraint(columns[-1] - rows @ weights @ value, ub=rows @ bias + constants))
    bounds = Bounds(
        np.concatenate([lower, np.zeros(2 * hidden), [-np.inf]]),
        np.concatenate([upper, np.full(hidden, np.inf), np.ones(hidden), [np.inf]]),
    )
    integrality = np.concatenate([np.zeros(inputs + hidden), np.ones(hidden), [0]])
    for presolve in False, True:  # HiGHS fails on a few in ten thousand
        options = {"mip_rel_gap": 0, "presolve": presolve}
        result = milp(-columns[-1], constraints=constraints, bounds=bounds, integrality=integrality, options=options)
        if result.status in (0, 2):
            break
    else:
        raise OracleFailed(result.message)
    return -result.fun if result.status == 0 else -np.inf


def paper_lp(weights, c, lower, upper, bounds, fixed=()):
    """The LP of max c . x[-1], x[k + 1] = relu(weights[k] x[k]), with some of the first layer's signs fixed."""
    value = x = cp.Variable(len(lower))
    constraints = [lower <= x, x <= upper]
    for layer, (matrix, (low, high)) in enumerate(zip(weights, bounds, strict=True)):
        z, value = matrix @ value, cp.Variable(len(matrix))
        constraints += [value >= 0, value >= z, value <= cp.multiply(high / (high - low), z - low)]
        for neuron, side in fixed if layer == 0 else ():
            constraints.append(value[neuron] == (z[neuron] if side > 0 else 0))
    return cp.Problem(cp.Maximize(c @ value), constraints).solve(solver="HIGHS")


def paper_sdp(weights, c, lower, upper):
    """The value and the matrix P of the SDP of max c . relu(weights x)."""
    x, z = slice(1, 1 + len(lower)), slice(1 + len(lower), None)
    lifted = cp.Variable((1 + sum(weights.shape),) * 2, PSD=True)
    constraints = [
        lifted[0, 0] == 1,
        lifted[0, z] >= 0,
        lifted[0, z] >= weights @ lifted[0, x],
        cp.diag(lifted[z, z]) == cp.diag(weights @ lifted[x, z]),
        cp.diag(lifted[x, x]) <= cp.multiply(lower + upper, lifted[0, x]) - lower * upper,
    ]
    return cp.Problem(cp.Maximize(c @ lifted[0, z]), constraints).solve(solver="CLARABEL"), lifted.value

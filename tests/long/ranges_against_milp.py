"""Minima and ranges of random networks against the exact MILP, with a checked proof of each.

PYTHONPATH=tests python tests/long/ranges_against_milp.py [COUNT [FIRST_SEED]]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"


import numpy as np
from oracles import exact_maximum, forward, random_instance
from tally import tally_seeds

import distbab

METHODS = [{}, {"split": "neuron"}, {"split": "input"}, {"attack": False}, {"solver": "highs"}]
GAP, ORACLE_ERROR = 1e-4, 2e-6


def outcome(seed, proof):
    rng, layers, lower, upper = random_instance(seed, inputs=(1, 6), width=(2, 7), outputs=2)
    prop, polytope = distbab.Property.box(lower, upper), None
    if rng.random() < 0.3:
        polytope = (matrix := rng.normal(size=(1, len(lower)))), matrix @ rng.uniform(lower, upper) + 0.01
        prop = distbab.Property.polytope(*polytope, lower, upper)
    row, options = rng.normal(size=2), METHODS[seed % len(METHODS)] | {"workers": 1, "track": False, "timeout": 20}
    rows = np.vstack([-row, np.eye(2), -np.eye(2)])
    true = np.array([exact_maximum(layers, lower, upper, each, polytope=polytope) for each in rows])

    bracket = distbab.bound(layers, prop, minimize=row, proof=proof, **options)
    is_proved = bracket.proved and distbab.check(layers, prop, proof, minimize=row).lower == bracket.lower
    found = distbab.ranges(layers, prop, proof=proof, **options)
    is_proved &= found.proved and np.array_equal(distbab.check(layers, prop, proof, ranges=True).upper, found.upper)
    bounds = np.concatenate([[-bracket.lower], found.upper, -found.lower])
    points = np.vstack([bracket.x, found.x[found.greatest_at], found.x[found.least_at]])
    reached = (forward(layers, points) * rows).sum(1)
    if (bounds < true - ORACLE_ERROR).any() or (reached > true + ORACLE_ERROR).any():
        return "WRONG"
    if {bracket.verdict, found.verdict} != {"optimal"}:
        return "open"
    return "WRONG" if (bounds - reached > GAP + 1e-12).any() else "agreed" if is_proved else "UNPROVED"


if __name__ == "__main__":
    tally_seeds(outcome, 1000, usual=("agreed",), failures=("WRONG", "UNPROVED"))

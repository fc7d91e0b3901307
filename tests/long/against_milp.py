"""Random instances against the exact MILP, with a checked proof for each `unsat`.

PYTHONPATH=tests python tests/long/against_milp.py [COUNT [FIRST_SEED]]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"


from builders import linear_text, vnnlib
from oracles import exact_maximum, random_instance
from tally import tally_seeds

import distbab

METHODS = [
    {},
    {"split": "neuron"},
    {"split": "input"},
    {"split": "neuron"},
    {"solver": "highs"},
    {"branching": "k-fsb"},
]
METHODS += [{"branching": "lp-simplified:2"}, {}, {"branching": "random"}, {"relaxation": "sdp"}]


def outcome(seed, proof):
    rng, layers, lower, upper = random_instance(seed, inputs=(1, 6), width=(2, 7))
    rows, extra, polytope = rng.normal(size=(rng.integers(1, 4), 3)), [], None
    if rng.random() < 0.3:
        matrix = rng.normal(size=(1, len(lower)))
        polytope = matrix, matrix @ rng.uniform(lower, upper) + 0.01
        extra = [f"(<= {linear_text(matrix[0], 'X')} {float(polytope[1][0])!r})"]
    margin = float(rng.choice([-1, 1]) * 10.0 ** -rng.integers(1, 6))
    limit = exact_maximum(layers, lower, upper, rows, polytope=polytope) + margin
    prop = vnnlib(lower, upper, 3, *extra, *(f"(>= {linear_text(row, 'Y')} {limit!r})" for row in rows))
    options = METHODS[seed % len(METHODS)] | {"attack": bool(rng.integers(2)), "workers": 1, "proof": proof}
    verdict = distbab.verify(layers, prop, track=False, timeout=3, **options).verdict
    if verdict == ("sat" if margin > 0 else "unsat"):
        return "WRONG"
    return "REJECTED" if verdict == "unsat" and not distbab.check(layers, prop, proof).valid else verdict


if __name__ == "__main__":
    tally_seeds(outcome, 10000, usual=("sat", "unsat"), failures=("WRONG", "REJECTED"))

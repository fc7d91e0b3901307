"""Badly scaled graphs under `--rounding float32`, against runtimes that add in several orders and may flush.

At one input, no runtime may leave the bounds. Over a box, a threshold that one of them reaches is never proved, and
each `unsat` above that has a proof that checks.

    PYTHONPATH=tests python tests/long/float32.py FIRST_SEED LAST_SEED
"""

import sys
import tempfile
from collections import Counter
from itertools import product

import numpy as np
from builders import vnnlib
from float32_runtime import RUNTIMES, badly_scaled_graph, escapes

import distbab

METHODS = {"split": "input"}, {"split": "neuron"}, {"solver": "highs"}


def outcomes(seed, proof):
    yield {True: "WRONG: a runtime leaves the bounds", False: "enclosed", None: "may overflow"}[escapes(seed)]
    model, r = badly_scaled_graph(seed), np.random.default_rng(seed)
    lower = r.normal(size=4)
    upper = lower + r.uniform(size=4) * r.choice([1e-6, 1, 3])
    values = [r.choice(RUNTIMES)(model, x)[0] for x in product(*zip(lower, upper, strict=True))]
    if not np.isfinite(values).all():
        return
    reached, options = float(max(values)), {"timeout": 1, "track": False, "workers": 1, **METHODS[seed % 3]}
    for share in 0, 1e-3, 0.3:
        prop = vnnlib(lower, upper, 4, f"(>= Y_0 {reached + share * float(np.ptp(values) + abs(reached))!r})")
        verdict = distbab.verify(model, prop, rounding="float32", attack=False, proof=proof, **options).verdict
        if verdict == "unsat" and not share:
            yield "WRONG: unsat"
        elif verdict == "unsat" and not (check := distbab.check(model, prop, proof, rounding="float32")).valid:
            yield f"WRONG: {check.reason}"
        else:
            yield verdict


counts = Counter()
with tempfile.TemporaryDirectory() as folder:
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            found = list(outcomes(seed, f"{folder}/proof"))
        except distbab.InputError as error:
            found = ["refused"]
            print(seed, error)
        counts.update(found)
        if wrong := [outcome for outcome in found if outcome.startswith("WRONG")]:
            print(seed, wrong, flush=True)
print(dict(counts))
sys.exit(any(outcome.startswith("WRONG") for outcome in counts))

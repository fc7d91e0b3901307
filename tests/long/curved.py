"""Random networks with curves, steps and products, against a refined grid.

No certified bound may lie below a value that is reached. Each `unsat` has a proof that checks, and that fails for
a twin of its property which that value violates.

PYTHONPATH=tests python tests/long/curved.py [COUNT [FIRST_SEED [OPTIONS_AS_JSON]]]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from builders import at_most
from curved_networks import model_of, random_case

import distbab

METHODS = [{}, {"split": "neuron"}, {"split": "input"}, {"split": "neuron"}, {"max_branches": 30}]


def outcome(seed, proof, method):
    network, lower, upper, row, reached = random_case(seed)
    model, options = model_of(network), method | {"attack": False, "workers": 1, "track": False}
    options["timeout"] = None if "max_branches" in method else 1
    bracket = distbab.bound(model, distbab.Property.box(lower, upper), row, gap=1e-3, **options)
    if bracket.upper < reached - 1e-12 * abs(reached):
        return "WRONG"
    if bracket.verdict != "optimal":
        return bracket.verdict
    true, false = (at_most(lower, upper, row, limit) for limit in (bracket.upper + 1e-3, reached - 1e-7))
    if distbab.verify(model, true, proof=proof, **options).verdict != "unsat":
        return "unproved"
    if not (check := distbab.check(model, true, proof)).valid:
        return f"REJECTED: {check.reason}"
    return "TWIN ACCEPTED" if distbab.check(model, false, proof).valid else "proved"


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *("10000", "0")[len(sys.argv) - 1 :]])
    methods, tally = [json.loads(text) for text in sys.argv[3:]] or METHODS, Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            result = outcome(seed, Path(folder, "proof"), method := methods[seed % len(methods)])
            tally[result.partition(":")[0]] += 1
            if (result != "proved" and "max_branches" not in method) or result[0].isupper():
                print(f"seed {seed} {method}: {result}", flush=True)
    print(dict(tally))

"""Random networks over l1 and l2 balls: ReLUs against a MILP or cone programs, and curves against points.

Each `unsat` has a proof that checks, and that fails for a twin of its property which is `sat`.

PYTHONPATH=tests python tests/long/balls.py [COUNT [FIRST_SEED [OPTIONS_AS_JSON]]]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from ball_cases import curved_ball_case, random_ball_case
from oracles import OracleFailed

import distbab

METHODS = [{}, {"split": "neuron"}, {"split": "input"}, {"solver": "highs"}, {"solver": "clarabel"}]
METHODS += [{"relaxation": "sdp"}, {"branching": "sdp-multilayer"}]


def with_proof(network, true, false, proof, options):
    if (verdict := distbab.verify(network, true, proof=proof, **options).verdict) != "unsat":
        return "WRONG: sat" if verdict == "sat" else f"unproved: {verdict}"
    if not (check := distbab.check(network, true, proof)).valid:
        return f"REJECTED: {check.reason}"
    return "TWIN ACCEPTED" if distbab.check(network, false, proof).valid else "agreed"


def on_relus(seed, norm, proof, options):
    case, margin = random_ball_case(seed, norm, inputs=(2, 6) if seed % 5 else (6, 30)), 10.0 ** -(2 + seed % 4)
    maximum = case.maximum()
    false = case.reaches(maximum - margin)
    if (found := distbab.verify(case.layers, false, **options)).verdict != "sat":
        return "WRONG: unsat" if found.verdict == "unsat" else f"no witness: {found.verdict}"
    if not case.holds(found.witness.x):
        return "WRONG: the witness is outside"
    if len(case.rows) == 1:
        bracket = distbab.bound(case.layers, case.inputs, case.rows[0], **options)
        if not (bracket.lower - 2e-6 <= maximum <= bracket.upper + 2e-6 and case.holds(bracket.x)):
            return "WRONG: the bracket"
        if bracket.verdict != "optimal":
            return f"no maximum: {bracket.verdict}"
    return with_proof(case.layers, case.reaches(maximum + margin), false, proof, options)


def on_curves(seed, norm, proof, options):
    model, inputs, row, reached = curved_ball_case(seed, norm)
    bracket = distbab.bound(model, inputs, row, gap=1e-3, **options)
    if bracket.upper < reached - 1e-12 * abs(reached):
        return "WRONG: the bracket"
    if bracket.verdict != "optimal":
        return f"no maximum: {bracket.verdict}"
    true, false = (inputs.outputs_satisfy([row], [limit]) for limit in (bracket.upper + 1e-3, reached - 1e-7))
    return with_proof(model, true, false, proof, options)


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *("10000", "0")[len(sys.argv) - 1 :]])
    methods, tally = [json.loads(text) for text in sys.argv[3:]] or METHODS, Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            method, kind = methods[seed % len(methods)], on_curves if seed % 3 == 2 else on_relus
            for norm in (2,) if "sdp" in str(method) else (1, 2):
                options = {"attack": seed % 11 < 3, "workers": 1, "track": False, "timeout": 10} | method
                try:
                    result = kind(seed, norm, Path(folder, "proof"), options)
                except OracleFailed:
                    result = "no oracle"
                tally[f"l{norm} {kind.__name__} {result.partition(':')[0]}"] += 1
                if result != "agreed":
                    print(f"seed {seed} l{norm} {kind.__name__} {method}: {result}", flush=True)
    print(dict(sorted(tally.items())))
    sys.exit(any(word.isupper() for outcome in tally for word in outcome.split()))

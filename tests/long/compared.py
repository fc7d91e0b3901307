"""`compare` against an exact MILP, with each proof and witness checked: compared.py FIRST_SEED END_SEED."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from two_networks import KINDS, clearest_disagreement, largest_difference, random_pair

import distbab
from distbab.formats.witness import result_text

counts, file = Counter(), Path(tempfile.mkdtemp(), "evidence")
for seed in range(*map(int, sys.argv[1:])):
    first, second, lower, upper = random_pair(seed, KINDS[seed % 3], inputs=2 + seed % 4)
    largest, box = largest_difference(first, second, lower, upper), distbab.Property.box(lower, upper)
    questions = [({"tolerance": largest * (1 + 1e-3)}, box, "unsat"), ({"tolerance": largest * (1 - 1e-3)}, box, "sat")]
    upper = lower + (upper - lower) * np.random.default_rng(seed).uniform(0.1, 1)
    if abs(margin := clearest_disagreement(first, second, lower, upper)) > 1e-5:
        questions.append(({"same_class": True}, distbab.Property.box(lower, upper), "sat" if margin > 0 else "unsat"))
    for claim, prop, expected in questions:
        options = {"split": ("auto", "input", "neuron")[seed // 3 % 3], "attack": seed % 2 == 0, "timeout": 300}
        result = distbab.compare(first, second, prop, **claim, **options, proof=file, track=False, workers=1)
        if result.witness:
            file.write_text(result_text(result))
        is_right = result.verdict == expected and distbab.check(first, prop, file, other=second, **claim).valid
        if is_right and "tolerance" in claim and expected == "unsat":
            is_right = not distbab.check(first, prop, file, other=second, tolerance=largest * (1 - 1e-4)).valid
        counts[f"{next(iter(claim))} {expected}" if is_right else "FAILED"] += 1
        if not is_right:
            print(f"seed {seed}, {claim}: {result.verdict}, and the MILP says {expected}")
print(dict(counts))
sys.exit("FAILED" in counts)

"""Badly scaled graphs under `--rounding float32`: no order of summation, flushed or not, may leave the bounds.

PYTHONPATH=tests python tests/long/float32.py FIRST_SEED LAST_SEED
"""

import sys

from float32_runtime import escapes

outcomes = {seed: escapes(seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1)}
wrong = [seed for seed, outcome in outcomes.items() if outcome]
print(f"{len(outcomes)} graphs, {list(outcomes.values()).count(None)} that may overflow, wrong bounds on {wrong}")
sys.exit(bool(wrong))

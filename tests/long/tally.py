"""The loop over seeds that the tests against the MILP share."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from oracles import OracleFailed


def tally_seeds(outcome, default_count, usual, failures):
    """Takes [COUNT [FIRST_SEED]] from the command line, prints each unusual outcome, and exits with 1 on a failure."""
    count, first = (int(word) for word in [*sys.argv[1:], *(default_count, 0)[len(sys.argv) - 1 :]])
    tally = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            try:
                result = outcome(seed, Path(folder, "proof"))
            except OracleFailed:
                result = "no oracle"
            tally[result] += 1
            if result not in usual:
                print(f"seed {seed}: {result}", flush=True)
    print(dict(tally))
    sys.exit(any(tally[failure] for failure in failures))

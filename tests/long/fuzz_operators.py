"""Every ONNX operator with random attributes against onnxruntime. Fails on a misread or a false refusal.

PYTHONPATH=tests python tests/long/fuzz_operators.py 20000 [--first-seed 0] [--operators Conv Pad] [--chains 5000]
With --fixing, some operands are inputs that a property fixes.
"""

import argparse
import itertools
import re
import sys
from collections import Counter

from operators.chains import false_refusal
from operators.judge import FAULTS, OPERATORS, Outcome, judge

from distbab.formats.onnx import tensor


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int, help="how many that onnxruntime runs")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--operators", nargs="+", default=OPERATORS)
    parser.add_argument("--chains", type=int, default=0, help="how many deep graphs to load as well")
    parser.add_argument("--keep-convolutions", action="store_true", help="however small they are")
    parser.add_argument("--fixing", action="store_true", help="read some operands as inputs that a property fixes")
    arguments = parser.parse_args()
    if arguments.keep_convolutions:
        tensor.SMALL_CONVOLUTION = 0
    outcomes, refusals = Counter(), Counter()
    for seed in itertools.count(arguments.first_seed):
        for operator in arguments.operators:
            outcome, reason = judge(operator, seed, arguments.fixing)
            outcomes[outcome] += 1
            if outcome in FAULTS:
                print(f"{operator}, seed {seed}: {outcome.value}: {reason}", flush=True)
            elif outcome is Outcome.REFUSED:
                refusals[operator, re.sub(r"the \w+ node '\w+':? ?|'\w+' ", "", reason)] += 1
        if outcomes.total() - outcomes[Outcome.INVALID] >= arguments.cases:
            break
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.chains):
        if reason := false_refusal(seed):
            outcomes[Outcome.FALSE_REFUSAL] += 1
            print(f"chain, seed {seed}: {reason}", flush=True)
    for (operator, reason), count in sorted(refusals.items()):
        print(f"{count:6} {operator}: {reason}")
    for outcome in Outcome:
        print(f"{outcomes[outcome]:6} {outcome.value}")
    return any(outcomes[outcome] for outcome in FAULTS)


if __name__ == "__main__":
    sys.exit(main())

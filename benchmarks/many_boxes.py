"""How the time grows with the boxes of a property, from reading its file to checking its proof.

    python benchmarks/many_boxes.py [BOXES ...]

The network is random, with three inputs of which one varies in each box. Each box has two cases, which keep the
output near its values there. The times are CPU seconds, and then seconds on the clock.
"""

from __future__ import annotations

import itertools
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import distbab

SIZES = 3, 128, 128, 128, 1
WIDTH, MARGIN = 0.01, 1e-3
Layers = list[tuple[np.ndarray, np.ndarray]]


def property_text(layers: Layers, boxes: int, random: np.random.Generator) -> str:
    lower = random.uniform(-1, 1, (boxes, SIZES[0]))
    upper = lower + WIDTH * np.eye(SIZES[0])[random.integers(SIZES[0], size=boxes)]
    samples = []
    for share in np.linspace(0, 1, 5):
        y = lower + share * (upper - lower)
        for weights, bias in layers[:-1]:
            y = np.maximum(y @ weights.T + bias, 0)
        samples.append(y @ layers[-1][0][0] + layers[-1][1])
    lines = [*(f"(declare-const X_{i} Real)" for i in range(SIZES[0])), "(declare-const Y_0 Real)", "(assert (or"]
    for low, high, least, most in zip(lower, upper, np.min(samples, 0), np.max(samples, 0), strict=True):
        box = " ".join(f"(>= X_{i} {low[i]:.9f}) (<= X_{i} {high[i]:.9f})" for i in range(SIZES[0]))
        lines += [f"(and {box} (<= Y_0 {least - MARGIN:.9f}))", f"(and {box} (>= Y_0 {most + MARGIN:.9f}))"]
    return "\n".join([*lines, "))"])


@contextmanager
def timed(name: str) -> Iterator[None]:
    cpu, clock = time.process_time(), time.perf_counter()
    yield
    print(f"  {name} {time.process_time() - cpu:6.2f} {time.perf_counter() - clock:6.2f}", end="", flush=True)


def main() -> None:
    random = np.random.default_rng(0)
    layers = [
        (random.normal(size=(m, n)) / np.sqrt(n), random.normal(size=m) / 4) for n, m in itertools.pairwise(SIZES)
    ]
    with tempfile.TemporaryDirectory() as folder:
        prop, proof = Path(folder, "boxes.vnnlib"), Path(folder, "proof")
        for boxes in map(int, sys.argv[1:] or (100, 1000, 10_000, 100_000)):
            prop.write_text(property_text(layers, boxes, random))
            print(f"{boxes:9,} boxes:", end="")
            with timed("verify"):
                result = distbab.verify(layers, prop, proof=proof, checkpoint=Path(folder, str(boxes)), track=False)
            with timed("check"):
                check = distbab.check(layers, prop, proof)
            print(f"  {result.verdict}, {'valid' if check.valid else check.reason}")


if __name__ == "__main__":
    main()

"""What a float32 runtime may add to each row of a layer."""

from __future__ import annotations

import numpy as np

from distbab.problem.roundoff import Roundoff
from distbab.proof.blocks import Block

STEPS_IN_ONE = 2**24 - 16  # a little fewer than there are, for the float64 rounding of the reader and of these lines

# The records whose checks count it. The others argue about the real numbers, or leave out neurons that could overflow.
FLOAT32_RECORDS = (
    "float32", "limits", "region", "bounds", "curves", "trees", "wedged_trees", "wedges", "close", "search", "split",
    "leaves", "wedged", "signs", "ranges", "boxes", "curved_ranges", "curved_boxes", "end",
)  # fmt: skip


def float32_allowance(roundoff: Roundoff, block: Block, bias: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`sizes` bounds every variable before the layer. It is infinite unless overflow is ruled out."""
    read, peak = sizes[block.columns], roundoff.gain * np.max(sizes, initial=1.0)
    roundings = block.absolute.mapped(np.sign) @ np.sign(read) + roundoff.steps
    if not (peak < 2.0**120 and (2 * roundings < STEPS_IN_ONE).all()):
        return np.full(len(bias), np.inf)
    magnitude = block.absolute @ read + np.abs(bias) + roundoff.cancelled
    return np.asarray(magnitude * roundings / (STEPS_IN_ONE - roundings) + peak * (roundoff.steps + 2) / 2.0**122)

"""A float32 runtime's error in each row of a layer, over a region."""

from __future__ import annotations

import numpy as np

from distbab.problem.network import Layer

UNIT = 2.0**-24 * (1 + 2.0**-18)  # with room for the float64 rounding of the reader, of these lines and of a checker
UNDERFLOW = 2.0**-122 * (1 + 2.0**-18)
LARGEST = 2.0**120 * (1 - 2.0**-18)


def runtime_error(layer: Layer, sizes: np.ndarray) -> np.ndarray | None:
    """The formula of `Roundoff`, where `|v| <= sizes` for all earlier variables. None if the runtime may overflow."""
    assert layer.roundoff
    (steps, cancelled, gain), rows = layer.roundoff, layer.rows
    reach = gain * float(sizes.max(initial=1))
    share = UNIT * (steps + rows.mapped(lambda weights: 1.0 * (weights != 0)).times(1.0 * (sizes > 0)))
    if not (reach < LARGEST and share.max(initial=0) < 0.5):
        return None
    terms = rows.mapped(np.abs).times(sizes) + np.abs(layer.bias) + cancelled
    return np.asarray(share / (1 - share) * terms + UNDERFLOW * (steps + 2) * reach)

"""How far a float32 runtime may be from a layer's rows. docs/method.md gives the argument."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # the command line reads the names below before it sets NumPy's threads
    import numpy as np

REAL, FLOAT32 = ROUNDINGS = "real", "float32"


class Roundoff(NamedTuple):
    """With `k` roundings, `u = 2^-24`, and `V` the greatest size of any earlier variable, but at least 1,

        |z - (W v + b)| <= k u / (1 - k u) * (|W| |v| + |b| + cancelled) + 2^-122 (steps + 2) gain V

    as long as `gain V < 2^120`, which rules out overflow. A row's `k` is `steps`, plus its terms that are not 0.
    Each row's error is its own: it does not cancel with that of any other row, however alike the two are.
    """

    steps: int  # one for each addition of two tensors, and for each rounding of a constant factor or by one
    cancelled: np.ndarray  # for each row, or one for all: the sizes of the constants in `b`, less that of their sum
    gain: float  # at least the sum over a row's terms of the product of their factors, each taken as at least 1

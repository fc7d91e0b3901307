"""The limits of float64 that every bound allows for. docs/method.md gives the argument."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

# Covers underflow. Magnitudes stay below HUGE, so no product of an underflow and one exceeds it.
TINY = 1e-150
HUGE = 1e150


def rounding_factor(size: int) -> float:
    """Bounds the relative float64 error of one pass over `size` variables."""
    return (size + 64) * 2.0**-50


def within_range(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Finite, so that a multiplier of 0 cancels them."""
    largest = float(np.finfo(np.float32 if dtype == np.float32 else np.float64).max)
    return values.clip(-largest, largest).astype(dtype)

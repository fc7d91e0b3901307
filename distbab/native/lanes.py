"""SIMD vectors for kernels.

A work array has one row per variable and one column, or *lane*, per problem in the batch. A kernel
loads a whole row as one vector, and computes on it with the usual operators. The functions here
say what each operation means; `lowering` gives the machine code.
"""

from __future__ import annotations

import os
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import DTypeLike

Vector = Any

CPU_FEATURES = llvm.get_host_cpu_features().flatten()
# A panel keeps four rows in registers: 16 of AVX-512's 32, or 8 of AVX2's 16.
ROW_BYTES = int(os.environ.get("DISTBAB_ROW_BYTES", 256 if "+avx512f" in CPU_FEATURES else 64))


def lane_count(dtype: DTypeLike) -> int:
    return ROW_BYTES // np.dtype(dtype).itemsize


def work_array(rows: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros of shape (rows, lanes), aligned so that no vector straddles a cache line."""
    raw = np.zeros(rows * ROW_BYTES + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + rows * ROW_BYTES].view(dtype).reshape(rows, lane_count(dtype))


def load(array: np.ndarray, row: int) -> Vector:
    return array[row].copy()


def store(array: np.ndarray, row: int, value: Vector) -> None:
    array[row] = value


def splat(array: np.ndarray, value: float) -> Vector:
    """`value` in every lane, in the type of `array`."""
    return np.full(array.shape[1], value, array.dtype)


def where(mask: Vector, yes: Vector, no: Vector) -> Vector:
    return np.where(mask, yes, no)


def larger(a: Vector, b: Vector) -> Vector:
    """The maximum; `b` if either is NaN."""
    return np.where(a > b, a, b)


def smaller(a: Vector, b: Vector) -> Vector:
    """The minimum; `b` if either is NaN."""
    return np.where(a < b, a, b)


def root(a: Vector) -> Vector:
    return np.sqrt(a)


def as_single(a: Vector) -> Vector:
    """Rounded to float32, in the type that it had."""
    return a.astype(np.float32).astype(a.dtype)

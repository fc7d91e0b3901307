"""SIMD vectors for kernels.

A work array has one row per variable and one column, or *lane*, per problem in the batch. A kernel
loads a whole row as one vector, and computes on it with the usual operators. The functions here
say what each operation means; `lowering` gives the machine code.

The number of lanes shapes the search, so it is the same on every CPU. Only the *strip* differs: the
part of a row that the matrix products keep in registers.
"""

from __future__ import annotations

import ctypes
import os
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import DTypeLike

from distbab.problem.errors import InputError

Vector = Any

ROW_BYTES = 256


def _chosen(variable: str, choices: tuple[str, ...], default: str) -> str:
    if (value := os.environ.get(variable) or default) not in choices:
        raise InputError(f"{variable} must be one of {', '.join(choices)}, not {value!r}")
    return value


def _cpu_features() -> str:
    features = llvm.get_host_cpu_features()
    if _chosen("DISTBAB_INSTRUCTIONS", ("native", "avx2"), "native") == "avx2":
        features.update({name: False for name in features if name.startswith(("avx512", "avx10", "evex", "amx"))})
    return str(features.flatten())


CPU_FEATURES = _cpu_features()
# A panel keeps a strip of four rows in registers: 16 of AVX-512's 32, or 8 of AVX2's 16.
STRIP_BYTES = int(
    _chosen("DISTBAB_ROW_BYTES", ("32", "64", "128", "256"), "256" if "+avx512f" in CPU_FEATURES else "64")
)
STRIPS = ROW_BYTES // STRIP_BYTES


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


def load_strip(array: np.ndarray, row: int, strip: int) -> Vector:
    return array[row].reshape(STRIPS, -1)[strip].copy()


def store_strip(array: np.ndarray, row: int, strip: int, value: Vector) -> None:
    array[row].reshape(STRIPS, -1)[strip] = value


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


def call(address: int, a: float, b: float) -> float:
    """The result of the C function of two doubles at this address."""
    return float(ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(int(address))(a, b))


def as_single(a: Vector) -> Vector:
    """Rounded to float32, in the type that it had."""
    return a.astype(np.float32).astype(a.dtype)

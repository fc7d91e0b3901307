"""A convolution's pass in both directions, beside NumPy's float32 matrix product, on one core."""

from __future__ import annotations

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distbab.bounds.windows import Tiles, Windows, convolve
from distbab.native.kernel import kernel
from distbab.native.lanes import work_array
from distbab.problem.convolution import Convolution

SHAPES = (16, 52), (64, 56), (128, 28), (256, 14), (512, 7)  # channels and side: a detector's, and ResNet-18's


def gigaflops(work: Callable[[], object], multiplications: int) -> float:
    seconds = []
    for _ in range(5):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return 2 * multiplications / min(seconds) / 1e9


def three_by_three(channels: int, side: int) -> Windows:
    size = channels * side * side
    image = np.pad(
        np.arange(size, dtype=np.int32).reshape(channels, side, side), ((0, 0), (1, 1), (1, 1)), constant_values=-1
    )
    taps = sliding_window_view(image, (3, 3), (1, 2)).transpose(1, 2, 0, 3, 4).reshape(side * side, -1)
    rows, filters = (
        np.arange(size, dtype=np.int32),
        np.random.default_rng(0).normal(size=(channels, 9 * channels)) / 100,
    )
    layer = Convolution(filters, taps, size + rows, *np.divmod(rows, side * side))
    windows = Windows.of([[layer]], np.zeros(0), np.ones(2 * size, bool))
    assert windows
    return windows.in_single_precision()


if __name__ == "__main__":
    square = np.ones((2048, 2048), np.float32)
    print(f"NumPy: {(blas := gigaflops(lambda: square @ square, 2048**3)):.0f} GFLOP/s")
    for channels, side in SHAPES:
        windows = three_by_three(channels, side)
        (values := work_array(len(windows.live), np.float32)).fill(1)
        count, used = int((windows.taps >= 0).sum()) * channels * values.shape[1], np.ones(len(values), bool)
        rates = [
            gigaflops(partial(kernel(convolve), windows, 0, is_transposed, values, used, Tiles.of(np.float32)), count)
            for is_transposed in (False, True)
        ]
        forwards, backwards = (f"{rate:.0f} GFLOP/s ({rate / blas:.0%})" for rate in rates)
        print(f"{channels} channels of {side} by {side}: forwards {forwards}, transposed {backwards}")

"""A convolution node as `Convolution`s: one for each group, and each phase of a transposed one's stride."""

from __future__ import annotations

import math

import numpy as np

from distbab.formats.onnx import tensor
from distbab.formats.onnx.tensor import READING, Tensor, check_size, finite, variables_of
from distbab.problem import memory
from distbab.problem.convolution import Convolution
from distbab.problem.rows import Rows
from distbab.problem.sparse import Sparse


def is_small_convolution(weight_count: int, groups: int) -> bool:
    """Many small groups are better as one sparse matrix too."""
    if weight_count < tensor.SMALL_CONVOLUTION:
        return True
    return weight_count < min(groups * tensor.SMALL_CONVOLUTION, tensor.MAX_WEIGHTS)


def convolved(value: Tensor, taps: np.ndarray, weights: np.ndarray, groups: int, phases: np.ndarray | None) -> Tensor:
    """`taps` has the shape (*output positions, taps), with places in a channel or -1. `phases` lacks the last axis."""
    batch, outputs, channels = value.shape[0], len(weights), weights.shape[1]
    shape, table = (batch, outputs, *taps.shape[:-1]), taps.reshape(-1, taps.shape[-1])
    check_size(math.prod(shape))
    finite(weights)
    # They keep the file's type, and its array, until they are scaled or enter a layer.
    filters = weights.reshape(groups, outputs // groups, channels, table.shape[1])
    images = variables_of(value)[:-1].reshape(batch, groups, channels, -1)
    images = np.pad(images, [(0, 0), (0, 0), (0, 0), (0, 1)], constant_values=-1)
    phases = np.zeros(len(table), int) if phases is None else phases.ravel()
    parts = []
    for phase in np.flatnonzero(np.bincount(phases)):
        spots = np.flatnonzero(phases == phase)
        used = np.flatnonzero((table[spots] >= 0).any(0))
        if not len(used):
            continue
        check_size(batch * groups * channels * len(spots) * len(used) // 4)  # which take 4 bytes each, twice
        memory.require(12 * filters[..., :1].size * len(used), READING)
        sample, filter_of, spot = np.indices((batch, outputs // groups, len(spots)), np.int32).reshape(3, -1)
        rows = ((sample * outputs + filter_of) * len(table) + spots[spot]).astype(np.int32)
        filter_of, window_of = filter_of.copy(), sample * np.int32(len(spots)) + spot
        for group in range(groups):
            windows = images[:, group].take(table[spots][:, used], -1).swapaxes(1, 2)
            own = filters[group] if len(used) == table.shape[1] else filters[group].take(used, -1)
            own = own.reshape(outputs // groups, -1)
            windows = np.ascontiguousarray(windows).reshape(-1, own.shape[1])
            parts.append(Convolution(own, windows, rows + group * len(own) * len(table), filter_of, window_of))
    size = math.prod(shape)
    return Tensor(value.builder, Rows(Sparse.empty(size), tuple(parts)), np.zeros(size), shape)

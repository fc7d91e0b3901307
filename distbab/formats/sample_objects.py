"""Labelled samples in memory: arrays, tensors, data frames, and PyTorch's data sets and loaders."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from distbab.formats.sample_columns import LABEL_NAMES, Classifier
from distbab.formats.sample_frame import SampleFrame, is_frame
from distbab.problem.arrays import as_array
from distbab.problem.errors import InputError

_ARRAY_NAMES = (("x", "y"), ("x_test", "y_test"), ("images", "labels"), ("data", "target"), ("data", "labels"))
_FORMS = "the data must be a path, (x, labels), a data frame, or a data set or loader of pairs (x, label)"


def samples_in(
    data: Any, label_column: str | None, classifier: Classifier, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A data set, which may load each sample from a file, is read only as far as `count`. Raises `ValueError`."""
    if is_frame(data):
        return SampleFrame(data, classifier).samples(label_column)
    if isinstance(data, Mapping):
        data = _named_pair(data)
    elif hasattr(data, "shape") and hasattr(data, "dtype"):
        raise InputError(f"an array or tensor alone has no labels: {_FORMS}")
    if not isinstance(data, list | tuple) or len(data) != 2 or _are_two_samples(data):
        return _joined(_batches(data), count)
    x, y = data
    return SampleFrame(x, classifier).features() if is_frame(x) else as_array(x), as_array(y)


def usual_pair(keys: Iterable[Any]) -> tuple[Any, Any] | None:
    """The keys of the samples and of their labels, if they have one of the usual names."""
    names = {str(key).lower(): key for key in keys}
    return next(((names[x], names[y]) for x, y in _ARRAY_NAMES if x in names and y in names), None)


def _named_pair(arrays: Mapping[Any, Any]) -> tuple[Any, Any]:
    if pair := usual_pair(arrays):
        return arrays[pair[0]], arrays[pair[1]]
    names = {str(name).lower(): name for name in arrays}
    labels = names.keys() & set(LABEL_NAMES)
    if len(names) != 2 or len(labels) != 1:
        raise InputError(f"expected x and y, or one entry beside the label, but the data has {list(names)[:10]}")
    return arrays[names[min(names.keys() - labels)]], arrays[names[min(labels)]]


def _are_two_samples(data: list[Any] | tuple[Any, ...]) -> bool:
    """Each is `(vector, label)`, which neither `x` nor the labels can be."""
    are_pairs = all(isinstance(item, list | tuple) and len(item) == 2 for item in data)
    return are_pairs and all(as_array(x).ndim and not as_array(label).ndim for x, label in data)


def _batches(data: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A loader gives batches, and a data set single samples."""
    is_batched = getattr(data, "batch_sampler", None) is not None
    if not isinstance(data, Iterable):
        if not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
            raise InputError(f"{_FORMS}, not a {type(data).__name__}")
        data = map(data.__getitem__, range(len(data)))  # not every data set raises IndexError at its end
    for item in data:
        pair = _named_pair(item) if isinstance(item, Mapping) else item
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            size = f" of {len(pair)}" if isinstance(pair, list | tuple) else ""
            raise InputError(f"{_FORMS}, but one of its items is a {type(pair).__name__}{size}")
        x, y = map(as_array, pair)
        yield (x, y) if is_batched else (x[None], y[None])


def _joined(batches: Iterator[tuple[np.ndarray, np.ndarray]], count: int | None) -> tuple[np.ndarray, np.ndarray]:
    xs: list[np.ndarray] = []
    ys, total = [], 0
    for x, y in batches:
        if xs and (x.shape[1:], x.dtype == np.uint8) != (xs[0].shape[1:], xs[0].dtype == np.uint8):
            forms = (f"{part.dtype} {part.shape[1:]}" for part in (x, xs[0]))
            raise InputError("sample {} is {}, but the first is {}".format(total, *forms))
        xs.append(x)
        ys.append(y)
        total += len(x)
        if count is not None and total >= count:
            break
    if not xs:
        raise InputError("the data set is empty")
    return np.concatenate(xs), np.concatenate(ys)

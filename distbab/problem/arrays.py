"""NumPy arrays from what callers hold. Tensors and frames are known by their methods, so no library is imported."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.numerals import read_number


def as_array(values: Any) -> np.ndarray:
    """Also from tensors that need gradients or lie on a GPU, and from lists of them. Raises `ValueError`."""
    if hasattr(values, "detach") and hasattr(values, "cpu"):
        tensor = values.detach().cpu()
        try:
            return np.asarray(tensor.numpy())
        except TypeError:  # NumPy has no such layout or type: sparse, quantised or bfloat16
            tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
            is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
            return np.asarray((tensor.float() if is_narrow else tensor).numpy())
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {int, float}:
        return np.array([item if np.isscalar(item) else as_array(item) for item in values])
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy in float64. Text may be a fraction, such as "2/255"."""
    try:
        array = as_array(values)
        if array.dtype.kind == "c":
            raise ValueError("it is complex")
        if array.dtype.kind in "UO":
            items = [read_number(item) if isinstance(item, str) else item for item in array.ravel().tolist()]
            return np.array(items, np.float64).reshape(array.shape)
        return np.array(array, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None


def as_float(name: str, value: Any) -> float:
    if (array := as_floats(name, value)).size != 1:
        raise InputError(f"{name} must be one number, but has the shape {array.shape}")
    return float(array.item())


def as_integer(name: str, value: Any) -> int:
    """From a whole number of any type, or an array or tensor that holds one."""
    with suppress(InputError):
        if (number := as_float(name, value)).is_integer():
            return int(number)
    raise InputError(f"{name} must be a whole number, not {repr(value)[:60]}")

"""Random numbers for the comparison, and how far rounding may move what it compares."""

from __future__ import annotations

import random

import numpy as np

from distbab.formats.onnx.rules import FLOAT32_STEP
from distbab.formats.onnx.tensor import Tensor
from distbab.problem.network import Network


def uniform(generator: random.Random, count: int) -> np.ndarray:
    """In [0, 1). `numpy.random` takes longer to import than a whole comparison."""
    return np.frombuffer(generator.randbytes(2 * count), np.uint16) / 2**16


def variances(network: Network, variables: np.ndarray, precision: float) -> np.ndarray:
    """Of each variable, if every product is off by `precision` at random."""
    variance = np.zeros(network.input_size)
    for layer in network.layers:
        squared = layer.matrix._replace(values=layer.matrix.values**2)
        own = precision**2 * (squared.times(variables**2) + layer.bias**2)
        variance = np.concatenate([variance, squared.times(variance) + own])
    return variance


def sum_error(tensor: Tensor, variables: np.ndarray, precision: float) -> np.ndarray:
    """For each item: the rounding of its terms, and the worst that adding them in float32 can do."""
    rows = tensor.rows
    terms = np.abs(rows.values * variables.take(rows.columns))
    of_terms = 32 * precision * np.sqrt(rows.row_sums(terms**2) + tensor.bias**2)
    return np.asarray(of_terms + FLOAT32_STEP * rows.counts * (rows.row_sums(terms) + np.abs(tensor.bias)))

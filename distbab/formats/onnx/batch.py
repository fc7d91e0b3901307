"""One sample of a model that was exported with a fixed batch size.

The whole batch is read, and the first sample's part is cut out of it once the layers show that the samples do not mix.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distbab.formats.onnx.ports import places
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.pruning import inputs_read, of_inputs

_HASH_BITS = 17  # so that sums of up to 2^19 products of two are exact, in any order


def batch_size(inputs: Sequence[Port], outputs: Sequence[Port]) -> int:
    """The first axis that all ports share, or 1."""
    sizes = {port.shape[0] if port.shape else 1 for port in (*inputs, *outputs)}
    return max(sizes.pop(), 1) if len(sizes) == 1 and any(len(port.shape) > 1 for port in inputs) else 1


def one_sample_of(ports: Sequence[Port]) -> tuple[Port, ...]:
    return tuple(port._replace(shape=(1, *port.shape[1:])) for port in ports)


def by_sample(ports: Sequence[Port]) -> np.ndarray:
    """(samples, items): where each sample's items lie in the flat vector."""
    parts = (np.arange(place.start, place.stop) for place in places(ports))
    return np.hstack([part.reshape(port.shape[0], -1) for port, part in zip(ports, parts, strict=True)])


def layout(inputs: Sequence[Port], outputs: Sequence[Port], samples: int) -> tuple[np.ndarray, np.ndarray]:
    """`by_sample`, of both."""
    if batch_size(inputs, outputs) != samples:
        raise refusal(samples, f"not all of {[port.name for port in outputs]} start with that axis")
    return by_sample(inputs), by_sample(outputs)


def copies(inputs: np.ndarray) -> np.ndarray:
    """The index that fills a batch with one sample. `inputs` is from `by_sample`."""
    return np.argsort(inputs, axis=None) % inputs.shape[1]


@dataclass(frozen=True, eq=False)
class FilledBatch:
    """Runs one sample, as a batch of its copies."""

    run: Callable[[np.ndarray], np.ndarray]
    copies: np.ndarray
    outputs: np.ndarray  # of the first sample

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.run(np.ravel(x)[self.copies])[self.outputs])


def first_sample(network: Network, inputs: np.ndarray) -> Network:
    """Of a network that takes the batch, and gives only the first sample's outputs."""
    check_samples_apart(network, inputs, network.outputs)
    return of_inputs(network, inputs[0])


def check_samples_apart(network: Network, inputs: np.ndarray, variables: np.ndarray) -> None:
    """`variables` are the first sample's outputs."""
    if not np.isin(inputs_read(network, variables), inputs[0]).all():
        raise refusal(len(inputs), "its samples mix: the outputs of one depend on the inputs of another")


def check_samples_alike(network: Network, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Moving each sample to the next place must move the outputs' formulas likewise."""
    names = np.arange(1.0, network.input_size + 1)
    moved = np.empty_like(names)
    moved[np.roll(inputs, 1, 0)] = names[inputs]
    for seed in 1, 2:
        before, after = (_formula_hashes(network, _hash(x, seed), seed)[network.outputs] for x in (names, moved))
        if (after[np.roll(outputs, 1, 0)] != before[outputs]).any():
            raise refusal(len(inputs), "it does not compute the same function at each place of the batch")


def _formula_hashes(network: Network, inputs: np.ndarray, seed: int) -> np.ndarray:
    """For each variable, from its function, its weights and what they read. Unlike values, these see dead ReLUs too."""
    hashes, starts = np.zeros(network.layer_starts[-1]), network.layer_starts
    hashes[: len(inputs)] = inputs
    for layer, start in zip(network.layers, starts, strict=False):
        if layer.factors is None:
            z = layer.rows.mapped(lambda weights: _hash(weights, seed)).times(hashes) + _hash(layer.bias, seed + 2)
        else:
            z = hashes[layer.factors].prod(1)
        function = zlib.crc32(f"{layer.function} {layer.parameter!r}".encode())
        hashes[start : start + len(z)] = _hash(z + 1, seed + function)
    return hashes


def _hash(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Small whole numbers, which are 0 just for 0."""
    bits = np.ascontiguousarray(numbers, np.float64).view(np.uint64) + np.uint64(seed)
    for _ in range(3):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(((bits >> np.uint64(64 - _HASH_BITS)) + 1.0) * (numbers != 0))


def refusal(size: int, cause: str) -> InputError:
    return InputError(f"the model takes a batch of {size} and the property is about one sample, but {cause}")

"""One sample of a model that was exported with a fixed batch size.

The whole batch is read, and the first sample's part is cut out of it once the layers show that the samples do not mix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distbab.formats.onnx.formula_numbers import formula_numbers
from distbab.formats.onnx.ports import places
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.pruning import inputs_read, of_inputs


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
    _check_reads_only(network, inputs, 0, network.outputs)
    return of_inputs(network, inputs[0])


def check_samples_apart(network: Network, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """`inputs` and `outputs` are from `layout`."""
    for sample, own in enumerate(outputs):
        _check_reads_only(network, inputs, sample, network.outputs[own])


def _check_reads_only(network: Network, inputs: np.ndarray, sample: int, variables: np.ndarray) -> None:
    if not np.isin(inputs_read(network, variables), inputs[sample]).all():
        raise refusal(len(inputs), "its samples mix: the outputs of one depend on the inputs of another")


def check_samples_alike(network: Network, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Each must read only its own inputs, and by the same formulas. Unlike values, these show dead ReLUs too."""
    check_samples_apart(network, inputs, outputs)
    formulas = formula_numbers(network, copies(inputs))[network.outputs][outputs]
    if (formulas != formulas[0]).any():
        raise refusal(len(inputs), "it does not compute the same function at each place of the batch")


def refusal(size: int, cause: str) -> InputError:
    return InputError(f"the model takes a batch of {size} and the property is about one sample, but {cause}")

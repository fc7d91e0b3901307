"""What a VNN-LIB file declares, and where that lies in a flat property."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Port(NamedTuple):
    """A tensor that goes into a network, or comes out of it."""

    name: str
    element_type: str
    shape: tuple[int, ...]

    @property
    def is_whole(self) -> bool:
        return bool(re.fullmatch(r"u?int(2|4|8|16|32|64)?|bool", self.element_type.lower()))


class DeclaredNetwork(NamedTuple):
    name: str
    inputs: tuple[Port, ...]
    hidden: tuple[Port, ...]
    outputs: tuple[Port, ...]
    graph_names: dict[str, str]  # of the hidden nodes, and of any other tensor that gives one
    relation: str  # `equal-to`, `isomorphic-to` or none
    original: str  # the network that it has that relation to

    @property
    def results(self) -> tuple[Port, ...]:
        """In the order of the flat outputs."""
        return self.outputs + self.hidden


@dataclass(frozen=True, eq=False)
class Declared:
    """The declared inputs are all the networks' in order. So are the outputs, with each network's hidden nodes last."""

    networks: tuple[DeclaredNetwork, ...] = ()  # none in version 1.0
    places: np.ndarray | None = None  # the flat property's input that each declared one is, if some are merged
    products: int = 0  # the flat property's last outputs, which are not declared

    @property
    def input_ports(self) -> list[Port]:
        return [port for network in self.networks for port in network.inputs]

    @property
    def output_ports(self) -> list[Port]:
        return [port for network in self.networks for port in network.results]

    @property
    def is_plain(self) -> bool:
        """Whether it declares no more than version 1.0 can: one input and one output."""
        return len(self.input_ports) < 2 and len(self.output_ports) < 2 and not any(n.hidden for n in self.networks)

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """The declared ones, from the flat property's."""
        return x if self.places is None else np.asarray(x[self.places])

    def outputs(self, y: np.ndarray) -> np.ndarray:
        return y[: len(y) - self.products]

    def merged(self, inputs: np.ndarray) -> np.ndarray:
        """The flat property's inputs, each from the first declared one that it stands for."""
        return inputs if self.places is None else np.asarray(inputs[np.unique(self.places, return_index=True)[1]])

    def input_name(self, flat: int) -> str:
        """Of the flat property's input."""
        return _item_name(self.input_ports, "X", flat if self.places is None else int(np.argmax(self.places == flat)))

    def output_name(self, flat: int) -> str:
        return _item_name(self.output_ports, "Y", flat)

    def tensors(self, inputs: np.ndarray, outputs: np.ndarray) -> list[tuple[Port, np.ndarray]]:
        """The declared values, shaped, in the order in which VNN-LIB 2.0 declares them."""
        values = {
            port: flat[first : first + size_of([port])].reshape(port.shape)
            for ports, flat in ((self.input_ports, inputs), (self.output_ports, outputs))
            for port, first in with_firsts(ports)
        }
        return [(port, values[port]) for n in self.networks for port in (*n.inputs, *n.hidden, *n.outputs)]


def size_of(ports: Sequence[Port]) -> int:
    return sum(math.prod(port.shape) for port in ports)


def with_firsts(ports: Sequence[Port]) -> Iterator[tuple[Port, int]]:
    """Each with the flat index of its first item."""
    first = 0
    for port in ports:
        yield port, first
        first += math.prod(port.shape)


def _item_name(ports: Sequence[Port], letter: str, flat: int) -> str:
    for port, first in with_firsts(ports):
        if flat - first < math.prod(port.shape):
            index = ",".join(map(str, np.unravel_index(flat - first, port.shape)))
            return f"{port.name}[{index}]" if port.shape else port.name
    return f"{letter}_{flat}"

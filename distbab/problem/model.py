"""A network together with the runtime that has the last word on a witness."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import NamedTuple, Protocol, cast

import numpy as np

from distbab.problem.declarations import Port
from distbab.problem.endings import Ending, Squashing, View, Winner
from distbab.problem.errors import InputError
from distbab.problem.network import Layer, Network
from distbab.problem.property import Property, Region
from distbab.problem.roundoff import FLOAT32, REAL

ClassLabels = tuple[int, ...] | tuple[str, ...]
Fixed = tuple[tuple[int, float], ...]  # flat inputs, and their values


class Variant(NamedTuple):
    """One way to read a model's file."""

    outputs: tuple[str, ...]  # of the graph, or of any node
    samples: int = 1  # in a fixed batch, of which one is read
    fixed: Fixed = ()  # the inputs that are read as constants
    rounding: str = REAL


class ModelFile(Protocol):
    content: bytes  # ONNX, with its external data
    outputs: tuple[str, ...]  # all that the graph gives

    def suited(self, model: Model, prop: Property) -> Model: ...

    def one_sample(self, model: Model) -> Model: ...

    def with_outputs(self, model: Model, names: Sequence[str]) -> Model: ...

    def under(self, model: Model, rounding: str) -> Model: ...


class Unread(Network):
    """The sizes of a network that has no layers until some of its inputs are fixed."""

    reason: str

    def __init__(self, input_size: int, output_size: int, reason: str) -> None:
        vars(self).update(input_size=input_size, outputs=np.arange(output_size), reason=reason)

    def __repr__(self) -> str:
        return f"Unread({self.reason!r})"

    @property
    def layers(self) -> tuple[Layer, ...]:
        raise InputError(self.reason)


@dataclass(frozen=True, eq=False)
class Model:
    """Its flat input and output are its ports, flattened and joined in order."""

    network: Network  # the file's function, or after `searched`, the part of it that a property needs
    input_type: np.dtype  # the coarsest of its floating-point inputs
    input_shape: tuple[int, ...]  # flat, if it has several inputs
    output_shape: tuple[int, ...]
    run: Callable[[np.ndarray], np.ndarray]  # flat input to flat output, on onnxruntime
    views: tuple[View, ...]  # the whole network, and then ever shorter ones
    class_labels: ClassLabels | None = None  # that a classifier stores, one for each output
    # Raises an `InputError` if `network` and the runtime differ inside these regions.
    compare: Callable[[Sequence[Region]], None] | None = None
    inputs: tuple[Port, ...] = ()  # with the names of the graph's tensors, and NumPy's for their types
    outputs: tuple[Port, ...] = ()
    fixed: Fixed = ()  # `network` is the file's function only where the inputs have these values
    discrete: tuple[int, ...] = ()  # the inputs that it casts to whole numbers, or compares
    # `replace` drops these two, so that reading the file again can never undo a change.
    file: ModelFile | None = field(default=None, init=False)
    variant: Variant = field(default=Variant(()), init=False)

    def __post_init__(self) -> None:
        vars(self).update(
            inputs=self.inputs or (Port("X", self.input_type.name, self.input_shape),),
            outputs=self.outputs or (Port("Y", self.input_type.name, self.output_shape),),
        )

    def read_from(self, file: ModelFile, variant: Variant) -> Model:
        vars(model := replace(self)).update(file=file, variant=variant)
        return model

    @property
    def graph_outputs(self) -> tuple[str, ...]:
        """A classifier's label among them."""
        return self.file.outputs if self.file else tuple(port.name for port in self.outputs)

    def with_outputs(self, names: Sequence[str]) -> Model:
        """The same file's model that gives these tensors, which may be hidden ones."""
        if tuple(names) == tuple(port.name for port in self.outputs):
            return self
        if self.file is None:
            raise InputError("the outputs of this model cannot be chosen")
        return self.file.with_outputs(self, names)

    def under(self, rounding: str) -> Model:
        """The same file's model over the real numbers, or with all that a float32 runtime may make of it."""
        if rounding == (self.variant.rounding if self.file else FLOAT32 if self.network.has_roundoff else REAL):
            return self
        if self.file is None:
            raise InputError(f"this model cannot be read again with rounding={rounding}")
        return self.file.under(self, rounding)

    def suited(self, prop: Property) -> Model:
        """The variant for `prop`'s boxes: one sample of a fixed batch, with fixed masks and indices as constants."""
        model = self.file.suited(self, prop) if self.file else self
        if model.fixed and prop.input_size == model.network.input_size:
            index, values = map(np.array, zip(*model.fixed, strict=True))
            if any((side[index] != values).any() for region in prop.regions for side in (region.lower, region.upper)):
                raise InputError("the network was read for fixed masks or indices, and the property has others")
        return model

    def fitted(self, prop: Property, whole: bool = False) -> Property:
        """`prop`, if it is about this network, rewritten for the shortest view that it allows, or for the `whole`.

        One that names no output fits any number of them.
        """
        if (suited := self.suited(prop)) is not self:
            return suited.fitted(prop, whole)
        network = self.network
        if prop.input_size != network.input_size:
            raise InputError(f"the property has {prop.input_size} inputs, but the network has {_count(self.inputs)}")
        if prop.output_size not in (0, network.output_size):
            hint = ". Choose among them with --output" * (len(self.outputs) > 1)
            raise InputError(
                f"the property has {prop.output_size} outputs, but the network has {_count(self.outputs)}{hint}"
            )
        if self.compare:
            self.compare(prop.regions)
        prop = replace(prop, output_size=network.output_size)
        for index in () if whole else range(len(self.views) - 1, 0, -1):
            regions = tuple(takewhile(bool, map(self.views[index].rewrite, prop.regions)))
            if len(regions) == len(prop.regions):
                return replace(prop, regions=cast(tuple[Region, ...], regions), view=index)
        return prop

    def searched(self, fitted: Property) -> Model:
        """With the network that the rows of this property are about. `run` still gives the file's outputs."""
        suited = self.suited(fitted)
        return replace(suited, network=suited.views[fitted.view].network)

    def warning(self, fitted: Property) -> str | None:
        """What an `unsat` for this property must say."""
        if not (names := self.suited(fitted).views[fitted.view].fragile):
            return None
        return (
            f"The proof is about real numbers, and the network has steps or saturating functions ({', '.join(names)})."
            " Rounding can flip a step or saturate a function, so onnxruntime may differ by more than a small margin."
        )

    @property
    def winning_labels(self) -> tuple[float, ...] | None:
        """The values that the one output can take, in rising order, if it is the label of the largest score."""
        winners = (ending for ending in self._last_operators() if isinstance(ending, Winner))
        return next((tuple(sorted(winner.labels)) for winner in winners), None)

    @property
    def gives_probability(self) -> bool:
        """Whether its one output is a Sigmoid, or 1 minus that."""
        return any(
            ending.functions == ("sigmoid",) and (ending.scales[0], ending.offsets[0]) in ((1, 0), (-1, 1))
            for ending in self._last_operators()
            if isinstance(ending, Squashing)
        )

    def _last_operators(self) -> list[Ending]:
        if isinstance(self.network, Unread):
            raise InputError(self.network.reason)
        return [ending for view in self.views for ending in view.endings[:1]]


def _count(ports: Sequence[Port]) -> str:
    total, listed = sum(math.prod(port.shape) for port in ports), (f"{p.name!r} {list(p.shape)}" for p in ports)
    return f"{total}, in {', '.join(listed)}" if len(ports) > 1 else str(total)

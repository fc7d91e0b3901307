"""A network together with the runtime that has the last word on a witness."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import cast

import numpy as np

from distbab.problem.endings import Squashing, View, Winner
from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.property import Property, Region

ClassLabels = tuple[int, ...] | tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Model:
    network: Network  # the file's function, or after `searched`, the part of it that a property needs
    input_type: np.dtype
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    run: Callable[[np.ndarray], np.ndarray]  # flat input to flat output, on onnxruntime
    views: tuple[View, ...]  # the whole network, and then ever shorter ones
    class_labels: ClassLabels | None = None  # that a classifier stores, one for each output
    # Raises an `InputError` if `network` and the runtime differ inside these regions.
    compare: Callable[[Sequence[Region]], None] | None = None

    def fitted(self, prop: Property, whole: bool = False) -> Property:
        """`prop`, if it is about this network, rewritten for the shortest view that it allows, or for the `whole`.

        One that names no output fits any number of them.
        """
        network = self.network
        if prop.input_size != network.input_size:
            raise InputError(f"the property has {prop.input_size} inputs, but the network has {network.input_size}")
        if prop.output_size not in (0, network.output_size):
            raise InputError(f"the property has {prop.output_size} outputs, but the network has {network.output_size}")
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
        return replace(self, network=self.views[fitted.view].network)

    def warning(self, fitted: Property) -> str | None:
        """What an `unsat` for this property must say."""
        if not (names := self.views[fitted.view].fragile):
            return None
        return (
            f"The proof is about real numbers, and the network has steps or saturating functions ({', '.join(names)})."
            " Rounding can flip a step or saturate a function, so onnxruntime may differ by more than a small margin."
        )

    @property
    def winning_labels(self) -> tuple[float, ...] | None:
        """The values that the one output can take, in rising order, if it is the label of the largest score."""
        winners = (ending for view in self.views for ending in view.endings[:1] if isinstance(ending, Winner))
        return next((tuple(sorted(winner.labels)) for winner in winners), None)

    @property
    def gives_probability(self) -> bool:
        """Whether its one output is a Sigmoid, or 1 minus that."""
        return any(
            ending.functions == ("sigmoid",) and (ending.scales[0], ending.offsets[0]) in ((1, 0), (-1, 1))
            for view in self.views
            for ending in view.endings[:1]
            if isinstance(ending, Squashing)
        )

"""A network together with the runtime that has the last word on a witness."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.network import Network
from distbab.problem.property import Property, Region

ClassLabels = tuple[int, ...] | tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Model:
    network: Network
    input_type: np.dtype
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    run: Callable[[np.ndarray], np.ndarray]  # flat input to flat output, on onnxruntime
    # An operator that follows `network` and keeps only the order of its outputs, such as Softmax.
    squashed_by: str | None = None
    class_labels: ClassLabels | None = None  # that a classifier stores, one for each output
    # Raises an `InputError` if `network` and the runtime differ inside these regions.
    compare: Callable[[Sequence[Region]], None] | None = None

    def fitted(self, prop: Property) -> Property:
        """`prop`, if it is about this network. One that names no output fits any number of them."""
        network = self.network
        if prop.input_size != network.input_size:
            raise InputError(f"the property has {prop.input_size} inputs, but the network has {network.input_size}")
        if prop.output_size not in (0, network.output_size):
            raise InputError(f"the property has {prop.output_size} outputs, but the network has {network.output_size}")
        for region in prop.regions if self.squashed_by else ():
            rows = region.rows
            compares = (rows.counts == 2) & (rows.row_sums(rows.values) == 0) & (region.constants == 0)
            compares &= rows.row_sums(rows.columns < prop.input_size) == 0
            used = [k for case in region.cases for k in case]
            if (region.on_outputs & ~compares)[used].any():
                raise InputError(
                    f"the network ends in {self.squashed_by}, so the property may only compare one output with another"
                )
        if self.compare:
            self.compare(prop.regions)
        return replace(prop, output_size=network.output_size)

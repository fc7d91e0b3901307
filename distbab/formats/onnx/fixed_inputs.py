"""Which of a model's inputs a property turns into constants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distbab.formats.onnx.ports import is_float, places
from distbab.problem.declarations import Port
from distbab.problem.errors import InputError
from distbab.problem.model import Fixed
from distbab.problem.property import Region


@dataclass(frozen=True)
class FixedInputs:
    ports: Sequence[Port]
    regions: Sequence[Region]
    values: np.ndarray  # NaN unless all regions fix the input at one whole number that its type holds

    @staticmethod
    def of(ports: Sequence[Port], regions: Sequence[Region]) -> FixedInputs:
        values = regions[0].lower.copy() if regions else np.full(places(ports)[-1].stop, np.nan)
        for region in regions:
            values[(region.lower != values) | (region.upper != values)] = np.nan
        for port, place in zip(ports, places(ports), strict=True):
            part = values[place]
            with np.errstate(all="ignore"):
                part[(part % 1 != 0) | (np.abs(part) >= 2**53) | (part.astype(port.element_type) != part)] = np.nan
        return FixedInputs(ports, regions, values)

    @property
    def pairs(self) -> Fixed:
        index = np.flatnonzero(~np.isnan(self.values))
        return tuple(zip(index.tolist(), self.values[index].tolist(), strict=True))

    @property
    def fill_a_port(self) -> bool:
        return any(not np.isnan(self.values[place]).any() for place in places(self.ports))

    def include_any(self, inputs: Sequence[int]) -> bool:
        return not np.isnan(self.values[list(inputs)]).all()

    def require_integers(self) -> None:
        """The search is over real numbers, so it cannot vary an input of another type."""
        for port, place in zip(self.ports, places(self.ports), strict=True):
            if not is_float(port) and len(loose := np.flatnonzero(np.isnan(self.values[place]))):
                raise InputError(
                    f"the input {port.name!r} is of type {port.element_type}, so it must be fixed at whole numbers,"
                    f" but {self.why_not(place.start + int(loose[0]))}"
                )

    def why_not(self, index: int) -> str:
        port, place = next(pair for pair in zip(self.ports, places(self.ports), strict=True) if index < pair[1].stop)
        name = f"X_{index} (item {index - place.start} of {port.name!r})"
        ranges = {(float(region.lower[index]), float(region.upper[index])) for region in self.regions}
        if not ranges:
            return f"the property's input region is empty, and so gives {name} no value"
        if loose := sorted((low, high) for low, high in ranges if low != high):
            return f"{name} is not fixed: it ranges from {loose[0][0]!r} to {loose[0][1]!r}"
        if len(ranges) > 1:
            return f"{name} is fixed at different values in the property's regions: ask about each on its own"
        value = ranges.pop()[0]
        fault = "is not a whole number" if value % 1 else f"is too large or small for {port.element_type}"
        return f"{name} is fixed at {value!r}, which {fault}"

"""What a run is asked, as the user gave it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.sources import NetworkSource, PropertySource, load_property, name_of
from distbab.formats.vnnlib.declarations import check_shapes
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property, with_objective
from distbab.problem.settings import Settings


@dataclass(frozen=True)
class Question:
    network: NetworkSource | Model
    prop: PropertySource | Callable[[], Property]
    settings: Settings
    objective: str | ArrayLike | None = None  # to bound; with none, the property is to be decided
    names: tuple[str, str] | None = None  # of the network and the property, if these are no files

    @property
    def network_name(self) -> str:
        return self.names[0] if self.names else name_of(self.network)

    @property
    def property_name(self) -> str:
        return self.names[1] if self.names else name_of(self.prop)

    def pose(self, model: Model) -> Property:
        prop = self.prop() if callable(self.prop) else load_property(self.prop)
        try:
            prop = model.fitted(prop, whole=self.objective is not None)
            check_shapes(prop, model.suited(prop))
        except InputError as error:
            raise InputError(f"{self.property_name} does not fit {self.network_name}: {error}") from None
        if self.objective is None:
            return prop
        return with_objective(prop, *_weights(self.objective, prop))


def _weights(objective: str | ArrayLike, prop: Property) -> tuple[np.ndarray, float]:
    if isinstance(objective, str):
        from distbab.formats.objective import parse_objective

        return parse_objective(objective, prop.input_size, prop.output_size)
    weights = np.asarray(objective, np.float64).ravel()
    if weights.size != prop.output_size or not np.isfinite(weights).all():
        raise InputError(f"the objective must be {prop.output_size} finite weights, one for each output")
    return np.concatenate([np.zeros(prop.input_size), weights]), 0.0

"""What a run is asked, as the user gave it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.sources import Networks, NetworkSource, PropertySource, load_model, load_property, name_of
from distbab.formats.vnnlib.declarations import with_flat_names
from distbab.formats.vnnlib.flattening import confirmed_by, flattened
from distbab.formats.vnnlib.reader import read_query
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.products import with_products
from distbab.problem.property import Property, with_objective
from distbab.problem.settings import Settings
from distbab.session.networks import by_names, model_for

Load = Callable[["NetworkSource | Model", Settings], Model]


def load_as_set(source: NetworkSource | Model, settings: Settings) -> Model:
    model = load_model(source, settings.output, settings.nnet_units)
    try:
        return model.under(settings.rounding)
    except InputError as error:
        raise InputError(f"{name_of(source)}: {error}" if isinstance(source, str | os.PathLike) else error) from None


@dataclass(frozen=True)
class Question:
    network: Networks | Model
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

    def pose(self, load: Load = load_as_set) -> tuple[Model, Property]:
        """One model for all that the property reads, and the property fitted to it."""
        output, is_bound = self.settings.output, self.objective is not None
        given = {name: load(source, self.settings) for name, source in by_names(self.network).items()}
        source = self.prop() if callable(self.prop) else self.prop
        if isinstance(source, str | os.PathLike):
            prop, products = flattened(query := read_query(Path(source)), inputs_only=is_bound)
            prop = confirmed_by(query, prop)
        else:
            prop, products = source if callable(self.prop) else load_property(source), None
        try:
            model = model_for(prop, given, output is not None)
            if products:
                model, prop = with_products(model, prop, products)
            prop = model.fitted(prop, whole=is_bound)
        except InputError as error:
            raise InputError(f"{self.property_name} does not fit {self.network_name}: {error}") from None
        return model, prop if self.objective is None else with_objective(prop, *_weights(self.objective, prop))


def _weights(objective: str | ArrayLike, prop: Property) -> tuple[np.ndarray, float]:
    outputs, on_products = prop.output_size - prop.declared.products, np.zeros(prop.declared.products)
    if isinstance(objective, str):
        from distbab.formats.objective import parse_objective

        weights, constant = parse_objective(with_flat_names(objective, prop.declared), prop.input_size, outputs)
        return np.append(weights, on_products), constant
    weights = np.asarray(objective, np.float64).ravel()
    if weights.size != outputs or not np.isfinite(weights).all():
        raise InputError(f"the objective must be {outputs} finite weights, one for each output")
    return np.concatenate([np.zeros(prop.input_size), weights, on_products]), 0.0

"""What a run is asked, as the user gave it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from distbab.formats.sources import Networks, NetworkSource, PropertySource, load_model, load_property, name_of
from distbab.formats.vnnlib.declarations import with_flat_names
from distbab.formats.vnnlib.flattening import confirmed_by, flattened
from distbab.formats.vnnlib.reader import read_query
from distbab.problem.arrays import as_floats
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.limits import PURPOSES, Limits, both_ends
from distbab.problem.model import Model
from distbab.problem.products import with_products
from distbab.problem.property import Property, with_objective
from distbab.problem.settings import Settings
from distbab.problem.sparse import Sparse
from distbab.session.comparison import Comparison
from distbab.session.networks import by_names, model_for

Load = Callable[["NetworkSource | Model", Settings], Model]
Subject: TypeAlias = "Networks | Model | Comparison"
EVERY_OUTPUT = "0"  # stands as the objective of `ranges`, and is never read
NO_CLAIM = (
    "the property makes no claim about outputs, so every input of its region counts as unsafe."
    " Add one, or ask `ranges` or `bound` what the outputs can be"
)


def load_as_set(source: NetworkSource | Model, settings: Settings) -> Model:
    model = load_model(source, settings.output, settings.nnet_units)
    try:
        return model.under(settings.rounding)
    except InputError as error:
        raise InputError(f"{name_of(source)}: {error}" if isinstance(source, str | os.PathLike) else error) from None


@dataclass(frozen=True)
class Question:
    network: Subject
    prop: PropertySource | Callable[[], Property]
    settings: Settings
    objective: str | ArrayLike | None = None  # to bound; with none, the property is to be decided
    names: tuple[str, str] | None = None  # of the network and the property, if these are no files
    purpose: str = "maximize"  # of the objective; or "minimize"; or "ranges", for every output in its place
    limits: Limits | None = None  # on the objectives: these are then to be proved, not found
    posed: tuple[Model, Property] | None = None  # from the same question about ranges, so that nothing is read again
    whole_settings: Settings | None = None  # the user's, if this run has only a share of their time and gap

    @property
    def seeks_optimum(self) -> bool:
        return self.objective is not None and self.limits is None

    @property
    def network_name(self) -> str:
        if isinstance(self.network, Comparison):
            return self.network.name
        return self.names[0] if self.names else name_of(self.network)

    @property
    def property_name(self) -> str:
        return self.names[1] if self.names else name_of(self.prop)

    def pose(self, load: Load = load_as_set) -> tuple[Model, Property]:
        """One model for all that the property reads, and the property fitted to it."""
        model, prop = self.posed or self.fitted(load)
        if self.limits:
            return model, self.limits.exceeded(prop, *self.objectives(prop))
        if self.objective is None or self.purpose == "ranges":
            return model, prop
        rows, constants = self.objectives(prop)
        return model, with_objective(prop, rows.dense(prop.input_size + prop.output_size)[0], constants[0])

    def objectives(self, prop: Property) -> tuple[Sparse, np.ndarray]:
        """The rows over `(x, y)` whose maxima are asked for, and their constants."""
        assert self.objective is not None
        if self.purpose == "ranges":
            rows = both_ends(prop.input_size, prop.output_size - prop.declared.products)
            return rows, np.zeros(rows.height)
        (weights, constant), sign = _weights(self.objective, prop), -1.0 if self.purpose == "minimize" else 1.0
        return Sparse.from_dense(sign * weights[None]), np.array([sign * constant])

    def fitted(self, load: Load = load_as_set) -> tuple[Model, Property]:
        """As `pose`, but before any objective is added."""
        if isinstance(self.network, Comparison):
            return self._compare(self.network, load)
        output, is_bound = self.settings.output, self.objective is not None
        given = {name: load(source, self.settings) for name, source in by_names(self.network).items()}
        source = self.prop() if callable(self.prop) else self.prop
        if isinstance(source, str | os.PathLike):
            prop, products = flattened(query := read_query(Path(source)), inputs_only=is_bound)
            prop = confirmed_by(query, prop)
        else:
            prop, products = source if callable(self.prop) else load_property(source), None
        if not is_bound and prop.regions and not any(region.has_claim for region in prop.regions):
            warnings.warn(NO_CLAIM, InputWarning, stacklevel=2)
        try:
            model = model_for(prop, given, output is not None)
            if products:
                model, prop = with_products(model, prop, products)
            prop = model.fitted(prop, whole=is_bound)
        except InputError as error:
            raise InputError(f"{self.property_name} does not fit {self.network_name}: {error}") from None
        return model, prop

    def _compare(self, comparison: Comparison, load: Load) -> tuple[Model, Property]:
        if self.objective is not None:
            raise InputError("a comparison has no maximum, minimum or ranges")
        first, second = (load(source, self.settings) for source in (comparison.network, comparison.other))
        source = self.prop() if callable(self.prop) else self.prop
        if isinstance(source, str | os.PathLike):
            prop, _ = flattened(read_query(Path(source)), inputs_only=True)
        else:
            prop = load_property(source)
        try:
            model, prop = comparison.pose(first, second, prop)
            return model, model.fitted(prop)
        except InputError as error:
            raise InputError(f"{self.network_name} cannot be compared over {self.property_name}: {error}") from None


def bounded_by(
    maximize: str | ArrayLike | None, minimize: str | ArrayLike | None, ranges: bool = False
) -> tuple[str, str | ArrayLike] | None:
    """A question's purpose and objective, if any is given."""
    given = zip(PURPOSES, (maximize, minimize, EVERY_OUTPUT if ranges else None), strict=True)
    chosen = [(purpose, it.strip() if isinstance(it, str) else it) for purpose, it in given if it is not None]
    if len(chosen) > 1:
        raise InputError(f"give only one of {' and '.join(purpose for purpose, _ in chosen)}")
    return chosen[0] if chosen else None


def about_optimum(
    network: Networks, prop: PropertySource, settings: Settings, maximize: str | ArrayLike | None,
    minimize: str | ArrayLike | None,
) -> Question:  # fmt: skip
    if not (bounded := bounded_by(maximize, minimize)):
        raise InputError("give one of maximize and minimize")
    return Question(network, prop, settings, bounded[1], purpose=bounded[0])


def _weights(objective: str | ArrayLike, prop: Property) -> tuple[np.ndarray, float]:
    outputs, on_products = prop.output_size - prop.declared.products, np.zeros(prop.declared.products)
    if isinstance(objective, str):
        from distbab.formats.objective import parse_objective

        weights, constant = parse_objective(with_flat_names(objective, prop.declared), prop.input_size, outputs)
        return np.append(weights, on_products), constant
    weights = as_floats("the objective", objective).ravel()
    if weights.size != outputs or not np.isfinite(weights).all():
        raise InputError(f"the objective must be {outputs} finite weights, one for each output")
    return np.concatenate([np.zeros(prop.input_size), weights, on_products]), 0.0

"""From the networks that a user gives to the one model that a property is about."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from distbab.formats.sources import Networks, NetworkSource
from distbab.formats.vnnlib.declarations import check_fit
from distbab.problem.declarations import DeclaredNetwork, size_of
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property
from distbab.problem.stacking import stacked

UNNAMED = ""
_HOW = "--network NAME=NET (in Python, a mapping from names to networks)"


def by_names(networks: Networks | Model) -> Mapping[str, NetworkSource | Model]:
    if not isinstance(networks, Mapping):
        return {UNNAMED: networks}
    if not networks or not all(isinstance(name, str) and name for name in networks):
        raise InputError("a mapping of networks needs the name that each has in the query")
    return networks


def model_for(prop: Property, given: Mapping[str, Model], outputs_are_chosen: bool) -> Model:
    """It gives the hidden nodes that `prop` declares, and has one input for those that are merged."""
    networks, places = prop.declared.networks, prop.declared.places
    if not networks:
        if len(given) > 1:
            raise InputError(f"{len(given)} networks are given, but only a VNN-LIB 2.0 query can be about several")
        (model,) = given.values()
        if places is None:
            return model
        return stacked([suited_for(model, prop, places)], [places])
    models = [
        _with_results(model, network, outputs_are_chosen)
        for model, network in zip(_assigned(networks, given), networks, strict=True)
    ]
    if len(models) == 1 and places is None:
        check_fit(networks[0], models[0].suited(prop))
        return models[0]
    ends = np.cumsum([size_of(network.inputs) for network in networks])
    inputs = np.split(prop.declared.inputs(np.arange(prop.input_size)), ends[:-1])
    return stacked([suited_for(m, prop, own, n) for m, own, n in zip(models, inputs, networks, strict=True)], inputs)


def _assigned(networks: Sequence[DeclaredNetwork], given: Mapping[str, Model]) -> list[Model]:
    """Of networks that are `equal-to` each other, only one needs a model."""
    first: dict[str, str] = {}  # of those that each is equal to
    for network in networks:
        first[network.name] = first[network.original] if network.relation == "equal-to" else network.name
    if UNNAMED in given:
        if len(different := list(dict.fromkeys(first.values()))) > 1:
            raise InputError(f"the query is about the networks {_listed(different)}: give each with {_HOW}")
        given = {different[0]: given[UNNAMED]}
    if unknown := [name for name in given if name not in first]:
        raise InputError(f"the query declares no network {unknown[0]!r}, but {_listed(list(first))}")
    stand_ins = {first[name]: model for name, model in given.items()}
    if missing := [name for name in first if first[name] not in stand_ins]:
        raise InputError(f"the network {missing[0]!r} has no file: give it with {_HOW}")
    models = {name: given.get(name, stand_ins[first[name]]) for name in first}
    for network in networks:
        if network.relation:
            _check_relation(network, models[network.name], models[network.original])
    return list(models.values())


def _check_relation(network: DeclaredNetwork, model: Model, original: Model) -> None:
    """No bound relies on it, but a wrong file would give the answer to another question."""
    if model is original:
        return
    from distbab.formats.onnx.structure import graph_digest

    is_equal = network.relation == "equal-to"
    claim = f"{network.name!r} is declared {network.relation} {network.original!r}"
    if not (model.file and original.file):
        raise InputError(f"{claim}, which can be confirmed only for networks that are read from ONNX")
    for with_weights in (False, True)[: 1 + is_equal]:
        if len({graph_digest(each.file.content, with_weights) for each in (model, original) if each.file}) > 1:
            what = "weights, attributes or types" if with_weights else "operators or their shapes"
            raise InputError(f"{claim}, but their {what} differ")


def _with_results(model: Model, network: DeclaredNetwork, outputs_are_chosen: bool) -> Model:
    names = [port.name for port in model.outputs]
    wanted = [network.graph_names.get(port.name, "") for port in network.outputs]
    if not network.outputs:
        names = [] if network.hidden else names
    elif not outputs_are_chosen and set(wanted) <= set(model.graph_outputs):
        names = wanted
    elif not outputs_are_chosen and len(wanted) == len(model.graph_outputs):  # a classifier's label too
        names = list(model.graph_outputs)
    left_out = set() if outputs_are_chosen else set(model.graph_outputs) - set(names)
    for port in network.outputs:
        if network.graph_names.get(port.name, port.name) in left_out:
            raise InputError(f"{port.name} names an output that is not among {names}: choose it with --output")
    return model.with_outputs([*names, *(network.graph_names[port.name] for port in network.hidden)])


def suited_for(model: Model, prop: Property, inputs: np.ndarray, network: DeclaredNetwork | None = None) -> Model:
    """For these of `prop`'s inputs. Only their boxes matter."""
    boxes = tuple(replace(r, lower=r.lower[inputs], upper=r.upper[inputs], ball=None) for r in prop.regions)
    model = model.suited(Property(len(inputs), 0, boxes))
    if network:
        check_fit(network, model)
    elif len(inputs) != model.network.input_size:
        raise InputError(f"the property has {len(inputs)} inputs, but the network has {model.network.input_size}")
    return model


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))

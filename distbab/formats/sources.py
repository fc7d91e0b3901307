"""The forms in which the Python API takes a network and a property."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from distbab.formats.files import MAX_MODEL_BYTES, read_bytes
from distbab.formats.nnet import is_nnet, nnet_as_onnx
from distbab.formats.onnx.dense import Weights, dense_onnx
from distbab.formats.onnx.reader import parse_model
from distbab.formats.polytope import bounded
from distbab.formats.vnnlib.reader import read_property
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.property import Property

if TYPE_CHECKING:
    from onnx import ModelProto

NetworkSource: TypeAlias = "str | os.PathLike[str] | ModelProto | Weights"
Networks: TypeAlias = "NetworkSource | Mapping[str, NetworkSource]"  # by their names in a query
PropertySource: TypeAlias = "str | os.PathLike[str] | Property"


def load_model(
    source: NetworkSource | Model, output: str | Sequence[str] | None = None, nnet_units: str | None = None
) -> Model:
    if isinstance(source, Model):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_model(Path(source), output, nnet_units)
    if isinstance(source, list | tuple):
        return parse_model(dense_onnx(source))
    if hasattr(source, "SerializeToString"):
        return parse_model(source.SerializeToString(), output)
    if hasattr(source, "model_proto"):  # what `torch.onnx.export` returns
        return load_model(source.model_proto, output)
    advice = ": export it with torch.onnx.export" * hasattr(source, "state_dict")
    raise InputError(
        f"a network is a path, an onnx.ModelProto or a list of (W, b), not a {type(source).__name__}{advice}"
    )


def load_property(source: PropertySource) -> Property:
    if isinstance(source, str | os.PathLike):
        return read_property(Path(source))
    if not isinstance(source, Property):
        raise InputError(f"a property is a path or a distbab.Property, not a {type(source).__name__}")
    return bounded(source)


def name_of(source: object) -> str:
    if isinstance(source, Mapping):
        names = [(name, name_of(network)) for name, network in source.items()]
        return names[0][1] if len(names) == 1 else repr(names)  # as VNN-COMP lists them
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "(in memory)"


def _read_model(path: Path, output: str | Sequence[str] | None, nnet_units: str | None) -> Model:
    content = read_bytes(path, MAX_MODEL_BYTES)
    try:
        if is_nnet(path, content):
            content = nnet_as_onnx(content, nnet_units, path.name)
        return parse_model(content, output, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

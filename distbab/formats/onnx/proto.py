"""ONNX's protobuf messages, and the arrays in them."""

from __future__ import annotations

import functools
import importlib.util
import math
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distbab.formats.files import MAX_MODEL_BYTES
from distbab.problem import memory
from distbab.problem.errors import InputError

# TensorProto.DataType: the array type, and the field that holds the values if `raw_data` does not.
DATA_TYPES: dict[int, tuple[str, str]] = {
    1: ("<f4", "float_data"), 2: ("u1", "int32_data"), 3: ("i1", "int32_data"),
    4: ("<u2", "int32_data"), 5: ("<i2", "int32_data"), 6: ("<i4", "int32_data"),
    7: ("<i8", "int64_data"), 9: ("?", "int32_data"), 10: ("<f2", "int32_data"),
    11: ("<f8", "double_data"), 12: ("<u4", "uint64_data"), 13: ("<u8", "uint64_data"),
}  # fmt: skip
_EXTERNAL, _FLOATS, _LARGE_TENSOR = 1, (1, 10, 11), 2**16
_ATTRIBUTE_FIELDS = {1: "f", 2: "i", 3: "s", 4: "t", 6: "floats", 7: "ints", 8: "strings"}


@functools.cache
def messages() -> Any:
    """The module of message classes alone: `import onnx` takes a second longer."""
    if "onnx" in sys.modules:
        return sys.modules["onnx"]
    package = importlib.util.find_spec("onnx")
    assert package and package.origin
    path = Path(package.origin).with_name("onnx_ml_pb2.py")
    spec = importlib.util.spec_from_file_location("onnx.onnx_ml_pb2", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def parse_model(content: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        model = messages().ModelProto.FromString(content)
    except DecodeError:
        raise InputError("not an ONNX model, or a damaged one") from None
    if not model.graph.output:
        raise InputError("not an ONNX model: it has no graph with an output")
    return model


def weights_apart(model: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """The model with its large floating-point initializers empty, and their arrays. `model` is spoilt."""
    weights = {}
    for tensor in model.graph.initializer:
        if tensor.data_type in _FLOATS and math.prod(tensor.dims) >= _LARGE_TENSOR and tensor.HasField("raw_data"):
            with suppress(ValueError):  # the node that reads it names the fault
                weights[tensor.name] = to_array(tensor)
                tensor.ClearField("raw_data")
    # A message frees its memory only as a whole.
    return parse_model(model.SerializeToString()) if weights else model, weights


def data_type(code: int) -> np.dtype:
    if code not in DATA_TYPES:
        raise InputError(f"the ONNX data type {code} is not supported")
    return np.dtype(DATA_TYPES[code][0])


def type_code(dtype: np.dtype) -> int:
    return next(code for code, (name, _) in DATA_TYPES.items() if dtype == name)


def to_array(tensor: Any) -> np.ndarray:
    dtype = data_type(tensor.data_type)
    if tensor.HasField("raw_data"):
        values = np.frombuffer(tensor.raw_data, dtype)
    else:
        listed = getattr(tensor, DATA_TYPES[tensor.data_type][1])
        values = np.array(listed, np.uint16).view(dtype) if dtype == "f2" else np.array(listed, dtype)
    return values.reshape(tuple(tensor.dims))


def attributes(node: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for attribute in node.attribute:
        if attribute.name.startswith("__"):  # ONNX leaves these to tools, and gives them no meaning
            continue
        field = _ATTRIBUTE_FIELDS.get(attribute.type)
        value = getattr(attribute, field) if field else None
        if field == "t":
            value = to_array(value)
        elif isinstance(value, bytes):
            value = value.decode(errors="replace")
        elif field in ("floats", "ints"):
            value = list(value or ())
        elif field == "strings":
            value = texts(attribute.strings)
        found[attribute.name] = value
    return found


def texts(encoded: Iterable[bytes]) -> tuple[str, ...]:
    return tuple(text.decode(errors="replace") for text in encoded)


def inline_external_data(model: Any, folder: Path | None) -> bool:
    """Load the weights that are stored beside the model. Says whether there were any."""
    in_nodes = (a.t for node in model.graph.node for a in node.attribute if a.HasField("t"))
    external = [t for t in (*model.graph.initializer, *in_nodes) if t.data_location == _EXTERNAL]
    room = MAX_MODEL_BYTES
    for tensor in external:
        entries = {entry.key: entry.value for entry in tensor.external_data}
        location = entries.get("location", "")
        if folder is None:
            raise InputError(f"the weights in {location!r} are not loaded: pass the model's path")
        try:
            path = (folder / location).resolve()
            if not path.is_relative_to(folder.resolve()):
                raise InputError(f"the external data {location!r} lies outside the model's folder")
            if not path.is_file():
                raise InputError(f"the external data {location!r} is missing from the model's folder")
            offset = int(entries.get("offset", 0))
            length = int(entries.get("length", path.stat().st_size - offset))
            room -= length
            if length < 0 or room < 0:
                raise InputError(f"the external data is over the limit of {MAX_MODEL_BYTES >> 20} MiB")
            memory.require(3 * length, f"reading {location}", in_all=16 * length)
            with open(path, "rb") as file:
                file.seek(offset)
                tensor.raw_data = file.read(length)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"the external data {location!r} cannot be read: {error}") from None
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")
    return bool(external)

"""The networks that a VNN-LIB 2.0 file declares, and whether a model fits one."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from distbab.formats.vnnlib.syntax import STRING, Form, SyntaxFault
from distbab.problem.declarations import Declared, DeclaredNetwork, Port, size_of, with_firsts
from distbab.problem.errors import InputError
from distbab.problem.model import Model

MAX_ELEMENTS = 20_000_000  # of all that a file declares as inputs, or as outputs
MAX_NETWORKS = 1000

_REAL_TYPES = (
    "real", "float", "double", "float16", "float32", "float64", "bfloat16",
    "float8e4m3fn", "float8e4m3fnuz", "float8e5m2", "float8e5m2fnuz", "float8e8m0", "float4e2m1",
)  # fmt: skip
_OTHER_TYPES = re.compile(r"string|complex(64|128)")
_INDEXED_NAME = re.compile(r"([^\[]*)(?:\[([\s0-9,]{0,200})\])?")
_RELATIONS = ("equal-to", "isomorphic-to")
_KINDS = ("declare-input", "declare-hidden", "declare-output")


def declared_network(form: Form, earlier: Sequence[DeclaredNetwork]) -> DeclaredNetwork:
    if len(form) < 2 or not isinstance(name := form[1], str):
        raise SyntaxFault(form.offset, "declare-network needs a name")
    known = [network.name for network in earlier]
    if name in known:
        raise SyntaxFault(form.offset, f"the network {name[:40]} is declared twice")
    if len(earlier) == MAX_NETWORKS:
        raise SyntaxFault(form.offset, f"there are more networks than the limit of {MAX_NETWORKS:,}")
    ports: dict[str, list[Port]] = {kind: [] for kind in _KINDS}
    relation, original, graph_names = "", "", {}
    for part in form[2:]:
        words = [word for word in part if isinstance(word, str)] if isinstance(part, Form) else []
        offset = part.offset if isinstance(part, Form) else form.offset
        if len(words) == len(part) == 2 and words[0] in _RELATIONS:
            if relation:
                raise SyntaxFault(offset, "a network may have only one equal-to or isomorphic-to")
            relation, original = words
            if original not in known:
                raise SyntaxFault(offset, f"{relation} names {original[:40]}, which is no earlier network")
        elif len(words) >= 3 and words[0] in _KINDS:
            port, rest = _port(words, offset)
            ports[words[0]].append(port)
            if words[0] == "declare-input" and "initialized" in rest:
                raise SyntaxFault(offset, f"{port.name[:40]} is `initialized`, but distbab reads that as a weight")
            if rest or words[0] == "declare-hidden":
                graph_names[port.name] = _graph_name(port, rest, offset)
        else:
            raise SyntaxFault(
                offset,
                "a network may only declare-input, declare-hidden and declare-output, each with a name, a type and a"
                " shape, and be equal-to or isomorphic-to another",
            )
    inputs, hidden, outputs = map(tuple, ports.values())
    network = DeclaredNetwork(name, inputs, hidden, outputs, graph_names, relation, original)
    everyone = *earlier, network
    if not inputs or (earlier and not all(each.results for each in everyone)):
        raise SyntaxFault(form.offset, "each network must declare an input, and beside others also an output")
    declared = Declared(everyone)
    if max(size_of(declared.input_ports), size_of(declared.output_ports)) > MAX_ELEMENTS:
        raise SyntaxFault(form.offset, f"the declared tensors hold more than the limit of {MAX_ELEMENTS:,} numbers")
    return network


def _port(words: list[str], offset: int) -> tuple[Port, list[str]]:
    """And the words after its shape."""
    end = 3 if "[" in words[2] else 4  # a comment may stand before the shape
    typed = " ".join(words[2:end])
    element_type, shape = split_index(typed)
    if "[" not in typed or shape is None or not 0 < math.prod(shape) <= MAX_ELEMENTS:
        raise SyntaxFault(offset, f"{typed[:40]!r} is not a type with a usable shape")
    port = Port(words[1], element_type, shape)
    if element_type.lower() not in _REAL_TYPES and not port.is_whole:
        kind = "unsupported" if _OTHER_TYPES.fullmatch(element_type.lower()) else "unknown"
        raise SyntaxFault(
            offset,
            f"{words[1][:40]} has the {kind} type {element_type[:40]!r}: use real or a float type, such as float32",
        )
    return port, words[end:]


def _graph_name(port: Port, words: list[str], offset: int) -> str:
    if len(words) == 1 and '"' not in words[0]:
        return words[0]
    if len(words) != 1 or not re.fullmatch(STRING, words[0]):
        raise SyntaxFault(offset, f"after its shape, {port.name[:40]} needs its name in the graph, in double quotes")
    return re.sub(r"\\(.)", lambda match: {"n": "\n", "t": "\t"}.get(match[1], match[1]), words[0][1:-1])


def split_index(word: str) -> tuple[str, tuple[int, ...] | None]:
    """`X[1, 2]` as its name and its index, which is None if malformed."""
    match = _INDEXED_NAME.fullmatch(word)
    if match is None:
        return word, None
    try:
        return match[1].rstrip(), tuple(map(int, match[2].split(","))) if (match[2] or "").strip() else ()
    except ValueError:
        return word, None


def flat_index(index: tuple[int, ...] | None, shape: tuple[int, ...]) -> int | None:
    """None unless it names an item."""
    if index is None or len(index) != len(shape):
        return None
    flat = 0
    for position, size in zip(index, shape, strict=True):
        if position >= size:
            return None
        flat = flat * size + position
    return flat


def with_flat_names(expression: str, declared: Declared) -> str:
    """Declared items, such as `Y_f[0,3]`, and the declared inputs `X_i`, as the flat property's `X_i` and `Y_i`."""
    sides = ("X", declared.input_ports), ("Y", declared.output_ports)
    tensors = {port.name: (letter, first, port.shape) for letter, ports in sides for port, first in with_firsts(ports)}

    def renamed(match: re.Match[str]) -> str:
        word, (name, index) = match[0], split_index(match[0])
        if name in tensors:
            letter, first, shape = tensors[name]
            if (flat := flat_index(index, shape)) is None:
                raise InputError(f"{word[:60]} is no item of {name[:40]}, which has the shape {list(shape)}")
            word = f"{letter}_{first + flat}"
        found, places = re.fullmatch("X_([0-9]{1,9})", word), () if declared.places is None else declared.places
        return f"X_{places[int(found[1])]}" if found and int(found[1]) < len(places) else word

    return re.sub(r"(?<![\w.])[A-Za-z_]\w*(?:\s*\[[\s0-9,]*\])?", renamed, expression)


def check_fit(network: DeclaredNetwork, model: Model) -> None:
    """`model` gives the hidden nodes after its outputs. Tensors are matched by their order."""
    own = len(model.outputs) - len(network.hidden)
    check_inputs(network, model)
    _check_ports("hidden node", network.hidden, model.outputs[own:])
    if network.outputs:
        _check_ports("output", network.outputs, model.outputs[:own])
        _check_order("output", network.outputs, model.outputs[:own], network.graph_names)


def check_inputs(network: DeclaredNetwork, model: Model) -> None:
    _check_ports("input", network.inputs, model.inputs)
    _check_order("input", network.inputs, model.inputs, network.graph_names)


def _check_ports(side: str, declared: Sequence[Port], ports: Sequence[Port]) -> None:
    """With another shape, an index would name another element than the one that its author meant."""
    if len(declared) == 1 < len(ports) and len(_long_axes(declared[0].shape)) < 2:  # flat, as in version 1.0
        ports = [Port("", "float32", (size_of(ports),))]
    if len(declared) != len(ports):
        names = ", ".join(f"{port.name!r} {list(port.shape)}" for port in ports)
        raise InputError(
            f"the query declares {len(declared)} {side}{'s' * (len(declared) > 1)}, but the network has {names}"
        )
    for port, actual in zip(declared, ports, strict=True):
        axes = _long_axes(port.shape)
        if size_of([port]) != size_of([actual]) or (len(axes) > 1 and axes != _long_axes(actual.shape)):
            raise InputError(
                f"{port.name} is declared with the shape {list(port.shape)}, but the network's {side} has"
                f" {list(actual.shape)}"
            )
        # The search is over real numbers. Only a model's own whole-number inputs are made sure to be fixed.
        if port.is_whole and np.dtype(actual.element_type).kind == "f":
            raise InputError(
                f"{port.name} has the unsupported type {port.element_type!r}, as the network's {side} is of a float"
                " type: use real or that type"
            )


def _check_order(side: str, declared: Sequence[Port], ports: Sequence[Port], graph_names: dict[str, str]) -> None:
    """A name that points to another tensor than the position does is a sign of a mix-up."""
    names = [port.name for port in ports]
    if len(declared) == 1 and (name := graph_names.get(declared[0].name)) is not None and names != [name]:
        hint = ". For a hidden node, use declare-hidden" * (side == "output")
        raise InputError(f"{declared[0].name} is declared as {name!r}, but stands for the {side} {names}{hint}")
    for port, actual in zip(declared, names, strict=True) if len(declared) > 1 else ():
        name = graph_names.get(port.name, port.name)
        if name != actual and (name in names or port.name in graph_names):
            raise InputError(
                f"{name!r} is declared in the place of the network's {side} {actual!r}: they are matched by their"
                f" order, which is {names}"
            )


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]

"""Verdicts and witnesses as text: VNN-COMP's result file, and VNN-LIB 2.0's answer."""

from __future__ import annotations

import re

import numpy as np

from distbab.problem.declarations import Declared, Port, size_of
from distbab.problem.errors import InputError
from distbab.problem.property import Property
from distbab.problem.result import Result

_TENSOR = re.compile(r"^[ \t]*(\S+)[ \t]+\S+[ \t]+\[[^\]\n]*\]", re.MULTILINE)


def result_text(result: Result, prop: Property | None = None) -> str:
    """The verdict, then for `sat` each input and output with all the digits that it has.

    `X_i` and `Y_i` cannot tell several tensors apart, so those are written as in version 2.0.
    """
    if result.witness is None:
        return f"{result.verdict}\n"
    if prop and not prop.declared.is_plain:
        return standard_answer(result, prop)
    named = ("X", result.witness.x), ("Y", result.witness.y)
    pairs = (f"({name}_{i} {value!r})" for name, values in named for i, value in enumerate(values.tolist()))
    return "{}\n({})\n".format(result.verdict, "\n ".join(pairs))


def standard_answer(result: Result, prop: Property | None) -> str:
    """The verdict, then for `sat` each tensor's name, type and shape, and its values one to a line."""
    if result.witness is None or prop is None:
        return "timed-out\n" if result.verdict == "timeout" else f"{result.verdict}\n"
    x, y, lines = result.witness.x, result.witness.y, ["sat"]
    tensors = prop.declared.tensors(x, y) or [(Port("X", "real", x.shape), x)]
    tensors += [] if prop.declared.output_ports else [(Port("Y", "real", y.shape), y)]
    for port, values in tensors:
        numbers = (values.astype(np.int64) if port.is_whole else values).ravel().tolist()
        lines += [f"{port.name} {port.element_type} [{','.join(map(str, port.shape))}]", *map(repr, numbers)]
    return "\n".join(lines) + "\n"


def witness_input(text: str, prop: Property) -> np.ndarray:
    """The declared inputs in an answer of either form that starts with `sat`."""
    pairs = re.findall(r"\(\s*X_([0-9]{1,9})\s+([^\s()]+)\s*\)", text)
    if pairs and sorted(int(index) for index, _ in pairs) != list(range(len(pairs))):
        raise InputError("the witness skips or repeats an input")
    words = [word for _, word in sorted(pairs, key=lambda pair: int(pair[0]))] or _input_words(text, prop.declared)
    if len(words) != (size := len(prop.declared.inputs(np.arange(prop.input_size)))):
        raise InputError(f"the witness has {len(words)} inputs, but the network has {size}")
    try:
        return np.array([{"true": "1", "false": "0"}.get(word, word) for word in words], np.float64)
    except ValueError as error:
        raise InputError(f"the witness holds something that is not a number: {error}") from None


def _input_words(text: str, declared: Declared) -> list[str]:
    """Of an answer in the form of version 2.0. A single input is its first tensor, under any name."""
    parts, ports = _TENSOR.split(text), declared.input_ports
    if len(ports) < 2:
        return [*parts, "", ""][2].split()
    tensors = {name: values.split() for name, values in zip(parts[1::2], parts[2::2], strict=True)}
    for port in ports:
        if (count := len(tensors.get(port.name, ()))) != size_of([port]):
            raise InputError(f"the witness has {count} values for {port.name}, which holds {size_of([port])}")
    return [word for port in ports for word in tensors[port.name]]

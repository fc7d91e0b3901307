"""Verdicts and witnesses as text: VNN-COMP's result file, and VNN-LIB 2.0's answer."""

from __future__ import annotations

import re

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.property import Port, Property
from distbab.problem.result import Result


def result_text(result: Result) -> str:
    """The verdict, then for `sat` each input and output with all the digits that it has."""
    if result.witness is None:
        return f"{result.verdict}\n"
    named = ("X", result.witness.x), ("Y", result.witness.y)
    pairs = (f"({name}_{i} {value!r})" for name, values in named for i, value in enumerate(values.tolist()))
    return "{}\n({})\n".format(result.verdict, "\n ".join(pairs))


def standard_answer(result: Result, prop: Property | None) -> str:
    """The verdict, then for `sat` each tensor's name, type and shape, and its values one to a line."""
    if result.witness is None or prop is None:
        return "timed-out\n" if result.verdict == "timeout" else f"{result.verdict}\n"
    tensors, lines = (result.witness.x, result.witness.y), ["sat"]
    ports = prop.declared[1:] if prop.declared else (None, None)
    for name, declared, values in zip("XY", ports, tensors, strict=True):
        port = declared or Port(name, "real", values.shape)
        lines += [f"{port.name} {port.element_type} [{','.join(map(str, port.shape))}]", *map(repr, values.tolist())]
    return "\n".join(lines) + "\n"


def witness_input(text: str, size: int) -> np.ndarray:
    """The input in an answer of either form that starts with `sat`."""
    pairs = re.findall(r"\(\s*X_([0-9]{1,9})\s+([^\s()]+)\s*\)", text)
    if pairs and sorted(int(index) for index, _ in pairs) != list(range(len(pairs))):
        raise InputError("the witness skips or repeats an input")
    words = [word for _, word in sorted(pairs, key=lambda pair: int(pair[0]))]
    words = words or [*re.split(r"\n\S+[ \t]+\S+[ \t]+\[[^\]\n]*\]", text), ""][1].split()
    if len(words) != size:
        raise InputError(f"the witness has {len(words)} inputs, but the network has {size}")
    try:
        return np.array(words, np.float64)
    except ValueError as error:
        raise InputError(f"the witness holds something that is not a number: {error}") from None

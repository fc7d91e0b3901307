"""The commands of a VNN-LIB file."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from distbab.formats.files import read_text
from distbab.formats.polytope import bounded
from distbab.formats.vnnlib.cases import regions_of
from distbab.formats.vnnlib.declarations import check_element_type
from distbab.formats.vnnlib.formulas import Formula, FormulaParser, Variable
from distbab.formats.vnnlib.syntax import NUMBER, Form, SyntaxFault, forms
from distbab.problem.errors import InputError
from distbab.problem.property import Port, Property

MAX_ELEMENTS = 20_000_000  # of a declared tensor

_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit", "vnnlib-version")
_FLAT_NAME = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_INDEXED_NAME = re.compile(r"([^\[]*)(?:\[([\s0-9,]{0,200})\])?")
_NUMBER = re.compile(NUMBER)


def read_property(path: Path) -> Property:
    return parse_property(read_text(path), str(path))


def parse_property(text: str, source: str = "the property") -> Property:
    script = _Script()
    try:
        for form in forms(text):
            script.run(form)
        return script.finish()
    except SyntaxFault as fault:
        line = text.count("\n", 0, fault.offset) + 1
        raise InputError(f"{source}, line {line}: {fault}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


class _Script:
    def __init__(self) -> None:
        self._scalars: dict[str, Variable] = {}  # version 1.0
        self._tensors: dict[str, tuple[bool, Port]] = {}  # version 2.0
        self._network_name = ""
        self._limits: dict[str, tuple[list[int], list[float]]] = {">=": ([], []), "<=": ([], [])}
        self._assertions: list[Formula] = []
        self._parser = FormulaParser(self._look_up)

    def run(self, form: Form) -> None:
        command = form[0] if form else None
        if command == "assert" and len(form) == 2:
            if not self._take_as_limit(form[1]):
                self._assertions.append(self._parser.formula(form[1], form.offset))
        elif command == "assert":
            raise SyntaxFault(form.offset, "assert takes one condition: is a parenthesis missing?")
        elif (command == "declare-const" and len(form) == 3) or (
            command == "declare-fun" and len(form) == 4 and form[2] == []
        ):
            self._declare_scalar(form)
        elif command == "declare-network":
            self._declare_network(form)
        elif command not in _IGNORED:
            raise SyntaxFault(form.offset, f"unsupported or malformed command {str(command)[:40]!r}")

    def finish(self) -> Property:
        inputs, outputs = self._size(is_output=False), self._size(is_output=True)
        if not inputs:
            raise InputError("no input is declared")
        lower, upper = np.full(inputs, -np.inf), np.full(inputs, np.inf)
        np.maximum.at(lower, np.array(self._limits[">="][0], int), self._limits[">="][1])
        np.minimum.at(upper, np.array(self._limits["<="][0], int), self._limits["<="][1])
        regions = regions_of(self._assertions, list(self._parser.rows), lower, upper, self._input_name)
        ports = dict(self._tensors.values())
        declared = (self._network_name, ports[False], ports.get(True)) if ports else None
        return bounded(Property(inputs, outputs, regions, declared), self._input_name)

    def _take_as_limit(self, condition: Form | str) -> bool:
        """The quick way for `(<= input number)`, which is nearly all of a large file."""
        if isinstance(condition, str) or len(condition) != 3:
            return False
        relation, name, number = condition
        if relation not in ("<=", ">=") or not isinstance(name, str) or not isinstance(number, str):
            return False
        variable = self._look_up(name)
        if variable is None or variable[0] or not _NUMBER.fullmatch(number):
            return False
        value = float(number)
        if math.isinf(value):
            return False
        indices, values = self._limits[str(relation)]
        indices.append(variable[1])
        values.append(value)
        return True

    def _declare_scalar(self, form: Form) -> None:
        match = _FLAT_NAME.fullmatch(form[1]) if isinstance(form[1], str) else None
        if match is None or self._tensors:
            raise SyntaxFault(form.offset, f"a constant must be named X_i or Y_i, not {str(form[1])[:40]!r}")
        if form[-1] != "Real":
            raise SyntaxFault(form.offset, f"{match[0]} must be declared Real")
        self._scalars[match[0]] = match[1] == "Y", int(match[2])

    def _declare_network(self, form: Form) -> None:
        if self._tensors or self._scalars:
            raise SyntaxFault(form.offset, "only one network is supported")
        for part in form[2:]:
            words = [word for word in part if isinstance(word, str)] if isinstance(part, Form) else []
            if len(words) < 3 or words[0] not in ("declare-input", "declare-output"):
                raise SyntaxFault(form.offset, "a network may only declare-input and declare-output")
            is_output = words[0] == "declare-output"
            typed = words[2] if "[" in words[2] else " ".join(words[2:4])  # a comment may stand before the shape
            element_type, shape = _split_index(typed)
            if "[" not in typed or shape is None or not 0 < math.prod(shape) <= MAX_ELEMENTS:
                raise SyntaxFault(form.offset, f"{typed[:40]!r} is not a type with a usable shape")
            check_element_type(words[1], element_type, form.offset)
            if words[1] in self._tensors or any(kind == is_output for kind, _ in self._tensors.values()):
                raise SyntaxFault(form.offset, "only one input and one output are supported")
            self._tensors[words[1]] = is_output, Port(words[1], element_type, shape)
        self._network_name = str(form[1:2] and form[1])

    def _look_up(self, word: str) -> Variable | None:
        if not self._tensors:
            return self._scalars.get(word)
        name, index = _split_index(word)
        if name not in self._tensors or index is None:
            return None
        (is_output, (_, _, shape)), flat = self._tensors[name], 0
        if len(index) != len(shape):
            return None
        for position, size in zip(index, shape, strict=True):
            if position >= size:
                return None
            flat = flat * size + position
        return is_output, flat

    def _size(self, is_output: bool) -> int:
        if self._tensors:
            return sum(math.prod(port.shape) for kind, port in self._tensors.values() if kind == is_output)
        indices = {index for kind, index in self._scalars.values() if kind == is_output}
        if missing := set(range(len(indices))) - indices:
            raise InputError(f"{'XY'[is_output]}_{min(missing)} is not declared, but later ones are")
        return len(indices)

    def _input_name(self, flat: int) -> str:
        for name, (is_output, port) in self._tensors.items():
            if not is_output:
                return f"{name}[{','.join(map(str, np.unravel_index(flat, port.shape)))}]"
        return f"X_{flat}"


def _split_index(word: str) -> tuple[str, tuple[int, ...] | None]:
    """`X[1, 2]` as its name and its index, which is None if malformed."""
    match = _INDEXED_NAME.fullmatch(word)
    if match is None:
        return word, None
    try:
        return match[1].rstrip(), tuple(map(int, match[2].split(","))) if (match[2] or "").strip() else ()
    except ValueError:
        return word, None

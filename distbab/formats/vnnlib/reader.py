"""The commands of a VNN-LIB file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from distbab.formats.files import read_text
from distbab.formats.vnnlib.declarations import declared_network, flat_index, split_index
from distbab.formats.vnnlib.equalities import merged_places
from distbab.formats.vnnlib.flattening import flattened
from distbab.formats.vnnlib.formulas import Formula, FormulaParser, Junction, Variable
from distbab.formats.vnnlib.query import Assertions, Query
from distbab.formats.vnnlib.syntax import NUMBER, Form, SyntaxFault, forms
from distbab.problem.declarations import DeclaredNetwork
from distbab.problem.errors import InputError
from distbab.problem.property import Property

_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit", "vnnlib-version")
_FLAT_NAME = re.compile(r"([XY])_(0|[1-9][0-9]{0,8})")
_NUMBER = re.compile(NUMBER)


def read_property(path: Path) -> Property:
    return parse_property(read_text(path), str(path))


def parse_property(text: str, source: str = "the property") -> Property:
    """Of a file that needs nothing done to its network: that is all that a `Property` can say alone."""
    query = parse_query(text, source, merges=False)
    if len(query.networks) > 1 or any(network.hidden for network in query.networks):
        raise InputError(f"{source}: here a property must be about one network, and declare no hidden node")
    prop, products = flattened(query)
    if products:
        raise InputError(
            f"{source}, line {query.product_line}: here a property may hold one l2 ball, but nothing else that is not"
            " linear"
        )
    return prop


def read_query(path: Path) -> Query:
    return parse_query(read_text(path), str(path))


def parse_query(text: str, source: str = "the property", merges: bool = True) -> Query:
    with _placing_faults(text, source):
        script = _Script(text)
        written, line = script.assertions(), text.count("\n", 0, script.first_product) + 1
        query = Query(source, tuple(script.networks), script.size(is_output=True), written, written, None, line)
        if not merges or query.is_kept_as_written or (places := merged_places(written)) is None:
            return query
        return replace(query, merged=_Script(text, places).assertions(), places=places)


@contextmanager
def _placing_faults(text: str, source: str) -> Iterator[None]:
    try:
        yield
    except SyntaxFault as fault:
        line = text.count("\n", 0, fault.offset) + 1
        raise InputError(f"{source}, line {line}: {fault}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


class _Script:
    def __init__(self, text: str, places: np.ndarray | None = None) -> None:
        """With `places`, input `i` is read as input `places[i]`."""
        self.networks: list[DeclaredNetwork] = []
        self.first_product = 0  # the offset of its assertion
        self._places: list[int] = [] if places is None else places.tolist()
        self._scalars: dict[str, Variable] = {}  # version 1.0
        self._tensors: dict[str, tuple[Variable, tuple[int, ...]]] = {}  # version 2.0: the first item, and the shape
        self._limits: dict[str, tuple[list[int], list[float]]] = {">=": ([], []), "<=": ([], [])}
        self._assertions: list[Formula] = []
        self._parser = FormulaParser(self._look_up_merged if self._places else self._look_up, takes_products=True)
        for form in forms(text):
            self._run(form)

    def assertions(self) -> Assertions:
        if not (inputs := max(self._places) + 1 if self._places else self.size(is_output=False)):
            raise InputError("no input is declared")
        lower, upper = np.full(inputs, -np.inf), np.full(inputs, np.inf)
        for relation, narrow, side in (">=", np.maximum, lower), ("<=", np.minimum, upper):
            indices, values = self._limits[relation]
            narrow.at(side, np.array(self._places)[indices] if self._places else np.array(indices, int), values)
        formula, parser = Junction(True, self._assertions), self._parser
        return Assertions(lower, upper, formula, list(parser.rows), list(parser.products))

    def size(self, is_output: bool) -> int:
        if self._tensors:
            return sum(math.prod(shape) for (kind, _), shape in self._tensors.values() if kind == is_output)
        indices = {index for kind, index in self._scalars.values() if kind == is_output}
        if missing := set(range(len(indices))) - indices:
            raise InputError(f"{'XY'[is_output]}_{min(missing)} is not declared, but later ones are")
        return len(indices)

    def _run(self, form: Form) -> None:
        command = form[0] if form else None
        if command == "assert" and len(form) == 2:
            if not self._take_as_limit(form[1]):
                if not self._parser.products:
                    self.first_product = form.offset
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
        if self._tensors:
            raise SyntaxFault(form.offset, "a file declares either networks or constants, and not both")
        if match is None:
            raise SyntaxFault(form.offset, f"a constant must be named X_i or Y_i, not {str(form[1])[:40]!r}")
        if form[-1] != "Real":
            raise SyntaxFault(form.offset, f"{match[0]} must be declared Real")
        self._scalars[match[0]] = match[1] == "Y", int(match[2])

    def _declare_network(self, form: Form) -> None:
        if self._scalars:
            raise SyntaxFault(form.offset, "a file declares either networks or constants, and not both")
        self.networks.append(network := declared_network(form, self.networks))
        for is_output, ports in (False, network.inputs), (True, network.results):
            first = self.size(is_output)
            for port in ports:
                if port.name in self._tensors:
                    raise SyntaxFault(form.offset, f"the name {port.name[:40]} is declared twice")
                self._tensors[port.name] = (is_output, first), port.shape
                first += math.prod(port.shape)

    def _look_up(self, word: str) -> Variable | None:
        if not self._tensors:
            return self._scalars.get(word)
        name, index = split_index(word)
        if name not in self._tensors:
            return None
        (is_output, first), shape = self._tensors[name]
        return None if (flat := flat_index(index, shape)) is None else (is_output, first + flat)

    def _look_up_merged(self, word: str) -> Variable | None:
        variable = self._look_up(word)
        return variable if variable is None or variable[0] else (False, self._places[variable[1]])

"""The table from operator to rule, and what a rule is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distbab.formats.onnx.tensor import Tensor, Value
from distbab.problem.errors import InputError


@dataclass(frozen=True)
class Node:
    inputs: list[Value | None]  # None for an optional input that is left out
    attributes: dict[str, Any]
    opset: int
    output_count: int

    def __getitem__(self, position: int) -> Value:
        value = self.optional(position)
        if value is None:
            raise InputError(f"its input {position} is missing")
        return value

    @property
    def given(self) -> list[Value]:
        return [value for value in self.inputs if value is not None]

    def optional(self, position: int) -> Value | None:
        return self.inputs[position] if position < len(self.inputs) else None

    def constant(self, position: int) -> np.ndarray:
        value = self[position]
        if isinstance(value, Tensor):
            raise InputError(f"its input {position} depends on the network's input, which is not linear")
        return value

    def get(self, name: str, default: Any = None, *, position: int | None = None) -> Any:
        """An attribute, which later opsets may have turned into the input at `position`."""
        if position is not None and self.optional(position) is not None:
            return self.constant(position).tolist()
        return self.attributes.get(name, default)


Rule = Callable[[Node], Value | list[Value]]
RULES: dict[str, Rule] = {}


def rule(*operators: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(operators, function))
        return function

    return register

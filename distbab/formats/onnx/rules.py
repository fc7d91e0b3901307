"""The table from operator to rule, what a rule knows of its operator, and what it is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distbab.formats.onnx.tensor import Tensor, Value, required_constant
from distbab.problem.errors import InputError

MANY = 2**31  # inputs or outputs
FLOAT32_STEP = 2.0**-23


class Ordered(NamedTuple):
    """A value whose items are in the order of `scores`, as those of a Softmax are."""

    scores: Tensor
    layer_count: int  # that `scores` needs
    operator: str
    origin: Source | None  # of `scores`


class Choice(NamedTuple):
    """A value that is the label of the first largest of `scores`, along their last axis."""

    scores: Tensor
    wins: Value  # 1 at that score, and 0 at the others
    labels: np.ndarray
    origin: Source | None  # of `scores`


class Source(NamedTuple):
    """An output of an earlier node."""

    node: Node
    position: int

    @property
    def meaning(self) -> Ordered | Choice | None:
        return self.node.remarks.meanings.get(self.position)


@dataclass
class Remarks:
    """What a rule says of the way in which onnxruntime computes a node."""

    # How far it may be off beyond the rounding of a sum: outright, and as a share of the largest input.
    absolute_error: float = 0.0
    relative_error: float = 0.0
    unspecified_shape: bool = False  # its result has another shape than the specification gives
    # By the position of an output: its type, if not that of the first varying input, and what it stands for.
    types: dict[int, np.dtype] = field(default_factory=dict)
    meanings: dict[int, Ordered | Choice] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    inputs: list[Value | None]  # None for an optional input that is left out
    attributes: dict[str, Any]
    opset: int
    output_count: int
    operator: str
    sources: list[Source | None]  # of the inputs
    type_of: Callable[[int], np.dtype]  # an input, in the runtime
    needed: list[bool]  # for each output
    remarks: Remarks = field(default_factory=Remarks)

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

    @property
    def varies(self) -> bool:
        return any(isinstance(value, Tensor) for value in self.inputs)

    def made_by(self, position: int, operators: str) -> Node | None:
        """The node that gives this input, if it is one of these operators."""
        source = self.sources[position]
        return source.node if source and source.node.operator in operators.split() else None

    def meaning(self, position: int) -> Ordered | Choice | None:
        source = self.sources[position]
        return source.meaning if source else None

    def constant(self, position: int) -> np.ndarray:
        value = self[position]
        return required_constant(value, self.type_of(position), position) if isinstance(value, Tensor) else value

    def whole_numbers(self, position: int) -> np.ndarray:
        """A constant that the node itself casts to integers."""
        value, dtype = self[position], np.dtype(np.int64)
        return required_constant(value, dtype, position) if isinstance(value, Tensor) else value.astype(dtype)

    def get(self, name: str, default: Any = None, *, position: int | None = None) -> Any:
        """An attribute, which later opsets may have turned into the input at `position`."""
        if position is not None and self.optional(position) is not None:
            return self.constant(position).tolist()
        return self.attributes.get(name, default)


class Unreadable(NamedTuple):
    """An output that a rule cannot give. The model is refused if anything needs it."""

    reason: str


Outputs = Value | list[Value | Unreadable]
Reading = Callable[[Node], Outputs]


@dataclass(frozen=True)
class Signature:
    """All that is known of an operator. A node that has more is refused."""

    attributes: str = ""  # such as "alpha mode=edge|wrap keepdims?": any value, one of these, 0 or 1
    inputs: int = 1
    outputs: int = 1

    def check(self, attributes: dict[str, Any], inputs: int, outputs: int) -> None:
        known = dict(word.replace("?", "=0|1").partition("=")[::2] for word in self.attributes.split())
        for name, value in attributes.items():
            if name not in known:
                raise InputError(f"its attribute {name} is not supported")
            if value is None:
                raise InputError(f"its attribute {name} is of a type that is not supported")
            if known[name] and str(value) not in (choices := known[name].split("|")):
                raise InputError(f"its {name} is {value}, but must be {' or '.join(choices)}")
        for what, count, most in ("inputs", inputs, self.inputs), ("outputs", outputs, self.outputs):
            if count > most:
                raise InputError(f"it has {count} {what}, but at most {most} can be read")


class Rule(NamedTuple):
    read: Reading
    signature: Signature


RULES: dict[str, Rule] = {}


def rule(operators: str, attributes: str = "", inputs: int = 1, outputs: int = 1) -> Callable[[Reading], Reading]:
    """Declares the reading of these operators, in every version up to `versions.SURVEYED`."""

    def register(read: Reading) -> Reading:
        RULES.update(dict.fromkeys(operators.split(), Rule(read, Signature(attributes, inputs, outputs))))
        return read

    return register


def read_by_rule(node: Node) -> Outputs:
    """Over the real numbers."""
    return RULES[node.operator].read(node)

"""The answers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class WorkerShare:
    host: str
    pid: int
    nodes: int


@dataclass(frozen=True)
class Witness:
    """A flat input, and what onnxruntime makes of it."""

    x: np.ndarray
    y: np.ndarray
    tensors: dict[str, np.ndarray] = field(default_factory=dict)  # the same, as a VNN-LIB 2.0 query declares them


@dataclass(frozen=True, kw_only=True)
class Outcome:
    verdict: str
    reason: str  # the verdict in a sentence
    nodes: int
    seconds: float
    search_seconds: float
    workers: tuple[WorkerShare, ...]
    resumed_nodes: int = 0
    run_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Result(Outcome):
    """The verdict is `unsat`, `sat`, `timeout` or `unknown`."""

    witness: Witness | None = None
    warning: str | None = None  # with an `unsat` that a margin does not carry over to the runtime


@dataclass(frozen=True, kw_only=True)
class Bracket(Outcome):
    """`lower <= optimum <= upper`. The verdict is `optimal`, `empty`, `timeout` or `unknown`."""

    sense: str = "maximize"  # or "minimize"
    lower: float
    upper: float
    x: np.ndarray | None = None  # attains `lower` for a maximum, and `upper` for a minimum
    warning: str | None = None  # as with an `unsat`
    proved: bool = False  # whether a proof was written


@dataclass(frozen=True, kw_only=True)
class Ranges(Outcome):
    """`lower <= output <= upper`, whatever the verdict, which is one of a `Bracket`'s."""

    names: tuple[str, ...]  # of the outputs, as the property has them
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray  # the values that `x[least_at]` attain
    greatest: np.ndarray
    x: np.ndarray  # (witnesses, inputs). If there are none, the next two are empty.
    least_at: np.ndarray
    greatest_at: np.ndarray
    hidden: list[tuple[np.ndarray, np.ndarray]]  # for each layer of ReLUs, bounds on their inputs
    warning: str | None = None
    proved: bool = False

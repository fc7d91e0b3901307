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
    """`lower <= maximum <= upper`. The verdict is `optimal`, `empty`, `timeout` or `unknown`."""

    lower: float
    upper: float
    x: np.ndarray | None = None  # attains `lower`

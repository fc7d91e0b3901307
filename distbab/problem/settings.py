"""Every option, validated once."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

from distbab.problem.errors import InputError
from distbab.problem.roundoff import REAL, ROUNDINGS

SAMPLE_TIMEOUT = 60.0
CHOICES = {  # the tables of relaxations and rules have the others
    "sdp_form": ("cuts", "plain"),
    "split": ("auto", "neuron", "input"),
    "nnet_units": ("original", "normalised"),
    "rounding": ROUNDINGS,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the commands, under the same names; see docs/reference.md."""

    timeout: float | None = None
    rounding: str = REAL
    relaxation: str = "auto"
    solver: str = "auto"
    sdp_form: str = "cuts"
    branching: str = "worst-case"
    split: str = "auto"
    max_branches: int | None = None
    gap: float = 1e-4
    workers: int | None = None
    address: str | None = None
    frontier_mib: int = 256
    memory_mib: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    proof: str | os.PathLike[str] | None = None
    attack: bool = True
    seed: int = 0
    output: str | Sequence[str] | None = None
    nnet_units: str | None = None
    track: bool = True
    experiment: str = "distbab"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (*choices, getattr(Settings, name)):
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if isinstance(self.output, list):
            vars(self)["output"] = tuple(self.output)
        for name, least, optional in (
            ("max_branches", 0, True),
            ("workers", 1, True),
            ("seed", 0, False),
            ("frontier_mib", 1, False),
            ("memory_mib", 1, True),
        ):
            value = getattr(self, name)
            if not (optional and value is None) and not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if self.timeout is not None and not (isinstance(self.timeout, Real) and self.timeout > 0):
            raise InputError(f"timeout must be a positive number of seconds, not {self.timeout!r}")
        if not (isinstance(self.gap, Real) and 0 < self.gap < math.inf):
            raise InputError(f"gap must be a positive number, not {self.gap!r}")
        if not self.experiment.strip():
            raise InputError("the experiment needs a name")
        if self.address not in (None, "local", "auto") and not str(self.address).rpartition(":")[2].isdigit():
            raise InputError(f"address must be local, auto or HOST:PORT, not {self.address!r}")

    def for_samples(self) -> Settings:
        """One hard sample must not hold up a data set for ever."""
        return replace(self, timeout=self.timeout or SAMPLE_TIMEOUT)

    @property
    def local_workers(self) -> int:
        """Threads for work on this machine. On a cluster, `workers` counts the actors."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return int(self.workers or cores) if self.address in (None, "local") else cores

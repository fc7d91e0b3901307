"""What the commands print and write."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from distbab.problem.errors import InputError
from distbab.problem.result import Outcome


def say(*lines: object) -> None:
    """To the real standard output, which `main` keeps from the libraries."""
    print(*lines, sep="\n", file=sys.__stdout__, flush=True)


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def tell_logged(run_id: str | None) -> None:
    if run_id:
        tell(f"Logged as MLflow run {run_id}. `distbab report` saves its page.")


def tell_outcome(outcome: Outcome) -> None:
    tell(summary(outcome))
    if outcome.verdict == "timeout" and "distbab.native.compiler" in sys.modules:
        tell("Some of that time went into compiling. `distbab compile` does that once, ahead of all runs.")
    tell_warning(getattr(outcome, "warning", None))


def tell_warning(warning: str | None) -> None:
    if warning:
        tell(f"distbab: warning: {warning}")


def range_lines(lower: np.ndarray | float, upper: np.ndarray | float, names: Sequence[str] = ()) -> list[str]:
    """With all their digits, as a rounded bound may not hold."""
    if isinstance(lower, np.ndarray):
        ends = np.column_stack([lower, upper]).tolist()
        return [f"{name} {low!r} {high!r}" for name, (low, high) in zip(names, ends, strict=True)]
    return [f"lower {lower!r}", f"upper {upper!r}"]


def summary(outcome: Outcome) -> str:
    return f"{outcome.reason} ({outcome.nodes:,} node{'s' * (outcome.nodes != 1)}, {outcome.seconds:.2f} s)"


def print_json(content: Outcome | dict[str, Any]) -> None:
    import json

    say(json.dumps(_plain(content), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Outcome):
        return _plain(asdict(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def output_file(path: Path | None, inputs: list[Path]) -> Iterator[TextIO | None]:
    """Opened before the work, so that a bad path shows at once and no earlier answer stays in it."""
    if path is None:
        yield None
        return
    refuse_overwriting(path, inputs)
    with writing(path):
        file = open(path, "w", encoding="utf-8", errors="surrogateescape", newline="")  # noqa: SIM115
    try:
        yield file
    finally:
        with writing(path):
            file.close()


def refuse_overwriting(path: Path, others: list[Path]) -> None:
    if any(path.resolve() == other.resolve() for other in others):
        raise InputError(f"{path}: writing here would overwrite an input or another output")


def write(file: TextIO | None, text: str) -> None:
    if file:
        with writing(file.name):
            file.write(text)
            file.flush()


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None

"""A long experiment's answers, written as they come, so that it can be stopped and continued."""

from __future__ import annotations

import hashlib
import json
from argparse import ArgumentParser
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distbab.cli.output import writing
from distbab.problem.errors import InputError
from distbab.problem.model import Model
from distbab.problem.roundoff import REAL
from distbab.problem.settings import Settings

_SHAPING = "timeout", "solver", "sdp_form", "split", "gap", "attack", "seed"  # the options that can change an answer
_HEADER = b'{"distbab.journal": 1}\n'


def add_journal_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--journal", type=Path, metavar="FILE", help="keep each answer here as it comes, and skip those that it has"
    )


def digest(model: Model) -> str:
    """Tells networks apart, as one that is trained again elsewhere may differ."""
    probe = np.random.default_rng(0).normal(size=model.network.input_size)
    return hashlib.sha256(model.network.evaluate(probe).astype(np.float32).tobytes()).hexdigest()[:12]


class Journal:
    """A line of JSON for each answer. Those that were found under other options are passed over."""

    def __init__(self, path: Path | None, settings: Settings) -> None:
        self._path, self._options = path, {name: getattr(settings, name) for name in _SHAPING}
        if settings.rounding != REAL:  # an entry that names none is about the real numbers
            self._options["rounding"] = settings.rounding
        self._answers: dict[str, Any] = {}
        if path is None:
            return
        with writing(path), path.open("a+b") as file:
            file.seek(0)
            lines = file.readlines()
            if lines and lines[0] != _HEADER:
                raise InputError(f"{path}: not a journal: name another file")
            file.write(_HEADER if not lines else b"" if lines[-1].endswith(b"\n") else b"\n")
        for line in lines[1:]:
            with suppress(ValueError, LookupError, TypeError):  # cut short by a kill, and so asked again
                entry = json.loads(line)
                if entry["options"] == self._options:
                    self._answers[json.dumps(entry["question"])] = entry["answer"]

    def get(self, question: tuple[object, ...]) -> Any:
        """None if it has no answer yet."""
        return self._answers.get(json.dumps(question))

    def add(self, question: tuple[object, ...], answer: object) -> None:
        self._answers[json.dumps(question)] = answer
        if self._path:
            with writing(self._path), self._path.open("a", encoding="utf-8") as file:
                print(json.dumps({"question": question, "answer": answer, "options": self._options}), file=file)

"""A run's progress on disk. docs/checkpoints.md gives the format."""

from __future__ import annotations

import fcntl
import json
import os
import re
import warnings
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distbab.plan.progress import Progress, RegionProgress, SearchProgress
from distbab.problem.errors import InputError, InputWarning
from distbab.search.tree import NODE, Tree

FORMAT_VERSION = 3
FILE_NAME = "checkpoint.npz"

# Each field's name in the file.
_OWN = "case_bounds", "case_states", "branches", "regions_seen", "is_randomised", "best_region", "best_point", "cutoff"
_REGION = {name: f"stage.{name}" for name in ("lower", "upper", "rung", "narrowing", "is_tightening")} | {
    "index": "stage.region",
    "layers_done": "stage.layers_done",
    "bounding_seconds": "stage.fold_seconds",
}
_SEARCH = {name: f"stage.search_{name}" for name in ("cases", "variables", "form")} | {"first_node": "stage.first_node"}
_NO_SEARCH = SearchProgress(np.zeros(0, np.int64), np.zeros(0, np.int64), [], 0)


class Checkpoint:
    """One problem's folder, which only one run may use at a time."""

    def __init__(self, folder: Path, problem: str, run_key: str | None = None) -> None:
        """`run_key` names a tracked run, so that the one that resumes it can point to it."""
        self._path, self._problem, self._run_key = folder / FILE_NAME, problem, run_key
        self.saved_by: str | None = None  # the key of the last tracked run that saved it
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._folder = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{folder}: cannot be used for checkpoints: {error.strerror}") from None
        try:
            fcntl.flock(self._folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{folder}: another run is using this checkpoint") from None
        except OSError:
            pass  # a network file system without locks

    def close(self) -> None:
        os.close(self._folder)

    def load(self) -> tuple[Progress, list[int] | None] | None:
        """The progress, and the length and checksum of the proof that goes with it."""
        if not self._path.exists():
            return None
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                arrays = dict(archive)  # reading checks each member's CRC
            facts = json.loads(arrays.pop("facts").tobytes())
            if (version := facts.pop("version")) not in range(1, FORMAT_VERSION + 1):
                raise InputError(f"{self._path}: written by a newer distbab, in format {version}")
            if facts.pop("problem") != self._problem:
                raise InputError(f"{self._path}: belongs to another network, property or command: name another folder")
            self.saved_by = key if re.fullmatch(r"[\w-]+", key := facts.pop("run", None) or "") else None
            return _from_members(facts | arrays), facts["proof"]
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(f"{self._path}: damaged ({error}): delete it to start again") from None

    def save(self, progress: Progress, proof: list[int] | None) -> None:
        """Atomic. A failure leaves the last checkpoint as it is, and is only a warning."""
        values = _members(progress) | {"run": self._run_key or self.saved_by}
        arrays: dict[str, Any] = {
            name: values.pop(name) for name in list(values) if isinstance(values[name], np.ndarray)
        }
        facts = json.dumps({"version": FORMAT_VERSION, "problem": self._problem, "proof": proof, **values})
        draft = self._path.with_suffix(".draft")
        try:
            with open(draft, "wb") as file:
                np.savez(file, allow_pickle=False, facts=np.frombuffer(facts.encode(), np.uint8), **arrays)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            os.fsync(self._folder)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            message = f"{self._path}: cannot be saved ({error.strerror}); any earlier checkpoint is kept"
            warnings.warn(message, InputWarning, stacklevel=2)


def _members(progress: Progress) -> dict[str, Any]:
    members = {"nodes": progress.tree.records, "dropped": progress.tree.dropped}
    members |= {name: getattr(progress, name) for name in _OWN}
    for part, names in (progress.region, _REGION), (progress.search or _NO_SEARCH, _SEARCH):
        members |= {stored: getattr(part, name) for name, stored in names.items()}
    return members


def _from_members(members: dict[str, Any]) -> Progress:
    members.setdefault("stage.narrowing", 1.0)  # format 1 lacks it
    members.setdefault("is_randomised", False)
    members.setdefault("cutoff", None)
    members.setdefault("stage.layers_done", None)  # before format 3, first bounds were kept only as a whole
    (tree := Tree()).extend(members["nodes"].astype(NODE, casting="equiv", copy=False))
    tree.dropped = int(members.get("dropped", 0))
    region = RegionProgress(**{name: members[stored] for name, stored in _REGION.items()})
    search = SearchProgress(**{name: members[stored] for name, stored in _SEARCH.items()})
    own = {name: members[name] for name in _OWN}
    return Progress(tree=tree, region=region, search=search if len(search.cases) else None, **own)

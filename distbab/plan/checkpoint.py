"""Snapshots on disk. docs/checkpoints.md gives the format."""

from __future__ import annotations

import fcntl
import json
import os
import warnings
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distbab.plan.fingerprint import Snapshot, Stage
from distbab.problem.errors import InputError, InputWarning
from distbab.search.tree import NODE

FORMAT_VERSION = 2
FILE_NAME = "checkpoint.npz"


class Checkpoint:
    """One problem's folder, which only one run may use at a time."""

    def __init__(self, folder: Path, problem: str) -> None:
        self._path, self._problem = folder / FILE_NAME, problem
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

    def load(self) -> tuple[Snapshot, list[int] | None] | None:
        """The snapshot, and the length and checksum of the proof that goes with it."""
        if not self._path.exists():
            return None
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                arrays = dict(archive)  # reading checks each member's CRC
            facts = json.loads(arrays.pop("facts").tobytes())
            if (version := facts.pop("version")) not in (1, FORMAT_VERSION):
                raise InputError(f"{self._path}: written by a newer distbab, in format {version}")
            if facts.pop("problem") != self._problem:
                raise InputError(f"{self._path}: belongs to another network, property or command: name another folder")
            facts.pop("stage.gap_before", None)  # format 1 had this in place of `narrowing`
            proof, values = facts.pop("proof"), facts | arrays
            stage = Stage(**{name[6:]: values.pop(name) for name in list(values) if name.startswith("stage.")})
            values["nodes"] = values["nodes"].astype(NODE, casting="equiv", copy=False)
            return Snapshot(stage=stage, **values), proof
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

    def save(self, snapshot: Snapshot, proof: list[int] | None) -> None:
        """Atomic. A failure leaves the last checkpoint as it is, and is only a warning."""
        values: dict[str, Any] = {f"stage.{name}": value for name, value in vars(snapshot.stage).items()}
        values |= {name: value for name, value in vars(snapshot).items() if name != "stage"}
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

"""Appends records to a proof as the search makes them."""

from __future__ import annotations

import json
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distbab.problem.errors import InputError
from distbab.problem.evidence import Record, record
from distbab.proof.reader import HEADER


class ProofWriter:
    """It writes to `FILE.part`, which replaces `FILE` only once the proof is complete."""

    def __init__(self, path: Path, continue_from: list[int] | None = None) -> None:
        """`continue_from` is an earlier writer's `mark`."""
        self._path, self._draft = path, path.with_name(f"{path.name}.part")
        self._length = self._checksum = 0
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: a proof must go to an ordinary file")
        with self._writing():
            if continue_from and not self._draft.exists() and path.exists():
                shutil.copyfile(path, self._draft)
            self._file = open(self._draft, "a+b")  # noqa: SIM115
            if continue_from:
                self._skip_to(*continue_from)
            self._file.truncate(self._length)
            if not continue_from:
                self._append(HEADER)

    def write(self, records: Iterable[Record]) -> None:
        with self._writing():
            for kind, arrays in records:
                arrays = {
                    name: a.astype(a.dtype.newbyteorder("<"), order="C", copy=False) for name, a in arrays.items()
                }
                layout = {name: [array.dtype.str[1:], array.shape] for name, array in arrays.items()}
                self._append(json.dumps([kind, layout]).encode() + b"\n")
                for array in arrays.values():
                    self._append(array.reshape(-1).data)

    def mark(self) -> list[int]:
        """The length and checksum of what is now safely on disk."""
        with self._writing():
            self._file.flush()
            os.fsync(self._file.fileno())
        return [self._length, self._checksum]

    def finish(self) -> None:
        self.write([record("end")])
        with self._writing():
            self._file.close()
            self._draft.replace(self._path)

    def abandon(self, keep_draft: bool) -> None:
        with suppress(OSError):
            self._file.close()
        if not keep_draft:
            self._draft.unlink(missing_ok=True)

    def _append(self, content: bytes | memoryview) -> None:
        self._length += self._file.write(content)
        self._checksum = zlib.crc32(content, self._checksum)

    def _skip_to(self, length: int, checksum: int) -> None:
        self._file.seek(0)
        while chunk := self._file.read(min(2**24, length - self._length)):
            self._length, self._checksum = self._length + len(chunk), zlib.crc32(chunk, self._checksum)
        if [self._length, self._checksum] != [length, checksum]:
            self.abandon(keep_draft=self._length > 0)
            raise InputError(f"{self._draft}: is not the proof that the checkpoint was saved with")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self._path}: the proof cannot be written: {error.strerror}") from None

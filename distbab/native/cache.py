"""The folder of compiled kernels."""

from __future__ import annotations

import functools
import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_USER_CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
CACHE_FOLDER = Path(os.environ.get("DISTBAB_CACHE") or Path(_USER_CACHE, "distbab"))
_DIGEST_BYTES = 32


def read_cached(name: str) -> bytes | None:
    """A read-only cache is used for what it has."""
    if code := _read(CACHE_FOLDER / name):
        return code
    folder = writable_folder()
    return _read(folder / name) if folder else None


def write_cached(name: str, code: bytes) -> None:
    with suppress(OSError):
        if folder := writable_folder():
            draft = folder / f"{name}.{os.getpid()}.tmp"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)


@functools.cache
def writable_folder() -> Path | None:
    with suppress(OSError):
        CACHE_FOLDER.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(CACHE_FOLDER, os.W_OK):
            return CACHE_FOLDER
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"distbab-kernels-{os.getuid()}")
        spare.mkdir(exist_ok=True, mode=0o700)
        # Its files are run, so nobody else may be able to put one there.
        found = spare.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return spare
    return None


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None

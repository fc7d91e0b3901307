"""The folder of compiled kernels. Its files are run, so nobody but the user and root may be able to change them."""

from __future__ import annotations

import fcntl
import functools
import hashlib
import os
import stat
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_USER_CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
CACHE_FOLDER = Path(os.environ.get("DISTBAB_CACHE") or Path(_USER_CACHE, "distbab"))
_DIGEST_BYTES = 32
_warned: set[tuple[Path, str]] = set()


def read_cached(name: str) -> bytes | None:
    """A read-only cache is used for what it has."""
    if code := _read(CACHE_FOLDER, name):
        return code
    folder = writable_folder()
    return _read(folder, name) if folder else None


def write_cached(name: str, code: bytes) -> None:
    with suppress(OSError):
        if folder := writable_folder():
            draft = folder / f"{name}.{os.getpid()}.tmp"
            # Whatever the umask, only the owner may write it.
            with open(draft, "wb", opener=functools.partial(os.open, mode=0o644)) as file:
                file.write(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)


@contextmanager
def claim(name: str, waits: bool) -> Iterator[bool]:
    """So that processes do not compile the same thing. False if another has the claim, which ends when it does."""
    with ExitStack() as stack:
        is_ours = True
        try:
            if folder := writable_folder():
                file = stack.enter_context(open(path := folder / f"{name}.lock", "ab"))
                fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
                stack.callback(path.unlink, missing_ok=True)
        except OSError as error:  # on a file system with no locks, work is only repeated
            is_ours = not isinstance(error, BlockingIOError)
        yield is_ours


@functools.cache
def writable_folder() -> Path | None:
    with suppress(OSError):
        CACHE_FOLDER.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_trusted(CACHE_FOLDER.stat(), CACHE_FOLDER) and os.access(CACHE_FOLDER, os.W_OK):
            return CACHE_FOLDER
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"distbab-kernels-{os.getuid()}")
        spare.mkdir(exist_ok=True, mode=0o700)
        found = spare.lstat()  # anybody can put a link here
        is_private = found.st_uid == os.getuid() and not found.st_mode & 0o077
        if stat.S_ISDIR(found.st_mode) and _is_trusted(found, spare) and is_private:
            return spare
    return None


def _read(folder: Path, name: str) -> bytes | None:
    """The checks are on what has been opened, so nothing can be swapped in after them."""
    with suppress(OSError), _opened_folder(folder) as opened:
        if not _is_trusted(os.fstat(opened), folder):
            return None
        with open(name, "rb", opener=functools.partial(os.open, dir_fd=opened)) as file:
            if not _is_trusted(os.fstat(file.fileno()), folder, name):
                return None
            digest, code = file.read(_DIGEST_BYTES), file.read()
        return code if hashlib.sha256(code).digest() == digest else None
    return None


@contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY))
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _is_trusted(found: os.stat_result, folder: Path, name: str = "") -> bool:
    """Warns once for each folder and cause."""
    if found.st_uid not in (os.getuid(), 0):
        cause = "it belongs to another user. Name a folder of your own in DISTBAB_CACHE"
    elif found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        cause = "other users can write to it. Remove it, or if you trust what it holds, use chmod go-w"
    else:
        return True
    if (folder, cause) not in _warned:
        _warned.add((folder, cause))
        warnings.warn(f"compiled kernels are not run from {folder / name}, as {cause}", stacklevel=2)
    return False

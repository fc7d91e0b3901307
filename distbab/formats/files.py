"""The one place that reads a user's file: gzip, size limit and text encoding."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from distbab.problem import memory
from distbab.problem.errors import InputError

MAX_MODEL_BYTES = 2**30
MAX_TEXT_BYTES = 2**30
BYTES_PER_CHARACTER = 8  # of a text, once it is parsed

# UTF-32's marks start with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its name."""
    chunks, size = [], 0
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while chunk := stream.read(2**22):
                chunks.append(chunk)
                size += len(chunk)
                if size > limit:
                    raise InputError(f"{path}: larger than the limit of {limit >> 20} MiB")
                memory.require(size, f"reading {path.name}", in_all=16 * max(size, path.stat().st_size))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return b"".join(chunks)


def read_text(path: Path) -> str:
    raw = read_bytes(path, MAX_TEXT_BYTES)
    memory.require(BYTES_PER_CHARACTER * len(raw), f"reading {path.name}")
    return decode(raw)


def decode(raw: bytes) -> str:
    """Text with `\\n` line ends. What is not Unicode is read as Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    # Files joined with `cat` keep their marks, and old editors end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")

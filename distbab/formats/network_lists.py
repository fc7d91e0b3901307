"""VNN-COMP's spelling for the networks of a query: `[('f', 'f.onnx'), ('g', 'g.onnx')]`."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterable
from pathlib import PurePath

from distbab.problem.errors import InputError

MAX_LENGTH = 1_000_000


def is_network_list(text: str) -> bool:
    return bool(re.match(r"""\s*\[\s*[(\[]\s*['"]""", text))


def parse_network_list(text: str) -> dict[str, str]:
    """Each name's file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about the backslashes in a Windows path
            pairs = ast.literal_eval(text.strip()[:MAX_LENGTH])
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pairs = None
    if not isinstance(pairs, list) or not all(map(_is_pair, pairs)):
        raise InputError(f"{text[:80]!r} is not a list of networks, such as [('f', 'f.onnx'), ('g', 'g.onnx')]")
    return by_name(pairs)


def without_folders(text: str) -> str:
    """Of a file's name, or of those in a list of networks."""
    files = re.findall(r"""([^/'"]*)['"]\s*[)\]]""", text) if is_network_list(text) else [PurePath(text).name]
    return " ".join(files)


def by_name(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    files: dict[str, str] = {}
    for name, file in pairs:
        if name in files:
            raise InputError(f"the network {name!r} is given twice")
        files[name] = file
    return files


def _is_pair(pair: object) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(word, str) and word for word in pair)

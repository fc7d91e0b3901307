"""Reads a proof one record at a time, and refuses any that is not well formed."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

HEADER = b"distbab proof 4\n"
OLDER_HEADERS = [b"distbab proof %d\n" % version for version in (1, 2, 3)]  # each only adds to the one before
MAX_RECORD_BYTES = 2**32
LARGEST = 1e150
UNDERFLOW = 1e-160  # exceeds every underflow times every magnitude, as these stay below `LARGEST`

# For each kind, its arrays: a type (f below 1e150 in size, n natural, i integer) and a letter for each axis.
# Axes with one letter have one length. Those in capitals are set by the network or the search.
_CLAIMS = "node n:b lower f:bX upper f:bX phase i:bM owner n:c variable n:c sign i:c bound f:c"
_BOXES = "variants n: recipes f:bCs3 still_open n:b new_lower f:bX new_upper f:bX"
_CURVES = "over f:bK under f:bK least f:bK most f:bK defined n:b"
_TIES = "twins n:2p slopes f:2p links n:k tie_owner n:t tie_pair n:t difference f:2t"
_LIFTED = "variable n:w is_copy n:w least f:w most f:w squares f:w"
_SPLITS = "neurons n:m rows n:r split_leaf i:bs split_neuron i:bs"
SCHEMA = {
    "float32": "",
    "limits": "purpose n: values f:b points f:px",
    "region": "region n: middle f:I radius f:I",
    "pruned_region": "region n: middle f:I radius f:I",
    "bounds": "layer n: lower f:w upper f:w",
    "forward": "layer n: lower f:w upper f:w",
    "probed_forward": "layer n: lower f:w upper f:w",
    "curves": "layer n: over f:w under f:w least f:w most f:w",
    "trees": f"neuron n:b sign f:b bound f:b {_SPLITS} lam f:blk gamma f:blr",
    "wedged_trees": f"neuron n:b sign f:b bound f:b {_SPLITS} lam f:blk gamma f:blr free n:blm",
    "wedges": "neuron n:b lower f:b upper f:b slope f:b neurons n:m rows n:r lam f:2bk gamma f:2br",
    "close": "cases n:b",
    "order": "cases n:b rows i:b2 given n:g pairs i:p2 mates i:e",
    "search": "cases n:c node n:b open n:b variables n:v boxed n: rows n:r",
    "split": "node n:b children n:2b variable n:b point f:b",
    "leaves": "node n:b case n:b lam f:bL gamma f:bR",
    "wedged": "node n:b case n:b lam f:bL gamma f:bR free n:bM",
    "signs": "node n:b cases n:b",
    "nogoods": "node n:1 case n: phase i:bM lam f:bL gamma f:bR sizes n:d literals n:l steps n:d hints n:h",
    "ranges": _CLAIMS,
    "boxes": f"{_CLAIMS} {_BOXES}",
    "curved_ranges": f"{_CLAIMS} {_CURVES}",
    "curved_boxes": f"{_CLAIMS} {_CURVES} {_BOXES}",
    "tied_boxes": f"{_CLAIMS} {_BOXES} {_TIES}",
    "tied_curved_boxes": f"{_CLAIMS} {_CURVES} {_BOXES} {_TIES}",
    "sdp": "node n:1 case n: lower f:V upper f:V keep_active n: products f:8M gamma f:R squares f:V",
    "curved_sdp": f"node n:1 case n: {_LIFTED} c f:M lam f:L identities f:M tie_pairs n:2t ties f:t gamma f:R",
    "halvings": "regions n:b cuts i:c",
    "end": "",
}
SCHEMA |= {f"ball_{kind}": f"{SCHEMA[kind]} on_ball f:" for kind in ("sdp", "curved_sdp")}


class Rejected(Exception):
    pass


def require(condition: Any, reason: str) -> None:
    """Write the condition so that NaN fails it."""
    if condition is not True and not np.all(condition):
        raise Rejected(reason)


def is_for_float32(file: BinaryIO) -> bool:
    """What its first record says. The file stays where it is."""
    first = file.peek(100)[len(HEADER) :]  # type: ignore[attr-defined]
    return bool(first.startswith(b'["float32"'))


def records(file: BinaryIO, sizes: dict[str, int]) -> Iterator[tuple[str, SimpleNamespace]]:
    """`sizes` has the lengths of the capital axes. The caller may change it between records."""
    header = file.readline(100)
    require(header.startswith(HEADER[:-2]), "it is not a distbab proof")
    require(header in (HEADER, *OLDER_HEADERS), "it is in a format that this version of distbab does not know")
    while line := file.readline(10_000):
        kind, layout = json.loads(line)
        words = SCHEMA[kind].split()
        expected, lengths, arrays = dict(zip(words[::2], words[1::2], strict=True)), dict(sizes), {}
        require(layout.keys() == expected.keys(), f"a {kind} record has the wrong arrays")
        for name, (code, shape) in layout.items():
            number, axes = expected[name].split(":")
            require(code in (("f4", "f8") if number == "f" else ("b1", "i1", "i4", "i8")), f"{name} has the wrong type")
            wanted = [int(a) if a.isdigit() else lengths.setdefault(a, n) for a, n in zip(axes, shape, strict=True)]
            size = math.prod(shape) * int(code[1])
            require(shape == wanted and 0 <= size <= MAX_RECORD_BYTES, f"{name} has the wrong shape")
            arrays[name] = _read_array(file, code, shape, size)
            require(_is_in_range(arrays[name], number), f"{name} is out of range")
        yield kind, SimpleNamespace(**arrays)


def _read_array(file: BinaryIO, code: str, shape: list[int], size: int) -> np.ndarray:
    """In float64 or int64. It is read in pieces, so that a false size costs no memory."""
    content = b"".join(file.read(min(2**24, size - done)) for done in range(0, size, 2**24))
    require(len(content) == size, "the file ends in the middle of a record")
    return np.frombuffer(content, f"<{code}").reshape(shape).astype(float if code[0] == "f" else np.int64)


def _is_in_range(array: np.ndarray, number: str) -> bool:
    if number == "f":
        return bool(array.min(initial=0) > -LARGEST and array.max(initial=0) < LARGEST)
    return number == "i" or bool(array.min(initial=0) >= 0)

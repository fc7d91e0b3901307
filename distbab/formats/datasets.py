"""Labelled samples, from `.npz` or CSV."""

from __future__ import annotations

import math
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from distbab.formats.files import MAX_MODEL_BYTES
from distbab.formats.tables import Rows, read_rows
from distbab.problem.errors import InputError

LABEL_NAMES = ("label", "labels", "class", "target", "y")
_ARRAY_NAMES = (("x", "y"), ("x_test", "y_test"), ("images", "labels"), ("data", "target"), ("data", "labels"))
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?[0-9][0-9.,'\s]*([eE][-+]?[0-9]+)?")


def read_dataset(path: Path, label_column: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    if not zipfile.is_zipfile(path):
        return _from_table(path, label_column)
    try:
        with np.load(path, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > 4 * MAX_MODEL_BYTES:
                raise ValueError(f"unpacked, it is over the limit of {4 * MAX_MODEL_BYTES >> 30} GiB")
            names = {name.lower(): name for name in archive.files}
            for x, y in (pair for pair in _ARRAY_NAMES if set(pair) <= names.keys()):
                return archive[names[x]], archive[names[y]]
            hint = (
                "save a spreadsheet as CSV"
                if "[Content_Types].xml" in archive.files
                else f"it has {archive.files[:10]}"
            )
            raise ValueError(f"expected the arrays x and y: {hint}")
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: {error}") from None


def _from_table(path: Path, label_column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Above the samples there may be titles, and a header."""
    rows = read_rows(path)
    first = next((i for i, (_, cells) in enumerate(rows) if _is_sample(cells, label_column)), None)
    if first is None:
        raise InputError(f"{path}: no row holds a sample: expected numbers, and a label, on each")
    width, above = len(rows[first][1]), [cell.lower() for cell in rows[first - 1][1]] if first else []
    header = above if len(above) == width else None
    values = _numbers(path, rows[first:], width)
    label = _label_column(path, header, values, label_column)
    is_index = [bool(header) and (name == "" or name.startswith("unnamed:")) for name in header or [""] * width]
    return values[:, [k for k in range(width) if k != label and not is_index[k]]], values[:, label]


def _is_sample(cells: list[str], label_column: str | None) -> bool:
    """A sample with gaps is still one, and is not passed over. A header such as `0,1,2,label` is not."""
    words = [cell.lower() for cell in cells if cell and not _NUMERIC.fullmatch(cell)]
    names_the_label = {*LABEL_NAMES, (label_column or "").lower()} & set(words)
    return (
        len(cells) > 1 and 2 * len(words) <= len(cells) and len(words) < sum(map(bool, cells)) and not names_the_label
    )


def _numbers(path: Path, rows: Rows, width: int) -> np.ndarray:
    text = "".join(cell for _, cells in rows for cell in cells)
    has_comma, values = "," in text, np.empty((len(rows), width))
    if has_comma and "." in text:
        line, cell = next((line, cell) for line, cells in rows for cell in cells if "," in cell)
        raise InputError(
            f"{path}, line {line}: {cell!r} has a comma and other numbers a point: save it without thousands separators"
        )
    with_commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell] if has_comma else []
    if with_commas and all(re.fullmatch(r"-?[1-9][0-9]{0,2}(,[0-9]{3})+", cell) for _, cell in with_commas):
        line, cell = with_commas[0]
        raise InputError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands: save it with a decimal point"
        )
    for row, (line, cells) in zip(values, rows, strict=True):
        if len(cells) != width:
            raise InputError(f"{path}, line {line}: {len(cells)} values, but the first sample has {width}")
        row[:] = [_number(cell) for cell in cells]
        for column in np.flatnonzero(~np.isfinite(row))[:1]:
            raise InputError(f"{path}, line {line}, column {column + 1}: {cells[column][:40]!r} is not a number")
    return values


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("_", "?"))
    except ValueError:
        return math.nan


def _label_column(path: Path, header: list[str] | None, values: np.ndarray, wanted: str | None) -> int:
    width = values.shape[1]
    if wanted is not None:
        if header and wanted.lower() in header:
            return header.index(wanted.lower())
        by_place = {"first": 0, "last": width - 1} | {str(k + 1): k for k in range(width)}
        if wanted not in by_place:
            raise InputError(f"{path}: there is no column {wanted!r}")
        return by_place[wanted]
    candidates = [k for k, name in enumerate(header or ()) if name in LABEL_NAMES]
    candidates = candidates or [k for k in (0, width - 1) if ((values[:, k] >= 0) & (values[:, k] % 1 == 0)).all()]
    if len(candidates) != 1:
        raise InputError(
            f"{path}: cannot tell which column is the label: say with --label-column first, last or a name"
        )
    return candidates[0]

"""CSV files as spreadsheets save them, and as they can safely open them."""

from __future__ import annotations

import csv
import io
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from distbab.formats.files import read_text
from distbab.problem.errors import InputError, InputWarning

Rows = list[tuple[int, list[str]]]

_SEPARATORS = "\t;,|"
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?[0-9][0-9.,'\s]*([eE][-+]?[0-9]+)?")
_DOTTED_DATE = re.compile(r"[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{2,4}")
_SPACED_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}([\s'][0-9]{3})+(\.[0-9]+)?")
_MARKED_THOUSANDS = re.compile(r"[-+\N{MINUS SIGN}]?[1-9][0-9]{0,2}([.,][0-9]{3})+")
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|mean|average):?", re.IGNORECASE)


def read_table(path: Path, words: Collection[str] = ()) -> tuple[Rows, str]:
    """The line number and trimmed cells of each row that is not empty, a comment or a total; and the separator.

    A row that starts with one of the `words` is no total.
    """
    text = read_text(path)
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    if lines and lines[0].lower().strip('"').startswith("sep="):
        separator = lines[0].strip('"')[4:5] or ","
        text = text.replace(lines[0], "", 1)
    else:  # with decimal commas, the comma is in every line too, so it is tried after the others
        lines = [re.sub(r'"[^"]*"', "", line) for line in lines]  # quoted text may hold any of them
        separator = next((s for s in _SEPARATORS if 2 * sum(s in line for line in lines) >= len(lines) > 0), ",")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not _is_comment(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    while len(rows) > 1 and _SUMMARY.fullmatch(name := next(filter(None, rows[-1][1]))) and name not in words:
        warnings.warn(f"{path}, line {rows.pop()[0]}: the row {name!r} is passed over", InputWarning, stacklevel=2)
    return rows, separator


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #DIV/0! or #N/A, is a broken cell and no comment."""
    is_error = len(cells) > 1 and cells[0].isupper() and " " not in cells[0]
    return cells[0].startswith(("#", "```")) and not is_error


def is_numeric(cell: str) -> bool:
    """Meant as a number, though perhaps not one that can be read."""
    return bool(_NUMERIC.fullmatch(cell)) and not _DOTTED_DATE.fullmatch(cell)


def numbers_in(path: Path, rows: Rows, columns: Sequence[int], separator: str = ",") -> np.ndarray:
    """Those columns, which must have one decimal mark throughout."""
    rows = [(line, [cells[column] for column in columns]) for line, cells in rows]
    _check_decimal_mark(path, rows, separator)
    values = np.empty((len(rows), len(columns)))
    for row, (line, cells) in zip(values, rows, strict=True):
        row[:] = [number_in(cell) for cell in cells]
        if not np.isfinite(row).all():
            k = int(np.argmin(np.isfinite(row)))
            raise InputError(f"{path}, line {line}, column {columns[k] + 1}: {cells[k][:40]!r} is not a number")
    return values


def _check_decimal_mark(path: Path, rows: Rows, separator: str) -> None:
    text = "".join(cell for _, cells in rows for cell in cells)
    if "," not in text:
        if separator != "," and "." in text:
            _refuse_thousands_points(path, rows, separator)
        return
    with_commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    line, cell = with_commas[0]
    if "." in text:
        raise InputError(
            f"{path}, line {line}: {cell!r} has a comma and other numbers a point: save it without thousands separators"
        )
    if all(may_mark_thousands(cell) for _, cell in with_commas):
        raise InputError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands: save it with a decimal point"
        )


def may_mark_thousands(cell: str) -> bool:
    return bool(_MARKED_THOUSANDS.fullmatch(cell))


def _refuse_thousands_points(path: Path, rows: Rows, separator: str) -> None:
    """Where a comma is the decimal mark, spreadsheets separate with semicolons or tabs, and write 1200 as 1.200."""
    if not all(may_mark_thousands(cell) if "." in cell else len(cell.lstrip("-")) < 4 for _, r in rows for cell in r):
        return
    columns = zip(*(cells for _, cells in rows), strict=True)
    if separator == ";" or any(len({"." in cell for cell in column}) > 1 for column in columns):
        line, cell = next((line, cell) for line, cells in rows for cell in cells if "." in cell)
        raise InputError(
            f"{path}, line {line}: the point in {cell!r} may mark decimals or thousands:"
            " save it without thousands separators, or with commas between the fields"
        )


def number_in(cell: str) -> float:
    """With either decimal mark, or else NaN."""
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("_", "?")
    try:
        return float(text)
    except ValueError:
        return float(re.sub(r"[\s']", "", text)) if _SPACED_THOUSANDS.fullmatch(text) else math.nan


def csv_text(rows: Sequence[Mapping[str, object]], columns: Sequence[str] = ()) -> str:
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    return csv_line(columns) + "".join(csv_line(row.get(name, "") for name in columns) for row in rows)


def csv_line(cells: Iterable[object]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    safe = (f"'{c}" if isinstance(c, str) and c.startswith(tuple("=+-@\t\r")) else c for c in cells)
    csv.writer(buffer).writerow(safe)
    return buffer.getvalue().removesuffix("\r\n") + "\n"

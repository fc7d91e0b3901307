"""VNN-COMP's instance lists: a network, a property and a timeout on each row."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from distbab.formats.tables import read_rows
from distbab.problem.errors import InputError


@dataclass(frozen=True)
class Instance:
    names: tuple[str, str]  # as the list spells them
    network: Path
    prop: Path
    timeout: float | None


def read_instances(path: Path) -> list[Instance]:
    """Paths are relative to the list. A title and a header may come first."""
    rows = read_rows(path)
    first = next((i for i, (_, cells) in enumerate(rows) if _names_a_network(path.parent, cells)), None)
    if first is None:
        raise InputError(f"{path}: no row names an ONNX file and a VNN-LIB file")
    header = [cell.lower() for cell in rows[first - 1][1]] if first else []
    column = next((i for i, name in enumerate(header) if "timeout" in name), None) if len(header) > 1 else 2
    instances = []
    for line, cells in rows[first:]:
        if len(cells) < 2:
            raise InputError(f"{path}, line {line}: expected a network and a property, but found {cells[0]!r}")
        timeout = cells[column] if column is not None and column < len(cells) else ""
        network, prop = (_locate(path.parent, name) for name in cells[:2])
        instances.append(Instance((cells[0], cells[1]), network, prop, _seconds(timeout, f"{path}, line {line}")))
    return instances


def _names_a_network(folder: Path, cells: list[str]) -> bool:
    return len(cells) > 1 and (".onnx" in cells[0].lower() or os.path.isfile(_locate(folder, cells[0])))


def _locate(folder: Path, name: str) -> Path:
    """The competition's lists name the unpacked files, which may lie there gzipped."""
    spellings = [folder / f"{n}{suffix}" for n in (name, name.replace("\\", "/")) for suffix in ("", ".gz")]
    return next((path for path in spellings if os.path.isfile(path)), spellings[0])


def _seconds(cell: str, place: str) -> float | None:
    if not cell:
        return None
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", cell):
        raise InputError(f"{place}: the comma in the timeout {cell!r} is ambiguous: write it without one")
    try:
        seconds = float(cell.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{place}: the timeout {cell!r} is not a positive number of seconds")
    return seconds

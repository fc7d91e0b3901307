"""VNN-COMP's instance lists: a network, a property and a timeout on each row."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from distbab.formats.network_lists import is_network_list, parse_network_list
from distbab.formats.tables import read_rows
from distbab.problem.errors import InputError


@dataclass(frozen=True)
class Instance:
    names: tuple[str, str]  # as the list spells them
    network: Path | dict[str, Path]  # or several, by their names in the query
    prop: Path
    timeout: float | None

    @property
    def network_argument(self) -> str:
        """As `NET` on a command line."""
        if isinstance(self.network, Path):
            return str(self.network)
        return repr([(name, str(file)) for name, file in self.network.items()])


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
        network, prop = _networks(path.parent, cells[0], f"{path}, line {line}"), _locate(path.parent, cells[1])
        instances.append(Instance((cells[0], cells[1]), network, prop, _seconds(timeout, f"{path}, line {line}")))
    return instances


def _names_a_network(folder: Path, cells: list[str]) -> bool:
    is_named = ".onnx" in cells[0].lower() or is_network_list(cells[0])
    return len(cells) > 1 and (is_named or os.path.isfile(_locate(folder, cells[0])))


def _networks(folder: Path, cell: str, place: str) -> Path | dict[str, Path]:
    if not is_network_list(cell):
        return _locate(folder, cell)
    try:
        return {name: _locate(folder, file) for name, file in parse_network_list(cell).items()}
    except InputError as error:
        raise InputError(f"{place}: {error}. Is the cell in double quotes?") from None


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

"""VNN-COMP's instance lists: a network, a property and a timeout on each row."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

from distbab.formats.network_lists import is_network_list, parse_network_list
from distbab.formats.tables import Rows, may_mark_thousands, number_in, read_table
from distbab.problem.errors import InputError

_NETWORK = re.compile(r"\.(onnx|nnet)(\.gz)?$", re.IGNORECASE)
_TIMEOUT = re.compile(r"time[ _-]?(out|limit)", re.IGNORECASE)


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
    """Paths are relative to the list. Titles and headers may come first, and the columns may be in any order."""
    rows, separator = read_table(path)
    placed = ((i, files) for i, (_, cells) in enumerate(rows) if (files := _file_columns(path.parent, cells)))
    first, files = next(placed, (0, None))
    if files is None:
        raise InputError(f"{path}: no row names an ONNX file and a VNN-LIB file")
    column, instances = _timeout_column(path, rows[: first + 1], files), []
    for line, cells in rows[first:]:
        network, prop, timeout = (cells[k] if k is not None and k < len(cells) else "" for k in (*files, column))
        place = f"{path}, line {line}"
        if not (network and prop):
            raise InputError(f"{place}: expected a network and a property, but found {next(filter(None, cells))!r}")
        sources = _networks(path.parent, network, place), _locate(path.parent, prop)
        instances.append(Instance((network, prop), *sources, _seconds(timeout, separator, place)))
    return instances


def _file_columns(folder: Path, cells: list[str]) -> tuple[int, int] | None:
    """Of the network and the property, if this row has them."""
    networks = [k for k, cell in enumerate(cells) if _NETWORK.search(cell) or is_network_list(cell)]
    props = [k for k, cell in enumerate(cells) if ".vnnlib" in cell.lower() and k not in networks]
    if networks and props:
        return networks[0], props[0]
    is_named = ".onnx" in cells[0].lower() or 0 in networks
    return (0, 1) if len(cells) > 1 and (is_named or os.path.isfile(_locate(folder, cells[0]))) else None


def _timeout_column(path: Path, rows: Rows, files: tuple[int, int]) -> int | None:
    """`rows` end with the first instance. Under a header that names no timeout, there is none."""
    *above, (line, cells) = rows
    for _, names in reversed(above):
        named = [k for k, name in enumerate(names) if _TIMEOUT.search(name) and k not in files]
        if named and len(names) > max(files):
            return named[0]
    if above and len(above[-1][1]) >= len(cells):
        return None
    if len(cells) == max(files) + 1 > 2:
        raise InputError(f"{path}, line {line}: cannot tell whether a column is the timeout: add a header")
    return max(files) + 1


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


def _seconds(cell: str, separator: str, place: str) -> float | None:
    if not cell:
        return None
    if may_mark_thousands(cell) and ("," in cell or separator == ";"):
        mark = "comma" if "," in cell else "point"
        raise InputError(f"{place}: the {mark} in the timeout {cell!r} is ambiguous: write it without one")
    if not (seconds := number_in(cell)) > 0:
        raise InputError(f"{place}: the timeout {cell!r} is not a positive number of seconds")
    return seconds

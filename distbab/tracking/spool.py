"""Runs that wait on this machine for the store to take them. docs/tracking.md gives the format."""

from __future__ import annotations

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from distbab.tracking.store import home_folder

FORMAT_VERSION = 1

Sample = tuple[str, float, float, int]  # a metric's name, its value, the Unix time and the step


@dataclass
class Entry:
    experiment: str
    name: str
    started_at: float
    ended_at: float | None = None  # a group has none while its runs go on
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: list[Sample] = field(default_factory=list)
    key: str = field(default_factory=lambda: f"{time.time_ns()}-{uuid.uuid4().hex[:12]}")
    parent_key: str | None = None

    @property
    def folder(self) -> Path:
        return home_folder() / "pending" / self.key

    @contextmanager
    def saving(self) -> Iterator[Path]:
        """Yields the folder for artifacts. The entry counts as waiting once this ends."""
        (self.folder / "artifacts").mkdir(parents=True, exist_ok=True)
        yield self.folder / "artifacts"
        (self.folder / "run.draft").write_text(json.dumps({"version": FORMAT_VERSION, **asdict(self)}))
        (self.folder / "run.draft").replace(self.folder / "run.json")


def waiting_entries() -> tuple[list[Entry], list[str]]:
    """The oldest first, so that a group comes before its runs. Then what is wrong with each that cannot be read."""
    entries, faults = [], []
    for path in sorted(home_folder().glob("pending/*/run.json")):
        try:
            entries.append(_read_entry(path))
        except FileNotFoundError:
            continue  # another process has just uploaded it
        except (OSError, ValueError, TypeError) as error:
            faults.append(f"{path}: cannot be read: {error}")
    return entries, faults


def _read_entry(path: Path) -> Entry:
    fields = json.loads(path.read_text())
    if not isinstance(fields, dict) or "version" not in fields:
        raise ValueError("it is not a run")
    if fields.pop("version") != FORMAT_VERSION:
        raise ValueError("it was written by a newer distbab")
    entry = Entry(**fields)
    if entry.key != path.parent.name:  # the key names the folder that is uploaded and then removed
        raise ValueError(f"its folder must be named after its key, {entry.key!r}")
    return entry

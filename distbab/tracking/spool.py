"""Runs that wait on this machine for the store to take them. docs/tracking.md gives the format."""

from __future__ import annotations

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from distbab.tracking.store import new_key, pending_folder

FORMAT_VERSION = 2
JOURNAL, SENT = "metrics.jsonl", "sent.json"
# The lock of another machine's run cannot be seen from here, so it counts as killed once it is silent for this long.
SILENT_SECONDS = 60.0

Sample = tuple[str, float, float, int]  # a metric's name, its value, the Unix time and the step


@dataclass
class Entry:
    experiment: str
    name: str
    started_at: float
    ended_at: float | None = None
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: list[Sample] = field(default_factory=list)  # besides those in its journal
    key: str = field(default_factory=new_key)
    parent_key: str | None = None
    resumed_key: str | None = None  # of the run that saved the checkpoint which this one goes on from
    status: str = "FINISHED"  # once it has ended; or KILLED, or FAILED

    @property
    def folder(self) -> Path:
        return pending_folder() / self.key

    @contextmanager
    def saving(self) -> Iterator[Path]:
        """Yields the folder for artifacts. The entry counts as waiting once this ends."""
        (self.folder / "artifacts").mkdir(parents=True, exist_ok=True)
        yield self.folder / "artifacts"
        self.save()

    def save(self) -> None:
        _write(self.folder / "run.json", {"version": FORMAT_VERSION, **asdict(self)})

    def cut_short(self, status: str, at: float) -> Entry:
        verdict = {"verdict": status.lower()} if "verdict" in self.tags else {}
        return replace(self, ended_at=at, status=status, tags=self.tags | verdict)

    def journal_from(self, offset: int) -> tuple[list[Sample], int]:
        """The samples from this byte on, and the byte after them. A line that a full disk has torn is passed over."""
        samples: list[Sample] = []
        with suppress(FileNotFoundError), open(self.folder / JOURNAL, "rb") as file:
            file.seek(offset)
            for line in file.read().split(b"\n")[:-1]:
                offset += len(line) + 1
                with suppress(ValueError, TypeError):
                    samples += [
                        (name, float(value), float(at), int(step)) for name, value, at, step in json.loads(line)
                    ]
        return samples, offset

    @contextmanager
    def sending(self) -> Iterator[None]:
        """One process at a time. Raises `FileNotFoundError` if another has uploaded and removed the entry."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # a network file system without locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            (self.folder / "run.json").stat()
            yield
        finally:
            os.close(descriptor)

    def sent(self) -> dict[str, int] | None:
        """How many bytes of the journal each MLflow run has got. None if no upload has begun."""
        try:
            return dict(json.loads((self.folder / SENT).read_text()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return {}

    def note_sent(self, offsets: dict[str, int]) -> None:
        with suppress(OSError):  # the store drops what it gets twice
            _write(self.folder / SENT, offsets)


class Journal:
    """The metrics of a run under way. It is locked for as long as the run's process lives."""

    def __init__(self, entry: Entry) -> None:
        entry.folder.mkdir(parents=True, exist_ok=True)
        self._file = open(entry.folder / JOURNAL, "ab", buffering=0)  # noqa: SIM115
        with suppress(OSError):
            fcntl.flock(self._file, fcntl.LOCK_EX)

    def add(self, samples: list[Sample]) -> None:
        with suppress(OSError):
            self._file.write(json.dumps(samples).encode() + b"\n")

    def close(self) -> None:
        self._file.close()


def waiting_keys() -> list[str]:
    """The oldest first, so that a group comes before its runs."""
    return sorted(path.parent.name for path in pending_folder().glob("*/run.json"))


def waiting_entries() -> tuple[list[Entry], list[str]]:
    """And what is wrong with each that cannot be read."""
    entries, faults = [], []
    for key in waiting_keys():
        try:
            entries.append(read_entry(key))
        except FileNotFoundError:
            continue  # another process has just uploaded it
        except (OSError, ValueError, TypeError) as error:
            faults.append(f"{pending_folder() / key / 'run.json'}: cannot be read: {error}")
    return entries, faults


def read_entry(key: str) -> Entry:
    """If its process has gone without ending it, it is given as killed."""
    folder = pending_folder() / key
    is_held = _is_locked(folder / JOURNAL)  # first, as a run lets go only after it has saved its end
    fields = json.loads((folder / "run.json").read_text())
    if not isinstance(fields, dict) or "version" not in fields:
        raise ValueError("it is not a run")
    if fields.pop("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError("it was written by a newer distbab")
    entry = Entry(**fields)
    if entry.key != key:  # the key names the folder that is uploaded and then removed
        raise ValueError(f"its folder must be named after its key, {entry.key!r}")
    if entry.ended_at is not None or is_held:
        return entry
    last_sign = max(path.stat().st_mtime for path in (folder / "run.json", folder / JOURNAL) if path.exists())
    is_ours = is_held is not None and dict(entry.tags).get("host") == os.uname().nodename
    return entry.cut_short("KILLED", last_sign) if is_ours or time.time() - last_sign > SILENT_SECONDS else entry


def _is_locked(path: Path) -> bool | None:
    """None if there is no telling."""
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError) or None
    return False


def _write(path: Path, content: object) -> None:
    path.with_suffix(".draft").write_text(json.dumps(content))
    path.with_suffix(".draft").replace(path)

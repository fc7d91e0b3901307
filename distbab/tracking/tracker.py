"""Logs runs. Each is saved on this machine first, and uploaded on a thread that nobody waits long for."""

from __future__ import annotations

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue

from distbab.problem import memory
from distbab.problem.errors import InputWarning
from distbab.tracking.entries import group_entry, run_entry, write_artifacts
from distbab.tracking.record import RunRecord
from distbab.tracking.spool import Entry
from distbab.tracking.store import home_folder, tracking_uri
from distbab.tracking.upload import RunRefused, Store, first_line

# How long a store may take over one run. A new local one is slow when many commands set it up at once.
SERVER_PATIENCE, LOCAL_PATIENCE = 10.0, 40.0
MLFLOW_BYTES = 256 * memory.MIB  # once it is imported
SECONDS_PER_BYTE = 5e-7


class Tracker:
    def __init__(self, experiment: str) -> None:
        self._experiment = experiment
        self._queue: SimpleQueue[Entry | None] = SimpleQueue()
        self._changed = threading.Condition()
        self._waiting, self._failure, self._warned = 0, "", False
        self._notes: SimpleQueue[str] = SimpleQueue()  # warned of on the user's thread
        self._patience = LOCAL_PATIENCE if tracking_uri().startswith("sqlite:") else SERVER_PATIENCE
        self._give_up_at = time.monotonic() + self._patience
        self.run_ids: dict[str, str] = {}  # by the entry's key
        self._uploads = os.environ.get("DISTBAB_UPLOAD") != "later"
        if self._uploads and "mlflow" not in sys.modules and not memory.fits(MLFLOW_BYTES):
            self._uploads, self._failure = False, "it does not fit the memory budget"
        if self._uploads:
            threading.Thread(target=self._upload, name="distbab-upload", daemon=True).start()

    def log_run(self, record: RunRecord) -> str | None:
        """The run's id, unless the store fails or is slow."""
        key = self.log_later(record).key
        self.wait()
        return self.run_ids.get(key)

    def log_later(self, record: RunRecord, parent: Entry | None = None, name: str | None = None) -> Entry:
        entry = run_entry(self._experiment, record, parent, name)
        self._save(entry, lambda folder: write_artifacts(record, folder))
        return entry

    def start_group(self, command: str, name: str, params: Mapping[str, object], parent: Entry | None = None) -> Entry:
        """A parent for the runs of a batch, a sweep or an experiment."""
        self._save(group := group_entry(self._experiment, command, name, params, parent), lambda _: None)
        return group

    def end_group(self, group: Entry, metrics: Mapping[str, float], files: Mapping[str, str | bytes]) -> None:
        def write_files(folder: Path) -> None:
            for name, content in files.items():
                (folder / name).write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)

        now = time.time()
        samples = [*group.metrics, *((name, float(value), now, 0) for name, value in metrics.items())]
        self._save(replace(group, ended_at=now, metrics=samples), write_files)

    def wait(self) -> None:
        """Until all is uploaded, for as long as the store makes progress."""
        with self._changed:
            while self._waiting and not self._failure:
                if not self._changed.wait(self._give_up_at - time.monotonic()) and time.monotonic() >= self._give_up_at:
                    self._failure = "it is too slow or does not answer"
        if self._failure and not self._warned:
            self._warned = True
            self._notes.put(_not_taken(self._failure))
        while not self._notes.empty():
            warnings.warn(self._notes.get(), InputWarning, stacklevel=2)

    def close(self, at_once: bool = False) -> None:
        if not at_once:
            self.wait()
        self._queue.put(None)

    def _save(self, entry: Entry, write: Callable[[Path], None]) -> None:
        try:
            with entry.saving() as folder:
                write(folder)
        except OSError as error:
            warnings.warn(
                f"the run is not logged: {entry.folder}: {error.strerror or error}", InputWarning, stacklevel=2
            )
            return
        if not self._uploads:
            return
        with self._changed:
            self._give_up_at = self._give_up_at if self._waiting else time.monotonic() + self._patience
            self._give_up_at += SECONDS_PER_BYTE * sum(path.stat().st_size for path in folder.iterdir())
            self._waiting += 1
        self._queue.put(entry)

    def _upload(self) -> None:
        try:
            store = Store(self._notes.put)
            causes = set()
            while entry := self._queue.get():
                try:
                    self.run_ids[entry.key] = store.upload(entry)
                except RunRefused as refusal:
                    if str(refusal) not in causes:
                        causes.add(str(refusal))
                        self._notes.put(_not_taken(str(refusal)))
                with self._changed:
                    self._waiting -= 1
                    self._give_up_at = max(self._give_up_at, time.monotonic() + self._patience)
                    self._changed.notify_all()
        except Exception as error:  # a store fails in many ways, and none may cost a verdict
            with self._changed:
                self._failure = first_line(error)
                self._changed.notify_all()


def _not_taken(cause: str) -> str:
    advice = f"The run is kept in {home_folder() / 'pending'}: `distbab upload` sends it later"
    return f"MLflow did not take the run: {cause}. {advice}"

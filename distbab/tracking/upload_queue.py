"""A session's end of the uploader: which runs it has been asked to send, and how long to wait for them."""

from __future__ import annotations

import itertools
import os
import threading
import time
import warnings
from contextlib import suppress
from typing import Any

from distbab.problem import memory
from distbab.problem.errors import InputWarning
from distbab.tracking.links import best_path, tell_link
from distbab.tracking.spool import Entry
from distbab.tracking.store import pending_folder, tracking_uri
from distbab.tracking.uploader_process import UploaderProcess

# How long a store may take over one run. A new local one is slow when many commands set it up at once.
SERVER_PATIENCE, LOCAL_PATIENCE = 10.0, 40.0
PATIENCE_AFTER_CTRL_C = 1.0
MLFLOW_BYTES = 256 * memory.MIB  # once it is imported
SECONDS_PER_BYTE = 5e-7

_tickets = itertools.count()


class UploadQueue:
    def __init__(self) -> None:
        self.run_ids: dict[str, str] = {}  # by the entry's key
        self.experiment_id: str | None = None  # once the store has taken a run
        self._is_wanted = os.environ.get("DISTBAB_UPLOAD") != "later"
        self._changed = threading.Condition()
        self._uploader: UploaderProcess | None = None
        self._waiting: dict[str, tuple[int, Entry]] = {}  # the latest request for each key, with its ticket
        self._failure, self._has_given_up = "", False
        self._notes: dict[str, bool] = {}  # and whether each has been warned of, which is done on the user's thread
        self._patience = LOCAL_PATIENCE if tracking_uri().startswith("sqlite:") else SERVER_PATIENCE
        self._give_up_at = 0.0

    def start(self) -> None:
        with self._changed:
            if self._uploader or not self._is_wanted:
                return
            try:
                if not (UploaderProcess.has_spare() or memory.fits(MLFLOW_BYTES)):
                    raise MemoryError("it does not fit the memory budget")
                self._uploader = UploaderProcess.serving(self._receive)
            except (OSError, MemoryError) as error:
                self._failure = str(error)
                return
            for ticket, entry in self._waiting.values():
                self._uploader.request(ticket, entry.key, entry.experiment)

    def put(self, entry: Entry) -> None:
        """For one that has been saved. If it has not ended, the uploader follows it."""
        if not self._is_wanted:
            return
        size = 0
        with suppress(OSError):  # it has none yet, or is uploaded already
            size = sum(path.stat().st_size for path in (entry.folder / "artifacts").iterdir())
        with self._changed:
            self._failure = ""
            self.start()
            if not any(earlier.ended_at is not None for _, earlier in self._waiting.values()):
                self._give_up_at = time.monotonic() + self._patience
            self._give_up_at += SECONDS_PER_BYTE * size
            self._waiting[entry.key] = (ticket := next(_tickets)), entry
            if self._uploader:
                self._uploader.request(ticket, entry.key, entry.experiment)

    def wait(self) -> None:
        """A store that has been given up on is not waited for again, until it has taken something."""
        with self._changed:
            while self._waiting and not (self._failure or self._has_given_up):
                if not self._changed.wait(self._give_up_at - time.monotonic()) and time.monotonic() >= self._give_up_at:
                    self._failure = "it is too slow or does not answer"
            if self._waiting and not self._has_given_up:
                self._has_given_up = True
                self._notes.setdefault(_not_taken(self._failure), False)
            notes, self._notes = [n for n, done in self._notes.items() if not done], dict.fromkeys(self._notes, True)
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=2)

    def close(self, at_once: bool) -> None:
        try:
            if at_once:
                with self._changed:
                    self._changed.wait_for(lambda: not self._waiting or self._failure, PATIENCE_AFTER_CTRL_C)
            else:
                self.wait()
        finally:
            with self._changed:
                uploader, self._uploader = self._uploader, None
            if uploader and not self._waiting:
                uploader.keep_as_spare()
            elif uploader:
                uploader.stop(may_finish=at_once and not self._failure)

    def _receive(self, reply: dict[str, Any]) -> None:
        with self._changed:
            if "note" in reply:
                self._notes.setdefault(reply["note"], False)
            elif "failure" in reply:
                self._failure = reply["failure"]
                self._uploader = None if reply.get("has_stopped") else self._uploader
            else:
                self._take(reply)
            self._changed.notify_all()

    def _take(self, reply: dict[str, Any]) -> None:
        self._failure, self._has_given_up = "", False
        self._give_up_at = max(self._give_up_at, time.monotonic() + self._patience)
        ticket, entry = self._waiting.get(reply["key"], (None, None))
        if entry is None or ticket != reply["ticket"]:
            return
        del self._waiting[entry.key]
        if "refusal" in reply:
            self._notes.setdefault(_not_taken(reply["refusal"]), False)
            return
        self.run_ids[entry.key], self.experiment_id = reply["run_id"], reply["experiment_id"]
        has_ended = entry.ended_at is not None
        if not entry.parent_key and entry.status == "FINISHED":
            path = best_path(entry.tags["command"], has_ended, reply["experiment_id"], reply["run_id"])
            tell_link("See the run" if has_ended else "Watch the run", path)


def _not_taken(cause: str) -> str:
    advice = f"The run is kept in {pending_folder()}: `distbab upload` sends it later"
    return f"MLflow did not take the run: {cause}. {advice}"

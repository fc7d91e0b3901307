"""Logs runs. Each is saved on this machine as it goes, and uploaded by a process that nobody waits long for."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from distbab.problem.errors import InputWarning
from distbab.tracking.entries import answered_entry, group_entry, question_entry, write_artifacts
from distbab.tracking.live import GroupMeter, LiveRun, LiveRuns, SearchMeter
from distbab.tracking.record import Asked, RunRecord
from distbab.tracking.spool import Entry, Journal
from distbab.tracking.upload_queue import UploadQueue


class Tracker:
    def __init__(self, experiment: str) -> None:
        self._experiment = experiment
        self._uploads, self._live = UploadQueue(), LiveRuns()
        self._followed: set[str] = set()
        self._is_closed = False
        self.run_ids = self._uploads.run_ids  # by the entry's key

    @property
    def experiment_id(self) -> str | None:
        """Once the store has taken a run."""
        return self._uploads.experiment_id

    def follow_run(self, asked: Asked, meter: SearchMeter, parent: Entry | None = None) -> None:
        """Call it as often as you like while a run goes on. `log_run` or `log_later` ends it."""
        if asked.key not in self._followed and not self._is_closed:
            self._followed.add(asked.key)
            self._start(question_entry(self._experiment, asked, parent), meter)
        elif (live := self._live.get(asked.key)) and live.entry.resumed_key != asked.resumed_key:
            live.entry.resumed_key = asked.resumed_key  # its checkpoint was slow to open
            with suppress(OSError):
                live.entry.save()

    def log_run(self, record: RunRecord) -> str | None:
        """The run's id, unless the store fails or is slow."""
        key = self.log_later(record).key
        self.wait()
        return self.run_ids.get(key)

    def log_later(self, record: RunRecord, parent: Entry | None = None) -> Entry:
        self._uploads.start()  # it gets ready while the artifacts are written
        live = self._live.take(record.key)
        begun = live.entry if live else question_entry(self._experiment, record, parent)
        logged = live.meter.logged_seconds if live and isinstance(live.meter, SearchMeter) else -math.inf
        self._end(entry := answered_entry(begun, record, logged), live, lambda folder: write_artifacts(record, folder))
        return entry

    def start_group(self, command: str, name: str, params: Mapping[str, object], parent: Entry | None = None) -> Entry:
        """A parent for the runs of a batch, a sweep or an experiment."""
        self._start(group := group_entry(self._experiment, command, name, params, parent), GroupMeter())
        return group

    def count_answer(self) -> None:
        for run in self._live.latest_first():
            if isinstance(run.meter, GroupMeter):
                run.meter.answered += 1

    def log_group(self, group: Entry, metrics: Mapping[str, float], files: Mapping[str, str | bytes]) -> str | None:
        """Ends it, and gives its id as `log_run` does."""
        self.end_group(group, metrics, files)
        self.wait()
        return self.run_ids.get(group.key)

    def end_group(self, group: Entry, metrics: Mapping[str, float], files: Mapping[str, str | bytes]) -> None:
        def write_files(folder: Path) -> None:
            for name, content in files.items():
                (folder / name).write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)

        now = time.time()
        samples = [*group.metrics, *((name, float(value), now, 0) for name, value in metrics.items())]
        self._end(replace(group, ended_at=now, metrics=samples), self._live.take(group.key), write_files)

    def cut_short(self, key: str, status: str) -> None:
        """If that run is under way."""
        if live := self._live.take(key):
            self._end(live.entry.cut_short(status, time.time()), live, lambda _: None)

    def wait(self) -> None:
        """Until all is uploaded, for as long as the store makes progress."""
        self._uploads.wait()

    def close(self, at_once: bool = False, status: str = "KILLED") -> None:
        """`status` is for the runs that are still under way."""
        self._is_closed = True
        for run in self._live.latest_first():
            self.cut_short(run.entry.key, status)
        self._uploads.close(at_once)

    def _start(self, entry: Entry, meter: SearchMeter | GroupMeter) -> None:
        try:
            self._live.add(LiveRun(entry, meter, Journal(entry)))
            entry.save()
        except OSError:
            return  # its end is saved afresh, with a warning if that fails too
        self._uploads.put(entry)

    def _end(self, entry: Entry, live: LiveRun | None, write: Callable[[Path], None]) -> None:
        try:
            with entry.saving() as folder:
                write(folder)
        except OSError as error:
            message = f"the run is not logged: {entry.folder}: {error.strerror or error}"
            warnings.warn(message, InputWarning, stacklevel=2)
            return
        finally:
            if live:
                live.journal.close()
        self._uploads.put(entry)

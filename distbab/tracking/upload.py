"""The MLflow store: waiting runs into it, and finished runs out of it."""

from __future__ import annotations

import fcntl
import glob
import itertools
import logging
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from distbab.problem.errors import InputError, InputWarning
from distbab.problem.offline import stay_offline
from distbab.tracking.links import run_page_path
from distbab.tracking.spool import Entry, read_entry
from distbab.tracking.store import database_file, tracking_uri
from distbab.tracking.views import COLOUR_TAG, colour_after, experiment_tags

_SETTINGS = {
    # MLflow would otherwise wait four minutes for a dead server, at every call.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_KEY_TAG = "distbab.key"
PAGE_SIZE = 1000


class RunRefused(Exception):
    """The store works, but does not take this run, which goes on waiting."""


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


class Store:
    """It has a client of its own, so a run that the caller has open is left alone."""

    def __init__(self, notify: Callable[[str], None] = _warn) -> None:
        stay_offline(_SETTINGS)
        from mlflow import MlflowClient

        logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module="mlflow.store")
        self._uri, self._database = tracking_uri(), database_file()
        with self._alone():
            self._set_up_database()
            self.client: Any = MlflowClient(self._uri)
            self.client.get_experiment_by_name("Default")
        self._experiments: dict[str, str] = {}
        self._run_ids: dict[tuple[str, str], str] = {}  # by the experiment's id and the entry's key
        self._begun: set[tuple[str, str]] = set()  # those whose params and tags we have sent
        self._linked: set[str] = set()  # the ids of those that point to the run that they resume
        self._notify = notify

    def upload(self, entry: Entry, is_retry: bool = False, keep: bool = False) -> str:
        """Sends what the store lacks, and returns the run's id. An upload that was cut short is completed.

        An entry that has ended stops waiting, unless it is to be kept.
        """
        try:
            return self._send(entry, is_retry, keep)
        except Exception as error:  # a store fails in many ways
            self.client.get_experiment_by_name("Default")  # raises if it is the store that has failed
            used = self._experiments.pop(entry.experiment, None)
            if used is None or self.client.get_experiment(used).lifecycle_stage == "active":
                raise RunRefused(first_line(error)) from None
        return self.upload(entry, True, keep)  # its experiment has been deleted since we looked it up

    def _send(self, entry: Entry, is_retry: bool, keep: bool) -> str:
        experiment = self.experiment_id(entry.experiment)
        with ExitStack() as held:
            try:
                held.enter_context(entry.sending())
            except FileNotFoundError:
                if run_id := self.id_of(entry.experiment, entry.key):
                    return run_id
                raise
            offsets, is_new = entry.sent(), (experiment, entry.key) not in self._begun
            if is_new and (found := self._find([experiment], entry.key) if is_retry or offsets is not None else None):
                run_id, is_whole = str(found.info.run_id), found.info.status == "FINISHED"
                if found.info.status == "KILLED" and entry.ended_at is None:  # it had only been silent
                    self.client.update_run(run_id, "RUNNING")
            else:
                run_id, is_whole = self._run_ids.get((experiment, entry.key)) or self._create(experiment, entry), False
            self._run_ids[experiment, entry.key] = run_id
            if not is_whole:
                self._update(run_id, entry, offsets or {}, is_new)
                self._begun.add((experiment, entry.key))
            if (is_whole or entry.ended_at is not None) and not keep:
                shutil.rmtree(entry.folder)
        return run_id

    def _create(self, experiment: str, entry: Entry) -> str:
        tags = {_KEY_TAG: entry.key}
        if entry.parent_key and (parent := self.id_of(entry.experiment, entry.parent_key)):
            tags["mlflow.parentRunId"] = parent
        else:
            latest = self.client.search_runs([experiment], f"tags.`{COLOUR_TAG}` != ''", max_results=1)
            tags[COLOUR_TAG] = colour_after(latest[0].data.tags[COLOUR_TAG] if latest else None)
        entry.note_sent(entry.sent() or {})
        return str(self.client.create_run(experiment, int(entry.started_at * 1000), tags, entry.name[:250]).info.run_id)

    def _update(self, run_id: str, entry: Entry, offsets: dict[str, int], is_new: bool) -> None:
        from mlflow.entities import Metric, Param, RunTag

        (samples, offset), params, tags = entry.journal_from(offsets.get(run_id, 0)), [], []
        if is_new or entry.ended_at is not None:
            samples += entry.metrics
            params = [Param(name, value[:6000]) for name, value in entry.params.items()]
            tags = [RunTag(name, value[:5000]) for name, value in entry.tags.items()]
        if samples or params or tags:
            metrics = [Metric(name, value, int(at * 1000), step) for name, value, at, step in samples]
            self.client.log_batch(run_id, metrics, params, tags, synchronous=True)
        if offset != offsets.get(run_id, 0):
            entry.note_sent(offsets | {run_id: offset})
        if entry.resumed_key and run_id not in self._linked:
            self._link_to_resumed(run_id, entry.resumed_key)
            self._linked.add(run_id)
        if entry.ended_at is not None:
            if (entry.folder / "artifacts").is_dir():
                self.client.log_artifacts(run_id, str(entry.folder / "artifacts"))
            self.client.set_terminated(run_id, entry.status, int(entry.ended_at * 1000))

    def _link_to_resumed(self, run_id: str, key: str) -> None:
        """If the earlier run's machine went down, that run still waits."""
        with suppress(OSError, ValueError, TypeError, RunRefused):
            if (left := read_entry(key)).status == "KILLED":
                self.upload(replace(left, resumed_key=None), is_retry=True, keep=True)
        if earlier := self._find(self._experiment_ids(), key):
            page = run_page_path(earlier.info.experiment_id, earlier.info.run_id)
            self.client.set_tag(run_id, "resumed_from", earlier.info.run_id)
            self.client.set_tag(run_id, "mlflow.note.content", f"Resumes [the run {earlier.info.run_id}]({page}).")

    def id_of(self, experiment_name: str, key: str) -> str | None:
        experiment = self.experiment_id(experiment_name)
        if run_id := self._run_ids.get((experiment, key)):
            return run_id
        return str(run.info.run_id) if (run := self._find([experiment], key)) else None

    def find_run(self, name: str | None) -> Any:
        """By its id, or else the latest with this name, or of all, that has finished and is not part of a group.

        A name may leave out the options before its colon.
        """
        experiments = self._experiment_ids()
        if name and len(name) == 32 and name.isalnum():
            runs = self.client.search_runs(experiments, f"attributes.run_id = '{name}'")
        else:
            ours = self._all_runs(experiments, f"tags.`{_KEY_TAG}` != '' and attributes.status = 'FINISHED'")
            runs = (run for run in ours if _goes_by(run, name))
        for run in runs:
            return run
        raise InputError(f"there is no run{f' {name!r}' if name else ''} in {self._uri.rpartition('@')[2]}")

    def latest_experiment(self) -> str | None:
        """The id of the one with distbab's latest run."""
        for run in self.client.search_runs(self._experiment_ids(), f"tags.`{_KEY_TAG}` != ''", max_results=1):
            self._add_views(self.client.get_experiment(run.info.experiment_id))
            return str(run.info.experiment_id)
        return None

    def children(self, run: Any) -> list[Any]:
        return list(self._all_runs([run.info.experiment_id], f"tags.`mlflow.parentRunId` = '{run.info.run_id}'"))[::-1]

    def artifact(self, run: Any, name: str) -> bytes:
        if name not in (item.path for item in self.client.list_artifacts(run.info.run_id)):
            raise InputError(f"the run {run.info.run_id} has no {name}")
        with tempfile.TemporaryDirectory() as folder:
            return Path(self.client.download_artifacts(run.info.run_id, name, folder)).read_bytes()

    def _all_runs(self, experiments: list[str], condition: str) -> Iterator[Any]:
        """The latest first."""
        return _all_pages(partial(self.client.search_runs, experiments, condition))

    def _find(self, experiments: list[str], key: str) -> Any:
        if not re.fullmatch(r"[\w-]+", key):  # it comes from a file, and goes into a query
            return None
        return next(iter(self.client.search_runs(experiments, f"tags.`{_KEY_TAG}` = '{key}'")), None)

    def _experiment_ids(self) -> list[str]:
        return [experiment.experiment_id for experiment in _all_pages(self.client.search_experiments)]

    def experiment_id(self, name: str) -> str:
        """A deleted experiment keeps its name and takes no run. Restoring it would bring back what the user deleted."""
        if name not in self._experiments:
            names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
            found = next(e for e in map(self._found_or_made, names) if e.lifecycle_stage == "active")
            if found.name != name:
                self._notify(f"the MLflow experiment {name!r} is deleted, so its runs go to {found.name!r}")
            self._add_views(found)
            self._experiments[name] = found.experiment_id
        return self._experiments[name]

    def _add_views(self, experiment: Any) -> None:
        """Those that the user has changed stay as they are."""
        with suppress(Exception):  # one may be allowed to log runs to an experiment, and not to edit it
            for name, value in experiment_tags().items():
                if name not in experiment.tags:
                    self.client.set_experiment_tag(experiment.experiment_id, name, value)

    def _found_or_made(self, name: str) -> Any:
        client = self.client
        with self._alone() as artifacts:
            if found := client.get_experiment_by_name(name):
                return found
            try:
                return client.get_experiment(client.create_experiment(name, artifacts))
            except Exception:  # another machine may have just made it
                if found := client.get_experiment_by_name(name):
                    return found
                raise

    def _set_up_database(self) -> None:
        """Under another name: it takes seconds, and MLflow cannot go on from a set-up that Ctrl-C has cut short."""
        from mlflow import MlflowClient

        if (database := self._database) is None or os.path.lexists(database) or database.name == ":memory:":
            return
        for left in database.parent.glob(f"{glob.escape(database.name)}.draft-*"):
            left.unlink()
        draft = database.with_name(f"{database.name}.draft-{os.urandom(4).hex()}")
        MlflowClient(f"sqlite:///{quote(str(draft))}").get_experiment_by_name("Default")
        if not database.exists():  # a server may have made one meanwhile
            draft.rename(database)

    @contextmanager
    def _alone(self) -> Iterator[str | None]:
        """For SQLite: lets one process at a time set the store up, and yields a place for artifacts."""
        if (database := self._database) is None:
            yield None
            return
        database.parent.mkdir(parents=True, exist_ok=True)
        with open(f"{database}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield (database.parent / "artifacts").as_uri()


@contextmanager
def open_store() -> Iterator[Store]:
    """For commands whose whole job needs the store."""
    try:
        yield Store()
    except InputError:
        raise
    except Exception as error:  # a store fails in many ways
        raise InputError(f"the MLflow store cannot be used: {first_line(error)}") from None


def _goes_by(run: Any, name: str | None) -> bool:
    if not name:
        return "mlflow.parentRunId" not in run.data.tags
    return name in (run.info.run_name, run.info.run_name.partition(": ")[2])


def _all_pages(search: Callable[..., Any]) -> Iterator[Any]:
    page = search(max_results=PAGE_SIZE)
    yield from page
    while page.token:
        page = search(max_results=PAGE_SIZE, page_token=page.token)
        yield from page


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]

"""The MLflow store: waiting runs into it, and finished runs out of it."""

from __future__ import annotations

import fcntl
import itertools
import logging
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from distbab.problem.errors import InputError, InputWarning
from distbab.problem.offline import stay_offline
from distbab.tracking.spool import Entry
from distbab.tracking.store import tracking_uri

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
        self._uri = tracking_uri()
        with self._alone():
            self.client: Any = MlflowClient(self._uri)
            self.client.get_experiment_by_name("Default")
        self._experiments: dict[str, str] = {}
        self._run_ids: dict[tuple[str, str], str] = {}  # by the experiment's id and the entry's key
        self._notify = notify

    def upload(self, entry: Entry, is_retry: bool = False) -> str:
        """Returns the run's id. An upload that was cut short is completed, not repeated."""
        try:
            return self._send(entry, is_retry)
        except Exception as error:  # a store fails in many ways
            self.client.get_experiment_by_name("Default")  # raises if it is the store that has failed
            used = self._experiments.pop(entry.experiment, None)
            if used is None or self.client.get_experiment(used).lifecycle_stage == "active":
                raise RunRefused(first_line(error)) from None
        return self.upload(entry, is_retry=True)  # its experiment has been deleted since we looked it up

    def _send(self, entry: Entry, is_retry: bool) -> str:
        from mlflow.entities import Metric, Param

        client, experiment = self.client, self._experiment(entry.experiment)
        run_id = self._find(experiment, entry.key) if is_retry else self._run_ids.get((experiment, entry.key))
        if run_id is None:
            tags = {name: value[:5000] for name, value in entry.tags.items()} | {_KEY_TAG: entry.key}
            if entry.parent_key and (parent := self._find(experiment, entry.parent_key)):
                tags["mlflow.parentRunId"] = parent
            run_id = client.create_run(experiment, int(entry.started_at * 1000), tags, entry.name[:250]).info.run_id
        self._run_ids[experiment, entry.key] = run_id
        metrics = [Metric(name, value, int(at * 1000), step) for name, value, at, step in entry.metrics]
        client.log_batch(run_id, metrics, [Param(name, value[:6000]) for name, value in entry.params.items()])
        if entry.ended_at is not None:
            client.log_artifacts(run_id, str(entry.folder / "artifacts"))
            client.set_terminated(run_id, end_time=int(entry.ended_at * 1000))
            shutil.rmtree(entry.folder)
        return run_id

    def find_run(self, name: str | None) -> Any:
        """By its id, or else the latest with this name, or of all, that is not part of a group."""
        experiments = [experiment.experiment_id for experiment in _all_pages(self.client.search_experiments)]
        if name and len(name) == 32 and name.isalnum():
            runs = self.client.search_runs(experiments, f"attributes.run_id = '{name}'")
        else:
            ours = self._all_runs(experiments, f"tags.`{_KEY_TAG}` != ''")
            runs = (r for r in ours if (r.info.run_name == name if name else "mlflow.parentRunId" not in r.data.tags))
        for run in runs:
            return run
        raise InputError(f"there is no run{f' {name!r}' if name else ''} in {self._uri.rpartition('@')[2]}")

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

    def _find(self, experiment: str, key: str) -> str | None:
        if run_id := self._run_ids.get((experiment, key)):
            return run_id
        runs = self.client.search_runs([experiment], f"tags.`{_KEY_TAG}` = '{key}'")
        return str(runs[0].info.run_id) if runs else None

    def _experiment(self, name: str) -> str:
        """A deleted experiment keeps its name and takes no run. Restoring it would bring back what the user deleted."""
        if name not in self._experiments:
            names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
            found = next(e for e in map(self._found_or_made, names) if e.lifecycle_stage == "active")
            if found.name != name:
                self._notify(f"the MLflow experiment {name!r} is deleted, so its runs go to {found.name!r}")
            self._experiments[name] = found.experiment_id
        return self._experiments[name]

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

    @contextmanager
    def _alone(self) -> Iterator[str | None]:
        """For SQLite: lets one process at a time set the store up, and yields a place for artifacts."""
        if not self._uri.startswith("sqlite:///"):
            yield None
            return
        database = Path(unquote(self._uri.removeprefix("sqlite:///").partition("?")[0])).absolute()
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


def _all_pages(search: Callable[..., Any]) -> Iterator[Any]:
    page = search(max_results=PAGE_SIZE)
    yield from page
    while page.token:
        page = search(max_results=PAGE_SIZE, page_token=page.token)
        yield from page


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]

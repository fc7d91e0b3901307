"""Runs into MLflow. Nothing here runs before the verdict is out."""

from __future__ import annotations

import fcntl
import logging
import math
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from distbab.problem.errors import InputWarning
from distbab.problem.offline import stay_offline
from distbab.problem.result import Bracket
from distbab.tracking.record import RunRecord
from distbab.tracking.report import render_report
from distbab.tracking.store import tracking_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient

MAX_SAMPLES = 200  # of each metric
# MLflow would otherwise wait four minutes for a dead server, at every call.
_PATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "5"}


class Tracker:
    """Logs through a client of its own, so a run that the caller has open is left alone.

    The first failure gives a warning and ends the logging.
    """

    def __init__(self, experiment: str) -> None:
        self._experiment = experiment
        self._connection: tuple[MlflowClient, str] | None = None
        self._failed = False

    def log_run(self, record: RunRecord, parent: str | None = None) -> str | None:
        with self._guarded():
            return None if self._failed else self._log_run(record, parent)
        return None

    def start_group(self, name: str, params: Mapping[str, object]) -> str | None:
        """A parent for the runs of a batch or an experiment."""
        with self._guarded():
            return None if self._failed else self._start(name, time.time(), {"command": "group"}, params)
        return None

    def end_group(self, run_id: str | None, metrics: Mapping[str, float], files: list[Path]) -> None:
        with self._guarded():
            if run_id and not self._failed:
                client, _ = self._connect()
                for name, value in metrics.items():
                    client.log_metric(run_id, name, value)
                for path in files:
                    client.log_artifact(run_id, str(path))
                client.set_terminated(run_id)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a store fails in many ways, and none may cost a verdict
            self._failed = True
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            warnings.warn(f"the run was not logged to MLflow: {cause}", InputWarning, stacklevel=2)

    def _connect(self) -> tuple[MlflowClient, str]:
        if self._connection is None:
            stay_offline(_PATIENCE | {"MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true"})
            from mlflow import MlflowClient

            logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
            uri = tracking_uri()
            with _local_store(uri) as artifacts:
                client = MlflowClient(uri)
                found = client.get_experiment_by_name(self._experiment)
                self._connection = (
                    client,
                    (found.experiment_id if found else client.create_experiment(self._experiment, artifacts)),
                )
        return self._connection

    def _start(self, name: str, started_at: float, tags: dict[str, str], params: Mapping[str, object]) -> str:
        client, experiment = self._connect()
        from mlflow.entities import Param

        tags = tags | {"distbab.version": version("distbab")}
        run_id = str(client.create_run(experiment, int(started_at * 1000), tags, name[:250]).info.run_id)
        client.log_batch(run_id, params=[Param(key, str(value)[:6000]) for key, value in params.items()])
        return run_id

    def _log_run(self, record: RunRecord, parent: str | None) -> str:
        client, _ = self._connect()
        from mlflow.entities import Metric

        from distbab.tracking.node_table import write_node_table

        outcome, ended_at = record.outcome, record.started_at + record.outcome.seconds
        tags = {"command": record.command, "verdict": outcome.verdict, "reason": outcome.reason}
        run_id = self._start(
            f"{Path(record.network).name} {Path(record.prop).name}",
            record.started_at,
            tags | ({"mlflow.parentRunId": parent} if parent else {}),
            asdict(record.settings) | {"network": record.network, "property": record.prop},
        )
        metrics = [Metric(name, value, int(at * 1000), step) for name, value, at, step in _metrics(record)]
        client.log_batch(run_id, metrics)
        with tempfile.TemporaryDirectory() as folder:
            write_node_table(record.nodes, Path(folder, "nodes.parquet"))
            for name, text in (record.files | {"report.html": render_report(record)}).items():
                Path(folder, name).write_text(text, encoding="utf-8", errors="replace")
            client.log_artifacts(run_id, folder)
        client.set_terminated(run_id, end_time=int(ended_at * 1000))
        return run_id


def _metrics(record: RunRecord) -> Iterator[tuple[str, float, float, int]]:
    """Name, value, Unix time and step, which is the number of nodes."""
    outcome, history = record.outcome, record.history
    thinned = history[::-1][:: max(-(-len(history) // MAX_SAMPLES), 1)][::-1]
    rows = [
        (
            p.seconds,
            p.nodes,
            {
                "global_bound": p.bound,
                "open_nodes": p.open_nodes,
                "nodes": p.nodes,
                "settled": p.settled,
            },
        )
        for p in thinned
    ]
    totals = {
        "seconds": outcome.seconds,
        "search_seconds": outcome.search_seconds,
        "nodes": outcome.nodes,
    }
    if isinstance(outcome, Bracket):
        totals |= {"lower": outcome.lower, "upper": outcome.upper}
    for seconds, step, values in [*rows, (outcome.seconds, outcome.nodes, totals)]:
        # MLflow stores an infinity as 1.8e308, which ruins its charts.
        yield from ((k, v, record.started_at + seconds, step) for k, v in values.items() if math.isfinite(v))


@contextmanager
def _local_store(uri: str) -> Iterator[str | None]:
    """For SQLite: yields a place for artifacts, and lets one process at a time set the store up."""
    if not uri.startswith("sqlite:///"):
        yield None
        return
    database = Path(unquote(uri.removeprefix("sqlite:///").partition("?")[0])).absolute()
    database.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{database}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield (database.parent / "artifacts").as_uri()

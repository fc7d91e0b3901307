"""One function for each command. Each returns the exit status."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from distbab.cli.arguments import settings_from
from distbab.cli.output import output_file, print_json, summary, tell, write
from distbab.formats.witness import result_text
from distbab.problem.errors import InputError
from distbab.problem.offline import stay_offline
from distbab.problem.result import Outcome
from distbab.session import Session
from distbab.tracking.progress import ProgressLine
from distbab.tracking.record import RunRecord


def verify(arguments: Namespace) -> int:
    files = [arguments.network, arguments.property]
    with (
        _session(arguments) as (session, progress),
        output_file(arguments.result, files) as result_file,
    ):
        result, record = session.verify(arguments.network, arguments.property, arguments.started)
        progress.clear()
        try:
            write(result_file, result_text(result))
        finally:
            _announce(arguments, session, result, record, result.verdict)
    return 0


def bound(arguments: Namespace) -> int:
    with _session(arguments) as (session, progress):
        bracket, record = session.bound(arguments.network, arguments.property, arguments.maximize, arguments.started)
        progress.clear()
        _announce(
            arguments,
            session,
            bracket,
            record,
            f"{bracket.verdict}\nlower {bracket.lower!r}\nupper {bracket.upper!r}",
        )
    return 0


def bench(arguments: Namespace) -> int:
    from distbab.cli.bench import run_list

    with _session(arguments) as (session, progress):
        return run_list(session, progress, arguments.instances, arguments.out, arguments.json)


def ui(arguments: Namespace) -> int:
    from distbab.tracking.store import home_folder, tracking_uri

    uri = tracking_uri()
    if uri.startswith(("http://", "https://")):
        tell(f"Runs are logged to a server, which has its own UI: {uri}")
        return 0
    if not os.environ.get("MLFLOW_TRACKING_URI") and not (home_folder() / "mlflow.db").exists():
        raise InputError(f"no run has been logged to {home_folder()} yet")
    stay_offline({"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})  # jobs would take 2 GB
    tell(f"Open http://127.0.0.1:{arguments.port} once the server is up. Ctrl-C stops it.")
    options = [
        "--backend-store-uri",
        uri,
        "--host",
        "127.0.0.1",
        "--port",
        str(arguments.port),
        "--workers",
        "1",
    ]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "ui", *options])


def compile_(_: Namespace) -> int:
    from distbab.native.kernel import CACHE_FOLDER
    from distbab.search.warm_up import compile_kernels

    compile_kernels()
    if not os.access(CACHE_FOLDER, os.W_OK):
        raise InputError(f"{CACHE_FOLDER} cannot be written: name another folder in DISTBAB_CACHE")
    tell(f"The kernels are compiled, in {CACHE_FOLDER}.")
    return 0


@contextmanager
def _session(arguments: Namespace) -> Iterator[tuple[Session, ProgressLine]]:
    progress = ProgressLine(sys.stderr)
    with Session(settings_from(arguments), progress.show) as session:
        try:
            yield session, progress
        finally:
            progress.clear()


def _announce(arguments: Namespace, session: Session, outcome: Outcome, record: RunRecord, text: str) -> None:
    """The verdict goes out before any logging."""
    if not arguments.json:
        print(text, flush=True)
    tell(summary(outcome))
    outcome = session.log(outcome, record)
    if outcome.run_id:
        tell(f"Logged as MLflow run {outcome.run_id}. `distbab ui` shows it.")
    if arguments.json:
        print_json(outcome)


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "verify": verify, "bound": bound, "bench": bench, "ui": ui, "compile": compile_,
}  # fmt: skip

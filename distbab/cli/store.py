"""`distbab report`, `distbab ui` and `distbab upload`."""

from __future__ import annotations

import os
import shlex
import shutil
import socket
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from distbab.cli.output import say, tell, writing
from distbab.problem.errors import InputError, InputWarning
from distbab.problem.offline import stay_offline
from distbab.tracking import ui_server
from distbab.tracking.follower import start_follower, tell_latest
from distbab.tracking.links import remember_port, server_address
from distbab.tracking.spool import Entry, waiting_entries
from distbab.tracking.store import database_file, home_folder, tracking_uri
from distbab.tracking.upload import RunRefused, open_store


def report(arguments: Namespace) -> int:
    waiting = [e for e in _readable_entries()[0] if e.ended_at and e.status == "FINISHED" and not e.parent_key]
    try:
        with open_store() as store:
            run = store.find_run(arguments.run)
            name, page, started = run.info.run_id[:8], store.artifact(run, "report.html"), run.info.start_time / 1000
    except InputError:
        if arguments.run or not waiting:
            raise
        started = 0
    if not arguments.run and waiting and waiting[-1].started_at > started:
        name, page = waiting[-1].key[-8:], (waiting[-1].folder / "artifacts/report.html").read_bytes()
    path = arguments.out or Path(f"report-{name}.html")
    with writing(path):
        path.write_bytes(page)
    say(path)
    return 0


def ui(arguments: Namespace) -> int:
    uri = tracking_uri()
    if address := server_address():
        tell(f"Runs are logged to a server, which has its own UI: {address}")
        with suppress(InputError), open_store() as store:
            tell_latest(store)
        return 0
    try:
        socket.create_server(("127.0.0.1", arguments.port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"port {arguments.port} cannot be used ({error}): choose another with --port") from None
    stay_offline({"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})  # jobs would take 2 GB
    tell(f"Starting MLflow's UI at http://127.0.0.1:{arguments.port}. Ctrl-C stops it.")
    if (database := database_file()) and not database.exists():
        with open_store():
            pass  # the server would set it up with no regard for a run that starts meanwhile
    remember_port(arguments.port)
    start_follower(arguments.port)
    options = ["--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(arguments.port), "--workers", "1"]
    options += ["--gunicorn-opts", shlex.join(["--config", ui_server.__file__])]
    # For runs that are logged through this server. MLflow's default is the current folder.
    options += ["--artifacts-destination", str(home_folder() / "served-artifacts")]
    os.execv(sys.executable, [sys.executable, "-Wignore::FutureWarning", "-m", "mlflow", "ui", *options])


def upload(arguments: Namespace) -> int:
    if arguments.folder:
        if not arguments.folder.is_dir():
            raise InputError(f"{arguments.folder}: no such folder")
        with writing(home_folder()):
            for found in arguments.folder.glob("**/run.json"):
                shutil.copytree(found.parent, home_folder() / "pending" / found.parent.name, dirs_exist_ok=True)
    (entries, left), sent = _readable_entries(), 0
    if entries:
        with open_store() as store:
            for entry in entries:
                try:
                    say(f"{store.upload(entry, is_retry=True)} {entry.name}")
                    sent += 1
                except RunRefused as refusal:
                    warnings.warn(f"{entry.folder}: MLflow did not take it: {refusal}", InputWarning, stacklevel=2)
                    left += 1
    tell(f"{sent} waiting run{'s' * (sent != 1)} uploaded.")
    if left:
        raise InputError(f"{left} could not be uploaded, and {'is' if left == 1 else 'are'} kept")
    return 0


def _readable_entries() -> tuple[list[Entry], int]:
    """And the number of the others, each of which gets a warning."""
    entries, faults = waiting_entries()
    for fault in faults:
        warnings.warn(fault, InputWarning, stacklevel=2)
    return entries, len(faults)
